"""The interface of a scan, and the array chores that its implementations share."""

import abc
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from srtm._backend.arrays import AnyArray, is_on_host, namespace
from srtm._scans.series import Series

Element = TypeVar("Element")
Operator = Callable[[Element, Element], Element]


class Scan(eqx.Module):
    """How a parallel strategy combines its elements. Subclass it and define `__call__`."""

    @abc.abstractmethod
    def __call__(
        self, op: Operator[Element], elements: Element, *, identity: Element, reverse: bool = False
    ) -> Element:
        """Combine each element with all those before it, or after it if `reverse`.

        Args:
            op: An associative `op(earlier, later)` on two single elements. The order
                of its arguments is the same in both directions.
            elements: A pytree of arrays with time on axis 0.
            identity: The single element that `op` leaves others unchanged by.
            reverse: Whether to accumulate from the last element to the first.

        Returns:
            The inclusive prefixes, or suffixes, stacked like `elements`.
        """


def length_of(elements: object) -> int:
    """How many elements are stacked."""
    return len(jax.tree.leaves(elements)[0])


def in_scan_order(op: Operator[Element], reverse: bool) -> Operator[Element]:
    """The operator as `op(accumulated, next)`."""
    return (lambda accumulated, next_: op(next_, accumulated)) if reverse else op


def copies(element: Element, count: int) -> Element:
    """Stack copies of one element."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), element)


def join(*stacks: Element) -> Element:
    """Concatenate stacks of elements in time."""
    return jax.tree.map(lambda *parts: namespace(*parts).concatenate(parts), *stacks)


def take(elements: Element, index: object) -> Element:
    """Index the time axis of every array."""
    return jax.tree.map(lambda a: a[index], elements)


def shifted(elements: Element, entering: Element, reverse: bool = False) -> Element:
    """Each element's predecessor, or successor if `reverse`; `entering` fills the gap."""
    if is_on_host(elements, entering):
        kept, entered = (
            take(elements, slice(1, None) if reverse else slice(-1)),
            take(entering, None),
        )
        return join(kept, entered) if reverse else join(entered, kept)
    length, step = length_of(elements), -1 if reverse else 1
    is_gap = jnp.arange(length) == (length - 1 if reverse else 0)

    # Between devices, padding exchanges only the edges; concatenating would gather everything.
    def shift(rows: AnyArray, first: AnyArray) -> Array:
        padding = [(step, -step, 0)] + [(0, 0, 0)] * first.ndim
        moved = lax.pad(rows, jnp.zeros((), rows.dtype), padding)
        return jnp.where(lax.expand_dims(is_gap, range(1, rows.ndim)), first[None], moved)

    return jax.tree.map(shift, elements, entering)


def with_identities(elements: Element, identity: Element, multiple: int) -> Element:
    """Append identities until the length is a multiple of `multiple`."""
    missing = -length_of(elements) % multiple
    return join(elements, copies(identity, missing)) if missing else elements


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

    # Total ever longer runs, then pass the totals back down.
    reaches = [2**level for level in range(length.bit_length() - 1)]
    for reach in reaches:
        absorb(2 * reach - 1, reach)
    for reach in reversed(reaches):
        if 3 * reach <= length:
            absorb(3 * reach - 1, reach)
    return structure.unflatten(leaves)
