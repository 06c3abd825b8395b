"""The bands of disaggregated series, and the base class of the results that have them."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srtm._typing import Generic, Real, TypeVar
from srtm._utilities.reports import Reported
from srtm._windows import Windows, single_steps
from srtm._workflows.disaggregation.batch import run_on_table
from srtm._workflows.disaggregation.regression import Query, gls_estimates
from srtm._workflows.disaggregation.results.averaging import averaged_errors
from srtm._workflows.disaggregation.solution import Target

Container = TypeVar("Container", covariant=True, default=Any)

_ROUNDING = 1e-9  # Of a step.


class Band(NamedTuple):
    """Values whose errors are `scale` times a Student's t, within a `floor` and a `ceiling`."""

    values: Float[np.ndarray, "*shape"]
    scale: Float[np.ndarray, "*shape"]
    dof: float = np.inf
    floor: Float[np.ndarray, "*#shape"] | float = -np.inf
    ceiling: Float[np.ndarray, "*#shape"] | float = np.inf

    @property
    def std(self) -> Float[np.ndarray, "*shape"]:
        """That of the Gaussian with the same 95% band, which exists for any `dof`.

        It is at most the root mean square error of a value that is uniform between the bounds.
        """
        below, above = self.values - self.floor, self.ceiling - self.values
        with np.errstate(invalid="ignore"):  # It is NaN where there is no bound.
            uniform = np.sqrt((below**2 - below * above + above**2) / 3)
        return np.fmin(self.scale * (_quantile(0.975, self.dof) / _quantile(0.975)), uniform)

    def interval(self, level: Real) -> tuple[Float[np.ndarray, "*shape"], ...]:
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1; got {level}.")
        half_width = _quantile(float(1 + level) / 2, self.dof) * self.scale
        return (
            np.maximum(self.values - half_width, self.floor),
            np.minimum(self.values + half_width, self.ceiling),
        )


def _quantile(probability: float, dof: float = np.inf) -> float:
    if dof == np.inf:
        return NormalDist().inv_cdf(probability)
    from scipy.special import stdtrit  # Slow to import.

    return float(stdtrit(dof, probability))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Banded(Reported, Generic[Container]):
    """A result whose `values` have a band, which is computed when it is first asked for.

    Attributes:
        _targets: What `values` estimates, for each series.
        _lay_out: Puts an array for each series into a container like `values`.
    """

    _targets: Sequence[Target]
    _lay_out: Callable[[Sequence[np.ndarray]], Any]

    @functools.cached_property
    def std(self) -> Container:
        """The standard error of `values`; infinite if the slow values are too few to show it."""
        return self._lay_out([band.std for band in self._bands(None)])

    def interval(
        self, level: Real = 0.95, *, full: bool | None = None
    ) -> tuple[Container, Container]:
        """The lower and upper edges of a band around `values`.

        Args:
            level: The probability that it holds.
            full: As for `disaggregate`, whose choice is the default.
        """
        low, high = zip(*(band.interval(level) for band in self._bands(full)), strict=True)
        return self._lay_out(low), self._lay_out(high)

    def _bands(self, full: bool | None) -> list[Band]:
        full = self._targets[0].solution.options.full if full is None else full
        new = [target for target in self._targets if full not in target.bands]
        found = run_on_table([_full_bands if full else _textbook_bands], new)
        for target, band in zip(new, found, strict=True):
            if isinstance(band, ValueError):
                name = target.solution.inputs.name
                raise ValueError(f"The band of {name or 'the series'} failed. {band}")
            target.bands[full] = band
        return [target.bands[full] for target in self._targets]


def _textbook_bands(targets: list[Target]) -> list[Band]:
    """Gaussian bands that take the method's model, with its `rho` and its variance, as known."""
    queries = {}
    for target in targets:
        if target.windows is not None:
            regression, rho = target.solution.regression, target.solution.rho
            queries[target] = Query.over(regression.at(rho), np.array([rho]), target.windows)
    estimates = dict(zip(queries, gls_estimates(list(queries.values())), strict=True))
    return [
        Band(
            target.values,
            _scale(target, estimates.get(target, target.solution.estimate).std[0]),
            floor=np.minimum(target.values, 0) if target.solution.options.positive else -np.inf,
        )
        for target in targets
    ]


def _full_bands(targets: list[Target]) -> list[Band]:
    """Bands that allow for all that was estimated, within the bounds of a positive series."""
    return [
        Band(target.values, _scale(target, error), dof, *_bounds(target))
        for target, (error, dof) in zip(targets, averaged_errors(targets), strict=True)
    ]


def _scale(target: Target, error: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """The error of each total, in the target's units, and none if all its steps are known."""
    return np.where(target.sum(~target.solution.is_known) > 0, error, 0) / target.divisors


def _bounds(target: Target) -> tuple[Any, Any]:
    solution = target.solution
    if not (solution.options.positive or solution.options.method == "growth"):
        return -np.inf, np.inf
    periods = solution.inputs.measured.take(solution.is_binding)
    floor, ceiling = positive_bounds(solution.values, solution.is_known, periods, target.windows)
    return floor / target.divisors, ceiling / target.divisors


def positive_bounds(
    values: Float[np.ndarray, " fast"],
    is_known: Bool[np.ndarray, " fast"],
    periods: Windows,
    targets: Windows | None = None,
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
    """The least and the greatest that a positive series can have in `targets`, or at each step.

    It must keep the known ones of some `values`, and their totals over `periods`, which do not
    overlap.
    """
    periods = periods.take(periods.start.argsort())
    targets = single_steps(np.arange(len(values))) if targets is None else targets
    free = np.where(is_known, 0, values)
    rest = periods.totals(free[:, None])[:, 0]
    # No step can hold more than one of its periods has left.
    (row, step), most = periods.entries(), np.where(is_known, 0, np.inf)
    np.minimum.at(most, step, rest[row] / periods.weights("sum"))
    known, own, of_steps = targets.totals(np.column_stack([values - free, free, most])).T

    # A target holds all of the periods within it, and at most all of those that it touches.
    start, stop = targets.start, targets.stop
    within = (
        periods.start.searchsorted(start - _ROUNDING),
        periods.stop.searchsorted(stop + _ROUNDING),
    )
    touched = (
        periods.stop.searchsorted(start + _ROUNDING),
        periods.start.searchsorted(stop - _ROUNDING),
    )
    running = np.append(0, rest.cumsum())
    least, of_periods = (running[end] - running[first] for first, end in (within, touched))
    greatest = np.where(of_steps < np.inf, np.minimum(of_steps, of_periods), np.inf)
    return known + least.clip(0, own), known + np.maximum(greatest, own)
