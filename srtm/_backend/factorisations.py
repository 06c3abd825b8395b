"""Factorisations that accept singular matrices: modified Gram-Schmidt, and pivoted Cholesky.

Gram-Schmidt conditions and compresses factors without ever squaring them. It is as stable as
Givens rotations, and made of sums along the rows, which have logarithmic span and shard well.
"""

import numpy as np
from jax import lax
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, Scalar, namespace, pad, stop_gradient
from srtm._backend.control import scan
from srtm._backend.linalg import diagonal, epsilon, is_small, on_diagonal

_ROUNDINGS = 16  # About how many each entry of a row has been through.


def negligible(array: AnyArray) -> float:
    """The share of the size of its terms below which a sum counts as zero.

    Rounding leaves `epsilon` times a factor that grows with the work, so a quarter of the digits
    are set aside for that: 8,000 roundings in float64, and 54 in float32.
    """
    return epsilon(array) ** 0.75


def least_length(array: AnyArray) -> float:
    """The length below which a square underflows, and so gives none.

    In float64 a square above it keeps every digit. float32 has too little range for that margin.
    """
    limits = np.finfo(array.dtype)
    return float(limits.tiny / (limits.eps if array.dtype == np.float64 else 0.1)) ** 0.5


def orthogonalise(
    rows: Float[AnyArray, "*batch r w"],
    count: int,
    weights: Float[AnyArray, " w"] | None = None,
    floor: Float[AnyArray, "*#batch _"] | None = None,
    *,
    in_any_order: bool = False,
) -> tuple[Float[AnyArray, "*batch r w"], Float[AnyArray, "*batch r count"]]:
    """Scale each of the first rows to length 1, and take it out of all the rows after it.

    Args:
        weights: Of each column in a product of rows. A column of no weight is only carried along.
        floor: A row that is left no longer than this stays as it is, and is taken out of none.
            It is a `negligible` share of the row's terms. Unless it is zero, the rounding of the
            rows that have been taken out is added to it.
        in_any_order: Whether to take first whichever row stands highest above its floor.

    Returns:
        The rows, and how much of each of the first was in each: a lower triangle, and more.
    """
    xp, leading = namespace(rows, weights, floor), (None,) * (rows.ndim - 2)
    position, least = np.arange(rows.shape[-2])[leading][..., None], least_length(rows)
    floors = None  # Each row's own floor, and then how much of each row's rounding it holds.
    if floor is not None:
        own = xp.broadcast_to(stop_gradient(floor)[..., :count], (*rows.shape[:-2], count))
        roundings = on_diagonal(own * (_ROUNDINGS * epsilon(rows) / negligible(rows)))
        floors = xp.concatenate([own[..., None], roundings], -1)

    def bars(floors: AnyArray) -> AnyArray:
        return xp.where(floors[..., :1] > 0, abs(floors).sum(-1, keepdims=True), 0)

    def products(a: AnyArray, b: AnyArray) -> AnyArray:
        weighted = b if weights is None else b * weights[leading][..., None, :]
        if xp is np and not is_small(a.shape[-2]):
            return np.vecdot(a, weighted)[..., None]  # It stores no product.
        return (a * weighted).sum(-1, keepdims=True)

    def take_out(carry: tuple, j: Scalar) -> tuple[tuple, AnyArray]:
        rows, floors = carry
        if in_any_order:
            first, is_done = rows[..., :count, :], position[..., :count, :] < j
            height = xp.sqrt(products(first, first)) / (bars(floors) + least)
            rows, floors = _highest_first(xp.where(is_done, -1, height), j, carry)
        head = rows[..., j, None, :]
        bar = 0 if floors is None else bars(floors[..., j, None, :])
        along = products(rows, head)
        square = along[..., j, None, :]
        is_idle = square <= (bar + least) ** 2
        inverse = 1 / xp.sqrt(xp.where(is_idle, 1, square))
        shares, unit = xp.where(is_idle | (position < j), 0, along * inverse), head * inverse
        if floors is not None:
            # Signs are kept, since a bound on each step alone would grow exponentially with them.
            amounts = stop_gradient(xp.where(position == j, 0, shares * inverse))[..., :count, :]
            floors = floors - amounts * pad(floors[..., j, None, 1:], (1, 0))
        return (xp.where(position == j, unit, rows - shares * unit), floors), shares[..., 0]

    (rows, _), shares = scan(take_out, (rows, floors), np.arange(count), count)
    return rows, xp.moveaxis(shares, 0, -1)


