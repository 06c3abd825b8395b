"""Estimate a fast state from slow measurements that are averages or sums over time."""

from srtm import parts, plot
from srtm._checks import AccuracyWarning, ConvergenceWarning, IdentificationWarning
from srtm._diagnostics import Diagnostics, diagnose
from srtm._disaggregation import (
    Disaggregation,
    Disaggregations,
    Reconciliation,
    disaggregate,
    reconcile,
)
from srtm._fitting import FitResult, FitWarning, fit
from srtm._forms.types import Interval, SmootherElement
from srtm._frames import Record
from srtm._models.continuous import ContinuousTimeModel
from srtm._models.cstr import CSTR
from srtm._models.linear import DualRateLinearModel
from srtm._models.noise import Poisson, StudentT
from srtm._models.nonlinear import NonlinearModel
from srtm._models.positive import Positive
from srtm._news import News, news
from srtm._parts.composition import compose
from srtm._results import FilterResult, Gaussian, SmootherResult
from srtm._samples import Samples
from srtm._scans.base import Scan
from srtm._scans.blocked import BlockedScan
from srtm._scans.series import Series
from srtm._scans.sharded import ShardedScan
from srtm._scans.tree import TreeScan
from srtm._strategies.aggregates import aggregate
from srtm._strategies.filters import Filter, ParallelIMKF, SequentialIMKF
from srtm._strategies.iterated import Iterated
from srtm._strategies.quickest import filter as filter  # Not in __all__: it would hide the builtin.
from srtm._strategies.quickest import log_likelihood, smooth
from srtm._strategies.recur import SlowProblem
from srtm._strategies.smoothers import ParallelIMS, SequentialIMS, Smoother
from srtm._streaming import Stream

__version__ = "0.3.0"

__all__ = [
    "CSTR",
    "AccuracyWarning",
    "BlockedScan",
    "ContinuousTimeModel",
    "ConvergenceWarning",
    "Diagnostics",
    "Disaggregation",
    "Disaggregations",
    "DualRateLinearModel",
    "Filter",
    "FilterResult",
    "FitResult",
    "FitWarning",
    "Gaussian",
    "IdentificationWarning",
    "Interval",
    "Iterated",
    "News",
    "NonlinearModel",
    "ParallelIMKF",
    "ParallelIMS",
    "Poisson",
    "Positive",
    "Reconciliation",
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
    "StudentT",
    "TreeScan",
    "aggregate",
    "compose",
    "diagnose",
    "disaggregate",
    "fit",
    "log_likelihood",
    "news",
    "parts",
    "plot",
    "reconcile",
    "smooth",
]
