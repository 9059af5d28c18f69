"""Grade retention: does repeating a grade help, whom does it harm, and how many should?"""

from bayesedu.retention.model import Retention
from bayesedu.retention.options import Cutoff, Wages
from bayesedu.retention.plots import plot_effects, plot_individual_effects, plot_optimal_retention
from bayesedu.retention.policies import (
    CompulsorySchooling,
    CutoffShift,
    NoRetention,
    RetainAll,
    RetentionShift,
)
from bayesedu.retention.summaries import (
    effects_by_probability,
    individual_effects,
    marginal_effects,
    optimal_retention,
)

__all__ = [
    "CompulsorySchooling",
    "Cutoff",
    "CutoffShift",
    "NoRetention",
    "RetainAll",
    "Retention",
    "RetentionShift",
    "Wages",
    "effects_by_probability",
    "individual_effects",
    "marginal_effects",
    "optimal_retention",
    "plot_effects",
    "plot_individual_effects",
    "plot_optimal_retention",
]
