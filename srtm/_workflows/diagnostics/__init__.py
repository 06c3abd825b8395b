"""Checks that a filter's innovations look as they would under a right model."""

from srtm._workflows.diagnostics.call import diagnose
from srtm._workflows.diagnostics.columns import ChannelDiagnostics
from srtm._workflows.diagnostics.fleets import FleetDiagnostics
from srtm._workflows.diagnostics.innovations import with_record_labels
from srtm._workflows.diagnostics.report import Diagnostics

__all__ = [
    "ChannelDiagnostics",
    "Diagnostics",
    "FleetDiagnostics",
    "diagnose",
    "with_record_labels",
]
