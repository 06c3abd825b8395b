"""Learning a model's parameters from data."""

from srtm._workflows.fitting.estimate import FitWarning, fit
from srtm._workflows.fitting.result import FitResult

__all__ = ["FitResult", "FitWarning", "fit"]
