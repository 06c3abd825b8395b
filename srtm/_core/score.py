"""The gradient of the log-likelihood, from one backward pass.

The derivative in any interval's matrices is a second moment of its boundary (Koopman and
Shephard, 1992). So the recursion is never differentiated, and NumPy can run this too.
"""

import dataclasses

import jax
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, concatenate, namespace, pad, pick, sums_by
from srtm._backend.linalg import diagonal, dot, einsum, inverse, on_diagonal, sandwich
from srtm._core.bases import Basis
from srtm._core.diffuse import resolve
from srtm._core.evidence import Posterior, at_right_angles, posterior_from
from srtm._core.job import Evidence, Job
from srtm._core.lower import per_kind, rows_read, steps_of
from srtm._core.plan import by_step
from srtm._core.readings import Readings
from srtm._forms.types import Adjoint, Belief
from srtm._models.system import System
from srtm._scans.loop import loop
from srtm._scans.series import each


def score(basis: Basis, evidence: Evidence, in_offsets: bool = False) -> tuple[System, Readings]:
    """The gradient in each number of the job's system and readings.

    Only `in_offsets`, it is `None` in all but `m0`, `u` and `y`. Each column of `y` has its own.
    """
    lowered, outcomes = basis.lowered, basis.outcomes
    job, m, n, size = lowered.job, lowered.m, lowered.n, outcomes.W.shape[2]
    boundaries, initial, root = basis.adjoint_moments()
    posterior = at_right_angles(posterior_from(evidence))
    mean, V = resolve(boundaries, posterior)
    λ = mean[:, size:, 0]
    system, (dm0, dP0), du = job.system, _through_prior(job, initial, posterior), None
    if lowered.B is not None and job.readings.u is not None:
        effects = dot(outcomes.gains, lowered.B).mT
        du = lowered.times(effects.reshape(len(effects), -1, λ.shape[1]), λ[..., None])
        du = _off_grid(job, du.reshape(len(λ), lowered.l, -1), len(job.readings.u))
    if in_offsets:
        dy = λ[:, :m] if job.readings.y.ndim == 2 else mean[:, size : size + m]
        system, readings = jax.tree.map(lambda _: None, (system, job.readings))
        return dataclasses.replace(system, m0=dm0), readings._replace(y=-dy, u=du)
    kinds = max(len(outcomes.gains), 1 if lowered.B is None else len(lowered.B))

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

    moments = summed_with_adjoint(mean[..., 0]) + summed(V[:, size:])
    xp, dtype = namespace(moments), moments.dtype
    B, U = xp.zeros((1, 1, n, 1), dtype), xp.zeros((1, 1, λ.shape[1], 1), dtype)
    if lowered.B is not None and lowered.u is not None:
        B, U = lowered.B, summed_with_adjoint(lowered.u[..., 0].reshape(len(lowered.u), -1))
        U = U.reshape(kinds, -1, lowered.l, B.shape[-1]).swapaxes(1, 2)
    if root is None:
        with_noise = dot(moments[:, None, :, size:], outcomes.gains)
    else:  # Where values nearly repeat, the gains cancel most of each factor; so they go first.
        factors = [λ[..., None], root]
        if posterior is not None:
            factors.append(dot(boundaries.mean[:, size:, 1:], posterior.spread))
        with_noise = summed(each(_with_noise, lowered.in_turn(outcomes.gains), *factors).stack())
    tables = lowered.A, B, lowered.Q, outcomes.gains, U, moments[..., :n], with_noise
    dA, dB, dQ, dH = per_kind(_through_steps, *tables)

    dC, dtaps = _through_readings(job, xp.concatenate([dH[:, :, :m], dH[:, :, m + n :]], axis=2))
    slots = slice(size, size + m)
    dR, dvariance = _through_noise(job, (λ[:, :m, None] * λ[:, None, :m] + V[:, slots, slots]) / 2)

    def like(matrix: AnyArray, slope: AnyArray) -> AnyArray:
        return slope.sum((0, 1)) if matrix.ndim == 2 else _off_grid(job, slope, len(matrix))

    dA, dB, dQ = (
        like(system.A, dA),
        None if system.B is None else like(system.B, dB),
        like(system.Q, dQ),
    )
    return (
        dataclasses.replace(system, A=dA, B=dB, C=dC, Q=dQ, R=dR, m0=dm0, P0=dP0),
        job.readings._replace(taps=dtaps, y=-λ[:, :m], observed=None, variance=dvariance, u=du),
    )


def _with_noise(
    gains: Float[AnyArray, "*N l z n"], λ: AnyArray, root: AnyArray, *spread: AnyArray
) -> Float[AnyArray, "*N l z n"]:
    """The adjoint's second moment times the gains, from factors of that moment."""
    left, right = (concatenate([λ, part, *spread], -1)[..., None, :, :] for part in (-root, root))
    return dot(left, right.mT, gains)


