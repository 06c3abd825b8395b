"""How good a path is, with no covariance inverted, so that any of them may be singular.

Stack the residuals `r` of the prior, the steps and the values, whose covariance is `S`. The most
probable path minimises `½ λᵀSλ` subject to `r = Sλ`, and the merit adds a penalty on `|r - Sλ|`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, Scalar, namespace
from srtm._backend.fixed_points import while_loop
from srtm._backend.linalg import dot, epsilon
from srtm._kalman.lower import noise_of
from srtm._models.integration import tolerance_of
from srtm._nonlinear.linearisation import aggregates_at, next_states
from srtm._nonlinear.problem import ByChannel, Path, Problem, apply
from srtm._nonlinear.values import Targets, Vector

_ARMIJO, _SHORTEST, _OVERSHOOT = 0.1, 2.0**-20, 1.3


class Stacked(NamedTuple):
    """A number for each residual."""

    start: Float[AnyArray, " n"]
    steps: Path
    values: Vector


class Point(NamedTuple):
    """The states from the one before step 0, and the multipliers `λ`."""

    path: Float[AnyArray, "states n"]
    multipliers: Stacked


class FullStep(NamedTuple):
    """The last whole step, in the states' scales, and the share of it that was taken."""

    step: Float[AnyArray, "states n"]
    share: Scalar


def secant_share(last: FullStep, step: Float[AnyArray, "states n"]) -> Scalar:
    """The share of a step that ends at the optimum, if the `last` overshot; otherwise all."""
    xp, size = namespace(step, *last), (last.step**2).sum()
    covered = 1 - (last.step * step).sum() / xp.where(size > 0, size, np.inf)
    return xp.where(covered > _OVERSHOOT * last.share, last.share / covered, 1)


def line_search(
    problem: Problem,
    Q: Float[AnyArray, "... n n"],
    targets: Targets,
    old: Point,
    new: Point,
    penalties: Stacked,
    guess: Scalar,
) -> tuple[Point, Stacked, Scalar, Scalar, Scalar]:
    """Halve the step to a `new` point until it gains enough.

    Near the optimum, rounding hides the gain of any step, and also the loss of one that
    overshoots. The first share to be tried is then the `guess`. So it always is in continuous
    time: the steps' noise `Q` then moves with the path, and the merit, which holds it as it is at
    the `old` point, cannot see an overshoot that this causes.

    Returns:
        That point, the penalties, the share of the step, whether any did, and the misfit `λᵀSλ`.
    """
    xp = namespace(*jax.tree.leaves((new, old)))
    penalties = _each(lambda μ, λ: xp.maximum(2 * abs(λ), μ / 2 + abs(λ)), penalties, new[1])
    ends = _covariance_times(problem, Q, targets, old.multipliers, new.multipliers)

    def at(share: Scalar) -> tuple[Point, Stacked]:
        return jax.tree.map(lambda a, b: a + share * (b - a), (old, ends[0]), (new, ends[1]))

    def terms(point: Point, product: Stacked) -> tuple[Scalar, Scalar]:
        misses = _each(lambda r, s: abs(r - s), _residuals(problem, targets, point.path), product)
        return _inner(point.multipliers, product) / 2, _inner(penalties, misses)

    cost, penalty = terms(old, ends[0])
    slope = _inner(new.multipliers, ends[0]) - 2 * cost - penalty
    sizes = Stacked(abs(old.path[0]), abs(old.path[1:]), abs(targets.y))
    rounding = 8 * epsilon(old.path) * (cost + _inner(penalties, sizes))
    if problem.is_continuous:
        rounding = rounding + tolerance_of(old.path) * (penalties.steps * sizes.steps).sum()

    def halved(trial: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        share = trial[0] / 2
        return share, sum(terms(*at(share))) <= cost + penalty + _ARMIJO * share * slope + rounding

    is_hidden = _ARMIJO * abs(slope) < 8 * rounding
    share = 2 * xp.where(is_hidden | problem.is_continuous, xp.maximum(guess, _SHORTEST), 1)
    first = xp.asarray(share, old.path.dtype), np.False_
    share, gains = while_loop(lambda t: ~t[1] & (t[0] > _SHORTEST), halved, first, (old, new))
    point, product = jax.tree.map(lambda a, b: xp.where(gains, b, a), (old, ends[0]), at(share))
    return point, penalties, share, gains, _inner(point.multipliers, product)


def _residuals(problem: Problem, targets: Targets, path: Float[AnyArray, "states n"]) -> Stacked:
    system, values = problem.job.system, problem.values
    fit = aggregates_at(problem, path[1:])
    xp = namespace(fit, values.observed, system.m0)
    return Stacked(
        xp.where(np.array(system.diffuse), 0, path[0] - system.m0),
        path[1:] - next_states(problem, path[:-1]),
        xp.where(values.observed, fit - targets.y, 0),
    )


def _covariance_times(
    problem: Problem, Q: Float[AnyArray, "... n n"], targets: Targets, *multipliers: Stacked
) -> list[Stacked]:
    """`S λ` for each."""
    job, layout = problem.job, problem.layout
    readings = job.readings._replace(variance=layout.to_grid(targets.variance, -1))
    R = noise_of(job._replace(readings=readings)).stack()

    def product(λ: Stacked) -> Stacked:
        values, observed = apply(R, layout.to_grid(λ.values)), problem.values.observed
        values = namespace(values, observed).where(observed, layout.from_grid(values), 0)
        start = dot(job.system.P0, λ.start[:, None])[:, 0]
        return Stacked(start, apply(Q, λ.steps), values)

    return list(map(product, multipliers))


def _each(function: Callable[..., AnyArray], *stacks: Stacked) -> Stacked:
    return Stacked(*map(function, *stacks))


def _inner(a: Stacked, b: Stacked) -> Scalar:
    return sum((left * right).sum() for left, right in zip(a, b, strict=True))


_ALIGNED = 0.995  # The cosine between two steps.
_SLOW = 0.6, 1.2  # The ratio of their lengths.
_MOST_STEPS, _FARTHEST = 100, 0.2


def extrapolate(
    problem: Problem, old: Point, new: Point, last: ByChannel
) -> tuple[Point, ByChannel]:
    """Skip the slow end of a positive model's passes, by summing a geometric series of steps.

    Gauss-Newton lacks the curvature that says which step of a window should hold its peak. Where
    two are all but tied, each pass repeats the `last` one's step, a little shorter.

    Returns:
        The point where such steps lead, and the step to compare with next.
    """
    full_step = apply(problem.job.system.C, (new.path - old.path)[1:])
    xp, tiny = namespace(full_step, last), np.finfo(full_step.dtype).tiny
    shared, before, now = (full_step * last).sum(), (last**2).sum(), (full_step**2).sum()
    ratio = shared / (before + tiny)
    repeats = (ratio > _SLOW[0]) & (ratio < _SLOW[1]) & (ratio * shared > _ALIGNED**2 * now)
    to_come = ratio / xp.maximum(1 - ratio, 1 / _MOST_STEPS)
    more = xp.where(repeats, xp.minimum(to_come, _FARTHEST / (abs(full_step).max() + tiny)), 0)
    return jax.tree.map(lambda a, b: b + more * (b - a), old, new), xp.where(repeats, 0, full_step)
