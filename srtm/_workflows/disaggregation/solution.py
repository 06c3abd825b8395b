"""The stages that solve every method's `Problem`, and the checks of the result."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Shaped

from srtm._windows import Windows
from srtm._workflows.disaggregation.batch import Stage, one_at_a_time, only_where
from srtm._workflows.disaggregation.growth import preserve_growth
from srtm._workflows.disaggregation.methods import Problem
from srtm._workflows.disaggregation.options import REGRESSIONS
from srtm._workflows.disaggregation.positive import nonnegative_series
from srtm._workflows.disaggregation.reading.inputs import Inputs
from srtm._workflows.disaggregation.regression import (
    START,
    Estimate,
    Query,
    Regression,
    check_rank,
    fits_exactly,
    gls_estimates,
)
from srtm._workflows.disaggregation.rho import estimate_rho

_TOLERANCE = 1e-7  # The relative error with which the values must meet their totals.
_ROUNDING = 1e-11  # A negative value below this share of the largest is rounding.
# The share of the dynamic model's start that is left at the first total. Below the first figure
# the backcasts magnify errors a hundredfold, and below the second they would overflow.
_MIN_TRUSTED, _MIN_COMPUTED = 1e-2, 1e-100


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Problem):
    """A problem with its answer.

    Attributes:
        estimate: The GLS estimate at `rho`, which ignores `frozen` and `positive=True`.
        values: The fast series.
    """

    estimate: Estimate
    values: Float[np.ndarray, " fast"]

    @functools.cached_property
    def target(self) -> "Target":
        """The series at each step. There is one, so that a table and its series share bands."""
        return Target(self)

    @property
    def is_exact(self) -> bool:
        """Whether the method is a regression whose regressors alone reproduce the totals."""
        is_regression = self.options.method in REGRESSIONS
        return is_regression and fits_exactly(self.regression.at(self.rho), self.rho)

    @property
    def unadjusted(self) -> Float[np.ndarray, " fast"]:
        """The series before it was made to add up: the indicator, or the regression's fit."""
        return self.estimate.fitted[0] if self.preliminary is None else self.preliminary

    @property
    def indicator(self) -> Float[np.ndarray, " fast"] | None:
        """The one indicator, or with several the regression's fit."""
        given = self.inputs.indicators
        if not given.size:
            return None
        return given[:, 0] if given.shape[1] == 1 else self.unadjusted

    @property
    def ratios(self) -> Float[np.ndarray, " slow"] | None:
        """The benchmark-to-indicator ratios."""
        if self.indicator is None:
            return None
        slow = self.inputs.slow(self.indicator)
        return self.inputs.low / np.where(slow == 0, np.nan, slow)

    def coefficients(self) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
        """The names, estimates and standard errors. A jump's is its size at its own step."""
        final, found = self.regression.at(self.rho), self.estimate
        rate = 1.0 if final.residual.is_integrated else self.rho
        sizes = rate ** (np.array(final.jumps, int) - final.first_observed_steps())
        sizes = np.append(np.ones(final.X.shape[1]), sizes)
        stderr = np.sqrt(found.fit.variance[0]) * np.linalg.norm(found.root[0], axis=1)
        return final.names, sizes * found.coefficients[0], abs(sizes) * stderr


@dataclass(frozen=True, eq=False)
class Target:
    """What is asked of a solved series: its steps, or its sums over `windows`, over `divisors`.

    Attributes:
        bands: Those that have been computed, by `full`.
    """

    solution: Solution
    windows: Windows | None = None
    divisors: Float[np.ndarray, " rows"] | float = 1.0
    bands: dict[bool, Any] = field(default_factory=dict)

    @property
    def values(self) -> Float[np.ndarray, " rows"]:
        return self.sum(self.solution.values) / self.divisors

    def sum(self, series: Shaped[np.ndarray, " fast"]) -> Shaped[np.ndarray, " rows"]:
        return series if self.windows is None else self.windows.totals(1.0 * series[:, None])[:, 0]


def _estimate_series(problems: list[Problem]) -> list[Solution]:
    """Estimate each fast series at its problem's `rho`."""
    queries = []
    for problem in problems:
        regression = problem.regression.at(problem.rho)
        check_rank(regression, problem.rho)
        _check_backcasts(regression, problem.rho)
        is_regression = problem.options.method in REGRESSIONS
        queries.append(Query(regression, np.array([problem.rho]), with_tss=is_regression))
    return [
        Solution(**vars(problem), estimate=estimate, values=estimate.values[0])
        for problem, estimate in zip(problems, gls_estimates(queries), strict=True)
    ]


