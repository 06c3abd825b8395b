"""Every output of `estimate`, each as one property.

An estimate takes two stages. `statistics` and `expand` give a `Belief`, which is conditional on
the unknowns `δ` of a diffuse start, and `_resolve` integrates those out, which gives an `Estimate`.
Time axes may run past the record's end. `docs/architecture.md` says how to add an output.
"""

import functools

import jax
import numpy as np
from jaxtyping import Float, Int

from srtm._backend.arrays import AnyArray, Scalar, namespace, pick
from srtm._backend.linalg import diagonal, dot
from srtm._checks import require_memory
from srtm._kalman import expand
from srtm._kalman.autocovariances import Autocovariances, autocovariances_of
from srtm._kalman.deferred import DeferredCovariances, deferred
from srtm._kalman.diffuse.information import (
    LikelihoodTerms,
    StartPosterior,
    is_known_to_be_identified,
    log_likelihood_of,
)
from srtm._kalman.diffuse.prior import Prior
from srtm._kalman.diffuse.resolve import Estimate, effects_in, mean_given
from srtm._kalman.diffuse.start import DiffuseStart
from srtm._kalman.error import peak_variance
from srtm._kalman.forms.equations import Equations
from srtm._kalman.forms.types import Adjoint, Belief, ForwardPass
from srtm._kalman.gradient import gradient_of
from srtm._kalman.job import Readings, by_step
from srtm._kalman.statistics import Statistics
from srtm._models.system import System
from srtm._scans.base import take

_CURE = "Leave out the parts that repeat others, such as harmonics that two seasons share."


