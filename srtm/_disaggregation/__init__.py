"""Temporal disaggregation: a fast series from slow totals and related indicators."""

from srtm._disaggregation.methods import disaggregate
from srtm._disaggregation.result import Disaggregation

__all__ = ["Disaggregation", "disaggregate"]
