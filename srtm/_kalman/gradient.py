"""The gradient of the log-likelihood, from one backward pass.

The derivative in any interval's matrices is a second moment of the smoother's statistic (Koopman
and Shephard, 1992). So no recursion is differentiated, and NumPy can run this too.
"""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, concatenate, namespace, pad, pick, sums_by
from srtm._backend.linalg import diagonal, dot, einsum, inverse, on_diagonal, sandwich
from srtm._kalman.diffuse.information import StartPosterior, without_unidentified_part
from srtm._kalman.diffuse.resolve import effects_in, integrate_out, mean_given
from srtm._kalman.diffuse.start import DiffuseStart
from srtm._kalman.forms.types import Adjoint, Belief
from srtm._kalman.job import Job, Readings, by_step
from srtm._kalman.lower import per_kind, rows_read, steps_of
from srtm._kalman.regressors import gradient_in_regressors
from srtm._kalman.statistics import Statistics
from srtm._kalman.units import in_intervals
from srtm._models.system import System
from srtm._scans.base import Scan, shifted
from srtm._scans.linear import linear_recurrence
from srtm._scans.series import each


def gradient_of(
    statistics: Statistics, start: DiffuseStart, only_in_means: bool = False
) -> tuple[System, Readings]:
    """The gradient in each number of the job's system and readings.

    With `only_in_means`, it is `None` in all but `m0`, `u` and `y`. Each column of `y` has its own.
    """
    model, outcomes = statistics.model, statistics.outcomes
    job, m, n, size = model.job, model.m, model.n, outcomes.W.shape[2]
    given_δ, V, initial, root = statistics.adjoint_moments()
    δ = in_intervals(job.plan, without_unidentified_part(start.δ), np.arange(model.N))
    mean, of_δ = mean_given(given_δ, δ), []
    if δ is not None:
        spread = dot(effects_in(given_δ, δ), δ.root)
        V, of_δ = V + dot(spread[:, size:], spread.mT), [spread[:, size:]]
    λ = mean[:, size:, 0]
    system, du, of_units = job.system, None, {}
    if job.plan.unit_intervals is None:
        dm0, dP0 = _through_prior(job, initial, δ)
    else:
        dm0, dP0 = _through_restarts(job, λ[:, m:], V[:, m:, size + m :])
        of_units = {"m0": dm0, "P0": None if job.readings.P0 is None else dP0}
        dm0, dP0 = dm0.sum(0), dP0.sum(0)
    if model.B is not None and job.readings.u is not None:
        effects = dot(outcomes.gains, model.B).mT
        du = model.times(effects.reshape(len(effects), -1, λ.shape[1]), λ[..., None])
        du = _off_grid(job, du.reshape(len(λ), model.l, -1), len(job.readings.u))
    if only_in_means:
        dy = λ[:, :m] if job.readings.y.ndim == 2 else mean[:, size : size + m]
        system, readings = jax.tree.map(lambda _: None, (system, job.readings))
        return dataclasses.replace(system, m0=dm0), readings._replace(y=-dy, u=du)
    kinds = max(len(outcomes.gains), 1 if model.B is None else len(model.B))

    def summed(rows: AnyArray) -> AnyArray:
        if job.plan.kind is not None:
            return sums_by(job.plan.kind, rows, kinds)
        return rows.sum(0, keepdims=True) if kinds == 1 else rows

    def summed_with_adjoint(rows: AnyArray) -> AnyArray:
        rows = namespace(rows).broadcast_to(rows, (len(λ), rows.shape[1]))
        return (
            einsum("kz,kj->zj", λ, rows)[None]
            if kinds == 1
            else summed(λ[..., None] * rows[:, None])
        )

    moments = summed_with_adjoint(mean[..., 0]) + summed(V)
    xp, dtype = namespace(moments), moments.dtype
    B, U = xp.zeros((1, 1, n, 1), dtype), xp.zeros((1, 1, λ.shape[1], 1), dtype)
    if model.B is not None and model.u is not None:
        B, U = model.B, summed_with_adjoint(model.u[..., 0].reshape(len(model.u), -1))
        U = U.reshape(kinds, -1, model.l, B.shape[-1]).swapaxes(1, 2)
    if root is None:
        with_noise = dot(moments[:, None, :, size:], outcomes.gains)
    else:  # Where values nearly repeat, the gains cancel most of each factor; so they go first.
        factors = λ[..., None], root, *of_δ
        with_noise = summed(each(_with_noise, model.per_interval(outcomes.gains), *factors).stack())
    tables = model.A, B, model.Q, outcomes.gains, U, moments[..., :n], with_noise
    dA, dB, dQ, dH = per_kind(functools.partial(_through_steps, model.step_scan), *tables)

    dC, dtaps = _through_readings(job, xp.concatenate([dH[:, :, :m], dH[:, :, m + n :]], axis=2))
    of_values = λ[:, :m, None] * λ[:, None, :m] + V[:, :m, size : size + m]
    dR, dvariance = _through_noise(job, of_values / 2)

    dX = None
    if job.coefficients is not None:
        with_states = λ[..., None] * mean[:, None, :n, 0] + V[..., :n]
        of_rows = concatenate([with_states[:, :m], with_states[:, m + n :]], -2)
        dX = gradient_in_regressors(job, of_rows)

    def like(matrix: AnyArray, gradient: AnyArray) -> AnyArray:
        return gradient.sum((0, 1)) if matrix.ndim == 2 else _off_grid(job, gradient, len(matrix))

    dA, dB, dQ = (
        like(system.A, dA),
        None if system.B is None else like(system.B, dB),
        like(system.Q, dQ),
    )
    return (
        dataclasses.replace(system, A=dA, B=dB, C=dC, Q=dQ, R=dR, m0=dm0, P0=dP0),
        Readings(dtaps, -λ[:, :m], None, dvariance, du, dX, **of_units),  # pyright: ignore[reportArgumentType]
    )


