"""The likelihood, and what the data say of the unknowns `δ` in the start.

`prior` says what those are. They are solved for by orthogonal least squares on the innovations.
A diffuse one has no prior at all: until the data see it, its row of the triangle is zero.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._backend.arrays import AnyArray, concatenate, namespace, pad, stop_gradient
from srtm._backend.givens import running_triangles, unexplained, without_faint_pivots
from srtm._backend.linalg import diagonal, dot, eye, on_diagonal, triangular_inverse
from srtm._backend.orthogonal import compressed, negligible, orthogonalise
from srtm._core.condense import Outcomes
from srtm._core.interior import terms_of_readings
from srtm._core.job import Evidence, Lessons
from srtm._core.lower import Lowered
from srtm._forms.types import Forward
from srtm._scans.series import each


class Posterior(NamedTuple):
    """`δ` is `N(mean, spread @ spread.T)`, plus any amount of each column of `unseen`.

    `hidden` is the amount of each that the rounding of the data's equations could hide.
    """

    mean: Float[AnyArray, "*time q k"]
    spread: Float[AnyArray, "*time q q"]
    unseen: Float[AnyArray, "*time q u"]
    hidden: Float[AnyArray, "*time u"]


def lessons_of(lowered: Lowered, outcomes: Outcomes, forward: Forward) -> Lessons:
    """What each interval adds to the evidence."""
    xp, q = namespace(forward.innovation), len(lowered.job.prior.evidence.precision)
    peaks = diagonal(forward.gain.whitener) / math.sqrt(2 * math.pi)
    peaks = xp.log(xp.where(peaks == 0, 1, peaks))
    if (digest := outcomes.digest) is not None:
        peaks = xp.concatenate([peaks, digest.log_density[:, None]], 1)
    if not q:
        return Lessons(peaks, forward.innovation, xp.zeros((len(peaks), 0), peaks.dtype))

    def terms(whitener: AnyArray, of_readings: AnyArray, mean: AnyArray) -> AnyArray:
        return (dot(abs(whitener), of_readings, abs(mean[..., -q:])) ** 2).sum(-2)

    of_readings = terms_of_readings(lowered, outcomes)
    if digest is None:
        of_readings = lowered.in_turn(of_readings)
    else:
        first = abs(digest.turn[:, : digest.size])
        of_readings = digest.in_turn(dot(first, digest.by_pattern(of_readings)))
    sizes = each(terms, forward.gain.whitener, of_readings, forward.before.mean).stack()
    return Lessons(peaks, forward.innovation, stop_gradient(sizes))


def updated(evidence: Evidence, lessons: Lessons) -> Evidence:
    """The evidence after some more intervals."""
    errors, k = lessons.innovation.reshape(-1, lessons.innovation.shape[-1]), len(evidence.misfit)
    if len(evidence.precision):
        evidence = evidence._replace(terms=evidence.terms + lessons.terms.sum(0))
        triangle, errors = _triangle_of(
            concatenate([evidence.triangle, errors], -2), _floor(evidence)
        )
        evidence = evidence._replace(triangle=triangle)
    return evidence._replace(
        log_peak=evidence.log_peak + lessons.log_peaks.sum(),
        misfit=evidence.misfit + (errors[:, :k] ** 2).sum(0),
    )


def running(
    evidence: Evidence, lessons: Lessons
) -> tuple[Callable[[Any], Evidence], Float[AnyArray, "N m k"]]:
    """A function for the `triangle` and `terms` after so many slots, and each value's innovation.

    That has `δ` as uncertain as it was before the value, and is zero if it shows a new direction.
    """
    (N, m, c), q = lessons.innovation.shape, len(evidence.precision)
    xp = namespace(*lessons, evidence.triangle)
    terms = evidence.terms[None] + pad(xp.cumsum(lessons.terms, axis=0), (1, 0), (0, 0))
    evidence = evidence._replace(terms=xp.repeat(terms, m, axis=0)[m - 1 :])
    # The columns of `δ` are eliminated, so they go first.
    first, rows = (xp.roll(a, q, axis=-1) for a in (evidence.triangle, lessons.innovation))
    rows = rows.reshape(N * m, c).T
    triangles = (_running if xp is np else _differentiable_running)(first, rows, _floor(evidence).T)

    errors = unexplained(triangles[..., :-1], rows)
    seen = (triangles[np.arange(q), np.arange(q)] > 0).sum(0)
    errors = xp.where((seen[1:] > seen[:-1])[None], 0, errors).T.reshape(N, m, c - q)
    triangles = xp.moveaxis(triangles, -1, 0)

    def after(slots: Int[AnyArray, "..."] | slice) -> Evidence:
        triangle = xp.roll(triangles[slots], -q, axis=-1)
        return evidence._replace(triangle=triangle, terms=evidence.terms[slots])

    return after, errors


def log_likelihood(evidence: Evidence) -> Float[AnyArray, " k"]:
    """With `δ` integrated out. The infinite constant of a diffuse prior is left out."""
    total = evidence.log_peak - evidence.misfit / 2
    if (posterior := posterior_from(evidence)) is None:
        return total
    xp, pivots = namespace(evidence.triangle), pivots_of(evidence.triangle)
    # A diffuse state that the data never see adds nothing. A mixture of states that they never
    # see turns the volume of the other directions into the one measured at right angles to it.
    mixtures = xp.where(evidence.diffuse[:, None], posterior.unseen, 0)
    seen = on_diagonal((pivots > 0).astype(pivots.dtype))
    across = diagonal(compressed(concatenate([mixtures.T, seen], -1)))
    proper = xp.log(xp.where(evidence.diffuse, 1, evidence.precision)) / 2
    return total + (proper - xp.log(xp.where(pivots > 0, pivots, across))).sum()


def posterior_from(evidence: Evidence) -> Posterior | None:
    """Solve for `δ`, if there is any, for one triangle or a stack of them."""
    if not (q := len(evidence.precision)):
        return None
    spread, unseen = _inverse(evidence.triangle)
    floor = dot(_floor(evidence)[..., None, :], abs(stop_gradient(unseen)))[..., 0, :]
    hidden = 1 / namespace(floor).where(floor > 0, floor, np.inf)
    return Posterior(-dot(spread, evidence.triangle[..., :-q]), spread, unseen, hidden)


def at_right_angles(posterior: Posterior | None) -> Posterior | None:
    """The same with no part along the unseen directions, as `log_likelihood` measures it."""
    if posterior is None:
        return None
    q = len(posterior.unseen)
    rows, _ = orthogonalise(
        concatenate([posterior.unseen.T, concatenate(posterior[:2], -1).T], -2), q
    )
    return posterior._replace(mean=rows[q:-q].T, spread=rows[-q:].T)


def pivots_of(triangle: Float[AnyArray, "*time q c"]) -> Float[AnyArray, "*time q"]:
    """How well the data see each of `δ` beside those before it: zero if not at all."""
    return diagonal(triangle[..., triangle.shape[-1] - triangle.shape[-2] :])


def _inverse(triangle: Float[AnyArray, "*time q c"]) -> tuple[AnyArray, AnyArray]:
    """The triangle's inverse where it has one, and the directions that it sends to zero."""
    where, q = namespace(triangle).where, triangle.shape[-2]
    is_seen: Bool[AnyArray, "*time q"] = pivots_of(triangle) > 0
    inverse = triangular_inverse(
        triangle[..., -q:] + on_diagonal((~is_seen).astype(triangle.dtype))
    )
    return where(is_seen[..., None, :], inverse, 0), where(is_seen[..., None, :], 0, inverse)


