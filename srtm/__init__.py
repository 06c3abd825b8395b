"""Estimate a fast state from slow measurements that are averages or sums over time."""

from srtm import plot
from srtm._checks import AccuracyWarning
from srtm._diagnostics import Diagnostics, diagnose
from srtm._disaggregation import Disaggregation, disaggregate
from srtm._fitting import FitResult, FitWarning, fit
from srtm._forms.types import Interval, SmootherElement
from srtm._frames import Record
from srtm._models.continuous import ContinuousTimeModel
from srtm._models.cstr import CSTR
from srtm._models.linear import DualRateLinearModel
from srtm._results import FilterResult, Gaussian, SmootherResult
from srtm._samples import Samples
from srtm._scans.base import Scan
from srtm._scans.blocked import BlockedScan
from srtm._scans.series import Series
from srtm._scans.sharded import ShardedScan
from srtm._scans.tree import TreeScan
from srtm._strategies.filters import Filter, ParallelIMKF, SequentialIMKF
from srtm._strategies.quickest import filter as filter  # Not in __all__: it would hide the builtin.
from srtm._strategies.quickest import log_likelihood, smooth
from srtm._strategies.recur import SlowProblem
from srtm._strategies.smoothers import ParallelIMS, SequentialIMS, Smoother
from srtm._streaming import Stream

__version__ = "0.2.0"

__all__ = [
    "CSTR",
    "AccuracyWarning",
    "BlockedScan",
    "ContinuousTimeModel",
    "Diagnostics",
    "Disaggregation",
    "DualRateLinearModel",
    "Filter",
    "FilterResult",
    "FitResult",
    "FitWarning",
    "Gaussian",
    "Interval",
    "ParallelIMKF",
    "ParallelIMS",
    "Record",
    "Samples",
    "Scan",
    "SequentialIMKF",
    "SequentialIMS",
    "Series",
    "ShardedScan",
    "SlowProblem",
    "Smoother",
    "SmootherElement",
    "SmootherResult",
    "Stream",
    "TreeScan",
    "diagnose",
    "disaggregate",
    "fit",
    "log_likelihood",
    "plot",
    "smooth",
]
