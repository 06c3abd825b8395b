"""Checking a model on data that its fit has not seen."""

from srtm._workflows.backtest.call import backtest
from srtm._workflows.backtest.result import Backtest

__all__ = ["Backtest", "backtest"]
