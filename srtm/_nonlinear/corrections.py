"""From the results of a linear Gaussian job to those of the call that it stands for."""

import math
import warnings
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, Scalar, is_traced, namespace, to_host, to_jax
from srtm._checks import ConvergenceWarning, callers_level
from srtm._data.call import Call
from srtm._kalman.estimate import Strategy
from srtm._kalman.job import Job
from srtm._nonlinear import sites as ep
from srtm._nonlinear.iteration import chi_squared_limit
from srtm._nonlinear.linearisation import (
    Linearisation,
    PlantLinearisation,
    with_offsets,
)
from srtm._nonlinear.predictions import prediction_of
from srtm._nonlinear.problem import Problem
from srtm._nonlinear.values import Mask, Vector, channels_of, flat
from srtm._results import FilterResult, Gaussian, SmootherResult, assembled, gaussian_of
from srtm._results.results import Passes, as_tuple, laid_out_as
from srtm._results.skewed import skewed, with_variances

Changed = TypeVar("Changed")


class NoCorrections:
    """A linear Gaussian call, whose results need nothing."""

    def smoothed(self, result: SmootherResult) -> SmootherResult:
        return result

    def filtered(self, result: FilterResult) -> FilterResult:
        return result

    def for_likelihood(self, job: Job) -> Job:
        """The job whose value `log_likelihood` takes."""
        return job

    def log_likelihood(self, value: Scalar) -> Scalar:
        return value

    def draws(self, paths: Float[AnyArray, "T n c"], job: Job) -> Float[AnyArray, "T n c"]:
        return paths


@dataclass(frozen=True)
class Corrections(NoCorrections):
    """The job left out a nonlinear plant's offsets, and the values' true laws."""

    call: Call
    problem: Problem
    strategy: Strategy
    linear: Linearisation | None
    sites: ep.Sites | None
    converged: Scalar
    iterations: Scalar

    def smoothed(self, result: SmootherResult) -> SmootherResult:
        result = self._shared(result)
        if self.linear is None:
            return result
        shifted = zip(as_tuple(result.aggregate), self._by_source(self.linear.offsets), strict=True)
        found = [gaussian_of(to_host(g.mean) + d, g.cov, g.names) for g, d in shifted]
        return replaced(result, aggregate=laid_out_as(result.aggregate, found))

    @np.errstate(all="ignore")
    def filtered(self, result: FilterResult) -> FilterResult:
        result, values, given = (
            self._shared(result),
            self.problem.values,
            as_tuple(result.predicted),
        )
        (mean, total), noise = flat_moments(given), ep.variances_of(values, self.sites)
        xp = namespace(mean, total, noise)
        mean, variance, added = self._predicted(result, mean, xp.maximum(total - noise, 0))
        is_lognormal = self.call.model.plant.are_lognormal[channels_of(self.call.placement.sources)]
        found = prediction_of(values, mean, variance, is_lognormal)

        errors = flat(to_host(as_tuple(result.innovations)))
        errors = errors / xp.sqrt(1 + added / xp.where(total > 0, total, np.inf))
        errors = xp.where(
            values.has_site, (values.y - found.mean) / xp.sqrt(found.variance), errors
        )
        errors = errors if values.side is None else xp.where(values.side == 0, errors, np.nan)
        if self.problem.functions is not None and not is_traced(errors):
            _warn_if_lost(np.asarray(errors), np.asarray(values.has_site))
        predicted, is_skewed = [], values.has_logs or values.counts is not None
        for g, own in zip(given, self._by_source(found), strict=True):
            estimate = gaussian_of(own.mean, with_variances(to_host(g.cov), own.variance), g.names)
            predicted.append(skewed(estimate, own.quantiles) if is_skewed else estimate)
        innovations = laid_out_as(result.innovations, to_jax(self._by_source(errors)))
        return replaced(
            result, predicted=laid_out_as(result.predicted, predicted), innovations=innovations
        )

    def log_likelihood(self, value: Scalar) -> Scalar:
        """A traced call cannot warn that it did not converge, so its value is then `-inf`."""
        value = self._with_true_laws(value)
        return namespace(value).where(self.converged, value, -np.inf) if is_traced(value) else value

    def draws(self, paths: Float[AnyArray, "T n c"], job: Job) -> Float[AnyArray, "T n c"]:
        return namespace(paths).where(self.converged, paths, np.nan) if is_traced(paths) else paths

    def _predicted(
        self, result: FilterResult, mean: Vector, variance: Vector
    ) -> tuple[Vector, Vector, Vector]:
        """From the job's predictions of its aggregates to those that `prediction_of` takes.

        The third is any variance that the job left out, in its own units.
        """
        return with_offsets(self.linear, mean), variance, np.zeros(mean.shape, mean.dtype)

    def _job_log_likelihood(self, result: Any) -> Scalar:
        """That of the job `for_likelihood`."""
        return result.log_likelihood

    def _with_true_laws(self, value: Scalar) -> Scalar:
        values, value = self.problem.values, to_host(value)
        xp = namespace(value, values.y, values.is_lognormal)
        # The job has the density of a value's logarithm, which is `y` times that of the value.
        total = value - xp.where(values.is_lognormal & ~values.has_site, values.y, 0).sum()
        total = total if self.sites is None else total + ep.correction(values, self.sites)
        return to_jax(xp.where(value == -np.inf, value, total).astype(value.dtype))

    def _shared(self, result: Any) -> Any:
        values, channels = self.problem.values, result._channels
        trust = np.ones(values.y.shape, values.y.dtype) if self.sites is None else self.sites.trust
        trust = namespace(trust, ok := to_host(result.ok)).where(ok, trust, np.nan)
        like_y = result.aggregate if isinstance(result, SmootherResult) else result.innovations
        iterations = namespace(self.iterations).maximum(self.iterations, 1).astype(np.int32)
        trust = laid_out_as(like_y, self._by_source(trust))
        passes = Passes(*to_jax((self.converged, iterations, trust)))
        if isinstance(self.linear, PlantLinearisation):
            channels = replaced(channels, C=to_jax(self.linear.C), offset=to_jax(self.linear.d))
        log_likelihood = self._with_true_laws(self._job_log_likelihood(result))
        return replaced(result, log_likelihood=log_likelihood, _channels=channels, _passes=passes)

    def _by_source(self, vectors: Any) -> list[Any]:
        """From a vector, or a tree of them, to a table for each source."""
        shapes = [source.values.shape for source in self.call.placement.sources]
        ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()

        def table(shape: tuple[int, ...], start: int, stop: int) -> Any:
            return jax.tree.map(lambda vector: vector[start:stop].reshape(shape), vectors)

        return list(map(table, shapes, ends, ends[1:]))


def flat_moments(by_source: tuple[Gaussian, ...]) -> tuple[Vector, Vector]:
    """The means and the variances of estimates that are laid out like the data."""
    means, variances = zip(*(to_host((g.mean, g.var)) for g in by_source), strict=True)
    return flat(means), flat(variances)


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


def replaced(module: Changed, **fields: Any) -> Changed:
    """A result, or a part of one, with some other fields."""
    return assembled(type(module), **vars(module) | fields)  # pyright: ignore
