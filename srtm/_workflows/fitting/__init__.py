"""Learning a model's parameters from data."""

from srtm._workflows.fitting.estimate import FitResult, FitWarning, fit

__all__ = ["FitResult", "FitWarning", "fit"]
