"""What `disaggregate` returns for one series."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jaxtyping import Float

from srtm._arrays import Numbers, SupportsArray
from srtm._typing import CheckedAs, TypeVar
from srtm._utilities.reports import Report
from srtm._windows import AggregationName
from srtm._workflows.disaggregation.options import REGRESSIONS, Conversion, MethodName
from srtm._workflows.disaggregation.reading.inputs import Inputs
from srtm._workflows.disaggregation.results.bands import Banded
from srtm._workflows.disaggregation.results.totals import Totals, target_periods, totals_over
from srtm._workflows.disaggregation.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

_Vectors: TypeAlias = CheckedAs["np.ndarray | pd.Series", SupportsArray]
Vector = TypeVar("Vector", covariant=True, bound=_Vectors, default=_Vectors)
By: TypeAlias = CheckedAs["str | pd.offsets.BaseOffset | pd.Index", object]

Frame = CheckedAs["pd.DataFrame", Any]


@dataclass(frozen=True, eq=False, repr=False)
class Disaggregation(Banded[Vector]):
    """A fast series that aggregates to given slow values. Print it for a summary.

    Series are float64 NumPy arrays, or pandas Series if pandas objects went in. Its
    type parameter says which. Only the regression methods have coefficients, a likelihood and
    `r_squared`; for the others they are `None`.

    Attributes:
        values: The fast series, over the whole span of the indicators.
        rho: The autoregressive parameter; 0 for Fernández, `None` for a method with none.
        coefficients: The regression's, intercept first.
        stderr: Their standard errors, taking `rho` as known.
        names: The coefficients' names.
        log_likelihood: Maximised over the coefficients and the residual's variance.
        method: The method's name.
        conversion: `"sum"`, `"mean"`, `"first"` or `"last"`.
        low: The slow values that were given, without any missing ones.
        start: For each slow value, the position in `values` at which its period begins.
        stop: The position at which it ends: the period is `start <= t < stop`. An edge
            is fractional where periods do not nest, as for weeks in months.
        notes: What the summary says about the estimates.
        preliminary: The fast series before it was made to add up: the regression's fit, or the
            indicator with any bias corrected.
        residuals: `low`, less what `preliminary` gives for it.
        r_squared: The share of the slow values' variation that the regression explains, with
            both weighted as in generalised least squares.
        indicator: The one indicator, or with several the regression's fit. `None` with none.
        ratios: The benchmark-to-indicator ratios: `low` over what `indicator` gives for it, or
            NaN where that is zero.
        bias: What Cholette-Dagum multiplied the indicator by, or added to it.
    """

    values: Vector
    rho: float | None
    coefficients: Vector | None
    stderr: Vector | None
    names: tuple[str, ...]
    log_likelihood: float | None
    method: MethodName
    conversion: AggregationName
    low: Vector
    start: Float[np.ndarray, " slow"]
    stop: Float[np.ndarray, " slow"]
    notes: tuple[str, ...]
    preliminary: Vector
    residuals: Vector
    r_squared: float | None
    indicator: Vector | None
    ratios: Vector | None
    bias: float | None

    def aggregate(
        self,
        by: By | None = None,
        *,
        start: Numbers | None = None,
        stop: Numbers | None = None,
        conversion: Conversion | None = None,
    ) -> Totals[Vector]:
        """The series' totals over other periods, as `values`, `std` and `covered`.

        Args:
            by: Periods of the calendar, such as `"monthly"` or `"QS"`; or any, as a
                `PeriodIndex` or an `IntervalIndex`. Those that miss the series are left out.
            start: In place of `by`, the position in `values` at which each period begins.
            stop: The position at which each ends, exclusive.
            conversion: As for `disaggregate`; by default that of `low`.
        """
        periods = target_periods(self._solution, by, start, stop, conversion)
        lay_out = functools.partial(_series_of, self._solution.inputs, periods.index)
        return totals_over([periods], lay_out)

    def summary(self) -> str:
        """The method, the coefficients and the fit, as text."""
        return self._report().text()

    @property
    def _solution(self) -> Solution:
        return self._targets[0].solution

    def _report(self) -> Report:
        title = (
            f"Disaggregation by {self.method}: {len(self.low)} slow values "
            f"({self.conversion}) to {len(self.values)} fast ones"
        )
        fit = [
            f"{label} {value:{form}}"
            for name, (label, form) in FIGURES.items()
            if (value := getattr(self, name)) is not None
        ]
        notes = [", ".join(line) for line in (fit[:2], fit[2:]) if line] + list(self.notes)
        if self.coefficients is None or self.stderr is None:
            return Report(title, notes=notes)
        rows = zip(self.names, self.coefficients, self.stderr, strict=True)
        cells = [(name, f"{value:.6g}", f"{se:.3g}") for name, value, se in rows]
        return Report(title, ["", "estimate", "stderr"], cells, notes)


# The fields that describe a fit, with their labels and formats in a summary.
FIGURES = {
    "rho": ("rho", ".4f"),
    "log_likelihood": ("log-likelihood", ".3f"),
    "r_squared": ("R²", ".4f"),
    "bias": ("bias", ".6g"),
}


def result_of(solution: Solution) -> Disaggregation:
    """Label a solution's numbers as the data were labelled."""
    inputs, options = solution.inputs, solution.options
    names, coefficients, stderr = (), None, None
    if options.method in REGRESSIONS:
        names, *numbers = solution.coefficients()
        coefficients, stderr = (inputs.labelled(a, list(names)) for a in numbers)
    indicator, ratios = solution.indicator, solution.ratios
    return Disaggregation(
        values=inputs.by_step(solution.values.copy()),
        coefficients=coefficients,
        stderr=stderr,
        names=names,
        method=options.method,
        conversion=options.conversion,
        low=inputs.by_period(inputs.low.copy()),
        start=inputs.windows.start.copy(),
        stop=inputs.windows.stop.copy(),
        notes=solution.notes,
        preliminary=inputs.by_step(solution.unadjusted.copy()),
        residuals=inputs.by_period(inputs.low - inputs.slow(solution.unadjusted)),
        indicator=None if indicator is None else inputs.by_step(indicator.copy()),
        ratios=None if ratios is None else inputs.by_period(ratios),
        _targets=[solution.target],
        _lay_out=functools.partial(_series_of, inputs, inputs.step_labels),
        **figures_of(solution),
    )


def _series_of(inputs: Inputs, index: Any, arrays: Sequence[np.ndarray]) -> Any:
    (values,) = arrays
    return inputs.labelled(values, index)


def figures_of(solution: Solution) -> dict[str, Any]:
    """The value of each of `FIGURES`, or `None` where the method has none."""
    method, fit, tss = solution.options.method, solution.estimate.fit, solution.estimate.tss
    figures: dict[str, Any] = dict.fromkeys(FIGURES) | {"bias": solution.bias}
    if method == "cholette-dagum":
        figures["rho"] = 1.0 if solution.regression.residual.is_integrated else solution.rho
    if tss is None:
        return figures
    # The density of the means is that of the totals times the Jacobian.
    widths = solution.regression.windows.widths if solution.inputs.conversion == "mean" else 1
    density = float(fit.log_likelihood[0] + np.log(widths).sum())
    is_exact = solution.is_exact
    unexplained = 0 if is_exact else fit.rss[0] / (tss[0] or np.nan)
    return figures | {
        "rho": solution.rho,
        "log_likelihood": np.inf if is_exact else density,
        "r_squared": float(1 - unexplained),
    }
