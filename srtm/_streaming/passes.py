"""The filter and the adjoint smoother over a tape, one scalar reading at a time.

The batch kernels compile anew for each depth of overlap, and a stream cannot know the
depths to come. So these passes are written once for either `Engine`.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._arrays import AnyArray
from srtm._streaming.engines import Engine
from srtm._streaming.tape import Tape

_EPSILON = np.finfo(np.float64).eps
_CANCELLED = 256 * _EPSILON  # The share of a variance that rounding alone may leave.


class Step(NamedTuple):
    """The system's transition and noise, and a natural variance for each state."""

    A: Float[AnyArray, "n n"]
    Q: Float[AnyArray, "n n"]
    scale: Float[AnyArray, " n"]


class Trail(NamedTuple):
    """What the filter leaves for the smoother. Means have `c` columns, as a belief's.

    Attributes:
        deviation: Each reading's innovation standard deviation; 0 if it has none.
        error: Its innovation, divided by that.
        gain: Its covariance with the state, divided by that.
        means: Each step's filtered mean of the system's states.
        crosses: Their covariance with the whole state.
    """

    deviation: Float[AnyArray, " M"]
    error: Float[AnyArray, "M c"]
    gain: Float[AnyArray, "M w"]
    means: Float[AnyArray, "T n c"]
    crosses: Float[AnyArray, "T n w"]


class Estimate(NamedTuple):
    """Means and covariances, and the worst relative rounding error of each variance."""

    mean: Float[AnyArray, "*T w c"]
    cov: Float[AnyArray, "*T w w"]
    loss: Float[AnyArray, " n"]


class Outcome(NamedTuple):
    """The filtered state at the tape's end, the innovations, and the smoothed states."""

    last: Estimate
    deviation: Float[AnyArray, " M"]
    error: Float[AnyArray, "M c"]
    smoothed: Estimate


def run_tape(
    engine: Engine,
    step: Step,
    tape: Tape,
    mean: Float[AnyArray, "w c"],
    cov: Float[AnyArray, "w w"],
) -> Outcome:
    """Filter from `N(mean, cov)`, then smooth the tape's last `smoothed` steps."""
    last, trail = _filter(engine, step, tape, mean, cov)
    return Outcome(last, trail.deviation, trail.error, _smooth(engine, step, tape, trail))


def _filter(
    engine: Engine, step: Step, tape: Tape, mean: AnyArray, cov: AnyArray
) -> tuple[Estimate, Trail]:
    (xp, repeat, put, dot, diagonal), (A, Q, scale) = engine, step
    (T, n, w), M, c = tape.mix.shape, len(tape.slot), mean.shape[1]
    of_data = np.eye(1, c)  # Inputs and values enter only the first column of a mean.

    def advance(t: Any, carry: tuple) -> tuple:
        mean, cov, terms, loss, trail = carry
        mix, keep = tape.mix[t], tape.keep[t]
        # The size of the terms in each variance tells what rounding does to it.
        size = dot(A**2, diagonal(cov)[:n, None])[:, 0] + diagonal(Q)
        terms = keep * terms + dot(size[None], mix**2)[0]
        moved = dot(A, mean[:n]) + tape.drive[t][:, None] * of_data
        mean = keep[:, None] * mean + dot(mix.T, moved)
        cross = dot(A, cov[:n])
        cov = _mixed(dot, cov, keep, mix, cross, dot(cross[:, :n], A.T) + Q)

        def update(j: Any, carry: tuple) -> tuple:
            mean, cov, notes = carry
            slot, noise = tape.slot[j], tape.variance[j]
            variance = xp.maximum(cov[slot, slot], 0) + noise
            is_spent = (noise == 0) & (variance <= _CANCELLED * terms[slot])
            deviation = xp.where(is_spent, 0, xp.sqrt(variance))
            error = (tape.value[j] * of_data[0] - mean[slot]) / deviation
            gain = cov[slot] / deviation
            # What an exact reading pins down gets no variance, rather than rounding.
            free = (noise > 0) | (gain**2 < (1 - _CANCELLED) * diagonal(cov))
            cov = (cov - gain[:, None] * gain[None]) * (free[:, None] & free[None])
            rows = zip(notes, (deviation, error, gain), strict=True)
            notes = tuple(put(note, row, j) for note, row in rows)
            return mean + gain[:, None] * error[None], cov, notes

        due = tape.bounds[t], tape.bounds[t + 1]
        mean, cov, notes = repeat(*due, update, (mean, cov, trail[:3]))
        loss = xp.maximum(loss, _loss(xp, size, diagonal(cov)[:n], scale))
        means, crosses = put(trail.means, mean[:n], t), put(trail.crosses, cov[:n], t)
        return mean, cov, terms, loss, Trail._make([*notes, means, crosses])

    trail = Trail(*map(xp.zeros, [M, (M, c), (M, w), (T, n, c), (T, n, w)]))
    start = mean, cov, diagonal(cov), xp.zeros(n), trail
    mean, cov, _, loss, trail = repeat(0, tape.steps, advance, start)
    return Estimate(mean, cov, loss), trail


