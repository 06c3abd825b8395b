"""What filters and smoothers return, and the questions that it answers."""

from srtm._results.estimates import FilterResult, SmootherResult
from srtm._results.gaussian import Gaussian, assembled, gaussian_of

__all__ = ["FilterResult", "Gaussian", "SmootherResult", "assembled", "gaussian_of"]
