"""From the results of a linear Gaussian job to those of the call that it stands for."""

import warnings
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, Scalar, is_traced, namespace, to_host, to_jax
from srtm._backend.linalg import diagonal, eye, with_infinite
from srtm._checks import ConvergenceWarning, callers_level
from srtm._data.placement import Source
from srtm._kalman.estimate import Strategy
from srtm._kalman.job import Job
from srtm._nonlinear import sites as ep
from srtm._nonlinear.iteration import chi_squared_limit
from srtm._nonlinear.linearisation import Linearisation, Problem
from srtm._nonlinear.totals import Balance, Task, logs_of, match_totals
from srtm._nonlinear.values import Mask, Vector, flat
from srtm._results import FilterResult, Gaussian, SmootherResult, assembled, gaussian_of
from srtm._results.gaussian import lognormal_of
from srtm._results.results import Passes, as_tuple, laid_out_as
from srtm._results.signals import linear_signal_of

Changed = TypeVar("Changed")

_TOO_UNCERTAIN = (
    "the signal is too uncertain inside its windows. Take less process noise, or a longer step."
)


class NoCorrections:
    """A linear Gaussian call, whose results need nothing."""

    def smoothed(self, result: SmootherResult, job: Job) -> SmootherResult:
        return result

    def filtered(self, result: FilterResult) -> FilterResult:
        return result

    def log_likelihood(self, value: Scalar) -> Scalar:
        return value

    def draws(self, paths: Float[AnyArray, "T n c"], job: Job) -> Float[AnyArray, "T n c"]:
        return paths


@dataclass(frozen=True)
class Corrections(NoCorrections):
    """The job left out the channels' offsets and logarithms, and the values' true laws."""

    problem: Problem
    sources: tuple[Source, ...]
    strategy: Strategy
    linear: Linearisation | None
    sites: ep.Sites | None
    converged: Scalar
    iterations: Scalar

    @np.errstate(all="ignore")  # Passes that diverged overflow here, and have had their warning.
    def smoothed(self, result: SmootherResult, job: Job) -> SmootherResult:
        result, problem, linear = self._shared(result), self.problem, self.linear
        if linear is None:
            return result
        given = as_tuple(result.aggregate)
        if not problem.is_positive:
            shifted = zip(given, self._by_source(problem.totals(linear.d)), strict=True)
            found = [gaussian_of(to_host(g.mean) + d, g.cov, g.names) for g, d in shifted]
            return _with(result, aggregate=laid_out_as(result.aggregate, found))

        logs, cov = linear_signal_of(result._channels, result.fast)
        xp, readings = namespace(logs, cov), job.readings
        lift = xp.where(xp.isfinite(diagonal(cov)), diagonal(cov) / 2, 0)
        assert readings.u is not None
        job = job._replace(
            readings=readings._replace(y=readings.y[..., None], u=readings.u[..., None])
        )
        balance = self._match_totals(job, lift)
        self._warn_unless_met(balance)
        shifted = logs_of(problem, balance.paths)[..., 0]
        means, found = problem.totals(xp.exp(shifted + lift)), []
        for g, mean, at in zip(given, *map(self._by_source, (means, linear.totals)), strict=True):
            cov = _scaled(to_host(g.cov), 1 / at)
            found.append(lognormal_of(xp.log(mean) - _finite(diagonal(cov)) / 2, cov, g.names))
        passes = _with(result._passes, converged=to_jax(self.converged & balance.holds))
        channels = _with(result._channels, offset=to_jax(shifted - logs))
        aggregate = laid_out_as(result.aggregate, found)
        return _with(result, aggregate=aggregate, _channels=channels, _passes=passes)

    def filtered(self, result: FilterResult) -> FilterResult:
        result, values, linear = self._shared(result), self.problem.values, self.linear
        given, totals = as_tuple(result.predicted), linear and linear.totals
        mean, total = (flat([to_host(f(g)) for g in given]) for f in (_mean, _variance))
        xp = namespace(mean, total, values.noise, totals)
        own = ep.linear_targets(values, ep.targets_of(values, self.sites), totals).variance
        variance = xp.maximum(total - xp.where(own < 0, values.noise, own), 0)
        mean = mean if linear is None else mean + self.problem.totals(linear.d)

        noise, scaling = values.noise, xp.ones_like(mean)
        if totals is not None and self.problem.is_positive:
            mean, variance = _exponential(xp.log(totals) + mean / totals - 1, variance / totals**2)
            scaling = mean / totals
        if values.counts is not None:
            is_log = values.counts == 2
            rate, spread = _exponential(xp.where(is_log, mean, 0), xp.where(is_log, variance, 0))
            mean = xp.where(is_log, rate, xp.where(values.counts == 1, xp.maximum(mean, 0), mean))
            variance, scaling = xp.where(is_log, spread, variance), xp.where(is_log, rate, scaling)
            noise = xp.where(values.counts > 0, mean, noise)
        total = variance + noise

        errors = xp.where(values.has_site, (values.y - mean) / xp.sqrt(total), self._errors(result))
        errors = errors if values.side is None else xp.where(values.side == 0, errors, np.nan)
        if self.problem.functions is not None and not is_traced(errors):
            _warn_if_lost(np.asarray(errors), np.asarray(values.has_site))
        predicted = [
            gaussian_of(mean, _with_diagonal(_scaled(to_host(g.cov), scaling), total), g.names)
            for g, mean, scaling, total in zip(
                given, *map(self._by_source, (mean, scaling, total)), strict=True
            )
        ]
        innovations = laid_out_as(result.innovations, to_jax(self._by_source(errors)))
        return _with(
            result, predicted=laid_out_as(result.predicted, predicted), innovations=innovations
        )

    def log_likelihood(self, value: Scalar) -> Scalar:
        """A traced call cannot warn that it did not converge, so its value is then `-inf`."""
        value = self._with_true_laws(value)
        return namespace(value).where(self.converged, value, -np.inf) if is_traced(value) else value

    def draws(self, paths: Float[AnyArray, "T n c"], job: Job) -> Float[AnyArray, "T n c"]:
        holds = self.converged
        if self.linear is not None and self.problem.is_positive:
            balance = self._match_totals(job, np.zeros(self.linear.d.shape, paths.dtype))
            if not is_traced(balance) and not np.isfinite(balance.miss).all():
                count = (~np.isfinite(balance.miss)).any(0).sum()
                cause = _TOO_UNCERTAIN if self.converged else "the estimates did not converge."
                raise ValueError(
                    f"{count} of the {paths.shape[-1]} draws diverged on their way to the totals: "
                    f"{cause}"
                )
            self._warn_unless_met(balance)
            paths, holds = balance.paths, holds & balance.holds
        return namespace(paths).where(holds, paths, np.nan) if is_traced(paths) else paths

    def _match_totals(self, job: Job, lift: AnyArray) -> Balance:
        assert self.linear is not None
        with np.errstate(all="ignore"):
            return match_totals(Task(self.problem, self.linear, job, self.strategy, lift))

    def _warn_unless_met(self, balance: Balance) -> None:
        """If the estimates did not converge, that is the cause, and it has had its warning."""
        if not is_traced((balance, self.converged)) and self.converged and not balance.holds:
            share = abs(balance.miss).max()
            message = f"The totals are met only to a share of {share:.0e}: {_TOO_UNCERTAIN}"
            warnings.warn(message, ConvergenceWarning, stacklevel=callers_level())

    def _with_true_laws(self, value: Scalar) -> Scalar:
        if self.sites is None:
            return value
        scale = ep.scale_of(self.problem.values, self.linear and self.linear.totals)
        value = to_host(value)
        xp = namespace(value, scale)
        total = value + self.sites.log_likelihood + xp.log(scale).sum()
        return to_jax(xp.where(value == -np.inf, value, total).astype(value.dtype))

    def _shared(self, result: Any) -> Any:
        values, channels = self.problem.values, result._channels
        trust = np.ones(values.y.shape, values.y.dtype) if self.sites is None else self.sites.trust
        trust = namespace(trust, ok := to_host(result.ok)).where(ok, trust, np.nan)
        like_y = result.aggregate if isinstance(result, SmootherResult) else result.innovations
        counts = self.converged, namespace(self.iterations).asarray(self.iterations, np.int32)
        passes = Passes(*to_jax((*counts, laid_out_as(like_y, self._by_source(trust)))))
        if self.linear is not None and not self.problem.is_positive:
            channels = _with(channels, C=to_jax(self.linear.C), offset=to_jax(self.linear.d))
        log_likelihood = self._with_true_laws(result.log_likelihood)
        return _with(result, log_likelihood=log_likelihood, _channels=channels, _passes=passes)

    def _by_source(self, values: Vector) -> list[Float[AnyArray, "_ _"]]:
        ends = np.cumsum([0, *(source.values.size for source in self.sources)]).tolist()
        spans = zip(self.sources, ends, ends[1:], strict=False)
        return [values[start:stop].reshape(source.values.shape) for source, start, stop in spans]

    @staticmethod
    def _errors(result: FilterResult) -> Vector:
        return flat(to_host(list(as_tuple(result.innovations))))


