"""Dense algebra on single matrices, written for the small ones of a state-space model.

Below `_SMALL`, factorisations are unrolled into elementwise operations.
These fuse and vectorise over time, where BLAS and LAPACK cost a call for each matrix.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, Shaped

from srtm._arrays import AnyArray
from srtm._products import product

_SMALL = 10

# GPUs multiply float32 in TF32 unless asked not to.
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def epsilon(array: Array | np.ndarray) -> float:
    """The relative rounding error of the array's type."""
    return float(jnp.finfo(array.dtype).eps)


def dot(*factors: Float[Array, "..."]) -> Float[Array, "..."]:
    """The product of matrices, taken from the right. The last may be a vector."""
    *lefts, right = factors
    if right.ndim == 1:
        return lax.squeeze(dot(*lefts, lax.expand_dims(right, [1])), [1])
    return functools.reduce(lambda right, left: product(left, right), lefts[::-1], right)


def symmetrise(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Remove the asymmetry that rounding leaves, which a recursion would amplify."""
    return (matrix + matrix.mT) * 0.5


def sandwich(outer: Float[Array, "m n"], inner: Float[Array, "n n"]) -> Float[Array, "m m"]:
    """`outer @ inner @ outer.T`."""
    return dot(outer, inner, outer.T)


def diagonal(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    """The diagonal, as a strided slice: XLA fuses that, unlike `jnp.diagonal`."""
    *batch, n, _ = matrix.shape
    flat = matrix.reshape(*batch, n * n)
    return lax.slice_in_dim(flat, 0, n * n, n + 1, axis=-1)


def pick(rows: Shaped[AnyArray, "n ..."], index: Int[AnyArray, "..."]) -> Shaped[Array, "..."]:
    """`rows[index]`, with none of the checks that would slow a loop."""
    return jnp.asarray(rows).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def restrict(matrix: Float[Array, "n n"], keep: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """Replace the rows and columns that are not kept with those of the identity."""
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    return jnp.where(keep[:, None] & keep[None, :], matrix, identity)


@jax.jit
def whitener(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of the lower Cholesky factor; not finite if `cov` is singular."""
    n = len(cov)
    identity = np.eye(n, dtype=cov.dtype)
    if n > _SMALL:
        return solve_triangular(jnp.linalg.cholesky(cov), identity, lower=True)
    rest, rows = jnp.concatenate([cov, identity], axis=1), []
    for j in range(n):
        head, rest = rest[:1], rest[1:]
        pivot = head[0, j]
        rows.append(head[:, n:] / jnp.sqrt(pivot))
        rest = rest - rest[:, j : j + 1] / pivot * head
    return jnp.concatenate(rows)


@jax.jit
def inverse(matrix: Float[Array, "n n"], row_scale: Float[Array, " n"]) -> Float[Array, "n n"]:
    """Invert with partial pivoting, comparing rows after scaling them by `row_scale`."""
    n = len(matrix)
    if n > _SMALL:
        return jnp.linalg.inv(row_scale[:, None] * matrix) * row_scale[None, :]
    rows = jnp.concatenate([matrix, np.eye(n, dtype=matrix.dtype)], axis=1)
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


@functools.partial(jnp.vectorize, signature="(n,n)->(n,n)")
def square_root(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A factor `L` with `L @ L.T == cov`, for a semidefinite `cov`.

    Cholesky's method, pivoting on the share of each variance that is still unexplained,
    so that it depends on no units and stops cleanly at the rank.
    """
    variance = lax.stop_gradient(diagonal(cov))
    variance = jnp.where(variance > 0, variance, jnp.inf)
    negligible = 4 * len(cov) * epsilon(cov)

    def peel(rest: Array, _: None) -> tuple[Array, Array]:
        share = diagonal(rest) / variance
        j = jnp.argmax(share)
        live = share[j] > negligible
        column = jnp.where(live, rest[j] / jnp.sqrt(jnp.where(live, rest[j, j], 1)), 0)
        return rest - jnp.outer(column, column), column

    return lax.scan(peel, cov, length=len(cov))[1].T


def triangularise(rows: Float[Array, "m n"]) -> Float[Array, "n n"]:
    """The triangle `U` with `U.T @ U == rows.T @ rows`, without forming that product.

    Modified Gram-Schmidt: as stable as Givens rotations for least squares, and made of
    sums over the rows, which have logarithmic span and shard well.
    """
    position = jnp.arange(rows.shape[1])

    def project_out(rest: Array, j: Array) -> tuple[Array, Array]:
        column = lax.dynamic_index_in_dim(rest, j, axis=1)
        products = jnp.where(position >= j, jnp.sum(column * rest, axis=0), 0)
        square = jnp.where(products[j] > 0, products[j], 1)
        return rest - column * (products / square)[None], products / jnp.sqrt(square)

    return lax.scan(project_out, rows, position)[1]
