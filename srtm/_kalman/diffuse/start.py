"""What one filter's pass says about the unknowns `δ` of the start, and how far to trust that."""

import functools
import math

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._backend.arrays import AnyArray, Scalar, concatenate, namespace, pad, pick, stop_gradient
from srtm._backend.control import branch, for_whole_batch
from srtm._backend.factorisations import least_length, lengths, negligible, orthogonalise
from srtm._backend.linalg import diagonal, dot, epsilon, eye
from srtm._kalman.condense import OutcomeMaps
from srtm._kalman.diffuse.information import (
    LikelihoodTerms,
    StartInformation,
    StartPosterior,
    add_terms,
    add_terms_one_by_one,
    posterior_of,
    recursive_residuals,
)
from srtm._kalman.diffuse.prior import states_of_unknowns
from srtm._kalman.diffuse.resolve import Resolver, largest_effect
from srtm._kalman.forms.types import CondensedProblem, ForwardPass, Interval
from srtm._kalman.job import Job
from srtm._kalman.lower import IntervalModel, per_kind, steps_of
from srtm._kalman.units import by_unit, in_intervals, since_restart
from srtm._models.system import System
from srtm._scans.base import shifted
from srtm._scans.linear import linear_recurrence
from srtm._scans.series import each

# Reported where rounding has swallowed a direction. It is no estimate: it need only draw a warning.
_LOST_DIRECTION = 0.25
# A regressor reaches the innovations through windows and beside other states, which can leave a
# small share of its movement. This margin over `τ` only decides whether to warn, so it is generous.
_DILUTION = 1e3
# A length is within a few roundings of underflow if it is below this many `least_length`s.
_NEAR_UNDERFLOW = 8


class DiffuseStart:
    """The start of a job, given its forward pass. With no unknowns, it only sums the likelihood.

    Attributes:
        forward: The pass, without the rounding that is left of columns that have cancelled.
        terms: What each interval adds to the likelihood.
        information: Their sum with the prior's. Like `δ`, it has a row for each of any units.
        δ: The posterior given the whole record, or `None` if there are no unknowns.
        resolver: Integrates a posterior of `δ` out of this record's beliefs.
    """

    def __init__(
        self,
        model: IntervalModel,
        problem: CondensedProblem,
        outcomes: OutcomeMaps,
        forward: ForwardPass,
    ) -> None:
        job, self._model = model.job, model
        self.terms = terms = _likelihood_terms(model, outcomes, forward)
        if job.plan.unit_intervals is not None:
            terms = by_unit(job.plan.unit_intervals, terms)
        self.information = add_terms(job.prior.information, terms)
        self._of_record = job.terminal.information if job.terminal else self.information
        self.δ = posterior_of(self._of_record)
        self.forward = _without_cancelled_columns(job, problem, forward)
        has_columns = job.readings.y.ndim > 2
        self.resolver = Resolver(job.system, job.prior, self.forward.before.mean, has_columns)

    def δ_in(self, intervals: Int[AnyArray, "..."]) -> StartPosterior | None:
        """The posterior given the whole record, or the whole unit, that some intervals lie in."""
        return in_intervals(self._model.job.plan, self.δ, intervals)

    def δ_after_rows(self, counts: Int[AnyArray, "..."]) -> StartPosterior | None:
        """The posterior given the record's first `counts` measurement rows."""
        if self.δ is None:
            return None
        running = self._after_each_row
        factor, magnitudes = pick(running.factor, counts), pick(running.magnitudes, counts)
        return posterior_of(running._replace(factor=factor, magnitudes=magnitudes))

    def δ_after_intervals(self, counts: Int[AnyArray, "..."]) -> StartPosterior | None:
        """The posterior given the record's first `counts` intervals."""
        return jax.tree.map(lambda a: pick(a, counts), self._δ_after_each_interval)

    @property
    def innovations(self) -> Float[AnyArray, "N m k"]:
        """The whitened innovations, with `δ` as the values before each give it."""
        if self.δ is None:
            return self.terms.innovation
        return recursive_residuals(self._after_each_row, self.terms.innovation)

    def error(self) -> Scalar:
        """The relative error of solving for `δ`; large if rounding has swallowed a direction."""
        if self.δ is None:
            return 0.0
        information, δ, mean = stop_gradient((self._of_record, self.δ, self.forward.after.mean))
        xp, pivots = namespace(mean), information.pivots
        amplification = xp.sqrt(information.magnitudes) / xp.where(pivots > 0, pivots, np.inf)
        error, effects = (epsilon(mean) * amplification).max(), mean[..., -pivots.shape[-1] :]
        is_diffuse = xp.broadcast_to(information.diffuse, pivots.shape)
        is_weak = is_diffuse & (pivots < _NEAR_UNDERFLOW * least_length(mean))

        def with_any_lost() -> Scalar:
            job, intervals = self._model.job, np.arange(len(mean))
            is_lost = _underflows(effects, job.prior.scale)
            is_lost |= _decays_into_rounding(
                self._model, effects, in_intervals(job.plan, δ, intervals)
            )
            is_lost |= _rests_on_a_flat_regressor(job, information, δ)
            is_lost &= is_weak.reshape(-1, len(is_lost)).any(0)
            return xp.where(is_lost.any(), xp.maximum(error, _LOST_DIRECTION), error)

        return branch(for_whole_batch(~is_weak.any()), lambda: error, with_any_lost)

    @functools.cached_property
    def _after_each_row(self) -> StartInformation:
        return add_terms_one_by_one(self._model.job.prior.information, self.terms)

    @functools.cached_property
    def _δ_after_each_interval(self) -> StartPosterior | None:
        return self.δ_after_rows(self._model.m * np.arange(self._model.N + 1))