def _smooth(engine: Engine, step: Step, tape: Tape, trail: Trail) -> Estimate:
    xp, repeat, put, dot, diagonal = engine
    (T, n, w), c = tape.mix.shape, trail.error.shape[1]
    wide_A = xp.concatenate([step.A, xp.zeros((n, w - n))], axis=1)

    def retreat(count: Any, carry: tuple) -> tuple:
        λ, Λ, (means, covs, loss) = carry
        t = tape.steps - 1 - count
        X = trail.crosses[t]
        cov = X[:, :n] - dot(dot(X, Λ), X.T)
        size = dot(abs(X), xp.sqrt(abs(diagonal(Λ)))[:, None])[:, 0] ** 2
        smoothed = Estimate(
            put(means, trail.means[t] + dot(X, λ), t),
            put(covs, (cov + cov.T) / 2, t),
            xp.maximum(loss, _loss(xp, size, diagonal(cov), step.scale)),
        )

        def undo_update(count: Any, carry: tuple) -> tuple:
            (λ, Λ), j = carry, tape.bounds[t + 1] - 1 - count
            gain = trail.gain[j][None]
            read = (np.arange(w) == tape.slot[j])[:, None] / trail.deviation[j]
            pulled = dot(gain, Λ)
            half = read.T * (1 + dot(pulled, gain.T)) / 2 - pulled
            λ = λ + read * (trail.error[j][None] - dot(gain, λ))
            return λ, Λ + (read * half + half.T * read.T)

        λ, Λ = repeat(0, tape.bounds[t + 1] - tape.bounds[t], undo_update, (λ, Λ))
        mix, keep = tape.mix[t], tape.keep[t]
        λ = keep[:, None] * λ + dot(wide_A.T, dot(mix, λ))
        cross = dot(mix, Λ)
        return λ, _mixed(dot, Λ, keep, wide_A, cross, dot(cross, mix.T)), smoothed

    smoothed = Estimate(xp.zeros((T, n, c)), xp.zeros((T, n, n)), xp.zeros(n))
    start = xp.zeros((w, c)), xp.zeros((w, w)), smoothed
    return repeat(0, tape.smoothed, retreat, start)[2]


def _mixed(
    dot: Callable[..., Any],
    cov: Float[AnyArray, "w w"],
    keep: Float[AnyArray, " w"],
    mix: Float[AnyArray, "n w"],
    cross: Float[AnyArray, "n w"],
    new: Float[AnyArray, "n n"],
) -> Float[AnyArray, "w w"]:
    """The covariance of `keep * z + mix.T @ x`, from those of `z`, `(x, z)` and `x`."""
    half = cross * keep[None] + dot(new / 2, mix)
    return keep[:, None] * keep[None] * cov + (dot(mix.T, half) + dot(half.T, mix))


def _loss(xp: ModuleType, size: AnyArray, variance: AnyArray, scale: AnyArray) -> AnyArray:
    """An exact reading leaves no variance, so errors count against the scale as well."""
    error = xp.maximum(_EPSILON * size, -variance)
    return error / (xp.maximum(variance, 0) + scale + np.finfo(np.float64).tiny)
