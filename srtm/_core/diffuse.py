"""The one place where the unknowns `δ` of the start are resolved in a belief."""

import functools

import jax
import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, Scalar, is_on_host, namespace, pad, pick, stop_gradient
from srtm._backend.linalg import diagonal, dot, epsilon, eye, symmetrise
from srtm._backend.orthogonal import least_length, lengths, negligible, orthogonalise
from srtm._backend.sweeps import in_host_runs, written
from srtm._core.evidence import Posterior, pivots_of, posterior_from, running
from srtm._core.expand import States, ends_interval
from srtm._core.job import Evidence, Lessons
from srtm._core.lower import Lowered
from srtm._forms.types import Belief, Condensed, Forward, Interval
from srtm._scans.base import join, shifted, take
from srtm._scans.series import each

_FADED = 0.25  # The error that is reported where a diffuse direction has been lost.


def resolve(
    belief: Belief,
    posterior: Posterior | None,
    scale: Float[AnyArray, "... n"] | None = None,
    wander: Float[AnyArray, "u k"] | None = None,
) -> Belief:
    """Integrate `δ` out of a belief.

    With each entry's natural variance as `scale`, and a posterior that has been `sized`, one
    that an unseen direction moves is marked as infinite. Its mean moves by `wander`, if any.
    """
    if posterior is None:
        return belief
    q = posterior.spread.shape[-1]
    effects = belief.mean[..., -q:]
    mean = belief.mean[..., :-q] + dot(effects, posterior.mean)
    spread = dot(effects, posterior.spread)
    cov = belief.cov + symmetrise(dot(spread, spread.mT))
    if scale is None:
        return Belief(mean, cov)
    xp, moved = namespace(cov), dot(effects, posterior.unseen)
    natural = xp.broadcast_to(scale, moved.shape[:-1])
    is_unknown = (moved**2).sum(-1) > natural * epsilon(cov) ** 1.3
    # Natural sizes can mislead, as beside a regressor that grows by many powers of ten.
    is_unknown |= dot(moved**2, posterior.hidden[..., None] ** 2)[..., 0] > diagonal(cov) + natural
    if wander is not None:
        mean = mean + xp.where(is_unknown[..., None], dot(moved, wander), 0)
    if xp is np and not is_unknown.any():
        return Belief(mean, cov)
    infinite = np.where(eye(cov.shape[-1], cov.dtype), np.inf, 0).astype(cov.dtype)
    is_lost = is_unknown[..., :, None] | is_unknown[..., None, :]
    return Belief(mean, xp.where(is_lost, xp.broadcast_to(infinite, cov.shape), cov))


def sized(
    posterior: Posterior, mean: Float[AnyArray, "*time s c"], scale: Float[AnyArray, " n"]
) -> Posterior:
    """Scale the unseen directions to move a state by its natural size, however they decayed."""
    unseen = stop_gradient(posterior.unseen)
    size = _largest(dot(abs(mean[..., -unseen.shape[-2] :]), abs(unseen)), scale)[..., None, :]
    unseen, hidden = (a[(None,) * (size.ndim - unseen.ndim)] for a in (unseen, posterior.hidden))
    size = namespace(size).where(size > 0, size, 1)
    return posterior._replace(unseen=unseen / size, hidden=hidden * size[..., 0, :])


def without_residues(lowered: Lowered, condensed: Condensed, forward: Forward) -> Forward:
    """Clear each column from the interval on which it cancels, lest its rounding be `sized`."""
    if not any(lowered.job.system.diffuse):
        return forward
    xp, (before, after) = namespace(forward.innovation), forward[:2]
    first = before.mean.shape[-1] - len(lowered.job.prior.evidence.precision)

    def cancelling(rows: slice) -> AnyArray:
        def cancels(interval: Interval, before: AnyArray, after: AnyArray) -> AnyArray:
            terms = dot(abs(interval.A[..., rows, :]), abs(before[..., first:]))
            return xp.all(abs(after[..., rows, first:]) <= negligible(terms) * terms, -2)

        return each(cancels, condensed.intervals, before.mean, after.mean).stack()

    if xp is np and not cancelling(slice(1)).any():  # One row clears most columns of suspicion.
        return forward
    is_gone = xp.cumsum(cancelling(slice(None)), 0) > 0
    mean = xp.where(pad(is_gone, (first, 0), fill=False)[:, None], 0, after.mean)
    earlier = shifted(mean, before.mean[0])
    return forward._replace(before=before._replace(mean=earlier), after=after._replace(mean=mean))


