"""Temporal disaggregation: fast series from slow totals, related indicators and identities."""

from srtm._workflows.disaggregation.call import disaggregate
from srtm._workflows.disaggregation.reconciliation.call import Reconciliation, reconcile
from srtm._workflows.disaggregation.results.series import Disaggregation
from srtm._workflows.disaggregation.results.tables import Disaggregations

__all__ = ["Disaggregation", "Disaggregations", "Reconciliation", "disaggregate", "reconcile"]
