"""Temporal disaggregation: fast series from slow totals, related indicators and identities."""

from srtm._disaggregation.call import disaggregate
from srtm._disaggregation.many import Disaggregations
from srtm._disaggregation.reconciliation import Reconciliation, reconcile
from srtm._disaggregation.result import Disaggregation

__all__ = ["Disaggregation", "Disaggregations", "Reconciliation", "disaggregate", "reconcile"]