def _through_steps(
    A: Float[AnyArray, "*K _ n n"],
    B: Float[AnyArray, "*K _ n nu"],
    Q: Float[AnyArray, "*K _ n n"],
    gains: Float[AnyArray, "*K l z n"],
    with_inputs: Float[AnyArray, "*K _ z nu"],
    with_start: Float[AnyArray, "*K z n"],
    with_noise: Float[AnyArray, "*K l z n"],
) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray]:
    """The slopes in `A, B, Q, H` at each step, from the moments of the outcome's adjoint.

    `Z`, its moment with the state, moves through the interval as the state itself does.
    """

    def step(Z: AnyArray, A: AnyArray, push: AnyArray) -> tuple[AnyArray, tuple]:
        after = dot(Z, A.mT) + push
        return after, (Z, after)

    l, pushes = gains.shape[-3], dot(with_inputs, B.mT) + dot(with_noise, Q)
    _, moments = loop(step, with_start, steps_of(A, l), steps_of(pushes, l))
    before, after = (Z.swapaxes(0, -3) for Z in moments)
    return dot(gains.mT, before), dot(gains.mT, with_inputs), dot(gains.mT, with_noise) / 2, after


def _through_readings(job: Job, slope: Float[AnyArray, "K l lanes n"]) -> tuple[AnyArray, AnyArray]:
    """From the slope in each lane's `taps * C[row]` to those in `C` and in the taps."""
    C, taps, xp = job.system.C, job.readings.taps, namespace(slope)
    rows, index = C.reshape(-1, C.shape[-1]), xp.broadcast_to(rows_read(job), slope.shape[:-1])
    dC = sums_by(index.ravel(), (taps[..., None] * slope).reshape(index.size, -1), len(rows))
    dtaps = (slope * pick(rows, index)).sum(-1)
    return dC.reshape(C.shape), dtaps.sum(0, keepdims=True) if len(taps) == 1 else dtaps


def _through_noise(job: Job, slope: Float[AnyArray, "N m m"]) -> tuple[AnyArray, AnyArray | None]:
    """From the slope in each interval's `R` to those in the model's, and in values' own."""
    R, plan, own, xp = job.system.R, job.plan, job.readings.variance, namespace(slope)
    dvariance = None if own is None else xp.where(own < 0, 0, diagonal(slope))
    slope = slope if own is None else xp.where(own[..., None] < 0, slope, 0)
    if R.ndim == 3:  # Only an array of data can have this, and its slots are its channels.
        return slope[: len(R)], dvariance
    if plan.kind is not None:
        slope = sums_by(plan.kind, slope, len(plan.channel))
    slope = slope.sum(0, keepdims=True) if len(plan.channel) == 1 else slope
    slope = xp.where(plan.sample[:, :, None] == plan.sample[:, None], slope, 0)
    entry = plan.channel[:, :, None] * len(R) + plan.channel[:, None]
    return sums_by(entry.ravel(), slope.ravel(), R.size).reshape(R.shape), dvariance


def _off_grid(job: Job, blocks: Float[AnyArray, "_ l ..."], steps: int) -> AnyArray:
    """The slope in an array that has a row for each step, or one for them all."""
    return blocks.sum((0, 1))[None] if steps == 1 else by_step(job.plan, blocks)[:steps]


def _through_prior(
    job: Job, initial: Adjoint, posterior: Posterior | None
) -> tuple[Float[AnyArray, " n"], Float[AnyArray, "n n"]]:
    """The slopes in `m0` and `P0`: `λ` and `(λ λᵀ - Λ) / 2`, once `δ` is resolved."""
    system, (belief, evidence, *_), n = job.system, job.prior, job.system.n
    xp, start, dual = namespace(initial.λ), Belief(initial.λ[:n], -initial.Λ[:n, :n]), None
    if len(evidence.precision) > sum(system.diffuse):
        # Along a wide direction `L`, they are tiny differences. But there `Lᵀ λ = precision δ`.
        L, precision = (
            pad(a, (0, n - system.nx)) for a in (belief.mean[:, 1:], evidence.precision)
        )
        is_wide, Π = diagonal(L) != 0, on_diagonal(precision)
        mean = xp.where(is_wide[:, None], pad(Π[:, : system.nx], (1, 0)), start.mean)
        start = Belief(mean, xp.where(is_wide[:, None] | is_wide[None], -Π, start.cov))
        dual = inverse(L + on_diagonal((~is_wide).astype(L.dtype)), xp.ones(n, L.dtype)).T
    λ, cov = resolve(start, posterior)
    second = dot(λ, λ.T) + cov
    if dual is not None:
        λ, second = dot(dual, λ), sandwich(dual, second)
    return λ[:, 0], second / 2
