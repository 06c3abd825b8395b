"""From rows to scalar readings with independent noises."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from srtm._ranges import spread
from srtm._samples import weights_of
from srtm._streaming.ledger import Ledger
from srtm._streaming.rows import Row, as_samples, steps_touched

_ROUNDING = 16 * np.finfo(np.float64).eps

Table = Float[np.ndarray, "rows channels"]


def readings_of(
    group: Sequence[Row],
    R: Float[np.ndarray, "ny ny"],
    C: Float[np.ndarray, "#entries channels n"],
    offsets: Float[np.ndarray, "entries channels"] | None = None,
    values: Table | None = None,
    variance: Table | None = None,
) -> Ledger:
    """Turn a group of rows into scalar readings with independent noises.

    The channels are `C x + offsets` at each step of each window. An approximation may give other
    `values` than the rows' own, and another `variance`, which is negative where theirs stays.
    """
    steps, cells = steps_touched(group), group[0].cells
    samples, channels = as_samples(group, R, steps), [cell.channel for cell in cells]
    windows, noise = samples._windows, R[np.ix_(channels, channels)]
    first_entries = windows.lengths.cumsum() - windows.lengths
    weights = np.column_stack([weights_of(samples, cell.way) for cell in cells])
    loadings = weights[:, :, None] * C
    values = np.asarray(samples.values) if values is None else values
    if offsets is not None:
        values = values - np.add.reduceat(weights * offsets, first_entries)

    if samples.variance is not None:
        own = np.asarray(samples.variance)
    elif np.count_nonzero(noise) == np.count_nonzero(noise.diagonal()):
        own = np.broadcast_to(noise.diagonal(), values.shape)
    else:
        unmix, own = _decorrelate(noise)
        own, values = own[None].repeat(len(values), axis=0), values @ unmix.T
        rounding, loadings = _ROUNDING * (abs(unmix) @ abs(loadings)), unmix @ loadings
        loadings[abs(loadings) < rounding] = 0
    variance = own if variance is None else np.where(variance < 0, own, variance)

    rows, columns = np.indices(values.shape).reshape(2, -1)
    first, lengths = steps.start + windows.first_step[rows], windows.lengths[rows]
    reading, entry = spread(first_entries[rows], lengths)
    return Ledger(
        first=first,
        stop=first + lengths,
        value=values.ravel(),
        variance=variance.ravel(),
        leads=columns == 0,
        tag=np.array([row.tag(cell, len(R)) for row in group for cell in row.cells]),
        loadings=loadings[entry, columns[reading]],
    )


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
