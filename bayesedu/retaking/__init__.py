"""Retaking a placement exam, in equilibrium (Krishna, Lychagin and Frisancho 2017)."""

from bayesedu.retaking.gpa import normalise_gpa
from bayesedu.retaking.model import Retaking
from bayesedu.retaking.one_group import steady_state
from bayesedu.retaking.plots import plot_gains, plot_utility, plot_variance
from bayesedu.retaking.policies import (
    AttemptLimit,
    Fee,
    GpaWeight,
    MoreSeats,
    PassMarkShift,
    ScorePenalty,
)
from bayesedu.retaking.summaries import utility_by_rank, variance_shares

__all__ = [
    "AttemptLimit",
    "Fee",
    "GpaWeight",
    "MoreSeats",
    "PassMarkShift",
    "Retaking",
    "ScorePenalty",
    "normalise_gpa",
    "plot_gains",
    "plot_utility",
    "plot_variance",
    "steady_state",
    "utility_by_rank",
    "variance_shares",
]