def _with_noise(
    gains: Float[AnyArray, "*N l z n"], λ: AnyArray, root: AnyArray, *of_δ: AnyArray
) -> Float[AnyArray, "*N l z n"]:
    """The adjoint's second moment times the gains, from factors of that moment."""
    left, right = (concatenate([λ, part, *of_δ], -1)[..., None, :, :] for part in (-root, root))
    return dot(left, right.mT, gains)


def _through_steps(
    scan: Scan | None,
    A: Float[AnyArray, "*K _ n n"],
    B: Float[AnyArray, "*K _ n nu"],
    Q: Float[AnyArray, "*K _ n n"],
    gains: Float[AnyArray, "*K l z n"],
    with_inputs: Float[AnyArray, "*K _ z nu"],
    with_start: Float[AnyArray, "*K z n"],
    with_noise: Float[AnyArray, "*K l z n"],
) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray]:
    """The gradients in `A, B, Q, H` at each step, from the moments of the outcome's adjoint.

    `Z`, its moment with the state, moves through the interval as the state itself does.
    """
    l, changes = gains.shape[-3], dot(with_inputs, B.mT) + dot(with_noise, Q)
    steps = steps_of(A, l), steps_of(changes, l)
    after = linear_recurrence(lambda A, Z: dot(Z, A.mT), lambda c: c, with_start, *steps, scan=scan)
    before, after = (Z.swapaxes(0, -3) for Z in (shifted(after, with_start), after))
    return dot(gains.mT, before), dot(gains.mT, with_inputs), dot(gains.mT, with_noise) / 2, after


