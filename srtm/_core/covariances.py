"""The covariance of a readout in every interval, from the intervals' spreads."""

from typing import NamedTuple

import jax
from jaxtyping import Bool, Float, Int

from srtm._backend.arrays import AnyArray, Tree
from srtm._core.boundary import Readout, Spread
from srtm._scans.series import Series, each, each_distinct, rows_of, table_rows


class Pending(NamedTuple):
    """Covariances that are yet to be computed. A compiled program can hand these to NumPy,
    whose large arrays cost a third as much to fill.

    Attributes:
        kinds: The row of `readouts` for each interval.
        repeats: True where an interval's covariances are those of the one before.
        W: The spreads' own, which has a row for each of `readouts` or one for all.
    """

    readouts: Readout
    kinds: Int[AnyArray, " N"] | None
    repeats: Bool[AnyArray, " N"] | None
    spreads: Spread
    W: Float[AnyArray, "_ z s"]

    def computed(self) -> Float[AnyArray, "N ... z z"]:
        rest = rows_of(self.spreads)
        spreads = each(
            lambda k, W: k._replace(W=W), rest, table_rows(self.W, len(rest), self.kinds)
        )
        return covariances(self.readouts, self.kinds, spreads, self.repeats)


def is_pending(value: object) -> bool:
    return isinstance(value, Pending)


def end_to_end(blocks: Tree) -> Tree:
    """Arrays in blocks of steps as a row for each step."""

    def rows(array: AnyArray | Pending) -> AnyArray | Pending:
        return array if isinstance(array, Pending) else array.reshape(-1, *array.shape[2:])

    return jax.tree.map(rows, blocks, is_leaf=is_pending)


def covariances(
    readouts: Readout,
    kinds: Int[AnyArray, " N"] | None,
    spreads: Series,
    repeats: Bool[AnyArray, " N"] | None = None,
) -> Float[AnyArray, "N ... z z"]:
    """Those of a table of readouts, which may have an axis of steps."""
    spreads = for_each_step(spreads) if readouts.maps.ndim == 4 else spreads
    return each_distinct(
        of_each, repeats, table_rows(readouts, len(spreads), kinds), spreads, is_costly=True
    )


def of_each(readouts: Series[Readout], spreads: Series) -> Float[AnyArray, "N ... z z"]:
    """The covariance of each readout under its own spread."""
    return each(lambda readout, spread: spread.cov_of(readout), readouts, spreads).stack()


def for_each_step(spreads: Series) -> Series:
    """The spreads, with an axis along which they serve all the steps of their interval."""
    return each(lambda spread: jax.tree.map(lambda a: a[..., None, :, :], spread), spreads)
