"""The likelihood, and the one place where the unknowns `δ` of the start are resolved.

`prior` says what they are. They are solved for by orthogonal least squares on the innovations.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, concatenate, namespace, pad, pick, stop_gradient
from srtm._backend.linalg import (
    diagonal,
    dot,
    eye,
    on_diagonal,
    symmetrise,
    triangular_inverse,
    triangularise,
)
from srtm._core.expand import States, ends_interval
from srtm._core.job import Evidence
from srtm._core.lower import Lowered
from srtm._forms.types import Belief, Gain
from srtm._scans.base import Scan, take
from srtm._scans.prefixes import prefixes
from srtm._scans.series import rows_of


class Posterior(NamedTuple):
    """`δ` is `N(mean, spread @ spread.T)`; `unknown` is the diffuse prior's part in it."""

    mean: Float[AnyArray, "*time q k"]
    spread: Float[AnyArray, "*time q q"]
    unknown: Float[AnyArray, "*time q q"]


def log_peaks(gain: Gain) -> Float[AnyArray, "N m"]:
    """The log-density of each value's prediction at its mean; zero where it is missing."""
    xp, peaks = namespace(gain.whitener), diagonal(gain.whitener) / math.sqrt(2 * math.pi)
    return xp.log(xp.where(peaks == 0, 1, peaks))


def updated(
    evidence: Evidence, peaks: Float[AnyArray, "*slots"], innovation: Float[AnyArray, "*slots c"]
) -> Evidence:
    """The evidence after some more values, whose `log_peaks` and innovations are given."""
    log_peak, k = evidence.log_peak + peaks.sum(), len(evidence.misfit)
    triangle, errors = evidence.triangle, innovation.reshape(-1, innovation.shape[-1])
    if len(triangle):
        triangle, errors = _merged(triangle, errors)
    misfit = evidence.misfit + (errors[:, :k] ** 2).sum(0)
    return evidence._replace(log_peak=log_peak, misfit=misfit, triangle=triangle)


def _merged(
    triangle: Float[AnyArray, "*time q c"], rows: Float[AnyArray, "*time _ c"]
) -> tuple[Float[AnyArray, "*time q c"], Float[AnyArray, "*time _ k"]]:
    """The triangle with more rows taken in, and the errors that no `δ` explains."""
    xp, q = namespace(triangle, rows), triangle.shape[-2]
    # The columns of `δ` are eliminated, so they go first.
    triangle, errors = triangularise(xp.roll(concatenate([triangle, rows], -2), q, axis=-1), q)
    return xp.roll(triangle, -q, axis=-1), errors[..., q:]


def log_likelihood(evidence: Evidence) -> Float[AnyArray, " k"]:
    """With `δ` integrated out. The infinite constant of a diffuse prior is left out."""
    total = evidence.log_peak - evidence.misfit / 2
    if not (q := len(evidence.precision)):
        return total
    xp, U, diffuse = namespace(evidence.triangle), evidence.triangle[:, -q:], evidence.diffuse
    volume = xp.log(xp.where(diffuse, 1, evidence.precision)) / 2 - xp.log(diagonal(U))

    # A diffuse state that the data never see adds nothing. A mixture of states that they never
    # see turns the volume of the other directions into the one measured at right angles to it.
    U, precision = stop_gradient((U, evidence.precision))
    spread = triangular_inverse(U)
    unseen = (xp.where(diffuse, precision, 0)[:, None] * spread**2).sum(0) > 0.5
    mixtures = xp.where(diffuse[:, None] & unseen[None], spread * diagonal(U)[None], 0)
    across, _ = triangularise(
        concatenate([mixtures, on_diagonal((~unseen).astype(U.dtype))], -2), q
    )
    return total + xp.where(unseen, -xp.log(diagonal(across)), volume).sum()


def posterior_from(evidence: Evidence) -> Posterior | None:
    """Solve for `δ`, if there is any, for one triangle or a stack of them."""
    if not (q := len(evidence.precision)):
        return None
    xp, triangle = namespace(evidence.triangle), evidence.triangle
    spread = triangular_inverse(triangle[..., -q:])
    faint = xp.where(evidence.diffuse, xp.sqrt(evidence.precision), 0)
    unknown = spread.mT * faint[(None,) * (spread.ndim - 1)]
    return Posterior(-dot(spread, triangle[..., :-q]), spread, unknown)


def resolve(
    belief: Belief, posterior: Posterior | None, floor: Float[AnyArray, "... n"] | None = None
) -> Belief:
    """Integrate `δ` out of a belief.

    With a `floor`, the size below which a variance may be mere rounding, an entry that
    owes most of its variance to the diffuse prior is marked as infinite.
    """
    if posterior is None:
        return belief
    q = posterior.spread.shape[-1]
    effects = belief.mean[..., -q:]
    mean = belief.mean[..., :-q] + dot(effects, posterior.mean)
    spread = dot(effects, posterior.spread)
    cov = belief.cov + symmetrise(dot(spread, spread.mT))
    if floor is None:
        return Belief(mean, cov)
    xp, unknown = namespace(cov), _variance_unknown(spread, posterior)
    is_unknown = unknown > diagonal(cov) / 2 + xp.broadcast_to(floor, unknown.shape)
    infinite = np.where(eye(cov.shape[-1], cov.dtype), np.inf, 0).astype(cov.dtype)
    is_lost = is_unknown[..., :, None] | is_unknown[..., None, :]
    return Belief(mean, xp.where(is_lost, xp.broadcast_to(infinite, cov.shape), cov))


