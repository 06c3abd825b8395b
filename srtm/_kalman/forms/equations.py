"""Gaussian quantities as rows of coefficients on independent noises, and what to do with them.

A row that is known to be zero may be subtracted from any other. Conditioning is subtracting
so much of it that the two become orthogonal. No variance is formed, and only the length of a
known row is ever inverted, so nothing here minds a singular matrix.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, concatenate, namespace, pad
from srtm._backend.factorisations import lengths, negligible, orthogonalise, triangularise
from srtm._backend.linalg import dot, epsilon, eye


class Equations(NamedTuple):
    """Rows `maps @ x + noise @ ξ + values`, of a state `x` and standard normal `ξ`.

    For a run of intervals, `x` is the state before it. The first rows are known to be zero:
    they are predictions less measurements. Any others are the state after it.
    """

    maps: Float[AnyArray, "*N r s"]
    noise: Float[AnyArray, "*N r w"]
    values: Float[AnyArray, "*N r c"]

    def rows(self, which: slice) -> "Equations":
        return self._make(part[..., which, :] for part in self)


def empty_equations(mean: Float[AnyArray, "*N s c"], *, with_state: bool) -> Equations:
    """Those of no intervals, for such means: `s` rows that say nothing, and the state as it was."""
    (s, c), dtype = mean.shape[-2:], mean.dtype
    rows = 2 * s if with_state else s
    maps = pad(eye(s, dtype), (s, 0), (0, 0))[:rows]
    return Equations(maps, np.zeros((rows, rows), dtype), np.zeros((rows, c), dtype))


def chain(i: Equations, j: Equations) -> Equations:
    """The known rows of `i`, then all the rows of `j`, which starts where `i` ends."""
    s, widths = j.maps.shape[-1], (i.noise.shape[-1], j.noise.shape[-1])
    known, state = i.rows(slice(-s)), i.rows(slice(-s, None))
    maps, noise, values = (dot(j.maps, part) for part in state)
    earlier = known._replace(noise=pad(known.noise, (0, widths[1])))
    later = maps, concatenate([noise, j.noise], -1), values + j.values
    return i._make(concatenate(pair, -2) for pair in zip(earlier, later, strict=True))


def term_sizes(
    i: Equations, j: Equations, std: Float[AnyArray, "... s"]
) -> Float[AnyArray, "*N r"]:
    """The size of the terms in each row of `chain(i, j)`, if `x` and `j`'s start are `std`."""
    s = std.shape[-1]
    own = dot(abs(i.maps), std[..., None]) + lengths(i.noise)[..., None]
    later = dot(abs(j.maps), own[..., -s:, :] + std[..., None]) + lengths(j.noise)[..., None]
    return concatenate([own[..., :-s, :], later], -2)[..., 0]


def combine_equations(i: Equations, j: Equations, scale: Float[AnyArray, " s"]) -> Equations:
    """The intervals of `i` and then of `j`, shaped like `empty_equations`: (27) with no inverse.

    Rows are made orthogonal as if `x` had the variances `scale`. That changes no result, and
    keeps every number bounded however unstable the model is.
    """
    xp, s, known = namespace(*i, *j), len(scale), i.maps.shape[-2]
    joined = chain(i, j)
    w, c = joined.noise.shape[-1], joined.values.shape[-1]
    weights = xp.concatenate([scale, xp.ones(w, scale.dtype), xp.zeros(c, scale.dtype)])
    floor = negligible(scale) * term_sizes(i, j, xp.sqrt(scale))
    rows, shares = orthogonalise(concatenate(joined, -1), known, weights, floor, in_any_order=True)
    counts = (shares[..., :known, :] != 0).any(-2)[..., None]
    columns = xp.where(counts, rows[..., :known, :], 0).mT

    # Rotate the known rows until all but `s` ignore `x`. Those others have no further use.
    # Rounding invents axes where they see less than the whole of `x`; a second pass drops them.
    axes, _ = orthogonalise(columns[..., :s, :], s)
    # The axes have unit length, and one that is only rounding is left shorter than `√epsilon`.
    floor = np.full(s, epsilon(scale) ** 0.4, scale.dtype)
    _, rotated = orthogonalise(concatenate([axes, columns], -2), s, floor=floor)
    rows = concatenate([rotated[..., s:, :].mT, rows[..., known:, :]], -2)
    return Equations(rows[..., :s], triangularise(rows[..., s : s + w]), rows[..., s + w :])


class Conditioned(NamedTuple):
    """What `condition` finds of `k` known rows and `r` others.

    Attributes:
        mean: Of the other rows, given the known ones. So is the factor `root`.
        whitener: Makes the known rows independent; its rows are zero for those that repeat.
        gain: The covariance of the other rows with the `innovation`.
        discrepancy: By how much each row that repeats the others disagrees with them.
        combination: How much of each known row is in that discrepancy.
    """

    mean: Float[AnyArray, "*N r c"]
    root: Float[AnyArray, "*N r w"]
    whitener: Float[AnyArray, "*N k k"]
    gain: Float[AnyArray, "*N r k"]
    innovation: Float[AnyArray, "*N k c"]
    discrepancy: Float[AnyArray, "*N k c"]
    combination: Float[AnyArray, "*N k k"]


def condition(
    noise: Float[AnyArray, "*N rows w"],
    values: Float[AnyArray, "*N rows c"],
    floor: Float[AnyArray, "*N k"],
    *,
    in_any_order: bool = False,
) -> Conditioned:
    """Condition rows `noise @ ξ + values` on the first `k` of them being zero."""
    xp, (count, w), c, k = namespace(noise), noise.shape[-2:], values.shape[-1], floor.shape[-1]
    weights = (np.arange(w + c + k) < w).astype(noise.dtype)
    rows = concatenate([noise, values, np.eye(count, k, dtype=noise.dtype)], -1)
    rows, shares = orthogonalise(rows, k, weights, floor, in_any_order=in_any_order)
    counts = (shares[..., :k, :] != 0).any(-2)[..., None]
    errors, combination = -rows[..., :k, w : w + c], rows[..., :k, w + c :]
    return Conditioned(
        mean=rows[..., k:, w : w + c],
        root=rows[..., k:, :w],
        whitener=xp.where(counts, combination, 0),
        gain=shares[..., k:, :],
        innovation=xp.where(counts, errors, 0),
        discrepancy=xp.where(counts, 0, errors),
        combination=combination,
    )
