"""The choice of a scan when the user makes none."""

from srtm._backend.compiling import is_on_cpu
from srtm._scans.base import Scan
from srtm._scans.blocked import BlockedScan
from srtm._scans.tree import TreeScan


class CpuScan(BlockedScan):
    """A `BlockedScan` that no user asked for, so a job that is small may take NumPy instead."""


CPU_SCAN = CpuScan()


def default_scan() -> Scan:
    """The scan that suits the platform on which JAX computes by default."""
    return CPU_SCAN if is_on_cpu() else TreeScan()
