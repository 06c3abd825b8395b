"""Plots of estimates, samples and diagnostics. They need matplotlib.

Each function draws on the axes `ax`, or on a new figure, and returns the axes. A step
is a stretch of time: an estimate is drawn at its middle, so that it lines up with the
bars of the samples that cover it.
"""

from srtm._workflows.plots.backtests import backtest
from srtm._workflows.plots.disaggregations import disaggregation, ratios
from srtm._workflows.plots.innovations import innovations
from srtm._workflows.plots.results import decomposition, signal
from srtm._workflows.plots.series import samples, states

__all__ = [
    "backtest",
    "decomposition",
    "disaggregation",
    "innovations",
    "ratios",
    "samples",
    "signal",
    "states",
]
