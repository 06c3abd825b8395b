"""A sequence over time, and functions mapped along it.

Under JAX a mapped function sees one item, and is built into whichever loop reads it. On NumPy
it sees all the items at once. So it must accept arrays with or without a leading time axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Bool, Int, PyTree

from srtm._backend.arrays import AnyArray, is_on_host, namespace, pick
from srtm._backend.control import branch, for_whole_batch, scan
from srtm._backend.primitives import map_as_one_kernel, materialise

Item = TypeVar("Item", covariant=True)
Mapped = TypeVar("Mapped")

_FEWEST_DISTINCT = 64  # A compiled program has room for this many rows, or for one in 32.


@dataclass(frozen=True, eq=False)
class Series(Generic[Item]):
    """A sequence over time that a strategy receives. Call `stack` to get its arrays.

    What never changes is stored once, and each item is built from its row only when
    it is needed, so a loop need not hold them all.
    """

    _rows: PyTree
    _build: Callable[[PyTree], Item]
    _length: int
    _is_on_host: bool = False

    def __len__(self) -> int:
        return self._length

    def stack(self) -> Item:
        """All items at once: one item whose arrays have a leading time axis."""
        if self._rows is None:
            return jax.tree.map(self._repeated, self._build(None))
        if self._is_on_host or self._build is _unchanged:
            return self._build(self._rows)
        return map_as_one_kernel(self._build, self._rows, self._length)

    def _repeated(self, array: AnyArray) -> AnyArray:
        return namespace(array).broadcast_to(array, (self._length, *array.shape))


def _unchanged(row: Mapped) -> Mapped:
    return row


def constant(item: Mapped, length: int) -> Series[Mapped]:
    """The same item at every time."""
    return Series(None, lambda _: item, length, is_on_host(item))


def rows_of(stacked: Mapped) -> Series[Mapped]:
    """The items of a pytree whose arrays have a leading time axis."""
    leaves = jax.tree.leaves(stacked)
    return Series(stacked, _unchanged, len(leaves[0]), namespace(*leaves) is np)


def table_rows(
    table: Mapped, length: int, index: Int[AnyArray, " _"] | None = None
) -> Series[Mapped]:
    """The rows of a table in turn, or at an `index`. A table of one row serves every time."""
    leaves = jax.tree.leaves(table)
    if not leaves or len(leaves[0]) == 1:
        return constant(jax.tree.map(lambda a: a[0], table), length)
    return rows_of(table) if index is None else at(rows_of(table), index)


def at(series: Series[Mapped], index: Int[AnyArray, " rows"]) -> Series[Mapped]:
    """The items at some times."""

    def build(time: AnyArray) -> Mapped:
        return series._build(jax.tree.map(lambda a: pick(a, time), series._rows))

    if series._rows is None:
        return constant(series._build(None), len(index))
    if series._is_on_host and is_on_host(index):
        return rows_of(build(index))
    return Series(index, build, len(index))


def in_blocks(series: Series[Mapped], size: int) -> Series[Series[Mapped]]:
    """For a loop: the items in runs of `size`, which must divide their number."""
    rows = jax.tree.map(lambda a: a.reshape(len(a) // size, size, *a.shape[1:]), series._rows)
    build, on_host = series._build, series._is_on_host
    return Series(rows, lambda run: Series(run, build, size, on_host), len(series) // size, on_host)


def as_table(series: Series[Mapped]) -> Mapped:
    """Like `stack`, but an item that never changes gets a single row."""
    if series._rows is None:
        return jax.tree.map(lambda a: a[None], series._build(None))
    return series.stack()


def each(function: Callable[..., Mapped], *arguments: Any) -> Series[Mapped]:
    """Apply a function at each time: to series, to the rows of stacked pytrees, or to `None`."""
    given = [a if a is None or isinstance(a, Series) else rows_of(a) for a in arguments]
    series = [s for s in given if s is not None]
    length = len(series[0])

    def build(rows: PyTree) -> Mapped:
        return function(
            *(s if s is None else s._build(r) for s, r in zip(given, rows, strict=True))
        )

    rows = [s if s is None else s._rows for s in given]
    if all(row is None for row in rows):
        return constant(build(rows), length)
    if all(s._is_on_host for s in series):
        return rows_of(function(*(s if s is None else s.stack() for s in given)))
    return Series(rows, build, length)


def each_distinct(
    function: Callable[..., Mapped],
    is_steady: Bool[AnyArray, " N"] | None,
    *arguments: Series,
    is_costly: bool = False,
) -> Mapped:
    """`function(*arguments)`, which stacks a row for each item, but spared the work of the
    items that only repeat the one before.

    XLA redoes the function's last sums for every copy of a row, unless it `is_costly`.
    """

    def on_all() -> Mapped:
        return function(*arguments)

    if is_steady is None:
        return on_all()
    N = len(is_steady)
    room = N - int(is_steady.sum()) if is_on_host(is_steady) else max(N // 32, _FEWEST_DISTINCT)
    if 2 * room > N:
        return on_all()
    index, examples = _distinct(is_steady, room)

    def on_distinct() -> Mapped:
        rows = function(*(at(series, examples) for series in arguments))
        rows = jax.tree.map(materialise, rows) if is_costly else rows
        return jax.tree.map(lambda table: pick(table, index), rows)

    return branch(for_whole_batch(index[-1] < room), on_distinct, on_all)


def _distinct(
    is_steady: Bool[AnyArray, " N"], room: int
) -> tuple[Int[AnyArray, " N"], Int[AnyArray, " room"]]:
    """The run of repeats that each item is in, and an item of each of the first runs."""
    if namespace(is_steady) is np:
        return (~is_steady).cumsum() - 1, np.flatnonzero(~is_steady)

    # As a loop it compiles and runs sooner than a cumulative sum and a search.
    def note(carry: tuple, is_repeat: AnyArray) -> tuple:
        time, run, examples = carry
        run = lax.select(is_repeat, run, run + 1)
        return (time + 1, run, lax.dynamic_update_index_in_dim(examples, time, run, 0)), run

    start = np.int32(0), np.int32(-1), np.zeros(room, np.int32)
    (*_, examples), index = scan(note, start, is_steady, len(is_steady))
    return index, examples
