"""Estimate a fast state from slow measurements that are averages or sums over time."""

from srtm import parts, plot
from srtm._checks import AccuracyWarning, ConvergenceWarning, IdentificationWarning
from srtm._data.samples import Samples
from srtm._kalman.forms.types import Interval, SmootherElement
from srtm._models.continuous import ContinuousTimeModel
from srtm._models.cstr import CSTR
from srtm._models.linear import DualRateLinearModel
from srtm._models.noise import LogNormal, Poisson, StudentT
from srtm._models.nonlinear import NonlinearModel
from srtm._models.parts.composition import compose
from srtm._models.positive import Positive
from srtm._results import FilterResult, Gaussian, SmootherResult
from srtm._results.fleets import FleetResult
from srtm._scans.base import Scan
from srtm._scans.built_in import BlockedScan, ShardedScan, TreeScan
from srtm._scans.series import Series
from srtm._strategies.calls import aggregate, log_likelihood, smooth
from srtm._strategies.calls import filter as filter
from srtm._strategies.filters import Filter, ParallelIMKF, SequentialIMKF
from srtm._strategies.iterated import Iterated
from srtm._strategies.recur import SlowProblem
from srtm._strategies.smoothers import ParallelIMS, SequentialIMS, Smoother
from srtm._tables.fleet import Fleet
from srtm._tables.record import Record
from srtm._workflows.backtest import Backtest, backtest
from srtm._workflows.diagnostics import Diagnostics, FleetDiagnostics, diagnose
from srtm._workflows.disaggregation import (
    Disaggregation,
    Disaggregations,
    Reconciliation,
    disaggregate,
    reconcile,
)
from srtm._workflows.fitting import FitResult, FitWarning, fit
from srtm._workflows.news import News, news
from srtm._workflows.streaming import Stream

__version__ = "0.3.0"

__all__ = [
    "CSTR",
    "AccuracyWarning",
    "Backtest",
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
    "Fleet",
    "FleetDiagnostics",
    "FleetResult",
    "Gaussian",
    "IdentificationWarning",
    "Interval",
    "Iterated",
    "LogNormal",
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
    "backtest",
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
