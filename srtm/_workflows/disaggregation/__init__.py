"""Temporal disaggregation: fast series from slow totals, related indicators and identities."""

from srtm._workflows.disaggregation.call import disaggregate
from srtm._workflows.disaggregation.reconciliation import Reconciliation, reconcile
from srtm._workflows.disaggregation.results import Disaggregation, Disaggregations

__all__ = ["Disaggregation", "Disaggregations", "Reconciliation", "disaggregate", "reconcile"]