def _floor(evidence: Evidence) -> Float[AnyArray, "*time q"]:
    """The pivots up to which rounding could pass for data."""
    xp, terms = namespace(evidence.terms), evidence.terms
    return negligible(terms) * xp.sqrt(
        xp.where(evidence.diffuse[(None,) * (terms.ndim - 1)], terms, 0)
    )


def _triangle_of(
    rows: Float[AnyArray, "*time _ c"], floor: Float[AnyArray, "*time q"]
) -> tuple[Float[AnyArray, "*time q c"], Float[AnyArray, "*time _ k"]]:
    """The triangle of some rows, and the errors that no `δ` explains."""
    xp, q = namespace(rows), floor.shape[-1]
    # The columns of `δ` are eliminated, so they go first.
    errors, shares = orthogonalise(xp.roll(rows, q, axis=-1).mT, q, floor=floor)
    return xp.roll(shares.mT, -q, axis=-1), errors.mT[..., q:]


def _running(
    first: Float[AnyArray, "q c"],
    rows: Float[AnyArray, "c values"],
    floor: Float[AnyArray, "q time"],
) -> Float[AnyArray, "q c time"]:
    return without_faint_pivots(running_triangles(first, rows), floor)


_differentiable_running = jax.custom_jvp(_running)


@_differentiable_running.defjvp
def _running_jvp(primals: tuple, tangents: tuple) -> tuple[AnyArray, AnyArray]:
    # A pivot that is only rounding has no derivative; what has been seen does.
    (first, rows, _), (of_first, of_rows, _), q = primals, tangents, len(primals[0])
    xp, triangles = namespace(*primals, *tangents), _differentiable_running(*primals)
    triangle, rows, of_rows = xp.moveaxis(triangles, -1, 0), rows.T[:, None], of_rows.T[:, None]

    def products(a: AnyArray, change: AnyArray) -> AnyArray:
        return dot(a[..., :q].mT, change) + dot(change[..., :q].mT, a)

    changes = xp.concatenate([products(first, of_first)[None], products(rows, of_rows)])
    inverse, _ = _inverse(triangle[..., :q])
    whitened = dot(inverse.mT, xp.cumsum(changes, axis=0))
    lower_half = np.tri(q, k=-1, dtype=first.dtype) + eye(q, first.dtype) / 2
    change = whitened - dot(dot(whitened[..., :q], inverse) * lower_half[None], triangle)
    return triangles, xp.moveaxis(change, 0, -1)