def flat_regressors_of(system: System) -> Bool[AnyArray, " n"] | None:
    """The states whose loadings mostly move by so little of their size that it may pass for none.

    The innovations cannot tell such a regressor from a constant one; only `C` itself can. Most
    of its moves must be that small, since any regressor may barely move at a turning point.
    """
    if system.C.ndim < 3 or not any(system.diffuse):
        return None
    C = stop_gradient(system.C)
    move, least = abs(C[1:] - C[:-1]), _DILUTION * negligible(C) * abs(C[1:])
    return (((move > 0) & (move <= least)).sum(0) > (move > least).sum(0)).any(0)


def _likelihood_terms(
    model: IntervalModel, outcomes: OutcomeMaps, forward: ForwardPass
) -> LikelihoodTerms:
    xp, q = namespace(forward.innovation), len(model.job.prior.information.precision)
    normalisers = diagonal(forward.gain.whitener) / math.sqrt(2 * math.pi)
    logs = xp.log(xp.where(normalisers == 0, 1, normalisers))
    if (collapsed := outcomes.collapsed) is not None:
        logs = xp.concatenate([logs, collapsed.log_density[:, None]], 1)
    if not q:
        return LikelihoodTerms(logs, forward.innovation, xp.zeros((len(logs), 0), logs.dtype))

    def magnitudes(
        whitener: AnyArray, loadings: AnyArray, mean: AnyArray, regression: AnyArray | None
    ) -> AnyArray:
        terms = dot(loadings, abs(mean[..., -q:]))
        terms = terms if regression is None else terms + regression[..., -q:]
        return (dot(abs(whitener), terms) ** 2).sum(-2)

    loadings = _loadings_without_cancellation(model, outcomes)
    if collapsed is None:
        loadings = model.per_interval(loadings)
    else:
        rotation = abs(collapsed.rotation[:, : collapsed.size])
        loadings = collapsed.per_interval(dot(rotation, collapsed.by_pattern(loadings)))
    terms = loadings, forward.before.mean, model.regression_terms
    found = each(magnitudes, forward.gain.whitener, *terms).stack()
    return LikelihoodTerms(logs, forward.innovation, stop_gradient(found))


