"""Factors of semidefinite matrices."""

import numpy as np
from jax import lax
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, namespace, stop_gradient
from srtm._backend.control import scan
from srtm._backend.linalg import diagonal, epsilon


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
