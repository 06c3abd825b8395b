"""The prefixes of a series: by a `Scan`, or on NumPy by a tree."""

import jax
import jax.numpy as jnp
import numpy as np

from srtm._scans.base import Element, Operator, Scan, in_scan_order, take
from srtm._scans.series import Series


def prefixes(
    scan: Scan,
    op: Operator[Element],
    elements: Series[Element],
    identity: Element,
    reverse: bool = False,
) -> Element:
    """`Scan.__call__` on a series. A `Scan` is written in JAX, so NumPy arrays take a tree."""
    if not elements._is_on_host:
        identity = jax.tree.map(jnp.asarray, identity)
        return scan(op, elements.stack(), identity=identity, reverse=reverse)
    order = slice(None, None, -1 if reverse else 1)
    return take(_by_tree(in_scan_order(op, reverse), take(elements.stack(), order)), order)


def _by_tree(op: Operator[Element], elements: Element) -> Element:
    """Brent and Kung's scan, which makes the fewest calls of an operator on whole stacks."""
    leaves, structure = jax.tree.flatten(elements)
    leaves, length = [np.array(leaf) for leaf in leaves], len(leaves[0])

    def absorb(first: int, reach: int) -> None:
        later = [leaf[first :: 2 * reach] for leaf in leaves]
        earlier = [leaf[first - reach : length - reach : 2 * reach] for leaf in leaves]
        combined = op(structure.unflatten(earlier), structure.unflatten(later))
        for target, leaf in zip(later, jax.tree.leaves(combined), strict=True):
            target[...] = leaf

    # Total ever longer stretches, then hand the totals back down.
    reaches = [2**level for level in range(length.bit_length() - 1)]
    for reach in reaches:
        absorb(2 * reach - 1, reach)
    for reach in reversed(reaches):
        if 3 * reach <= length:
            absorb(3 * reach - 1, reach)
    return structure.unflatten(leaves)
