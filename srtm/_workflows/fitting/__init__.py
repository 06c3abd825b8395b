"""Learning a model's parameters from data."""

from srtm._workflows.fitting.estimate import fit
from srtm._workflows.fitting.result import FitResult, FitWarning

__all__ = ["FitResult", "FitWarning", "fit"]
