"""What `disaggregate` returns for one series."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jaxtyping import Float

from srtm._arrays import Numbers, SupportsArray
from srtm._disaggregation.bands import full_band, normal_band
from srtm._disaggregation.batch import finished
from srtm._disaggregation.options import REGRESSIONS, Conversion, MethodName
from srtm._disaggregation.solution import Solution
from srtm._disaggregation.totals import Totals, totals_of
from srtm._tables import Report, Reported
from srtm._typing import CheckedAs, Generic, Real, TypeVar
from srtm._windows import AggregationName

if TYPE_CHECKING:
    import pandas as pd

_Vectors: TypeAlias = CheckedAs["np.ndarray | pd.Series", SupportsArray]
Vector = TypeVar("Vector", covariant=True, bound=_Vectors, default=_Vectors)
By: TypeAlias = CheckedAs["str | pd.offsets.BaseOffset | pd.Index", object]


@dataclass(frozen=True, eq=False, repr=False)
class Disaggregation(Reported, Generic[Vector]):
    """A fast series that aggregates to given slow values. Print it for a summary.

    Series are float64 NumPy arrays, or pandas Series if pandas objects went in. Its
    type parameter says which. Only the regression methods have coefficients, a likelihood and
    `r_squared`; for the others they are `None`.

    Attributes:
        values: The fast series, over the whole span of the indicators.
        std: Its standard deviation, the coefficients' uncertainty included. It is
            infinite if the slow values are too few to show the residual's variance.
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
    std: Vector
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
    notes: tuple[str, ...] = ()
    preliminary: Vector | None = field(default=None, kw_only=True)
    residuals: Vector | None = field(default=None, kw_only=True)
    r_squared: float | None = field(default=None, kw_only=True)
    indicator: Vector | None = field(default=None, kw_only=True)
    ratios: Vector | None = field(default=None, kw_only=True)
    bias: float | None = field(default=None, kw_only=True)
    _solution: Solution | None = field(default=None, kw_only=True)

    def interval(self, level: Real = 0.95, *, full: bool = False) -> tuple[Vector, Vector]:
        """The lower and upper edges of a band around `values`.

        Args:
            level: The probability that it holds.
            full: Whether to allow for the uncertainty of the residual's variance, and of an
                estimated `rho`. Otherwise the band is Gaussian, from `std`.
        """
        if not full:
            is_positive = self._solution is not None and self._solution.options.positive
            return normal_band(self.values, self.std, level, is_positive)
        solution = self._solved()
        low, high = map(solution.inputs.by_step, finished(full_band(solution, level)))
        return low, high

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
        return finished(totals_of(self._solved(), by, start, stop, conversion))

    def summary(self) -> str:
        """The method, the coefficients and the fit, as text."""
        return self._report().text()

    def _solved(self) -> Solution:
        if self._solution is None:
            raise ValueError("This needs a result that came from srtm.disaggregate.")
        return self._solution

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
    """The numbers, with their labels."""
    inputs, options = solution.inputs, solution.options
    names, coefficients, stderr = (), None, None
    if options.method in REGRESSIONS:
        names, *numbers = solution.coefficients()
        coefficients, stderr = (inputs.labelled(a, list(names)) for a in numbers)
    indicator, ratios = solution.indicator, solution.ratios
    return Disaggregation(
        values=inputs.by_step(solution.values.copy()),
        std=inputs.by_step(solution.std),
        coefficients=coefficients,
        stderr=stderr,
        names=names,
        method=options.method,
        conversion=options.conversion,
        low=inputs.by_period(inputs.low.copy()),
        start=inputs.windows.start.copy(),
        stop=inputs.windows.stop.copy(),
        notes=solution.notes,
        preliminary=inputs.by_step(solution.preliminary.copy()),
        residuals=inputs.by_period(inputs.low - inputs.slow(solution.preliminary)),
        indicator=None if indicator is None else inputs.by_step(indicator.copy()),
        ratios=None if ratios is None else inputs.by_period(ratios),
        _solution=solution,
        **figures_of(solution),
    )


def figures_of(solution: Solution) -> dict[str, Any]:
    """Each of `FIGURES`, or `None` where the method has none."""
    method, fit, variation = (
        solution.options.method,
        solution.estimate.fit,
        solution.estimate.variation,
    )
    figures: dict[str, Any] = dict.fromkeys(FIGURES) | {"bias": solution.bias}
    if method == "cholette-dagum":
        figures["rho"] = 1.0 if solution.regression.residual.is_integrated else solution.rho
    if variation is None:
        return figures
    # The density of the means is that of the totals times the Jacobian.
    widths = solution.regression.windows.widths if solution.inputs.conversion == "mean" else 1
    density = float(fit.log_likelihood[0] + np.log(widths).sum())
    unexplained = 0 if solution.is_exact else fit.squares[0] / (variation[0] or np.nan)
    return figures | {
        "rho": solution.rho,
        "log_likelihood": np.inf if solution.is_exact else density,
        "r_squared": float(1 - unexplained),
    }
