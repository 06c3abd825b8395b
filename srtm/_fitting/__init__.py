"""Learning a model's parameters from data."""

from srtm._fitting.estimate import fit
from srtm._fitting.result import FitResult, FitWarning

__all__ = ["FitResult", "FitWarning", "fit"]
