"""The one place where the unknowns `δ` of the start are resolved in a belief."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, Scalar, is_on_host, namespace, pad, pick, stop_gradient
from srtm._backend.control import branch, for_whole_batch
from srtm._backend.linalg import diagonal, dot, epsilon, symmetrise
from srtm._backend.orthogonal import least_length, lengths, negligible, orthogonalise
from srtm._backend.sweeps import in_host_runs, written
from srtm._core.evidence import Posterior, pivots_of, posterior_from, running
from srtm._core.expand import Estimate, Resolved, States, ends_interval, ends_of_models_intervals
from srtm._core.job import Evidence, Job, Lessons
from srtm._core.lower import Lowered
from srtm._core.plan import by_step
from srtm._forms.types import Belief, Condensed, Forward, Interval
from srtm._models.system import System
from srtm._scans.base import join, shifted, take
from srtm._scans.series import each

_FADED = 0.25  # The error that is reported where a diffuse direction has been lost.
_DILUTION = 1e3  # How much of a loading's movement the windows and the other states may hide.


class _Moments(NamedTuple):
    """The `Posterior` that serves each kind of estimate."""

    by_interval: Any
    by_step: Any
    in_real_time: Any
    by_sample: Any


def resolve(belief: Belief, posterior: Posterior | None) -> Belief:
    """Integrate `δ` out of a belief, as far as the data have seen it."""
    if posterior is None:
        return belief
    q = posterior.spread.shape[-1]
    effects = belief.mean[..., -q:]
    mean = belief.mean[..., :-q] + dot(effects, posterior.mean)
    spread = dot(effects, posterior.spread)
    return Belief(mean, belief.cov + symmetrise(dot(spread, spread.mT)))


def with_unseen(
    belief: Belief,
    posterior: Posterior,
    scale: Float[AnyArray, "... n"],
    wander: Float[AnyArray, "u k"] | None = None,
) -> Resolved:
    """`resolve`, with the entries that an unseen direction moves. Their means move by `wander`.

    `scale` is each entry's natural variance, and the posterior has been `sized`.
    """
    mean, cov = resolve(belief, posterior)
    xp, moved = namespace(cov), dot(belief.mean[..., mean.shape[-1] :], posterior.unseen)
    natural = xp.broadcast_to(scale, moved.shape[:-1])
    is_unknown = (moved**2).sum(-1) > natural * epsilon(cov) ** 1.3
    # Natural sizes can mislead, as beside a regressor that grows by many powers of ten.
    is_unknown |= dot(moved**2, posterior.hidden[..., None] ** 2)[..., 0] > diagonal(cov) + natural
    moved = xp.where(is_unknown[..., None], moved, 0)
    return Resolved(mean if wander is None else mean + dot(moved, wander), cov, moved)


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
    if posterior is None or (states.fast is None and states.aggregate is None):
        return states
    return _resolved(lowered, states, forward.before.mean, _Moments(*[posterior] * 4))


def resolved_as_data_arrive(
    lowered: Lowered, states: States, forward: Forward, lessons: Lessons
) -> tuple[States, Float[AnyArray, "N m k"]]:
    """The states and the innovations, with `δ` as the data up to each reveal it."""
    evidence, plan = lowered.job.prior.evidence, lowered.job.plan
    if not len(evidence.precision):
        return states, lessons.innovation
    (after, innovations), before, m = running(evidence, lessons), forward.before.mean, lowered.m
    if states.fast is None:
        return states, innovations
    interval, at_samples = np.arange(lowered.N)[:, None], None
    if states.predicted is not None and plan.slots is not None and plan.slots.shape[1] > 1:
        at_samples = after(interval * m + lowered.in_turn(plan.slots[..., 0]).stack())
    if plan.closing is None and plan.interval is None and plan.arrived is None:
        at_edges = after(np.s_[::m])
        return _resolved_on_own_grid(lowered, states, before, at_edges, at_samples), innovations

    block, l = _interval_of_block(lowered), lowered.job.system.l
    closing = interval[:, 0] if plan.closing is None else plan.closing
    edges = closing + 1, pick(closing, block) + 1, block + ends_interval(lowered), interval
    at_edges = posterior_from(after(np.s_[::m]))
    moments = _Moments(*(jax.tree.map(lambda a, k=k: pick(a, k), at_edges) for k in edges))
    if at_samples is not None:
        moments = moments._replace(by_sample=posterior_from(at_samples))
    if plan.arrived is not None:
        arrived = lowered.in_turn(plan.arrived).stack()
        arrived = arrived if plan.interval is None else by_step(plan, arrived)[:, None]
        moments = moments._replace(in_real_time=posterior_from(after(block * m + arrived)))
        if lowered.l > l:
            ends = np.s_[:, ends_of_models_intervals(arrived.shape[1], l)]
            moments = moments._replace(by_step=take(moments.in_real_time, ends))
    return _resolved(lowered, states, before, moments), innovations


def faintly_read(system: System) -> Bool[AnyArray, " n"] | None:
    """The states whose loadings mostly move by so little of their size that it may pass for none.

    The innovations cannot tell such a regressor from a constant one; only `C` itself can.
    """
    if system.C.ndim < 3 or not any(system.diffuse):
        return None
    C = stop_gradient(system.C)
    move, bar = abs(C[1:] - C[:-1]), _DILUTION * negligible(C) * abs(C[1:])
    return (((move > 0) & (move <= bar)).sum(0) > (move > bar).sum(0)).any(0)


def loss_of_start(lowered: Lowered, forward: Forward, evidence: Evidence) -> Scalar:
    """The rounding error of solving for the unknowns, and of any that faded or blurred unseen."""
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
    blurs = _moves_a_faint_state(lowered.job, unseen, evidence.terms)
    is_faded = evidence.diffuse[faint] & (underflows | drowns | blurs)
    return written(solving, faint, xp.where(is_faded, _FADED, solving[faint])).max()


def _moves_a_faint_state(
    job: Job, unseen: Float[AnyArray, "q u"], terms: Float[AnyArray, " q"]
) -> Bool[AnyArray, " u"]:
    """The unseen directions that more digits might have seen."""
    if job.faint is None:
        return np.zeros(unseen.shape[1], bool)
    is_diffuse = np.array(job.system.diffuse)
    is_faint = job.faint[np.flatnonzero(is_diffuse | (len(terms) == len(is_diffuse)))]
    shares = abs(unseen) * terms[:, None] ** 0.5
    return (is_faint[:, None] & (shares > epsilon(terms) ** 0.35 * shares.max(0)[None])).any(0)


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
    lowered: Lowered, belief: Estimate, posterior: Posterior, at: AnyArray, scale: AnyArray | None
) -> Resolved | None:
    prior, is_diffuse = lowered.job.prior, lowered.job.system.diffuse
    if not isinstance(belief, Belief):
        return None
    if not any(is_diffuse):
        return Resolved(*resolve(belief, posterior))
    posterior, kept = _without_empty_columns(posterior, is_diffuse)
    if scale is None or not (width := posterior.unseen.shape[-1]):
        return Resolved(*resolve(belief, posterior))
    wander = None if prior.wander is None else prior.wander[kept]

    def in_full() -> Resolved:
        mean, cov, unseen = with_unseen(belief, sized(posterior, at, prior.scale), scale, wander)
        assert unseen is not None
        return Resolved(mean, cov, pad(unseen, (0, sum(is_diffuse) - width)))

    def all_seen() -> Resolved:
        return with_all_columns(Resolved(*resolve(belief, posterior)), sum(is_diffuse))

    if posterior.unseen.ndim > 2:  # A filter nearly always begins with something unseen.
        return in_full()
    return branch(for_whole_batch(~(posterior.unseen != 0).any()), all_seen, in_full)


def _without_empty_columns(
    posterior: Posterior, is_diffuse: tuple[bool, ...]
) -> tuple[Posterior, np.ndarray | slice]:
    """Only the columns of `unseen` that can hold a direction, and which they are."""
    unseen, hidden = posterior[2:]
    q = hidden.shape[-1]
    may_hold = np.ones(q, bool) if q == sum(is_diffuse) else np.array(is_diffuse)
    if is_on_host(posterior):
        may_hold &= (diagonal(unseen) != 0).reshape(-1, q).any(0)
    kept = slice(None) if may_hold.all() else np.flatnonzero(may_hold)
    return posterior._replace(unseen=unseen[..., kept], hidden=hidden[..., kept]), kept


def _resolved(
    lowered: Lowered, states: States, before: Float[AnyArray, "N s c"], moments: _Moments
) -> States:
    system, one = lowered.job.system, functools.partial(_resolved_at, lowered)
    scale, is_even = lowered.scale[: system.nx], lowered.job.plan.interval is None
    in_blocks = before[:, None] if is_even else pick(before, _interval_of_block(lowered))
    ends = one(states.ends, moments.by_interval, before, scale)
    if lowered.l > 1:
        fast = one(states.fast, moments.by_step, in_blocks, scale)
    else:
        fast = states.fast and take(ends, np.s_[:, None])
    ahead = states.predicted and diagonal(states.predicted.cov)
    joint_scale = namespace(scale).tile(scale, system.l)
    return states._replace(
        ends=ends,
        fast=fast,
        realtime=one(states.realtime, moments.in_real_time, in_blocks, scale),
        joint=one(states.joint, moments.by_interval, before, joint_scale),
        aggregate=one(states.aggregate, moments.by_interval, before[:, None], states.natural),
        predicted=one(states.predicted, moments.by_sample, before[:, None], ahead),
        initial=one(states.initial, moments.by_interval, before[0], scale),
    )


def _resolved_on_own_grid(
    lowered: Lowered,
    states: States,
    before: Float[AnyArray, "N s c"],
    at_edges: Evidence,
    at_samples: Evidence | None,
) -> States:
    """Where no interval looks past its own end, its last step is resolved once for all."""
    has_inside, has_realtime = lowered.l > 1, states.realtime is not None
    q = sum(lowered.job.system.diffuse)

    def solved(triangle: AnyArray, terms: AnyArray) -> Posterior | None:
        return posterior_from(at_edges._replace(triangle=triangle, terms=terms))

    def some(states: States, before: AnyArray, first: tuple, last: tuple, own: tuple) -> States:
        posteriors = solved(*join(take(first, np.s_[:1]), last))
        earlier, later = take(posteriors, np.s_[:-1, None]), take(posteriors, np.s_[1:])
        moments = later, take(later, np.s_[:, None]), earlier, solved(*own) if own else earlier
        fast, realtime = take((states.fast, states.realtime), np.s_[:, :-1])
        states = states._replace(fast=fast, realtime=realtime)
        states = _resolved(lowered, states, before, _Moments(*moments))
        states = States._make(with_all_columns(a, q) if type(a) is Resolved else a for a in states)
        if not has_inside:
            return states
        end = take(states.ends, np.s_[:, None])
        fast, realtime = (a and _side_by_side(a, end) for a in (states.fast, states.realtime))
        return states._replace(fast=fast, realtime=realtime)

    edges = at_edges.triangle, at_edges.terms
    own = () if at_samples is None else (at_samples.triangle, at_samples.terms)
    states = states if has_inside else states._replace(fast=None, realtime=None)
    states = in_host_runs(
        some, states, before, take(edges, np.s_[:-1]), take(edges, np.s_[1:]), own
    )
    if has_inside:
        return states
    fast = take(states.ends, np.s_[:, None])
    return states._replace(fast=fast, realtime=fast if has_realtime else None)


def with_all_columns(found: Resolved, q: int) -> Resolved:
    """With a column of `unseen` for each of `q` diffuse states, even if it holds nothing."""
    if found.unseen is not None or not q:
        return found
    return found._replace(unseen=np.zeros((*found.cov.shape[:-1], q), found.cov.dtype))


def _side_by_side(*blocks: Estimate) -> Resolved:
    return jax.tree.map(lambda *parts: namespace(*parts).concatenate(parts, 1), *blocks)
