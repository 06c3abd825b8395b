"""From rows to scalar readings with independent noises."""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from srtm._backend.orthogonal import orthogonalise
from srtm._backend.roots import square_root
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
        unmix, independent = _decorrelate(tuple(map(tuple, noise.tolist())))
        own = np.broadcast_to(independent, values.shape)
        values = _product_without_rounding(unmix, values[..., None])[..., 0]
        loadings = _product_without_rounding(unmix, loadings)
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


@functools.lru_cache(maxsize=64)
def _decorrelate(
    R: tuple[tuple[float, ...], ...],
) -> tuple[Float[np.ndarray, "m m"], Float[np.ndarray, " m"]]:
    """Factorise `R = L D L.T`, and return the inverse of `L` and the diagonal of `D`.

    That inverse takes from each value the part of its noise that the earlier ones explain. Its
    determinant is 1, so it leaves the likelihood alone. `R` may be singular. It comes as tuples
    because every update needs the same factors, which are cached.
    """
    root, m = np.asarray(square_root(np.array(R))), len(R)
    # Gram-Schmidt on the rows of a factor of `R` applies that inverse to the identity beside it.
    rows, is_of_root = np.hstack([root, np.eye(m)]), np.repeat([1.0, 0.0], m)
    floor = np.sqrt(_ROUNDING * np.diagonal(R))
    rows, triangle = orthogonalise(rows, m, is_of_root, floor)
    inverse = np.asarray(rows[:, m:])
    return inverse / inverse.diagonal()[:, None], np.asarray(triangle).diagonal() ** 2


def _product_without_rounding(
    matrix: Float[np.ndarray, "m m"], columns: Float[np.ndarray, "count m k"]
) -> Float[np.ndarray, "count m k"]:
    """Multiply, and zero what cancels: an exact reading of mere round-off would be believed."""
    product = matrix @ columns
    return np.where(abs(product) < _ROUNDING * (abs(matrix) @ abs(columns)), 0, product)