def _highest_first(height: Float[AnyArray, "*batch count 1"], j: Scalar, tables: tuple) -> tuple:
    """Swap row `j` of each table with the highest row."""
    xp, count, leading = namespace(height), height.shape[-2], (None,) * (height.ndim - 2)
    position = np.arange(max(table.shape[-2] for table in tables))[leading][..., None]
    is_highest = height == height.max(-2, keepdims=True)
    best = xp.where(is_highest, position[..., :count, :], count).min(-2, keepdims=True)
    best = xp.where(best < count, best, j)  # NaN must spread, and not vanish.

    def swapped(table: AnyArray) -> AnyArray:
        own = position[..., : table.shape[-2], :]
        head = xp.where(own == best, table, 0).sum(-2, keepdims=True)
        return xp.where(own == j, head, xp.where(own == best, table[..., j, None, :], table))

    return tuple(map(swapped, tables))


def triangularise(root: Float[AnyArray, "*batch n w"]) -> Float[AnyArray, "*batch n n"]:
    """A lower triangle with the same product with its own transpose."""
    return orthogonalise(root, root.shape[-2])[1]


def lengths(rows: Float[AnyArray, "*batch r w"]) -> Float[AnyArray, "*batch r"]:
    """The length of each row."""
    return namespace(rows).sqrt((rows * rows).sum(-1))


def square_root(cov: Float[AnyArray, "*batch n n"]) -> Float[AnyArray, "*batch n n"]:
    """A factor `L` with `L @ L.T == cov`, for a semidefinite `cov`.

    Cholesky's method, pivoting on the share of each variance that is still unexplained,
    so that it depends on no units and stops cleanly at the rank. What is unexplained is kept
    as a sum of two numbers, or a nearly singular matrix would lose its small directions.
    """
    xp, n = namespace(cov), cov.shape[-1]
    variance = stop_gradient(diagonal(cov))
    variance = xp.where(variance > 0, variance, np.inf)
    # Rounding must not break ties, or one key would give other draws on another route.
    preference = (1 - np.arange(n, dtype=cov.dtype) / (64 * n))[(None,) * (cov.ndim - 2)]

    def peel(rest: tuple[AnyArray, AnyArray], _: None) -> tuple[tuple, AnyArray]:
        (high, low), share = rest, diagonal(rest[0] + rest[1]) / variance
        j = xp.argmax(share * preference, axis=-1, keepdims=True)

        def at_pivot(vector: AnyArray) -> AnyArray:
            return xp.take_along_axis(vector, j, axis=-1)

        row = [xp.take_along_axis(part, j[..., None], axis=-2)[..., 0, :] for part in rest]
        live = at_pivot(share) > 4 * n * epsilon(cov)
        root = xp.sqrt(xp.where(live, at_pivot(row[0] + row[1]), 1))
        column = xp.where(live, (row[0] + row[1]) / root, 0)

        # The true column is `head + tail`, and products of heads are exact.
        head = _leading_digits(stop_gradient(column))
        missed = (row[0] - at_pivot(head) * head) + row[1]
        tail = (missed - at_pivot(missed) / (root + at_pivot(head)) * head) / root
        tail = xp.where(live, tail, 0)
        high, error = _exact_sum(high, -_outer(head, head))
        return (high, low + error - _outer(head, tail) - _outer(tail, column)), column

    return xp.moveaxis(scan(peel, (cov, xp.zeros_like(cov)), None, n)[1], 0, -1)


def _outer(a: AnyArray, b: AnyArray) -> AnyArray:
    return a[..., :, None] * b[..., None, :]


def _leading_digits(x: AnyArray) -> AnyArray:
    """`x` rounded to under half its digits. XLA would fuse Veltkamp's trick away."""
    limits = np.finfo(x.dtype)
    kept = (limits.nmant - 1) // 2
    if namespace(x) is not np:
        return lax.reduce_precision(x, limits.nexp, kept)
    scaled = x * (2.0 ** (limits.nmant - kept) + 1)
    return scaled - (scaled - x)


def _exact_sum(a: AnyArray, b: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The rounded sum, and what rounding took from it (Knuth)."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)
