"""The covariance of a readout in every interval, from the intervals' spreads."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._backend.arrays import AnyArray, Tree, namespace
from srtm._backend.linalg import diagonal, einsum, on_diagonal, raised
from srtm._core.boundary import Readout, Spread, boundary_cov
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

    def computed(self, is_flat: bool) -> Float[AnyArray, "N ... z z"]:
        rest = rows_of(self.spreads)
        spreads = each(
            lambda k, W: k._replace(W=W), rest, table_rows(self.W, len(rest), self.kinds)
        )
        return covariances(self.readouts, self.kinds, spreads, self.repeats, is_flat=is_flat)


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
    *,
    is_flat: bool = False,
    is_whole: bool = True,
) -> Float[AnyArray, "N ... z z"]:
    """Those of a table of readouts, which may have an axis of steps.

    With `is_flat`, one readout of steps may take `_flat`. Unless `is_whole`, only variances count.
    """
    if is_flat and len(readouts.maps) == 1:
        cov = each_distinct(lambda some: _flat(readouts, some, is_whole), repeats, spreads)
        return cov if is_whole else on_diagonal(cov)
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


def _flat(
    inside: Readout, spreads: Series[Spread], is_whole: bool
) -> Float[AnyArray, "N l nx ..."]:
    """Every covariance is linear in the entries of `boundary_cov`, so all are one matrix product.

    Its rounding grows as the fourth power of the state over an interval, not the second.
    """
    maps, noise, d = inside.maps[0], inside.noise, inside.maps.shape[-1]
    if 2 * len(spreads) < d * d and is_whole:  # Too few to repay the product's other factor.
        return of_each(table_rows(inside, len(spreads)), for_each_step(spreads))
    V = each(boundary_cov, spreads).stack()
    xp, (row, column) = namespace(V), np.triu_indices(d)
    # Mirrored entries take their factors in one order, so that fused rounding treats them alike.
    left, right = (maps[:, index] for index in np.sort(np.indices(noise.shape[2:]), axis=0))
    halves = np.where(row == column, 0.5, 1).astype(V.dtype).reshape(1, 1, 1, -1)
    basis = (left[..., row] * right[..., column] + left[..., column] * right[..., row]) * halves
    entries = xp.concatenate([V[:, i, i:] for i in range(d)], axis=1)
    if is_whole:
        return raised(einsum("kf,iabf->kiab", entries, basis) + noise)
    variances = einsum("kf,iaaf->kia", entries, basis) + diagonal(noise)
    return raised(variances[..., None, None])[..., 0, 0]
