"""Dense algebra on matrices with any leading axes, written for the small ones of a filter.

Up to `_SMALL`, factorisations are unrolled into elementwise operations. These fuse and
vectorise over time, where BLAS and LAPACK cost a call for each matrix. Nothing here raises:
a matrix that cannot be factorised gives values that are not finite.
"""

import contextlib
import functools
from collections.abc import Sequence
from typing import overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, concatenate, namespace, pad, stop_gradient
from srtm._backend.primitives.product import product

_SMALL = 10


def is_small(n: int) -> bool:
    """Whether a compiled program works on matrices of this size without calling a library."""
    return n <= _SMALL


def epsilon(array: AnyArray | np.floating) -> float:
    """The relative rounding error of the array's type."""
    return float(np.finfo(array.dtype).eps)


@functools.lru_cache(maxsize=64)
def eye(n: int, dtype: np.dtype) -> np.ndarray:
    """An identity matrix that must not be written to."""
    identity = np.eye(n, dtype=dtype)
    identity.flags.writeable = False
    return identity


def dot(*factors: Float[AnyArray, "... _ _"]) -> Float[AnyArray, "... _ _"]:
    """The product of matrices, taken from the right."""
    right = factors[-1]
    for left in factors[-2::-1]:
        if type(left) is np.ndarray and type(right) is np.ndarray:
            right = left @ right if left.ndim < 4 else _stacked_product(left, right)
        else:
            right = product(left, right)
    return right