def resolved(lowered: Lowered, states: States, forward: Forward, evidence: Evidence) -> States:
    """The states, with `δ` as the whole record reveals it."""
    posterior = posterior_from(evidence)
    if posterior is None or states.fast is None:
        return states
    return _resolved(lowered, states, forward.before.mean, posterior, posterior, posterior)


def resolved_as_data_arrive(
    lowered: Lowered, states: States, forward: Forward, lessons: Lessons
) -> tuple[States, Float[AnyArray, "N m k"]]:
    """The states and the innovations, with `δ` as the data up to each reveal it."""
    evidence, plan = lowered.job.prior.evidence, lowered.job.plan
    if not len(evidence.precision):
        return states, lessons.innovation
    evidence, innovations = running(evidence, lessons)
    if states.fast is None:
        return states, innovations
    if plan.closing is None and plan.interval is None:
        return _resolved_on_own_grid(lowered, states, forward, evidence), innovations
    posteriors, before = posterior_from(evidence), forward.before.mean

    def after(intervals: AnyArray) -> Posterior:
        return jax.tree.map(lambda a: pick(a, intervals), posteriors)

    block = _interval_of_block(lowered)
    closing = np.arange(lowered.N) if plan.closing is None else plan.closing
    moments = closing + 1, pick(closing, block) + 1, block + ends_interval(lowered)
    return _resolved(lowered, states, before, *map(after, moments)), innovations


def loss_of_start(lowered: Lowered, forward: Forward, evidence: Evidence) -> Scalar:
    """The rounding error of solving for the unknowns, and of any that faded unseen."""
    if not len(evidence.precision):
        return 0.0
    evidence, mean, scale = stop_gradient((evidence, forward.after.mean, lowered.job.prior.scale))
    posterior, xp, eps = posterior_from(evidence), namespace(mean), epsilon(mean)
    assert posterior is not None
    effects, pivots = mean[..., -len(evidence.precision) :], pivots_of(evidence.triangle)
    solving = eps * xp.where(
        pivots > 0, xp.sqrt(evidence.terms) / xp.where(pivots > 0, pivots, 1), 0
    )

    smallest, unseen = 8 * least_length(mean), posterior.unseen
    # Only a direction that the data have not seen can have faded, so NumPy looks at no other.
    faint = np.flatnonzero(pivots < smallest) if xp is np else slice(None)
    size, unseen = _largest(effects[..., faint], scale), unseen[:, faint]
    underflows = ((size > 0) & (size < smallest)).any(0) & (pivots[faint] < smallest)
    # A mixture that shrinks step by step is drowned by rounding; one that `A` wipes out is gone.
    left = _largest(dot(effects, unseen), scale)
    terms = _largest(in_host_runs(lambda e: dot(abs(e), abs(unseen)), effects), scale)
    is_real = (left > eps**0.6 * terms) | _wipes_out_nothing(lowered)
    drowns = (is_real & (left < eps**0.35 * terms)).any(0)
    is_faded = evidence.diffuse[faint] & (underflows | drowns)
    return written(solving, faint, xp.where(is_faded, _FADED, solving[faint])).max()


def _wipes_out_nothing(lowered: Lowered) -> Scalar:
    """Whether `A` is regular on the user's states."""
    nx = lowered.job.system.nx
    A, scale = stop_gradient(lowered.job.system.A[..., :nx, :nx]), lowered.scale[:nx]
    rows = A * (scale**0.5)[(None,) * (A.ndim - 1)]
    _, triangle = orthogonalise(rows, nx, floor=negligible(rows) * lengths(rows))
    return (diagonal(triangle) > 0).all()


