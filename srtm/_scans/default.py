"""The choice of a scan when the user makes none."""

import jax

from srtm._scans.base import Scan
from srtm._scans.blocked import BlockedScan
from srtm._scans.tree import TreeScan


def default_scan() -> Scan:
    """The scan that suits the platform on which JAX computes by default."""
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    platform = getattr(device, "platform", device)
    return BlockedScan() if platform == "cpu" else TreeScan()
