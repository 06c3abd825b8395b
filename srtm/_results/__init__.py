"""What filters and smoothers return, and the questions that it answers."""

from srtm._results.gaussian import Gaussian, assembled, gaussian_of
from srtm._results.results import FilterResult, SmootherResult

__all__ = ["FilterResult", "Gaussian", "SmootherResult", "assembled", "gaussian_of"]
