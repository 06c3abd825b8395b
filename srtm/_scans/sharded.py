"""The scan for many devices and hosts."""

import equinox as eqx
import jax
from jax import lax
from jax.sharding import AxisType, Mesh, PartitionSpec

from srtm._checks import typechecked
from srtm._scans.base import (
    Element,
    Operator,
    Scan,
    in_scan_order,
    length_of,
    shifted,
    take,
    with_identities,
)
from srtm._scans.blocked import BlockedScan
from srtm._scans.default import default_scan


class ShardedScan(Scan):
    """Gives each device of a mesh one stretch of time.

    Each device scans its stretch, and only the stretches' totals cross the network.

    Args:
        mesh: The devices, on one host or many. Time is split over all its axes.
        local: The scan on each device; by default, the best for the platform.
    """

    mesh: Mesh = eqx.field(static=True)
    local: Scan | None

    @typechecked
    def __init__(self, mesh: Mesh, local: Scan | None = None) -> None:
        # With automatic axes, the compiler carries the sharding to the other stages.
        self.mesh = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
        self.local = local

    def __call__(
        self, op: Operator[Element], elements: Element, *, identity: Element, reverse: bool = False
    ) -> Element:
        """See `Scan.__call__`."""
        local, axes = self.local or default_scan(), self.mesh.axis_names

        def on_device(stretch: Element, identity: Element) -> Element:
            stretch = local(op, stretch, identity=identity, reverse=reverse)
            totals = lax.all_gather(take(stretch, 0 if reverse else -1), axes)
            totals = BlockedScan()(op, totals, identity=identity, reverse=reverse)
            others = take(shifted(totals, identity, reverse), lax.axis_index(axes))
            return jax.vmap(in_scan_order(op, reverse), (None, 0))(others, stretch)

        by_time = PartitionSpec(axes)
        scan = jax.shard_map(
            on_device,
            mesh=self.mesh,
            in_specs=(by_time, PartitionSpec()),
            out_specs=by_time,
            check_vma=False,
        )
        result = scan(with_identities(elements, identity, self.mesh.size), identity)
        return take(result, slice(length_of(elements)))