def _stacked_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Matrices that share their right factor are one tall matrix, and so one call of BLAS."""
    if left.ndim == right.ndim == 4 and right.shape[1] == 1 < left.shape[1]:
        N, l, rows, columns = left.shape
        tall = left.reshape(N, l * rows, columns) @ right[:, 0]
        return tall.reshape(len(tall), l, rows, tall.shape[-1])
    return left @ right


def einsum(subscripts: str, *operands: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    """A contraction as one large product. GPUs multiply float32 in TF32 unless asked not to."""
    if namespace(*operands) is np:
        is_large = max(operand.size for operand in operands) > 1000
        return np.einsum(subscripts, *operands, optimize=is_large)
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def symmetrise(matrix: Float[AnyArray, "*batch n n"]) -> Float[AnyArray, "*batch n n"]:
    """Remove the asymmetry that rounding leaves, which a recursion would amplify."""
    return (matrix + matrix.mT) * 0.5


def sandwich(
    outer: Float[AnyArray, "*#batch m n"], inner: Float[AnyArray, "*#batch n n"]
) -> Float[AnyArray, "*batch m m"]:
    """`outer @ inner @ outer.T`."""
    return dot(outer, inner, outer.mT)


@overload
def diagonal(matrix: np.ndarray) -> np.ndarray: ...
@overload
def diagonal(matrix: AnyArray) -> AnyArray: ...
def diagonal(matrix: Float[AnyArray, "*batch n n"]) -> Float[AnyArray, "*batch n"]:
    """The diagonal. Under JAX it is a strided slice, which XLA fuses, unlike `jnp.diagonal`."""
    if namespace(matrix) is np:
        return matrix.diagonal(0, -2, -1)
    *batch, n, _ = matrix.shape
    return lax.slice_in_dim(matrix.reshape(*batch, n * n), 0, n * n, n + 1, axis=-1)


def on_diagonal(vector: Float[AnyArray, "*batch n"]) -> Float[AnyArray, "*batch n n"]:
    """A diagonal matrix."""
    *batch, n = vector.shape
    mask = eye(n, np.dtype(bool)).reshape(*[1] * len(batch), n, n)
    return namespace(vector).where(mask, vector[..., None], 0)


def block_diagonal(blocks: Sequence[Float[AnyArray, "... _ _"]]) -> Float[AnyArray, "... _ _"]:
    """Matrices of any shapes along the diagonal. Leading axes broadcast."""
    edges = np.cumsum([0, *(block.shape[-1] for block in blocks)]).tolist()
    spans = zip(blocks, edges, edges[1:], strict=False)
    return concatenate([pad(block, (start, edges[-1] - stop)) for block, start, stop in spans], -2)


def is_correlated(cov: Float[AnyArray, "*batch n n"]) -> Bool[AnyArray, " n"]:
    """The entries that covary with another, in any matrix of the batch."""
    n = cov.shape[-1]
    return ((cov.reshape(-1, n, n) != 0) & ~np.eye(n, dtype=bool)[None]).any((0, 2))


@overload
def restrict(matrix: np.ndarray, keep: np.ndarray) -> np.ndarray: ...
@overload
def restrict(matrix: AnyArray, keep: AnyArray) -> AnyArray: ...
def restrict(
    matrix: Float[AnyArray, "*batch n n"], keep: Bool[AnyArray, "*batch n"]
) -> Float[AnyArray, "*batch n n"]:
    """Replace the rows and columns that are not kept with those of the identity."""
    both = keep[..., :, None] & keep[..., None, :]
    return namespace(matrix, keep).where(both, matrix, eye(keep.shape[-1], matrix.dtype))


def clip_variances(cov: Float[AnyArray, "*N n n"]) -> Float[AnyArray, "*N n n"]:
    """Raise to zero the variances that rounding left below it, keeping their gradients."""
    if namespace(cov) is np and not (diagonal(cov) < 0).any():
        return cov
    least = np.where(eye(cov.shape[-1], cov.dtype), 0, -np.inf).astype(cov.dtype)
    return cov + namespace(cov).maximum(least[(None,) * (cov.ndim - 2)] - stop_gradient(cov), 0)


def with_infinite(
    cov: Float[AnyArray, "*N n n"], is_unknown: Bool[AnyArray, "*N n"]
) -> Float[AnyArray, "*N n n"]:
    """Give some entries an infinite variance, and zeros in the rest of their rows and columns."""
    if (xp := namespace(cov, is_unknown)) is np and not is_unknown.any():
        return cov
    infinite = np.where(eye(cov.shape[-1], cov.dtype), np.inf, 0).astype(cov.dtype)
    is_lost = is_unknown[..., :, None] | is_unknown[..., None, :]
    return xp.where(is_lost, xp.broadcast_to(infinite, cov.shape), cov)


def whitener(cov: Float[AnyArray, "*batch n n"]) -> Float[AnyArray, "*batch n n"]:
    """The inverse of the lower Cholesky factor."""
    xp, n = namespace(cov), cov.shape[-1]
    if n == 1:
        return 1 / xp.sqrt(cov)
    if xp is jnp:
        if n > _SMALL:
            return triangular_inverse(jnp.linalg.cholesky(cov).mT).mT
        return _compiled_elimination(cov)
    if n > _SMALL or cov.ndim == 2:
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.inv(np.linalg.cholesky(cov).mT).mT
    return _whitener_by_elimination(cov)


def _whitener_by_elimination(cov: Float[AnyArray, "*batch n n"]) -> Float[AnyArray, "*batch n n"]:
    xp, n = namespace(cov), cov.shape[-1]
    rest, rows = concatenate([cov, eye(n, cov.dtype)], -1), []
    for j in range(n):
        head, rest = rest[..., :1, :], rest[..., 1:, :]
        pivot = head[..., j : j + 1]
        rows.append(head[..., n:] / xp.sqrt(pivot))
        rest = rest - rest[..., j : j + 1] / pivot * head
    return xp.concatenate(rows, axis=-2)


_compiled_elimination = jax.jit(_whitener_by_elimination)


def rotate_rows(
    tall: Float[AnyArray, "*batch m n"], other: Float[AnyArray, "*batch m k"]
) -> tuple[Float[AnyArray, "*batch m k"], Float[AnyArray, "*batch n n"]]:
    """Turn the rows of two matrices alike, until all but the first `n` of `tall` are zero.

    Returns:
        All the rows of `other`, and those first rows of `tall`.
    """
    orthogonal, triangle = namespace(tall, other).linalg.qr(tall, mode="complete")
    return dot(orthogonal.mT, other), triangle[..., : tall.shape[-1], :]


def triangular_inverse(upper: Float[AnyArray, "*batch n n"]) -> Float[AnyArray, "*batch n n"]:
    """The inverse of an upper triangle."""
    if namespace(upper) is np:
        return _inverse_on_host(upper)  # No row is swapped, so this is back substitution.
    identity = jnp.broadcast_to(eye(upper.shape[-1], upper.dtype), upper.shape)
    return solve_triangular(upper, identity)


def inverse(
    matrix: Float[AnyArray, "*batch n n"], row_scale: Float[AnyArray, "*batch n"]
) -> Float[AnyArray, "*batch n n"]:
    """Invert with partial pivoting, comparing rows after scaling them by `row_scale`."""
    xp, n = namespace(matrix, row_scale), matrix.shape[-1]
    if n == 1:
        return 1 / matrix
    if xp is jnp and n <= _SMALL and matrix.ndim == 2:
        return _unrolled_inverse(matrix, row_scale)
    invert = _inverse_on_host if xp is np else jnp.linalg.inv
    return invert(row_scale[..., :, None] * matrix) * row_scale[..., None, :]


def _inverse_on_host(matrix: Float[AnyArray, "*batch n n"]) -> Float[AnyArray, "*batch n n"]:
    if matrix.shape[-1] == 1:
        return 1 / matrix
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        is_singular = ~np.isfinite(np.linalg.slogdet(matrix).logabsdet)[..., None, None]
        regular = np.where(is_singular, eye(matrix.shape[-1], matrix.dtype), matrix)
        return np.where(is_singular, np.nan, np.linalg.inv(regular))


@jax.jit
def _unrolled_inverse(
    matrix: Float[AnyArray, "n n"], row_scale: Float[AnyArray, " n"]
) -> Float[AnyArray, "n n"]:
    n = len(matrix)
    rows = jnp.concatenate([matrix, eye(n, matrix.dtype)], axis=1)
    position = np.arange(n)[:, None]
    for k in range(n):
        size = jnp.abs(rows[:, 0]) * row_scale
        best, largest, head, scale = k, size[k], rows[k], row_scale[k]
        for i in range(k + 1, n):
            wins = size[i] > largest
            best, largest = jnp.where(wins, i, best), jnp.maximum(size[i], largest)
            head = jnp.where(wins, rows[i], head)
        rows = jnp.where(position == best, rows[k : k + 1], rows)
        row_scale = jnp.where(position[:, 0] == best, scale, row_scale)
        head = head[None, 1:] / head[0]
        rows = jnp.where(position == k, head, rows[:, 1:] - rows[:, :1] * head)
    return rows
