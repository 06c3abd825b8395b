"""Finds the constraints that are linear combinations of others."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import block_diag

from srtm._backend.factorisations import orthogonalise
from srtm._windows import Windows

_ROUNDING = 1e-9  # A distance below this counts as zero.
ZERO = 1e-13  # What rounding leaves of a zero, among numbers of about 1.


def row_dependencies(
    rows: Float[np.ndarray, "r c"],
) -> tuple[Float[np.ndarray, " r"], Float[np.ndarray, "d r"]]:
    """Find which rows, of about unit length, are linear combinations of earlier ones.

    Returns:
        Each row's distance from the span of the earlier ones, which is 0 for a dependent row;
        and for each dependent row, the combination of rows that vanishes.
    """
    r, c = rows.shape
    if r == 0:
        return np.zeros(0), np.zeros((0, 0))
    # An identity matrix with no weight in the inner product records the row operations.
    augmented, weights = np.hstack([rows, np.eye(r)]), np.append(np.ones(c), np.zeros(r))
    reduced, triangle = orthogonalise(augmented, r, weights, floor=np.full(r, _ROUNDING))
    distances = np.diagonal(triangle)
    combinations = np.asarray(reduced)[distances == 0, c:]
    return distances, np.where(abs(combinations) > ZERO, combinations, 0)


def overlapping_dependencies(
    windows: Windows,
    has_total: Bool[np.ndarray, "slow n"],
    sizes: Float[np.ndarray, "slow n"],
    projections: Sequence[Float[np.ndarray, "n n"]],
) -> Iterator[tuple[Int[np.ndarray, "_ 2"], Float[np.ndarray, " _"]]]:
    """Find the totals that follow from those of other periods, as a year's may from quarters.

    It sweeps through time with a basis of the combinations of totals that no change so far
    affects. One whose windows have all ended is a dependency. The basis is no larger than the
    number of series, so the cost is linear in time even where fiscal and calendar years interlock.

    Args:
        windows: The periods of all the series.
        has_total: Which series have a total in each.
        sizes: The totals' magnitudes. Of dependent ones, the largest is the one that follows.
        projections: For each step, the projection onto the changes that preserve the identities.

    Yields:
        The row and the series of each total in a dependency, and its coefficient. The first is the
        one that follows from the others, and has the coefficient 1.
    """
    start, stop = (np.sort(edge[has_total.any(1)]) for edge in (windows.start, windows.stop))
    if (start[1:] >= stop[:-1]).all():
        return
    totals, basis = np.zeros((0, 2), int), np.zeros((0, 0))
    entries, edges = np.argwhere(has_total), np.append(start, stop)
    first_steps = windows.first_step[entries[:, 0]]
    for first, end in pairwise(np.union1d(np.floor(edges), np.ceil(edges)).astype(int).tolist()):
        totals = np.vstack([totals, new := entries[first_steps == first]])
        basis, (row, series) = block_diag(basis, np.eye(len(new))), totals.T
        shares = np.minimum(windows.stop[row], first + 1) - np.maximum(windows.start[row], first)
        distinct = {id(projection): projection for projection in projections[first:end]}
        effects = np.hstack([projection[series] for projection in distinct.values()])
        basis = row_dependencies(basis * shares.clip(0)[None] @ effects)[1] @ basis
        distances, ended = row_dependencies(basis[:, windows.stop[row] > end])
        # The dependencies go first, and each is eliminated from the rows that follow it.
        basis = np.vstack([ended @ basis, basis[distances > 0]])
        for _ in ended:
            found, basis = basis[0] / abs(basis[0]).max(), basis[1:]
            (terms,) = np.nonzero(abs(found) > _ROUNDING)
            terms = terms[np.argsort(-sizes[row[terms], series[terms]], kind="stable")]
            found = found / found[terms[0]]
            basis = basis - np.outer(basis[:, terms[0]], found)
            yield totals[terms], found[terms]
        basis = basis / np.linalg.norm(basis, axis=1, keepdims=True)
        is_used = (abs(basis) > ZERO).any(0)
        totals, basis = totals[is_used], basis[:, is_used]
