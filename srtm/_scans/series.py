"""A sequence over time whose items are computed where they are used."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import jax
from jaxtyping import Array, PyTree

from srtm._scans.fusion import map_as_one_kernel

Item = TypeVar("Item", covariant=True)
Mapped = TypeVar("Mapped")


@dataclass(frozen=True, eq=False)
class Series(Generic[Item]):
    """A sequence over time that a strategy receives. Call `stack` to get its arrays.

    What never changes is stored once, and each item is built from its row only when
    it is needed, so a loop need not hold them all.
    """

    _rows: PyTree
    _build: Callable[[PyTree], Item]
    _length: int

    def __len__(self) -> int:
        return self._length

    def stack(self) -> Item:
        """All items at once: one item whose arrays have a leading time axis."""
        return map_as_one_kernel(self._build, self._rows, self._length)


def constant(item: Mapped, length: int) -> Series[Mapped]:
    """The same item at every time."""
    return Series(None, lambda _: item, length)


def rows_of(stacked: Mapped) -> Series[Mapped]:
    """The items of a pytree whose arrays have a leading time axis."""
    return Series(stacked, lambda row: row, len(jax.tree.leaves(stacked)[0]))


def along(array: Array, item_ndim: int, length: int) -> Series[Array]:
    """The rows of an array that has a time axis, or repeats of one that has none."""
    return rows_of(array) if array.ndim > item_ndim else constant(array, length)


def each(function: Callable[..., Mapped], *arguments: Any) -> Series[Mapped]:
    """Apply a function at each time, to series or to the rows of stacked pytrees."""
    series = [a if isinstance(a, Series) else rows_of(a) for a in arguments]

    def build(rows: PyTree) -> Mapped:
        return function(*(s._build(row) for s, row in zip(series, rows, strict=True)))

    rows, length = [s._rows for s in series], len(series[0])
    return Series(rows, build, length) if _varies(rows) else constant(build(rows), length)


def compact(series: Series[Mapped]) -> Mapped:
    """Like `stack`, but an item that never changes gets no time axis."""
    return series.stack() if _varies(series._rows) else series._build(series._rows)


def at_once(function: Callable[..., Mapped], *arguments: Series) -> Mapped:
    """Apply a function at each time, or just once if its arguments never change."""
    return compact(each(function, *arguments))


def together(*arguments: Any) -> Series[tuple[Any, ...]]:
    """Tuples of the arguments' items."""
    return each(lambda *items: items, *arguments)


def _varies(rows: PyTree) -> bool:
    return bool(jax.tree.leaves(rows))
