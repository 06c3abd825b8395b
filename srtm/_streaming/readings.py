"""From rows to scalar readings with independent noises."""

import numpy as np
from jaxtyping import Float

from srtm._ranges import spread
from srtm._streaming.ledger import Ledger
from srtm._streaming.rows import Group

_ROUNDING = 16 * np.finfo(np.float64).eps

Table = Float[np.ndarray, "rows channels"]


def readings_of(
    group: Group,
    R: Float[np.ndarray, "ny ny"],
    C: Float[np.ndarray, "#entries channels n"],
    offsets: Float[np.ndarray, "entries channels"] | None = None,
    variance: Table | None = None,
) -> Ledger:
    """Those of a group, whose channels are `C x + offsets` at each step of each window.

    A `variance` stands in for a value's own, unless it is negative.
    """
    windows, weights, values = group.windows, group.weights(), group.values
    (row, _), starts = windows.entries(), windows.lengths.cumsum() - windows.lengths
    loadings, R = weights[:, :, None] * C, R[np.ix_(group.channels, group.channels)]
    if offsets is not None:
        values = values - np.add.reduceat(weights * offsets, starts)

    if group.variance is not None:
        own = group.variance
    elif np.count_nonzero(R) == np.count_nonzero(R.diagonal()):
        own = R.diagonal()[None].repeat(len(values), axis=0)
    else:
        unmix, own = _decorrelate(R)
        own, values = own[None].repeat(len(values), axis=0), values @ unmix.T
        rounding, loadings = _ROUNDING * (abs(unmix) @ abs(loadings)), unmix @ loadings
        loadings[abs(loadings) < rounding] = 0

    rows, columns = np.indices(values.shape).reshape(2, -1)
    first, lengths = windows.first_step[rows], windows.lengths[rows]
    owner, entry = spread(row.searchsorted(rows), lengths)
    own = own if variance is None else np.where(variance < 0, own, variance)
    facts = values.ravel(), own.ravel(), columns == 0, group.tags.ravel()
    return Ledger(first, first + lengths, *facts, loadings[entry, columns[owner]])


def _decorrelate(
    R: Float[np.ndarray, "m m"],
) -> tuple[Float[np.ndarray, "m m"], Float[np.ndarray, " m"]]:
    """A map that makes the noises independent, and their variances.

    Each value loses the part of its noise that the ones before it explain. The map has
    determinant 1, so it leaves the likelihood alone, and `R` may be singular.
    """
    m = len(R)
    both, variance = np.concatenate([R, np.eye(m)], axis=1), np.zeros(m)
    for j in range(m):
        if both[j, j] > _ROUNDING * R[j, j]:
            variance[j] = both[j, j]
            both[j + 1 :] -= both[j + 1 :, j, None] / both[j, j] * both[j, None]
    return both[:, m:], variance