def _variance_unknown(
    spread: Float[AnyArray, "*time n q"], posterior: Posterior
) -> Float[AnyArray, "*time n"]:
    return (dot(spread, posterior.unknown) ** 2).sum(-1)


def resolved(lowered: Lowered, states: States, evidence: Evidence) -> States:
    """The states, with `δ` as the whole record reveals it."""
    posterior = posterior_from(evidence)
    return _resolved(lowered, states, posterior, posterior, posterior)


def resolved_as_data_arrive(
    lowered: Lowered, states: States, innovation: Float[AnyArray, "N m c"], scan: Scan | None
) -> tuple[States, Float[AnyArray, "N m k"]]:
    """The states and the innovations, with `δ` as the data up to each reveal it."""
    evidence, plan, (N, m, _) = lowered.job.prior.evidence, lowered.job.plan, innovation.shape
    if not (q := len(evidence.precision)):
        return states, innovation
    xp, rows = namespace(innovation), innovation.reshape(N * m, 1, -1)
    blocks = xp.concatenate([evidence.triangle[None], pad(rows, (0, q - 1), (0, 0))])
    triangles = (_running if xp is np else _differentiable_running)(blocks, scan)
    running = posterior_from(evidence._replace(triangle=triangles))
    assert running is not None

    def after(intervals: AnyArray) -> Posterior:
        return jax.tree.map(lambda a: pick(a, intervals * m), running)

    own = xp.arange(N)
    closing = own if plan.closing is None else plan.closing
    block = (own if plan.interval is None else plan.interval)[:, None]
    moments = closing + 1, pick(closing, block) + 1, block + ends_interval(lowered)
    states = _resolved(lowered, states, *map(after, moments))

    # Each value's innovation, with `δ` as uncertain as it was before that value.
    before = take(running, slice(-1))
    spread = dot(rows[..., -q:], before.spread)
    variance = 1 + (spread**2).sum(-1, keepdims=True)
    errors = (rows[..., :-q] + dot(rows[..., -q:], before.mean)) / xp.sqrt(variance)
    is_spent = _variance_unknown(spread, before)[..., None] > variance / 2
    return states, xp.where(is_spent, 0, errors).reshape(N, m, -1)


def _resolved(
    lowered: Lowered,
    states: States,
    by_interval: Posterior | None,
    by_step: Posterior | None,
    in_real_time: Posterior | None,
) -> States:
    if by_interval is None:
        return states
    system = lowered.job.system
    scale = lowered.scale[: system.nx]
    predicted = None if states.predicted is None else states.predicted * 1e-3

    def one(
        belief: Belief | None, posterior: Posterior | None, floor: AnyArray | None
    ) -> Belief | None:
        return belief and resolve(belief, posterior, floor if any(system.diffuse) else None)

    return states._replace(
        ends=one(states.ends, by_interval, scale),
        fast=one(states.fast, by_step, scale),
        realtime=one(states.realtime, in_real_time, scale),
        joint=one(states.joint, by_interval, namespace(scale).tile(scale, system.l)),
        aggregate=one(states.aggregate, by_interval, predicted),
        initial=one(states.initial, by_interval, scale),
    )


def _running(blocks: Float[AnyArray, "time q c"], scan: Scan | None) -> Float[AnyArray, "time q c"]:
    """The triangle of each block with all those before it."""
    nothing = np.zeros(blocks.shape[1:], blocks.dtype)
    return prefixes(scan, lambda *pair: _merged(*pair)[0], rows_of(blocks), nothing)


_differentiable_running = jax.custom_jvp(_running, nondiff_argnums=(1,))


@_differentiable_running.defjvp
def _running_jvp(scan: Scan | None, primals: tuple, tangents: tuple) -> tuple[AnyArray, AnyArray]:
    # A scan's partial merges are singular, and so have no derivative; the prefixes do.
    (blocks,), (change,) = primals, tangents
    xp, triangle, q = (
        namespace(change, blocks),
        _differentiable_running(blocks, scan),
        blocks.shape[1],
    )
    products = dot(blocks[..., -q:].mT, change) + dot(change[..., -q:].mT, blocks)
    inverse = triangular_inverse(triangle[..., -q:])
    whitened = dot(inverse.mT, xp.cumsum(products, axis=0))
    lower_half = np.tri(q, k=-1, dtype=blocks.dtype) + eye(q, blocks.dtype) / 2
    return triangle, whitened - dot(dot(whitened[..., -q:], inverse) * lower_half[None], triangle)