def _largest(effects: Float[AnyArray, "*time s q"], scale: Float[AnyArray, " n"]) -> AnyArray:
    """The largest effect of each column on a state, in that state's natural units."""
    xp, effects = namespace(effects, scale), stop_gradient(effects[..., : len(scale), :])
    units = xp.sqrt(xp.where(scale > 0, scale, np.inf))[(None,) * (effects.ndim - 2)]
    return (abs(effects) / units[..., None]).max(-2)


def _interval_of_block(lowered: Lowered) -> AnyArray:
    interval = lowered.job.plan.interval
    return (np.arange(lowered.N) if interval is None else interval)[:, None]


def _resolved_at(
    lowered: Lowered,
    belief: Belief | None,
    posterior: Posterior,
    at: AnyArray,
    scale: AnyArray | None,
) -> Belief | None:
    prior = lowered.job.prior
    if belief is None or not any(lowered.job.system.diffuse):
        return belief and resolve(belief, posterior)
    posterior, kept = _without_empty_columns(posterior)
    if not posterior.unseen.shape[-1]:
        return resolve(belief, posterior)
    wander = None if prior.wander is None else prior.wander[kept]
    return resolve(belief, sized(posterior, at, prior.scale), scale, wander)


def _without_empty_columns(posterior: Posterior) -> tuple[Posterior, np.ndarray | slice]:
    """On NumPy, only the columns of `unseen` that ever hold a direction, and which they are."""
    if not is_on_host(posterior):
        return posterior, slice(None)
    unseen, hidden = posterior[2:]
    kept = np.flatnonzero((diagonal(unseen) != 0).reshape(-1, hidden.shape[-1]).any(0))
    return posterior._replace(unseen=unseen[..., kept], hidden=hidden[..., kept]), kept


def _resolved(
    lowered: Lowered,
    states: States,
    before: Float[AnyArray, "N s c"],
    by_interval: Posterior,
    by_step: Posterior,
    in_real_time: Posterior,
) -> States:
    system, one = lowered.job.system, functools.partial(_resolved_at, lowered)
    scale, is_even = lowered.scale[: system.nx], lowered.job.plan.interval is None
    in_blocks = before[:, None] if is_even else pick(before, _interval_of_block(lowered))
    return states._replace(
        ends=one(states.ends, by_interval, before, scale),
        fast=one(states.fast, by_step, in_blocks, scale),
        realtime=one(states.realtime, in_real_time, in_blocks, scale),
        joint=one(states.joint, by_interval, before, namespace(scale).tile(scale, system.l)),
        aggregate=one(states.aggregate, by_interval, before[:, None], states.predicted),
        initial=one(states.initial, by_interval, before[0], scale),
    )


def _resolved_on_own_grid(
    lowered: Lowered, states: States, forward: Forward, at_edges: Evidence
) -> States:
    """Where no interval looks past its own end, its last step is resolved once for all."""
    has_inside, has_realtime = lowered.l > 1, states.realtime is not None

    def some(states: States, before: AnyArray, first: tuple, last: tuple) -> States:
        triangle, terms = join(take(first, np.s_[:1]), last)
        posteriors = posterior_from(at_edges._replace(triangle=triangle, terms=terms))
        assert posteriors is not None
        earlier, later = take(posteriors, np.s_[:-1, None]), take(posteriors, np.s_[1:])
        inside = take((states.fast, states.realtime), np.s_[:, :-1])
        states = states._replace(fast=inside[0], realtime=inside[1]) if has_inside else states
        states = _resolved(lowered, states, before, later, take(later, np.s_[:, None]), earlier)
        if not has_inside:
            return states
        end = take(states.ends, np.s_[:, None])
        fast, realtime = (a and _side_by_side(a, end) for a in (states.fast, states.realtime))
        return states._replace(fast=fast, realtime=realtime)

    edges = at_edges.triangle, at_edges.terms
    states = states if has_inside else states._replace(fast=None, realtime=None)
    states = in_host_runs(
        some, states, forward.before.mean, take(edges, np.s_[:-1]), take(edges, np.s_[1:])
    )
    if has_inside:
        return states
    fast = take(states.ends, np.s_[:, None])
    return states._replace(fast=fast, realtime=fast if has_realtime else None)


def _side_by_side(*blocks: Belief | None) -> Belief:
    return jax.tree.map(lambda *parts: namespace(*parts).concatenate(parts, 1), *blocks)
