"""The variance of a sum of lognormal steps, from the covariance of each pair of them."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._backend.arrays import AnyArray, namespace, pick, sums_by
from srtm._backend.linalg import epsilon
from srtm._kalman.autocovariances import Autocovariances
from srtm._nonlinear.problem import ByEntry, Problem
from srtm._nonlinear.values import Entries, Vector
from srtm._utilities.ranges import expand_ranges

Rows = Bool[np.ndarray, " values"]


def sums_over_pairs(
    problem: Problem,
    lagged: Callable[[], Autocovariances],
    rows: Rows,
    variances: ByEntry,
    slopes: ByEntry,
    shares: ByEntry,
    factors: ByEntry | None = None,
    unmeasured: ByEntry | None = None,
) -> tuple[Vector, Vector]:
    """For some rows, the variances of `Σ slope · C x` and of `Σ share · exp(C x) / its mean`.

    Two steps whose logarithms have the covariance `c` add `exp(c) - 1` to the second, of which `c`
    is the linear term.

    Args:
        lagged: Gives the autocovariances of `C x`, which single steps do without.
        factors: For the second, on the standard deviation of each `C x`.
        unmeasured: Likewise, on what each step adds beyond the linear term.
    """
    entries, ny = problem.entries, problem.shape[1]
    factors, unmeasured = (
        np.ones(shares.shape, shares.dtype) if a is None else a for a in (factors, unmeasured)
    )
    xp = namespace(variances, slopes, shares, factors, unmeasured)
    value, reading = np.asarray(entries.value), np.asarray(entries.reading)
    table = xp.stack([slopes, shares, factors, unmeasured], -1)
    largest = float(np.log(np.finfo(shares.dtype).max)) / 1.5

    def sums(
        first: Int[np.ndarray, " pairs"], lag: int, c: Float[AnyArray, " pairs"]
    ) -> Float[AnyArray, "values 2"]:
        slope, share, factor, left = (pick(table, first) * pick(table, first + lag)).T
        scaled = xp.minimum(factor * c, largest)
        terms = slope * c, share * (scaled + left * (xp.expm1(scaled) - scaled))
        return sums_by(value[first], xp.stack(terms, -1), len(rows))

    (first,) = rows[value].nonzero()
    total = sums(first, 0, pick(variances, first))
    to_go = np.asarray(entries.last)[value] - reading // ny
    if longest := int(to_go[first].max(initial=0)):
        for lag, count, covariances in lagged().by_lag(longest):
            first = first[to_go[first] >= lag]
            total = total + 2 * count * sums(first, lag, pick(covariances.ravel(), reading[first]))
    return total[:, 0], total[:, 1]


def unmeasured_shares(entries: Entries, rows: Rows, leverage: Vector) -> ByEntry:
    """For each step of some rows, the product of `1 - leverage` over the values that read it and
    lie inside the row. Such a value measures the nonlinear terms of its steps too.
    """
    value, reading, first, last = map(np.asarray, (*entries[:2], entries.first, entries.last))
    (own,), order = rows[value].nonzero(), np.argsort(reading, kind="stable")
    low, high = (reading[order].searchsorted(reading[own], side) for side in ("left", "right"))
    pair, place = expand_ranges(low, high - low)
    own, other = own[pair], order[place]
    outer, inner = value[own], value[other]
    is_inside = (first[inner] >= first[outer]) & (last[inner] <= last[outer])
    own, other = own[is_inside], other[is_inside]
    xp = namespace(leverage, entries.weight)
    left = xp.where(pick(entries.weight, other) > 0, 1 - pick(leverage, value[other]), 1)
    return xp.exp(sums_by(own, xp.log(xp.maximum(left, epsilon(left))), len(value)))
