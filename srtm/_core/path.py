"""The path: lower, condense, recur, expand."""

import abc
from typing import Literal

import equinox as eqx
import jax
import numpy as np

from srtm._backend.arrays import AnyArray, namespace
from srtm._backend.linalg import diagonal
from srtm._core import diffuse
from srtm._core.bases import Basis, basis_of
from srtm._core.condense import Shortcut, condense
from srtm._core.covariances import end_to_end
from srtm._core.evidence import lessons_of, log_likelihood, updated
from srtm._core.expand import Estimate, States, as_resolved, expand
from srtm._core.health import health_of, is_sound, peak_variance
from srtm._core.job import Estimates, Evidence, Health, Job, Wanted
from srtm._core.lower import Lowered, lower
from srtm._core.score import score
from srtm._core.single_precision import loss_of_float32
from srtm._forms import Forms
from srtm._forms.types import Backward, Belief, Condensed, Forward
from srtm._scans.base import take

Recursion = Literal["loop", "scan"]


class Strategy(eqx.Module):
    """A way through the slow-rate problem: the base of `Filter` and `Smoother`."""

    @abc.abstractmethod
    def forward(self, problem: Condensed) -> Forward:
        """The filter's pass."""

    @abc.abstractmethod
    def backward(self, problem: Condensed, forward: Forward) -> Backward:
        """The smoother's pass."""

    @property
    def forms(self) -> Forms:
        """The form in which it runs, and then any that a call falls back on if it loses digits."""
        return ("stable",)

    @property
    def runs_on_numpy(self) -> bool:
        """Whether its passes may be given NumPy arrays, so that a small job need not compile."""
        return False

    @property
    def _recursions(self) -> tuple[Recursion, ...]:
        """How it may cross the intervals, from which its time is estimated."""
        return ("loop",)


def estimate(job: Job, strategy: Strategy, wanted: Wanted, forms: Forms) -> Estimates:
    """Whatever is wanted of a job, in the first of the `forms`. Every call of srtm comes here."""
    has_fallback = len(forms) > 1
    lowered = lower(job)
    shortcut = _shortcut(has_fallback, wanted)
    condensed, outcomes = condense(lowered, forms[0], shortcut)
    forward = strategy.forward(condensed)
    backward = Backward(None, None, forward.repeats)
    if _needs_later_data(job, wanted):
        backward = strategy.backward(condensed, forward)
    basis = basis_of(lowered, condensed, outcomes, forward, backward)
    health = health_of(basis, wanted, may_hand_over=has_fallback)
    return _finished(basis, expand(basis, wanted), health, wanted)


def _finished(basis: Basis, states: States, health: Health, wanted: Wanted) -> Estimates:
    """Resolve the unknowns of the start, and gather what is wanted."""
    lowered, forward, job = basis.lowered, basis.forward, basis.lowered.job
    forward = diffuse.without_residues(lowered, basis.condensed, forward)
    lessons, innovations = lessons_of(lowered, basis.outcomes, basis.forward), None
    evidence = updated(job.prior.evidence, lessons)
    whole = job.sequel.evidence if job.sequel else evidence
    if Wanted.INNOVATIONS in wanted:
        states, innovations = diffuse.resolved_as_data_arrive(lowered, states, forward, lessons)
    else:
        states = diffuse.resolved(lowered, states, forward, whole)
    xp, of_start = namespace(health.loss), diffuse.loss_of_start(lowered, forward, whole)
    of_float32 = loss_of_float32(basis, whole)
    rounding = xp.maximum(health.loss, xp.maximum(of_start, of_float32))
    health = health._replace(rounding=rounding, of_float32=of_float32)

    estimates = _laid_out(_judged(job, evidence, health), lowered, states, innovations, wanted)
    if Wanted.GRADIENT in wanted:
        slopes = score(basis, evidence, Wanted.OFFSETS in wanted)
        gradient = jax.tree.map(lambda g: xp.where(estimates.ok, g, 0), slopes)
        estimates = estimates._replace(gradient=gradient)
    if Wanted.NEXT_PRIOR in wanted:
        next_prior = job.prior._replace(
            belief=take(forward.after, -1),
            evidence=evidence,
            peak=peak_variance(lowered, forward)[: lowered.n],
            root=forward.factors and forward.factors.after[-1],
        )
        estimates = estimates._replace(next_prior=next_prior)
    return estimates._replace(
        forward=forward if Wanted.FORWARD in wanted else None,
        lessons=lessons if Wanted.FORWARD in wanted else None,
        adjoint=basis.backward.initial if Wanted.ADJOINT in wanted else None,
    )


def _shortcut(has_fallback: bool, wanted: Wanted) -> Shortcut:
    """A digest hides each value's innovation, and needs a form to take over if it is singular."""
    if not has_fallback or wanted & (Wanted.INNOVATIONS | Wanted.FORWARD):
        return Shortcut.NONE
    return Shortcut.DIGEST if Wanted.GRADIENT in wanted else Shortcut.POOL


def _needs_later_data(job: Job, wanted: Wanted) -> bool:
    """A filter looks ahead only to the end of the model's interval, which may be the grid's."""
    if Wanted.REALTIME in wanted:
        return job.plan.closing is not None
    return bool(wanted & (Wanted.ESTIMATES | Wanted.GRADIENT))


def _judged(job: Job, evidence: Evidence, health: Health) -> Estimates:
    """The log-likelihood of the first column of data, and whether to trust anything."""
    totals = log_likelihood(evidence)
    xp = namespace(totals)
    ok = job.valid & is_sound(health) & xp.isfinite(totals).all()
    return Estimates(xp.where(ok, totals[0], -np.inf), ok, health)


def _laid_out(
    estimates: Estimates,
    lowered: Lowered,
    states: States,
    innovations: AnyArray | None,
    wanted: Wanted,
) -> Estimates:
    """Put blocks end to end, give means the data's own shape, and keep only what is wanted."""
    system, plan, readings = lowered.job[:3]

    def like_data(mean: AnyArray) -> AnyArray:
        return mean[..., 0] if readings.y.ndim == 2 else mean

    def shown(found: Estimate, flag: Wanted) -> Belief | None:
        if found is None or flag not in wanted:
            return None
        mean, cov = as_resolved(found).marked()
        return Belief(like_data(mean), cov)

    if innovations is not None:
        masked = namespace(innovations).where(readings.observed[..., None], innovations, np.nan)
        estimates = estimates._replace(innovations=like_data(masked))
    estimates = estimates._replace(aggregate=shown(states.aggregate, Wanted.AGGREGATE))
    if states.fast is None:
        return estimates
    fast, realtime = end_to_end((as_resolved(states.fast), states.realtime))
    is_models_grid = plan.interval is None and lowered.l == system.l
    slow = states.ends if is_models_grid else take(fast, slice(system.l - 1, None, system.l))
    if Wanted.UNSEEN in wanted and (q := sum(system.diffuse)):
        _, finite, unseen = diffuse.with_all_columns(fast, q)
        estimates = estimates._replace(finite=finite, unseen=unseen)
    means, covariances = fast.marked()
    return estimates._replace(
        means=like_data(means),
        variances=diagonal(covariances) if Wanted.VARIANCES in wanted else None,
        covariances=covariances if Wanted.COVARIANCES in wanted else None,
        slow=shown(slow, Wanted.SLOW),
        joint=shown(states.joint, Wanted.JOINT),
        initial=shown(states.initial, Wanted.INITIAL),
        realtime=shown(realtime, Wanted.REALTIME),
        predicted=shown(states.predicted, Wanted.PREDICTED),
    )