def _loadings_without_cancellation(
    model: IntervalModel, outcomes: OutcomeMaps
) -> Float[AnyArray, "K m s"]:
    """The size of the terms in `C̄`, which cancel in a sum over a whole season."""
    l, m, n = model.l, model.m, model.n
    identity = eye(n, outcomes.W.dtype)

    def walk(A: AnyArray, gains: AnyArray) -> AnyArray:
        start = namespace(A, gains).broadcast_to(identity, (*A.shape[:-3], n, n))
        Φ = linear_recurrence(
            dot, lambda: 0 * identity, start, steps_of(A, l), scan=model.step_scan
        )
        Φ = shifted(Φ, start).swapaxes(0, -3)
        # The second term stands for the rounding in `A` itself, as of the cosine of a right angle.
        return dot(dot(abs(gains), abs(A)) + abs(gains), abs(Φ)).sum(-3)

    A, gains, W = stop_gradient((model.A, outcomes.gains[:, :, :m], outcomes.W[:, :m]))
    return concatenate([per_kind(walk, A, gains), abs(W[..., n:])], -1)


def _without_cancelled_columns(
    job: Job, problem: CondensedProblem, forward: ForwardPass
) -> ForwardPass:
    """Zero each column of `δ` from the interval in which it cancels, as when `A` annihilates it.

    `Resolver` rescales small effects, which would otherwise amplify the rounding that is left.
    """
    if not any(job.system.diffuse):
        return forward
    xp, before, after = namespace(forward.innovation), forward.before, forward.after
    k = len(job.prior.information.residual_squares)

    def cancels(interval: Interval, before: AnyArray, after: AnyArray) -> AnyArray:
        terms = dot(abs(interval.A), abs(before[..., k:]))
        return xp.all(abs(after[..., k:]) <= negligible(terms) * terms, -2)

    is_gone = each(cancels, problem.intervals, before.mean, after.mean).stack()
    is_gone = since_restart(job.plan, is_gone)
    mean = xp.where(pad(is_gone, (k, 0), fill=False)[:, None], 0, after.mean)
    earlier = shifted(mean, before.mean[0])
    return forward._replace(before=before._replace(mean=earlier), after=after._replace(mean=mean))


def _underflows(
    effects: Float[AnyArray, "N s q"], scale: Float[AnyArray, " n"]
) -> Bool[AnyArray, " q"]:
    """The unknowns whose effects decay until their squares would underflow."""
    size = largest_effect(effects, scale)
    return namespace(size).any((size > 0) & (size < _NEAR_UNDERFLOW * least_length(effects)), 0)


def _decays_into_rounding(
    model: IntervalModel, effects: Float[AnyArray, "N s q"], δ: StartPosterior
) -> Bool[AnyArray, " q"]:
    """The unidentified mixtures whose effects become marginal beside the terms that cancel in them.

    One that `A` annihilates has really gone. It drops at once to a negligible size, which only a
    singular `A` can bring about.
    """
    τ, scale = negligible(effects), model.job.prior.scale
    left = largest_effect(dot(effects, δ.unidentified), scale)
    terms = largest_effect(dot(abs(effects), abs(δ.unidentified)), scale)
    is_real = (left > τ * terms) | _is_transition_invertible(model)
    return namespace(left).any(is_real & (left < τ**0.5 * terms), 0)


def _is_transition_invertible(model: IntervalModel) -> Scalar:
    nx = model.job.system.nx
    A, scale = stop_gradient(model.job.system.A[..., :nx, :nx]), model.scale[:nx]
    rows = A * (scale**0.5)[(None,) * (A.ndim - 1)]
    _, triangle = orthogonalise(rows, nx, floor=negligible(rows) * lengths(rows))
    return (diagonal(triangle) > 0).all()


def _rests_on_a_flat_regressor(
    job: Job, information: StartInformation, δ: StartPosterior
) -> Bool[AnyArray, " q"]:
    """The unidentified directions that more digits might have identified.

    They are those in which a state with a flat regressor has more than a marginal share.
    """
    if job.flat_regressors is None:
        return np.zeros(len(information.precision), bool)
    is_flat = job.flat_regressors[states_of_unknowns(job.system.diffuse, len(δ.root))]
    shares = abs(δ.unidentified) * information.magnitudes[:, None] ** 0.5
    return (is_flat[:, None] & (shares > negligible(shares) ** 0.5 * shares.max(0)[None])).any(0)
