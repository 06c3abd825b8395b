"""The path: lower, condense, recur, expand."""

from typing import NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np

from srtm._backend.arrays import AnyArray, Scalar, namespace
from srtm._backend.linalg import diagonal
from srtm._core import diffuse
from srtm._core.condense import condense
from srtm._core.expand import States, expand
from srtm._core.health import forward_health, is_sound, peak_variance
from srtm._core.job import Estimates, Evidence, Health, Job, Wanted
from srtm._core.lower import Lowered, lower
from srtm._core.score import score
from srtm._forms.stable import StableForm
from srtm._forms.types import Backward, Belief, Condensed, Forward
from srtm._scans.base import Scan, take


@runtime_checkable
class Recursion(Protocol):
    """A way through the slow-rate problem, in the arithmetic of some `form`."""

    @property
    def form(self) -> StableForm: ...

    @property
    def scan(self) -> Scan | None:
        """What it would run any other scan by; `None` for a loop."""
        ...

    @property
    def on_host(self) -> tuple["Recursion", ...]:
        """Those that may stand for it on NumPy; none, if it must run under JAX."""
        ...

    def forward(self, condensed: Condensed) -> Forward: ...

    def backward(self, condensed: Condensed, forward: Forward) -> Backward: ...


class Strategy(NamedTuple):
    """All that the path needs of a `Filter` or a `Smoother`."""

    filter: Recursion
    smoother: Recursion

    @property
    def is_parallel(self) -> bool:
        return self.filter.scan is not None


def estimate(job: Job, strategy: Strategy, wanted: Wanted) -> Estimates:
    """Whatever is wanted of a job. Every call of srtm comes here."""
    lowered = lower(job)
    condensed, outcomes = condense(lowered)
    forward = strategy.filter.forward(condensed)
    backward = Backward(None, None, forward.repeats)
    if _needs_later_data(job, wanted):
        backward = strategy.smoother.backward(condensed, forward)
    states = expand(lowered, outcomes, forward, backward, wanted)

    evidence = diffuse.updated(
        job.prior.evidence, diffuse.log_peaks(forward.gain), forward.innovation
    )
    innovations = None
    if Wanted.INNOVATIONS in wanted:
        states, innovations = diffuse.resolved_as_data_arrive(
            lowered, states, forward.innovation, strategy.filter.scan
        )
    else:
        states = diffuse.resolved(lowered, states, job.sequel.evidence if job.sequel else evidence)

    health = forward_health(lowered, condensed, forward)
    estimates = _judged(job, evidence, health, states.loss + backward.loss)
    estimates = _laid_out(estimates, lowered, states, innovations, wanted)
    if Wanted.GRADIENT in wanted:
        gradient = score(lowered, outcomes, forward, backward, diffuse.posterior_from(evidence))
        where = namespace(forward.innovation).where
        estimates = estimates._replace(
            gradient=jax.tree.map(lambda g: where(estimates.ok, g, 0), gradient)
        )
    if Wanted.HANDOVER in wanted:
        peak = peak_variance(lowered, forward)[: lowered.n]
        handover = job.prior._replace(belief=take(forward.after, -1), evidence=evidence, peak=peak)
        estimates = estimates._replace(handover=handover)
    return estimates._replace(
        forward=forward if Wanted.FORWARD in wanted else None,
        adjoint=backward.initial if Wanted.ADJOINT in wanted else None,
    )


def _needs_later_data(job: Job, wanted: Wanted) -> bool:
    """A filter looks ahead only to the end of the model's interval, which may be the grid's."""
    if Wanted.REALTIME in wanted:
        return job.plan.closing is not None
    return bool(wanted & (Wanted.MEANS | Wanted.GRADIENT))


def _judged(job: Job, evidence: Evidence, health: Health, backward_loss: Scalar) -> Estimates:
    """The log-likelihood of the first column of data, and whether to trust anything."""
    totals = diffuse.log_likelihood(evidence)
    xp = namespace(totals)
    health = health._replace(loss=xp.maximum(health.loss, backward_loss))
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

    def shown(belief: Belief | None, flag: Wanted) -> Belief | None:
        return Belief(like_data(belief.mean), belief.cov) if belief and flag in wanted else None

    if innovations is not None:
        masked = namespace(innovations).where(readings.observed[..., None], innovations, np.nan)
        estimates = estimates._replace(innovations=like_data(masked))
    if states.fast is None:
        return estimates
    fast, realtime = jax.tree.map(
        lambda a: a.reshape(-1, *a.shape[2:]), (states.fast, states.realtime)
    )
    is_models_grid = plan.interval is None and lowered.l == system.l
    slow = states.ends if is_models_grid else take(fast, slice(system.l - 1, None, system.l))
    return estimates._replace(
        means=like_data(fast.mean),
        variances=diagonal(fast.cov) if Wanted.VARIANCES in wanted else None,
        covariances=fast.cov if Wanted.COVARIANCES in wanted else None,
        slow=shown(slow, Wanted.SLOW),
        joint=shown(states.joint, Wanted.JOINT),
        aggregate=shown(states.aggregate, Wanted.AGGREGATE),
        initial=shown(states.initial, Wanted.INITIAL),
        realtime=shown(realtime, Wanted.REALTIME),
    )
