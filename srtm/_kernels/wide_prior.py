"""Diffuse and very wide priors, which rounding would ruin inside the recursion.

The start is written as `m0 + columns.T @ δ` (de Jong, 1991). Every mean is then linear
in `δ`, so the recursion runs once for the data and once for each column, all sharing
their covariances, and `δ` is solved for afterwards by least squares. A noise-sized part
of the prior stays in the recursion, which exact measurements and unstable states need.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from srtm._linalg import diagonal, einsum, epsilon, triangularise
from srtm._results import Gaussian

Triangle = Float[Array, "q+1 q+1"]
Accumulate = Callable[[Callable[[Array, Array], Array], Array, Array], Array]


class Offsets(NamedTuple):
    """The directions in which the start is wide, and the prior precision of each."""

    columns: Float[Array, "q n"]
    precision: Float[Array, " q"]
    diffuse: Bool[np.ndarray, " q"]


class Posterior(NamedTuple):
    """`δ` is `N(mean, spread @ spread.T)`; `unknown` is the diffuse prior's part in it."""

    mean: Float[Array, "*time q"]
    spread: Float[Array, "*time q q"]
    unknown: Float[Array, "*time q q"]


def split_prior(
    P0: Float[Array, "n n"],
    wide: tuple[int, ...],
    diffuse: tuple[bool, ...],
    information: Float[Array, " n"],
) -> tuple[Float[Array, "n n"], Offsets]:
    """Take the wide part out of `P0`, by the steps of Cholesky that have large pivots."""
    eps, position = epsilon(P0), jnp.arange(len(P0))
    rounding = 8 * eps * lax.stop_gradient(diagonal(P0))

    def peel(carry: tuple[Array, Array], state: tuple) -> tuple[tuple, tuple]:
        (rest, kept), (j, is_diffuse) = carry, state
        in_line = (position == j)[:, None] | (position == j)[None, :]
        pivot = rest[j, j]
        is_rounding = jnp.abs(pivot) < rounding[j]
        column = rest[j] / jnp.where(pivot > rounding[j], pivot, 1)
        column = jnp.where(is_diffuse, position == j, column)
        informed = lax.stop_gradient(jnp.sum(column**2 * information))
        is_wide = is_diffuse | (~is_rounding & (pivot * informed > 2))
        share = 1 / jnp.where(informed > 0, informed, 1)

        column = jnp.where(is_wide, column, 0)
        outer = jnp.outer(column, column)
        rest = rest - jnp.where(in_line & is_rounding, lax.stop_gradient(rest), 0)
        rest = jnp.where(in_line & is_wide, 0, rest - pivot * outer)
        variance = jnp.where(is_wide & ~is_diffuse, pivot - share, 1)
        # Too faint to move an identified state, and far above the rounding in its column.
        precision = jnp.where(is_diffuse, eps**1.4 / share, 1 / variance)
        return (rest, kept + share * outer), (column, precision)

    is_diffuse = np.array(diffuse)[list(wide)]
    (rest, kept), (columns, precision) = lax.scan(
        peel, (P0, jnp.zeros_like(P0)), (np.array(wide), is_diffuse)
    )
    return rest + kept, Offsets(columns, precision, is_diffuse)


def _equations(innovations: Float[Array, "q+1 N m"]) -> Float[Array, "N*m q+1"]:
    """The least-squares rows for `δ`, with the data's column last."""
    return jnp.roll(innovations, -1, axis=0).reshape(len(innovations), -1).T


def prior_triangle(offsets: Offsets) -> Triangle:
    """The prior on `δ`. Its last entry, 1, keeps an exact fit from being singular."""
    return jnp.diag(jnp.append(jnp.sqrt(offsets.precision), 1))


def updated(triangle: Triangle, innovations: Float[Array, "q+1 N m"]) -> Triangle:
    """What is known about `δ` after some more data."""
    return triangularise(jnp.concatenate([triangle, _equations(innovations)]))


def running_triangles(
    offsets: Offsets, innovations: Float[Array, "q+1 N m"], accumulate: Accumulate
) -> Float[Array, "N*m+1 q+1 q+1"]:
    """What is known about `δ` before any data, and after each value in turn."""
    rows = _equations(innovations)[:, None, :]
    rows = jnp.pad(rows, ((0, 0), (0, len(innovations) - 1), (0, 0)))
    return _running(jnp.concatenate([prior_triangle(offsets)[None], rows]), accumulate)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _running(blocks: Array, accumulate: Accumulate) -> Array:
    def merge(earlier: Triangle, later: Triangle) -> Triangle:
        return triangularise(jnp.concatenate([earlier, later]))

    return accumulate(merge, blocks, jnp.zeros_like(blocks[0]))


