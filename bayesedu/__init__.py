"""Bayesian estimation of structural models of education.

The names here, and those in each model's own `__all__`, are the public interface. The heavy ones
are imported on first use, so that the command line starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bayesedu import catalog as _catalog
from bayesedu._version import __version__
from bayesedu.errors import BayesEduError, DataError, DataWarning, FitWarning

if TYPE_CHECKING:
    from bayesedu import datasets, shocks
    from bayesedu.analysis.calibration import Calibration, calibrate
    from bayesedu.analysis.comparison import Comparison
    from bayesedu.analysis.evidence import Evidence
    from bayesedu.analysis.fit import Fit
    from bayesedu.analysis.stacking import Stack, stack
    from bayesedu.custom import Belief, Covariate, DiscreteChoice
    from bayesedu.data.readers import read_table
    from bayesedu.data.reshape import wide_to_long
    from bayesedu.definition.outcomes import Outcome
    from bayesedu.definition.policy import Policy
    from bayesedu.dropout import Dropout
    from bayesedu.entry_exam import EntryExam
    from bayesedu.loading import load
    from bayesedu.ops.bellman import bellman
    from bayesedu.persistence import Persistence
    from bayesedu.report.plots import plot_check
    from bayesedu.report.tables import export
    from bayesedu.retaking import Retaking
    from bayesedu.retention import Retention
    from bayesedu.tracking import Tracking

__all__ = [
    "BayesEduError",
    "Belief",
    "Calibration",
    "Comparison",
    "Covariate",
    "DataError",
    "DataWarning",
    "DiscreteChoice",
    "Dropout",
    "EntryExam",
    "Evidence",
    "Fit",
    "FitWarning",
    "Outcome",
    "Persistence",
    "Policy",
    "Retaking",
    "Retention",
    "Stack",
    "Tracking",
    "__version__",
    "bellman",
    "calibrate",
    "datasets",
    "examples",
    "export",
    "load",
    "plot_check",
    "read_table",
    "shocks",
    "stack",
    "wide_to_long",
]

_HOMES = {
    "Belief": "custom",
    "Calibration": "analysis.calibration",
    "Comparison": "analysis.comparison",
    "Covariate": "custom",
    "DiscreteChoice": "custom",
    "Evidence": "analysis.evidence",
    "Fit": "analysis.fit",
    "Outcome": "definition.outcomes",
    "Policy": "definition.policy",
    "Stack": "analysis.stacking",
    "bellman": "ops.bellman",
    "calibrate": "analysis.calibration",
    "export": "report.tables",
    "load": "loading",
    "plot_check": "report.plots",
    "read_table": "data.readers",
    "stack": "analysis.stacking",
    "wide_to_long": "data.reshape",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"bayesedu.{_HOMES[name]}"), name)
    if name in ("datasets", "examples", "shocks", *_catalog.model_names()):
        return importlib.import_module(f"bayesedu.{name}")
    if name[:1].isupper() and _catalog.folder_name(name) in _catalog.model_names():
        return _catalog.model_class(name)
    raise AttributeError(f"module 'bayesedu' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
