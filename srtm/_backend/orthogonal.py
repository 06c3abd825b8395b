"""Modified Gram-Schmidt, which conditions and compresses factors without ever squaring them.

It is as stable as Givens rotations, and made of sums along the rows, which have logarithmic
span and shard well.
"""

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, Scalar, namespace, pad, stop_gradient
from srtm._backend.control import scan
from srtm._backend.linalg import epsilon

_FEW = 16  # Roundings, in a row's entries.


def negligible(array: AnyArray) -> float:
    """The share of its terms' size below which a row only repeats the others."""
    return epsilon(array) ** 0.75


def least_length(array: AnyArray) -> float:
    """The length below which a square underflows, and so gives none.

    In float64 a square above it keeps every digit. float32 has too little range for that margin.
    """
    limits = np.finfo(array.dtype)
    return float(limits.tiny / (limits.eps if array.dtype == np.float64 else 0.1)) ** 0.5


def rounding_under(floor: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
    """The rounding of a row whose floor is a `negligible` share of its terms."""
    return floor * (_FEW * epsilon(floor) / negligible(floor))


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
            Unless it is zero, it rises with the rounding of the rows that have been taken out.
        in_any_order: Whether to take first whichever row stands highest above its floor.

    Returns:
        The rows, and how much of each of the first was in each: a lower triangle, and more.
    """
    xp, leading = namespace(rows, weights, floor), (None,) * (rows.ndim - 2)
    position, least = np.arange(rows.shape[-2])[leading][..., None], least_length(rows)
    floors = None  # Each row's floor, beside the rounding that it has inherited.
    if floor is not None:
        own = xp.broadcast_to(stop_gradient(floor)[..., :count], (*rows.shape[:-2], count))
        floors = pad(own[..., None], (0, 1))

    def products(a: AnyArray, b: AnyArray) -> AnyArray:
        weighted = b if weights is None else b * weights[leading][..., None, :]
        return (a * weighted).sum(-1, keepdims=True)

    def take_out(carry: tuple, j: Scalar) -> tuple[tuple, AnyArray]:
        rows, floors = carry
        if in_any_order:
            first, is_done = rows[..., :count, :], position[..., :count, :] < j
            height = xp.sqrt(products(first, first)) / (floors.sum(-1, keepdims=True) + least)
            rows, floors = _highest_first(xp.where(is_done, -1, height), j, carry)
        head = rows[..., j, None, :]
        bar = 0 if floors is None else floors[..., j, None, :].sum(-1, keepdims=True)
        along = products(rows, head)
        square = along[..., j, None, :]
        is_idle = square <= (bar + least) ** 2
        inverse = 1 / xp.sqrt(xp.where(is_idle, 1, square))
        shares, unit = xp.where(is_idle | (position < j), 0, along * inverse), head * inverse
        if floors is not None:
            floors = _passed_on(floors, j, stop_gradient(shares[..., :count, :] * inverse))
        return (xp.where(position == j, unit, rows - shares * unit), floors), shares[..., 0]

    (rows, _), shares = scan(take_out, (rows, floors), np.arange(count), count)
    return rows, xp.moveaxis(shares, 0, -1)


def _passed_on(
    floors: Float[AnyArray, "*batch count 2"], j: Scalar, amounts: Float[AnyArray, "*batch count 1"]
) -> Float[AnyArray, "*batch count 2"]:
    """The floors, once each row has had an amount of row `j` taken out."""
    own, inherited = floors[..., j, None, :1], floors[..., j, None, 1:]
    rounding = rounding_under(own) + inherited
    return floors + pad(abs(amounts) * rounding * (floors[..., :1] > 0), (1, 0))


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


def compressed(root: Float[AnyArray, "*batch n w"]) -> Float[AnyArray, "*batch n n"]:
    """A lower triangle with the same product with its own transpose."""
    return orthogonalise(root, root.shape[-2])[1]


def lengths(rows: Float[AnyArray, "*batch r w"]) -> Float[AnyArray, "*batch r"]:
    """The length of each row."""
    return namespace(rows).sqrt((rows * rows).sum(-1))
