"""Learning a model's parameters from data."""

from srtm._fitting.estimate import FitResult, FitWarning, fit

__all__ = ["FitResult", "FitWarning", "fit"]