def _link_to_history(solutions: list[Solution]) -> list[Solution]:
    queries = [Query(one.regression_for_values, np.array([one.rho])) for one in solutions]
    linked = zip(solutions, gls_estimates(queries), strict=True)
    return [replace(one, values=estimate.values[0]) for one, estimate in linked]


def _keep_positive(solutions: list[Solution]) -> list[Solution]:
    bounded = nonnegative_series(solutions, [solution.values for solution in solutions])
    return [replace(one, values=values) for one, values in zip(solutions, bounded, strict=True)]


def _check_and_annotate(solution: Solution) -> Solution:
    """Put the known values in exactly, check the totals, and add the notes for the summary."""
    values = np.where(np.isnan(solution.known), solution.values, solution.known)
    _check_totals(solution.inputs, values, solution.is_binding)
    notes = solution.notes + _backcast_notes(solution.regression_for_values, solution.rho)
    if not solution.estimate.fit.dof:
        notes += ("No slow value is left over to give std.",)
    if not solution.inputs.names and solution.inputs.windows.widths.max() > 1:
        notes += (
            "With no indicator, the totals cannot show a season within their periods. Neither the "
            "values nor their band allow for one.",
        )
    return replace(solution, values=values, notes=notes + _negative_notes(solution.inputs, values))


# From a `Problem` to its `Solution`.
SOLVER: tuple[Stage, ...] = (
    only_where(lambda problem: problem.options.method == "growth", preserve_growth),
    only_where(lambda problem: isinstance(problem.options.rho, str), estimate_rho),
    _estimate_series,
    only_where(lambda solution: solution.given_history is not None, _link_to_history),
    only_where(lambda solution: solution.options.positive, _keep_positive),
    one_at_a_time(_check_and_annotate),
)


def _check_totals(
    inputs: Inputs, values: Float[np.ndarray, " fast"], is_binding: Bool[np.ndarray, " slow"]
) -> None:
    """Raise unless the values add up to the totals that bind."""
    found, sizes = (
        inputs.measured.totals(np.column_stack([values, abs(values)])).T / inputs.divisors
    )
    # The mean size allows for the rounding that a period of zeros gets from the others.
    is_met = abs(found - inputs.low) <= _TOLERANCE * (sizes + sizes.mean())
    for row in np.flatnonzero(is_binding & ~is_met):
        raise ValueError(
            f"Rounding broke the value of low at {inputs.period(row)}: its parts give "
            f"{found[row]:.9g}, not {inputs.low[row]:.9g}. Try indicators of a narrower range, or "
            "a smaller rho or h."
        )


def _negative_notes(inputs: Inputs, values: Float[np.ndarray, " fast"]) -> tuple[str, ...]:
    is_negative = (values < -_ROUNDING * abs(values).max()) & np.isnan(inputs.frozen)
    if not is_negative.any():
        return ()
    row, step = inputs.measured.entries()
    if not len(steps := np.unique(step[is_negative[step] & (inputs.low[row] >= 0)])):
        return ()
    return (
        f"Totals that are not negative have negative parts: {len(steps)}, the first at "
        f"{inputs.step(steps[0])}. positive=True forbids them.",
    )


def _check_backcasts(regression: Regression, rho: float) -> None:
    steps = _backcast_steps(regression)
    if abs(rho) ** steps < _MIN_TRUSTED and abs(rho) ** (steps + 1) < _MIN_COMPUTED:
        raise ValueError(
            f"{_describe_backcasts(steps, rho)} Trim the indicators to the start of low."
        )


def _backcast_notes(regression: Regression, rho: float) -> tuple[str, ...]:
    steps = _backcast_steps(regression)
    if abs(rho) ** steps >= _MIN_TRUSTED:
        return ()
    return (f"{_describe_backcasts(steps, rho)} Do not use them.",)


def _backcast_steps(regression: Regression) -> int:
    """The number of steps over which the dynamic model's start decays before the first total."""
    return int(regression.first_observed_steps()[0]) if START in regression.jumps else 0


def _describe_backcasts(steps: int, rho: float) -> str:
    return (
        f"The {steps} values before the first total run the model backward, which multiplies "
        f"any error by {1 / abs(rho):.3g} a step."
    )