def _through_readings(
    job: Job, gradient: Float[AnyArray, "K l rows n"]
) -> tuple[AnyArray, AnyArray]:
    """From the gradient in each row's `weights * C[row]` to those in `C` and in the weights."""
    C, weights, xp = job.system.C, job.readings.weights, namespace(gradient)
    rows, index = C.reshape(-1, C.shape[-1]), xp.broadcast_to(rows_read(job), gradient.shape[:-1])
    dC = sums_by(index.ravel(), (weights[..., None] * gradient).reshape(index.size, -1), len(rows))
    dtaps = (gradient * pick(rows, index)).sum(-1)
    return dC.reshape(C.shape), dtaps.sum(0, keepdims=True) if len(weights) == 1 else dtaps


def _through_noise(
    job: Job, gradient: Float[AnyArray, "N m m"]
) -> tuple[AnyArray, AnyArray | None]:
    """From the gradient in each interval's `R` to those in the model's, and in values' own."""
    R, plan, own, xp = job.system.R, job.plan, job.readings.variance, namespace(gradient)
    dvariance = None if own is None else xp.where(own < 0, 0, diagonal(gradient))
    gradient = gradient if own is None else xp.where(own[..., None] < 0, gradient, 0)
    if plan.kind is not None:
        gradient = sums_by(plan.kind, gradient, len(plan.channel))
    if R.ndim == 2 and len(plan.channel) == 1:
        gradient = gradient.sum(0, keepdims=True)
    gradient = xp.where(plan.sample[:, :, None] == plan.sample[:, None], gradient, 0)
    ny, count = R.shape[-1], len(gradient) if R.ndim == 3 else 1
    entry = plan.channel[:, :, None] * ny + plan.channel[:, None]
    entry = entry + ny**2 * np.arange(count)[:, None, None]
    dR = sums_by(entry.ravel(), gradient.ravel(), count * ny**2).reshape(count, ny, ny)
    return dR[0] if R.ndim == 2 else dR[: len(R)], dvariance


def _off_grid(job: Job, blocks: Float[AnyArray, "_ l ..."], steps: int) -> AnyArray:
    """The gradient in an array that has a row for each step, or one for them all."""
    return blocks.sum((0, 1))[None] if steps == 1 else by_step(job.plan, blocks)[:steps]


def _through_prior(
    job: Job, initial: Adjoint, δ: StartPosterior | None
) -> tuple[Float[AnyArray, " n"], Float[AnyArray, "n n"]]:
    """The gradients in `m0` and `P0`: `λ` and `(λ λᵀ - Λ) / 2`, once `δ` is integrated out."""
    system, (belief, information, *_), n = job.system, job.prior, job.system.n
    xp, start, dual = namespace(initial.λ), Belief(initial.λ[:n], -initial.Λ[:n, :n]), None
    if len(information.precision) > sum(system.diffuse):
        # Along a wide direction `L`, they are tiny differences. But there `Lᵀ λ = precision δ`.
        L, precision = (
            pad(a, (0, n - system.nx)) for a in (belief.mean[:, 1:], information.precision)
        )
        is_wide, Π = diagonal(L) != 0, on_diagonal(precision)
        mean = xp.where(is_wide[:, None], pad(Π[:, : system.nx], (1, 0)), start.mean)
        start = Belief(mean, xp.where(is_wide[:, None] | is_wide[None], -Π, start.cov))
        dual = inverse(L + on_diagonal((~is_wide).astype(L.dtype)), xp.ones(n, L.dtype)).T
    λ, cov = integrate_out(start, δ)
    second = dot(λ, λ.T) + cov
    if dual is not None:
        λ, second = dot(dual, λ), sandwich(dual, second)
    return λ[:, 0], second / 2


def _through_restarts(
    job: Job, λ: Float[AnyArray, "N s"], V: Float[AnyArray, "N s s"]
) -> tuple[Float[AnyArray, "U n"], Float[AnyArray, "U n n"]]:
    """The same for each unit, from the adjoint at the end of its restart."""
    assert job.plan.unit_intervals is not None
    restarts, n = job.plan.unit_intervals[:, 0], job.system.n
    λ = pick(λ, restarts)[:, :n]
    return λ, (λ[:, :, None] * λ[:, None] + pick(V, restarts)[:, :n, :n]) / 2