class Posterior:
    """The estimates given all the data. Their means have the data columns of the job's `y`."""

    def __init__(
        self, statistics: Statistics, start: DiffuseStart, ok: Scalar, is_deferred: bool
    ) -> None:
        self.statistics, self.start, self.ok, self.is_deferred = statistics, start, ok, is_deferred
        self.model, self.resolver = statistics.model, start.resolver
        self.system, self.plan = self.model.job.system, self.model.job.plan

    @functools.cached_property
    def fast(self) -> Estimate:
        """The user's states at each step, with the directions that the data do not identify."""
        if self.model.l == 1:
            return self._ends
        statistics, δ = self.statistics, self.start.δ
        if self.is_deferred and is_known_to_be_identified(δ):
            return Estimate(
                self.means, deferred(statistics, statistics.user_states, δ, by_step=True)
            )
        if self.is_deferred and namespace(self.model.y) is np:  # The call counted on deferring.
            size = 3 * self.model.N * self.model.l * self.system.nx**2 * self.model.y.itemsize
            require_memory("A record whose data do not identify its diffuse states", size, _CURE)
        return self._resolve(expand.states(statistics), self.model.interval_of_step)

    @property
    def means(self) -> Float[AnyArray, "T nx ..."]:
        """The means of `fast`, with no work on its covariances."""
        statistics, δ = self.statistics, self.start.δ
        if self.model.l > 1 and is_known_to_be_identified(δ):  # Then no column of `δ` is expanded.
            means = expand.step_means(statistics, mean_given(statistics.means, δ))
            return self.resolver.like_data(means)
        means = expand.state_means(statistics)
        return self.resolver.resolve_means(means, δ, self.model.interval_of_step)

    @property
    def variances(self) -> Float[AnyArray, "T nx"]:
        """The variances of `fast`."""
        return diagonal(self.fast.cov)

    @property
    def slow(self) -> Estimate:
        """The user's states at the end of each of the model's intervals."""
        if self.plan.interval is None and self.model.l == self.system.l:
            return self._ends.moments
        (mean, cov, *_), ends = self.fast, slice(self.system.l - 1, None, self.system.l)
        return Estimate(
            mean[ends], cov.every(ends) if isinstance(cov, DeferredCovariances) else cov[ends]
        )

    @property
    def joint(self) -> Estimate:
        """The user's states at all the steps of each interval, as one vector."""
        if self.model.l == 1:
            return self._ends.moments
        states, intervals = expand.joint_states(self.statistics), np.arange(self.model.N)
        scale = namespace(self.model.scale).tile(self.resolver.scale, self.model.l)
        return self._resolve(states, intervals, scale).moments

    @property
    def aggregate(self) -> Estimate:
        """The noise-free values of each sample, missing ones too, as in `Plan.sample_rows`."""
        statistics = self.statistics
        is_plain_array = self.plan.sample_rows is None and self.plan.held is None
        if self.is_deferred and is_plain_array and self.start.δ is None:
            mean = self.resolver.like_data(_end_to_end(expand.aggregate_means(statistics)))
            return Estimate(
                mean, deferred(statistics, expand.sample_readouts(statistics), by_step=False)
            )
        values, scale = expand.aggregates(statistics), None
        if any(self.system.diffuse):
            scale = expand.aggregate_variances_before_data(self.statistics)
        δ = self.start.δ_in(np.arange(self.model.N)[:, None])
        return self._resolve_samples(values, δ, scale)

    @property
    def unidentified_aggregates(self) -> Float[AnyArray, "samples w u"]:
        """How far each entry of `aggregate` moves along each direction that the data leave open."""
        values, δ = expand.aggregates(self.statistics), self.start.δ
        scale = expand.aggregate_variances_before_data(self.statistics)
        found = self.resolver.resolve(values, δ, np.arange(self.model.N)[:, None], scale)
        assert δ is not None and found.unidentified is not None
        # The resolver tells them from rounding, but gives each interval's a scale of its own.
        moves = dot(effects_in(values.mean, δ), δ.unidentified)
        is_real = (found.unidentified != 0).any(-1, keepdims=True)
        return _end_to_end(namespace(moves).where(is_real, moves, 0))

    @property
    def autocovariances(self) -> Autocovariances:
        """Those of the user's states, if each interval is one step."""
        return autocovariances_of(self.statistics, self.start.δ)

    @property
    def initial(self) -> Estimate:
        """The user's states before the first step: of each unit, if there are any."""
        states, first = self.statistics.initial, np.array(0)
        if self.plan.unit_intervals is not None:
            restarts = self.plan.unit_intervals[:, 0]
            states, first = Belief(*(pick(a, restarts) for a in self.statistics.ends)), restarts + 1
        return self._resolve(states, first).moments

    @property
    def log_likelihoods(self) -> Float[AnyArray, " U"]:
        """That of each unit. A record is one."""
        return log_likelihood_of(self.start.information)[..., 0].reshape(-1)

    @property
    def ranks(self) -> Int[AnyArray, " U"]:
        """How many directions of `δ` each unit's data identify."""
        return (self.start.information.pivots > 0).sum(-1).reshape(-1)

    @property
    def gradient(self) -> tuple[System, Readings]:
        """That of the log-likelihood, in every number of the system and of the readings."""
        return self._zero_unless_ok(gradient_of(self.statistics, self.start))

    @property
    def gradient_in_means(self) -> tuple[System, Readings]:
        """The same in `m0`, `u` and `y` alone, which costs less."""
        return self._zero_unless_ok(gradient_of(self.statistics, self.start, only_in_means=True))

    @property
    def forward(self) -> ForwardPass:
        """The slow-rate filter's own results, given `δ`, from which a stream resumes."""
        return self.start.forward

    @property
    def likelihood_terms(self) -> LikelihoodTerms:
        """Each value's innovation and log-determinant, given `δ`."""
        return self.start.terms

    @property
    def next_prior(self) -> Prior:
        """The prior of whatever data come next."""
        forward = self.start.forward
        return self.model.job.prior._replace(
            belief=take(forward.after, -1),
            information=self.start.information,
            peak=peak_variance(self.model, forward)[: self.model.n],
            root=forward.factors and forward.factors.after[-1],
            sensors=None,
        )

    @property
    def initial_adjoint(self) -> Adjoint | Equations:
        """What the data say about the state before them: the chunk before's terminal condition."""
        assert self.statistics.backward is not None
        return self.statistics.backward.initial

    @functools.cached_property
    def _ends(self) -> Estimate:
        return self._resolve(self.statistics.ends, np.arange(self.model.N))

    def _resolve(
        self,
        belief: Belief,
        intervals: Int[AnyArray, "..."],
        scale: Float[AnyArray, "... n"] | None = None,
    ) -> Estimate:
        """The estimates of states in some intervals. `scale` is as for `Resolver.resolve`."""
        return self.resolver.resolve(belief, self._δ_for(intervals), intervals, scale)

    def _δ_for(self, intervals: Int[AnyArray, "..."]) -> StartPosterior | None:
        """What the data that the states in some intervals may use say about `δ`."""
        return self.start.δ_in(intervals)

    def _resolve_samples(
        self, values: Belief, δ: StartPosterior | None, scale: Float[AnyArray, "N S w"] | None
    ) -> Estimate:
        """An entry for each of the `S` samples of each interval in turn."""
        mean, cov, *_ = self.resolver.resolve(values, δ, np.arange(self.model.N)[:, None], scale)
        return Estimate(_end_to_end(mean), _end_to_end(cov))

    def _zero_unless_ok(self, gradient: tuple[System, Readings]) -> tuple[System, Readings]:
        return jax.tree.map(lambda g: namespace(g, self.ok).where(self.ok, g, 0), gradient)


