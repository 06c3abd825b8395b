"""From the results of a job in logarithms to those of a positive model."""

import functools
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, Scalar, is_traced, namespace, pick, to_host, to_jax
from srtm._backend.linalg import diagonal
from srtm._checks import ConvergenceWarning, callers_level
from srtm._kalman.autocovariances import Autocovariances
from srtm._kalman.job import Job
from srtm._kalman.outputs import LIKELIHOOD_ONLY, Outputs
from srtm._nonlinear import sites as ep
from srtm._nonlinear.corrections import Corrections, flat_moments, replaced
from srtm._nonlinear.linearisation import linear_job
from srtm._nonlinear.positive import logarithms, moments
from srtm._nonlinear.positive.filtering import predicted_logs, update_of
from srtm._nonlinear.positive.logarithms import LogLinearisation
from srtm._nonlinear.positive.totals import Task, match_totals
from srtm._nonlinear.problem import on_single_steps
from srtm._nonlinear.values import Vector, arrivals_of
from srtm._results import FilterResult, SmootherResult
from srtm._results.results import as_tuple, laid_out_as
from srtm._results.signals import linear_signal_of
from srtm._results.skewed import exponential_of, with_variances
from srtm._runtime.run import run, run_one_pass
from srtm._scans.base import take

_DIVERGED = 10  # A miss in the logarithm of a total.
_TOO_UNCERTAIN = (
    "the signal is too uncertain inside its windows. Take less process noise, or a longer step."
)


@dataclass(frozen=True)
class PositiveCorrections(Corrections):
    """The job's channels and most of its values are logarithms."""

    linear: LogLinearisation  # pyright: ignore[reportIncompatibleVariableOverride]

    @np.errstate(all="ignore")  # Passes that diverged overflow here, and have had their warning.
    def smoothed(self, result: SmootherResult) -> SmootherResult:
        problem, given = self.problem, as_tuple(result.aggregate)
        bears = pick(problem.values.observed, problem.entries.value)
        posterior = self._posterior(result, *flat_moments(given), bears)
        if moments.has_tilted_gaps(posterior):
            posterior = moments.with_gaps_tilted(posterior, self._autocovariances)
        logs = moments.aggregate_logs(
            problem, self.linear, posterior, lambda: self._autocovariances
        )
        found = [
            exponential_of(mean, with_variances(to_host(g.cov), variance), g.names, tilt)
            for g, (mean, variance, tilt) in zip(given, self._by_source(logs), strict=True)
        ]
        result = self._with_signal(self._shared(result), posterior)
        return replaced(result, aggregate=laid_out_as(result.aggregate, found))

    @np.errstate(all="ignore")
    def filtered(self, result: FilterResult) -> FilterResult:
        problem, values, entries = self.problem, self.problem.values, self.problem.entries
        y = ep.targets_of(values, self.sites).y - self.linear.offsets
        predicted = flat_moments(as_tuple(result.predicted))
        mean, variance, _ = update_of(values, y, ep.variances_of(values, self.sites), *predicted)
        # A filter's `fast` knows the values up to the end of each step's interval.
        l, step = problem.job.system.l, entries.reading // problem.shape[1]
        is_known = arrivals_of(self.call.placement.sources)[entries.value] <= (step // l + 1) * l
        bears = pick(values.observed, entries.value) & is_known
        posterior = self._posterior(result, mean, variance, bears)
        return self._with_signal(super().filtered(result), posterior)

    def for_likelihood(self, job: Job) -> Job:
        """The values also vary by what the linearisation leaves out.

        The estimates do without that noise, which would keep them from meeting exact totals.
        """
        problem, values = self.problem, self.problem.values
        total = ep.variances_of(values, self.sites) + logarithms.unshared_residual(
            problem, self.linear
        )
        total = namespace(total, values.shares_noise).where(values.shares_noise, -1, total)
        variance = problem.layout.to_grid(total, -1)
        return job._replace(readings=job.readings._replace(variance=variance))

    def draws(self, paths: Float[AnyArray, "T n c"], job: Job) -> Float[AnyArray, "T n c"]:
        with np.errstate(all="ignore"):
            balance = match_totals(Task(self.problem, self.linear, job, self.strategy))
        if is_traced(balance):
            return namespace(balance.paths).where(
                self.converged & balance.holds, balance.paths, np.nan
            )
        # If the estimates did not converge, that is the cause, and it has had its warning.
        misses = abs(np.asarray(balance.miss))
        if count := (~(misses < _DIVERGED)).any(0).sum():
            cause = _TOO_UNCERTAIN if self.converged else "the estimates did not converge."
            raise ValueError(
                f"{count} of the {paths.shape[-1]} draws diverged on their way to the totals: "
                f"{cause}"
            )
        if self.converged and not balance.holds:
            message = f"The totals are met only to a share of {misses.max():.0e}: {_TOO_UNCERTAIN}"
            warnings.warn(message, ConvergenceWarning, stacklevel=callers_level())
        return balance.paths

    def _predicted(
        self, result: FilterResult, mean: Vector, variance: Vector
    ) -> tuple[Vector, Vector, Vector]:
        logs = predicted_logs(self.problem, self.linear, result.realtime, mean, variance)
        residual = moments.finite(logs[1]) * self.linear.scale**2 - moments.finite(variance)
        return *logs, namespace(residual).maximum(residual, 0)

    def _job_log_likelihood(self, result: Any) -> Scalar:
        value, residual = to_host(result.log_likelihood), self.problem.jensen.residual
        if is_traced(residual) or residual.any():
            job = self.for_likelihood(linear_job(self.problem, self.linear, self.sites))
            own = to_host(run(job, self.strategy, LIKELIHOOD_ONLY).log_likelihood)
            value = namespace(value, own).where(value > -np.inf, own, value)
        return value

    def _posterior(
        self,
        result: FilterResult | SmootherResult,
        mean: Vector,
        variance: Vector,
        bears: Bool[AnyArray, " entries"],
    ) -> moments.LogPosterior:
        logs, cov = linear_signal_of(result._channels, result.fast)
        given = logs, diagonal(cov), mean, variance, bears
        is_smoothed = isinstance(result, SmootherResult)
        return moments.log_posterior(
            self.problem, self.linear, self.sites, *given, is_smoothed=is_smoothed
        )

    @staticmethod
    def _with_signal(result: Any, posterior: moments.LogPosterior) -> Any:
        offset, tilt = to_jax((posterior.offset, posterior.signal_tilt))
        return replaced(result, _channels=replaced(result._channels, offset=offset, tilt=tilt))

    @functools.cached_property
    def _autocovariances(self) -> Autocovariances:
        """Those of `C x`, from one more pass."""
        problem = on_single_steps(self.call, self.problem)
        job = linear_job(problem, self.linear, self.sites)
        found = to_host(run_one_pass(job, self.strategy, Outputs.of("autocovariances"), 0).outputs)
        return take(found["autocovariances"], slice(problem.steps)).combined(problem.C)