@_running.defjvp
def _running_jvp(accumulate: Accumulate, primals: tuple, tangents: tuple) -> tuple:
    # A scan's partial merges are singular, and so have no derivative; the prefixes do.
    (blocks,), (change,) = primals, tangents
    U = _running(blocks, accumulate)
    products = jnp.cumsum(einsum("kij,kil->kjl", blocks, change), axis=0)
    inverse = _inverse(U)
    whitened = einsum("kja,kjl,klb->kab", inverse, products + products.mT, inverse)
    half = np.triu(np.ones(U.shape[1:], U.dtype)) - np.eye(U.shape[1], dtype=U.dtype) / 2
    return U, einsum("kab,kbc->kac", whitened * half[None], U)


def _inverse(U: Float[Array, "*time q q"]) -> Float[Array, "*time q q"]:
    identity = jnp.broadcast_to(jnp.eye(U.shape[-1], dtype=U.dtype), U.shape)
    return solve_triangular(U, identity)


def posterior_from(offsets: Offsets, triangle: Float[Array, "*time q+1 q+1"]) -> Posterior:
    """Solve for `δ`."""
    spread = _inverse(triangle[..., :-1, :-1])
    mean = -einsum("...ij,...j->...i", spread, triangle[..., :-1, -1])
    faint = jnp.where(offsets.diffuse, jnp.sqrt(offsets.precision), 0)
    return Posterior(mean, spread, einsum("...ji,j->...ij", spread, faint))


def log_evidence(offsets: Offsets, triangle: Triangle) -> Float[Array, ""]:
    """The terms of the log-likelihood that the innovations and `δ` contribute."""
    pivots, residual = diagonal(triangle)[:-1], triangle[-1, -1]
    volume = jnp.log(jnp.where(offsets.diffuse, 1, offsets.precision)) / 2 - jnp.log(pivots)
    if offsets.diffuse.any():
        unseen, slant = _unseen(*lax.stop_gradient((offsets.precision, triangle)), offsets.diffuse)
        volume = jnp.where(unseen, slant, volume)
    return volume.sum() - (residual**2 - 1) / 2


def _unseen(
    precision: Float[Array, " q"], triangle: Triangle, diffuse: Bool[np.ndarray, " q"]
) -> tuple[Bool[Array, " q"], Float[Array, " q"]]:
    """Which diffuse directions the data never see, and what each adds to the log-likelihood.

    That is nothing for a state alone. For a mixture of states, it turns the volume of the
    other directions into the one measured at right angles to it.
    """
    spread = _inverse(triangle[:-1, :-1])
    unseen = einsum("i,ij->j", jnp.where(diffuse, precision, 0), spread**2) > 0.5
    mixtures = jnp.where(diffuse[:, None] & unseen[None], spread * diagonal(triangle)[None, :-1], 0)
    across = triangularise(jnp.concatenate([mixtures, jnp.diag(~unseen).astype(spread.dtype)]))
    return unseen, -jnp.log(diagonal(across))


def whitened_anew(innovations: Float[Array, "q+1 N m"], before: Posterior) -> Float[Array, "N m"]:
    """Each value's innovation, with `δ` as uncertain as it was before that value."""
    errors, effects = innovations[0].ravel(), _equations(innovations)[:, :-1]
    spread = einsum("kq,kqr->kr", effects, before.spread)
    variance = 1 + jnp.sum(spread**2, axis=1)
    errors = (errors + jnp.sum(effects * before.mean, axis=1)) / jnp.sqrt(variance)
    spent = _variance_unknown(spread[:, None], before)[:, 0] > variance / 2
    return jnp.where(spent, 0, errors).reshape(innovations.shape[1:])


def _variance_unknown(spread: Float[Array, "*time n q"], posterior: Posterior) -> Array:
    return jnp.sum(einsum("...nq,...qr->...nr", spread, posterior.unknown) ** 2, axis=-1)


def resolve(
    columns: Gaussian, posterior: Posterior, floor: Float[Array, "*#time n"] | None = None
) -> Gaussian:
    """Integrate `δ` out of an estimate, whose leading axis is the data and the columns.

    With a `floor`, the size below which a variance may be mere rounding, an entry that
    owes most of its variance to the diffuse prior is marked as infinite.
    """
    effects = jnp.moveaxis(columns.mean[1:], 0, -1)
    mean = columns.mean[0] + einsum("...nq,...q->...n", effects, posterior.mean)
    spread = einsum("...nq,...qr->...nr", effects, posterior.spread)
    cov = columns.cov[0] + einsum("...aq,...bq->...ab", spread, spread)
    if floor is not None:
        unknown = _variance_unknown(spread, posterior)
        unknown = unknown > diagonal(cov) / 2 + jnp.broadcast_to(floor, unknown.shape)
        infinite = jnp.where(np.eye(mean.shape[-1], dtype=bool), jnp.inf, 0)
        is_lost = unknown[..., :, None] | unknown[..., None, :]
        on_diagonal = jnp.broadcast_to(infinite.astype(cov.dtype), cov.shape)
        cov = jnp.where(is_lost, on_diagonal, cov)
    return Gaussian(mean, cov)