class FilteredPosterior(Posterior):
    """The estimates given the data up to the end of the model's interval that each lies in."""

    @functools.cached_property
    def fast(self) -> Estimate:
        """As `Posterior.fast`."""
        l, arrived = self.system.l, self.plan.arrived
        if arrived is None or self.model.l <= l:
            return super().fast
        # Each of our intervals is then a run of the model's.
        last_steps = np.arange(self.model.l) // l * l + l - 1
        return self._given_rows(arrived[:, last_steps])

    @property
    def realtime(self) -> Estimate:
        """The user's states at each step, given the values that are complete by that step."""
        if self.plan.closing is None and 1 in (self.model.l, self.system.l):
            return self.fast.moments
        if self.plan.arrived is not None:
            return self._given_rows(self.plan.arrived).moments
        # An interval's values all arrive with its last step.
        intervals = self.model.interval_of_step + self.model.is_last_step
        states = expand.realtime_states(self.statistics)
        return self._resolve_steps(states, self.start.δ_after_intervals(intervals)).moments

    @property
    def predicted(self) -> Estimate:
        """The values of each sample with their noise, given only the samples before it."""
        values, rows = expand.predicted_values(self.statistics), self.plan.sample_rows
        if rows is None or rows.shape[1] == 1:
            δ = self.start.δ_after_intervals(np.arange(self.model.N)[:, None])
        else:
            δ = self.start.δ_after_rows(self._rows_so_far(rows[..., 0]))
        return self._resolve_samples(values, δ, diagonal(values.cov))

    @property
    def innovations(self) -> Float[AnyArray, "N m ..."]:
        """The whitened prediction error of each value; NaN where it is missing."""
        errors, observed = self.start.innovations, self.model.job.readings.observed
        return self.resolver.like_data(namespace(errors).where(observed[..., None], errors, np.nan))

    def _δ_for(self, intervals: Int[AnyArray, "..."]) -> StartPosterior | None:
        closing = self.plan.closing
        return self.start.δ_after_intervals(
            1 + (intervals if closing is None else pick(closing, intervals))
        )

    def _given_rows(self, counts: Int[AnyArray, "K l"]) -> Estimate:
        """The states at each step, given the first `counts` of their interval's values."""
        δ = self.start.δ_after_rows(by_step(self.plan, self._rows_so_far(counts)))
        return self._resolve_steps(expand.states_given_rows(self.statistics, counts), δ)

    def _resolve_steps(self, states: Belief, δ: StartPosterior | None) -> Estimate:
        return self.resolver.resolve(states, δ, self.model.interval_of_step)

    def _rows_so_far(self, counts: Int[AnyArray, "K j"]) -> Int[AnyArray, "N j"]:
        """From counts of measurement rows within an interval to counts within the record."""
        earlier = self.model.m * np.arange(self.model.N)[:, None]
        return earlier + self.model.per_interval(counts).stack()


def _end_to_end(blocks: Float[AnyArray, "N S ..."]) -> Float[AnyArray, "..."]:
    return blocks.reshape(-1, *blocks.shape[2:])
