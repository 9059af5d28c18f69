"""Simulation-based calibration: whether a model's intervals hold the truth as often as they say."""

from bayesedu.analysis.calibration.result import Calibration
from bayesedu.analysis.calibration.run import calibrate

__all__ = ["Calibration", "calibrate"]