def _warn_if_lost(innovations: Vector, has_site: Mask) -> None:
    """An extended filter that strays from its plant linearises in the wrong place, unaware."""
    normal = innovations[~has_site & ~np.isnan(innovations)]
    if (misfit := (normal**2).sum()) > (limit := chi_squared_limit(len(normal))):
        warnings.warn(
            f"The filter may have lost its plant: its misfit is {misfit:.4g}, and chance explains "
            f"{limit:.4g} at most. See where its innovations grow. h may jump there, as an angle "
            "does at ±π; m0 may be too far off; Q, R or P0 may be too small for these data; or "
            "they hold outliers, for which there is noise=StudentT(4).",
            ConvergenceWarning,
            stacklevel=callers_level(),
        )


def _with(module: Changed, **fields: Any) -> Changed:
    return assembled(type(module), **vars(module) | fields)  # pyright: ignore


def _mean(belief: Gaussian) -> AnyArray:
    return belief.mean


def _variance(belief: Gaussian) -> AnyArray:
    return belief.var


def _finite(array: AnyArray) -> AnyArray:
    return namespace(array).where(namespace(array).isinf(array), 0, array)


def _exponential(mean: Vector, variance: Vector) -> tuple[Vector, Vector]:
    xp = namespace(mean, variance)
    mean = xp.exp(mean + _finite(variance) / 2)
    return mean, mean**2 * xp.expm1(variance)


def _scaled(cov: Float[AnyArray, "rows w w"], factors: Float[AnyArray, "rows w"]) -> AnyArray:
    return cov * factors[:, :, None] * factors[:, None]


def _with_diagonal(
    cov: Float[AnyArray, "rows w w"], variances: Float[AnyArray, "rows w"]
) -> AnyArray:
    xp = namespace(cov, variances)
    cov = xp.where(eye(cov.shape[-1], np.dtype(bool))[None], variances[:, None], cov)
    return with_infinite(cov, xp.isinf(variances))
