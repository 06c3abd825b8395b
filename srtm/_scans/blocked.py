"""The scan for a few cores."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from srtm._arrays import Integer
from srtm._backend.control import plain_scan
from srtm._checks import positive_integer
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
