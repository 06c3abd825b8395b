"""The scans that come with srtm, and the choice of one when the user makes none."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import Array

from srtm._arrays import Integer
from srtm._backend.compiling import is_on_cpu
from srtm._backend.control import plain_scan
from srtm._checks import positive_integer, typechecked
from srtm._scans.base import (
    Element,
    Operator,
    Scan,
    copies,
    in_scan_order,
    join,
    length_of,
    shifted,
    take,
    with_identities,
)
from srtm._scans.series import each


class TreeScan(Scan):
    """`jax.lax.associative_scan`: the shortest span, and the default on a GPU or TPU.

    It compiles the operator about `2 log2(N)` times, so its first call is slow.
    """

    def __call__(
        self, op: Operator[Element], elements: Element, *, identity: Element, reverse: bool = False
    ) -> Element:
        """See `Scan.__call__`."""
        combine = jax.jit(in_scan_order(op, reverse))
        return lax.associative_scan(
            lambda *pair: each(combine, *pair).stack(), elements, reverse=reverse
        )


class BlockedScan(Scan):
    """Loops over short blocks side by side, then doubles over their totals.

    The span is logarithmic, yet the operator is compiled three times whatever the
    length. This is the default on a CPU.

    Args:
        block: How many elements each block holds.
    """

    block: int = eqx.field(static=True, default=32)

    def __init__(self, block: Integer = 32) -> None:
        self.block = positive_integer("block", block)

    def __call__(
        self, op: Operator[Element], elements: Element, *, identity: Element, reverse: bool = False
    ) -> Element:
        """See `Scan.__call__`."""
        length = length_of(elements)
        block = min(self.block, length)
        count = -(-length // block)
        combine = jax.jit(jax.vmap(in_scan_order(op, reverse)))
        blocks = jax.tree.map(
            lambda a: a.reshape(count, block, *a.shape[1:]).swapaxes(0, 1),
            with_identities(elements, identity, block),
        )

        def sweep(starts: Element) -> tuple[Element, Element]:
            def step(accumulated: Element, row: Element) -> tuple[Element, Element]:
                accumulated = combine(accumulated, row)
                return accumulated, accumulated

            return plain_scan(step, starts, blocks, reverse=reverse)

        starts = copies(identity, count)
        if count > 1:
            totals = _by_doubling(combine, sweep(starts)[0], starts, reverse)
            starts = shifted(totals, identity, reverse)
        result = jax.tree.map(
            lambda a: a.swapaxes(0, 1).reshape(count * block, *a.shape[2:]), sweep(starts)[1]
        )
        return take(result, slice(length))


def _by_doubling(
    combine: Operator[Element], elements: Element, identities: Element, reverse: bool
) -> Element:
    """The scan of Hillis and Steele, whose rounds all have one shape."""
    count = length_of(elements)

    def double(spans: Element, reach: Array) -> tuple[Element, None]:
        both = join(spans, identities) if reverse else join(identities, spans)
        start = reach if reverse else count - reach
        neighbours = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, count), both)
        return combine(neighbours, spans), None

    return plain_scan(double, elements, 2 ** jnp.arange((count - 1).bit_length()))[0]


class CpuScan(BlockedScan):
    """A `BlockedScan` that no user asked for, so a job that is small may take NumPy instead."""


CPU_SCAN = CpuScan()


def default_scan() -> Scan:
    """The scan that suits the platform on which JAX computes by default."""
    return CPU_SCAN if is_on_cpu() else TreeScan()


class ShardedScan(Scan):
    """Gives each device of a mesh one segment of time.

    Each device scans its segment, and only the segments' totals cross the network.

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

        def on_device(segment: Element, identity: Element) -> Element:
            segment = local(op, segment, identity=identity, reverse=reverse)
            totals = lax.all_gather(take(segment, 0 if reverse else -1), axes)
            totals = BlockedScan()(op, totals, identity=identity, reverse=reverse)
            others = take(shifted(totals, identity, reverse), lax.axis_index(axes))
            return jax.vmap(in_scan_order(op, reverse), (None, 0))(others, segment)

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
