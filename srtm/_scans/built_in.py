"""The scans that come with srtm, and the choice of one when the user makes none."""

import functools

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import Array

from srtm._arrays import Integer
from srtm._backend.control import by_platform, plain_scan
from srtm._backend.devices import Device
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

_LONGEST_BLOCK = 32
# On an H100, doubling alone is the quickest for elements of up to this many numbers, 16 MiB.
_FILLS_AN_ACCELERATOR = 2**21
_SHORTEST_BLOCK = 6  # The best just beyond that.


class TreeScan(Scan):
    """`jax.lax.associative_scan`: a logarithmic span, for twice the work of a loop.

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

    The span is logarithmic, yet the operator is compiled at most three times whatever the length.

    Args:
        block: How many elements each block holds. With 1 it only doubles, which has the shortest
            span and `log2(N)` times the work of a loop.
    """

    block: int = eqx.field(static=True, default=_LONGEST_BLOCK)

    def __init__(self, block: Integer = _LONGEST_BLOCK) -> None:
        self.block = positive_integer("block", block)

    def __call__(
        self, op: Operator[Element], elements: Element, *, identity: Element, reverse: bool = False
    ) -> Element:
        """See `Scan.__call__`."""
        length = length_of(elements)
        block = min(self.block, length)
        count = -(-length // block)
        combine = jax.jit(jax.vmap(in_scan_order(op, reverse)))
        if block == 1:
            # A round cannot write where it reads. In pairs, they need no copy between them.
            return _by_doubling(combine, elements, copies(identity, count), reverse, unroll=2)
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
    combine: Operator[Element],
    elements: Element,
    identities: Element,
    reverse: bool,
    unroll: int = 1,
) -> Element:
    """The scan of Hillis and Steele, whose rounds all have one shape."""
    count = length_of(elements)

    def double(spans: Element, reach: Array) -> tuple[Element, None]:
        both = join(spans, identities) if reverse else join(identities, spans)
        start = reach if reverse else count - reach
        neighbours = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, count), both)
        return combine(neighbours, spans), None

    reaches = 2 ** np.arange((count - 1).bit_length())
    return plain_scan(double, elements, reaches, unroll=unroll)[0]


def scan_for_accelerator(numbers: int) -> BlockedScan:
    """The quickest scan for elements that hold so many numbers in all.

    A round of doubling costs only its launches until it fills the device. Beyond that, blocks of
    `b` divide its work by `b` and add `2 b` rounds, so the best `b` grows as a square root.
    """
    if (fillings := numbers / _FILLS_AN_ACCELERATOR) < 1:
        return BlockedScan(1)
    return BlockedScan(min(int(_SHORTEST_BLOCK * fillings**0.5), _LONGEST_BLOCK))


class DefaultScan(Scan):
    """A `BlockedScan` that suits the platform and the length.

    No user asked for it, so a job is free to run on NumPy, or on whichever device is quickest.
    """

    def __call__(
        self, op: Operator[Element], elements: Element, *, identity: Element, reverse: bool = False
    ) -> Element:
        """See `Scan.__call__`."""
        numbers = sum(leaf.size for leaf in jax.tree.leaves(elements))
        scans, op = (BlockedScan(), scan_for_accelerator(numbers)), jax.jit(op)
        for_cpu, elsewhere = (
            functools.partial(scan, op, elements, identity=identity, reverse=reverse)
            for scan in scans
        )
        return by_platform(for_cpu, elsewhere)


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
        local, axes = self.local or DefaultScan(), self.mesh.axis_names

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


def devices_of_meshes(strategy: object) -> frozenset[Device]:
    """The devices of every `ShardedScan` in a strategy."""
    leaves = jax.tree.leaves(strategy, is_leaf=lambda node: isinstance(node, ShardedScan))
    return frozenset().union(*(a.mesh.devices.flat for a in leaves if isinstance(a, ShardedScan)))
