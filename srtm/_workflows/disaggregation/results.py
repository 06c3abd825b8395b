"""What `disaggregate` returns, for one series and for a table."""

import functools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jaxtyping import Float

from srtm._arrays import Numbers, SupportsArray
from srtm._checks import callers_level
from srtm._labels import nearest_hint
from srtm._typing import CheckedAs, Generic, Real, TypeVar
from srtm._utilities.extras import require
from srtm._utilities.reports import Report, Reported
from srtm._windows import AggregationName
from srtm._workflows.disaggregation.batch import Stage, one_at_a_time, run_on_table
from srtm._workflows.disaggregation.options import REGRESSIONS, Conversion, MethodName, Options
from srtm._workflows.disaggregation.solution import Solution
from srtm._workflows.disaggregation.uncertainty import (
    Totals,
    full_bands,
    normal_band,
    target_periods,
    totals_over,
)

if TYPE_CHECKING:
    import pandas as pd

_Vectors: TypeAlias = CheckedAs["np.ndarray | pd.Series", SupportsArray]
Vector = TypeVar("Vector", covariant=True, bound=_Vectors, default=_Vectors)
By: TypeAlias = CheckedAs["str | pd.offsets.BaseOffset | pd.Index", object]

Frame = CheckedAs["pd.DataFrame", Any]

_MAX_NAMED = 5
_TRAITS = "freq", "tz"  # Two indexes may differ in these though their labels are of one type.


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
    notes: tuple[str, ...]
    preliminary: Vector
    residuals: Vector
    r_squared: float | None
    indicator: Vector | None
    ratios: Vector | None
    bias: float | None
    _solution: Solution = field(kw_only=True)

    def interval(self, level: Real = 0.95, *, full: bool = False) -> tuple[Vector, Vector]:
        """The lower and upper edges of a band around `values`.

        Args:
            level: The probability that it holds.
            full: Whether to allow for the uncertainty of the residual's variance, and of an
                estimated `rho`. Otherwise the band is Gaussian, from `std`.
        """
        solution = self._solution
        if not full:
            return normal_band(self.values, self.std, level, solution.options.positive)
        low, high = map(solution.inputs.by_step, full_bands([solution], level)[0])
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
        return totals_over([target_periods(self._solution, by, start, stop, conversion)])[0]

    def summary(self) -> str:
        """The method, the coefficients and the fit, as text."""
        return self._report().text()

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
        preliminary=inputs.by_step(solution.unadjusted.copy()),
        residuals=inputs.by_period(inputs.low - inputs.slow(solution.unadjusted)),
        indicator=None if indicator is None else inputs.by_step(indicator.copy()),
        ratios=None if ratios is None else inputs.by_period(ratios),
        _solution=solution,
        **figures_of(solution),
    )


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


@dataclass(frozen=True, eq=False, repr=False)
class Disaggregations(Reported):
    """What `disaggregate` returns for a table of series. Print it for a row on each.

    `result[name]` is one series' own `Disaggregation`, and iterating gives the names of those
    that have one.

    Attributes:
        values: A column for each series, empty beyond its ends and if it failed.
        std: Their standard deviations.
        failures: The cause for each series that failed, with `errors="skip"`.
    """

    values: Frame
    std: Frame
    failures: Mapping[Any, str]
    _solutions: Mapping[Any, Solution] = field(kw_only=True)

    def __getitem__(self, name: Any) -> "Disaggregation[pd.Series]":
        if name in self.failures:
            raise KeyError(f"The series {name!r} failed. {self.failures[name]}")
        if name not in self._solutions:
            hint = nearest_hint(str(name), list(map(str, self)))
            raise KeyError(f"There is no series {name!r}.{hint}")
        result: Any = result_of(self._solutions[name])
        return result

    def __iter__(self) -> Iterator[Any]:
        return iter(self._solutions)

    def __len__(self) -> int:
        return len(self._solutions)

    @functools.cached_property
    def statistics(self) -> Frame:
        """The summary as a table: each series' counts, fit, range of `ratios`, and notes."""
        rows = [
            _statistics_of(self._solutions[name])
            if name in self._solutions
            else {"notes": f"Failed. {self.failures[name]}"}
            for name in self.values.columns
        ]
        columns = [*_STATISTICS, "notes"]
        table = require("pandas").DataFrame(rows, self.values.columns, columns)
        return table.astype(dict.fromkeys(_STATISTICS, float)).dropna(axis=1, how="all")

    def interval(self, level: Real = 0.95, *, full: bool = False) -> tuple[Frame, Frame]:
        """The lower and upper edges of a band around `values`, as for one series."""
        if not full:
            return normal_band(self.values, self.std, level, self._options.positive)
        bands = self._run(functools.partial(full_bands, level=level))
        edges = zip(*bands, strict=True)
        low, high = (_frame_of(self._solutions, edge, self.values.columns) for edge in edges)
        return low, high

    def aggregate(
        self,
        by: By | None = None,
        *,
        start: Numbers | None = None,
        stop: Numbers | None = None,
        conversion: Conversion | None = None,
    ) -> "Totals[pd.DataFrame]":
        """Each series' totals over other periods, as for one series.

        `start` and `stop` count the rows of the indicators.
        """
        read = functools.partial(
            target_periods, by=by, start=start, stop=stop, conversion=conversion, in_table=True
        )
        found = self._run(one_at_a_time(read), totals_over)

        def table(part: str) -> Any:
            own = {name: getattr(totals, part) for name, totals in zip(self, found, strict=True)}
            return require("pandas").DataFrame(own).reindex(columns=self.values.columns)

        if not any(len(totals.values) for totals in found):
            raise ValueError("None of these periods touches any of the series.")
        tables = map(table, ("values", "std", "covered"))
        return Totals(*tables, _is_positive=self._options.positive)

    def summary(self) -> str:
        """The table of `statistics`, as text."""
        return self._report().text()

    @property
    def _options(self) -> Options:
        return next(iter(self._solutions.values())).options

    def _run(self, *stages: Stage) -> list[Any]:
        """Pass the solutions through the stages, and raise for any that fail."""
        found = run_on_table(stages, list(self._solutions.values()))
        outcomes = dict(zip(self, found, strict=True))
        _raise_for(_failures_among(outcomes), "")
        return list(outcomes.values())

    def _report(self) -> Report:
        table, options = self.statistics, self._options
        shown = [name for name in table if name != "notes"]
        title = f"Disaggregation by {options.method}: {len(table)} series ({options.conversion})"
        title += f", of which {len(self.failures)} failed" * bool(self.failures)
        cells = [
            ["" if np.isnan(value) else f"{value:{_STATISTICS[name][1]}}" for value in table[name]]
            for name in shown
        ]
        rows = list(zip(map(str, table.index), *cells, strict=True))
        notes = [
            f"{name}: {note}"
            for name, note in zip(table.index, table["notes"], strict=True)
            if note
        ]
        return Report(title, ["", *(_STATISTICS[name][0] for name in shown)], rows, notes)


_STATISTICS = {
    "slow": ("slow", ".0f"),
    "fast": ("fast", ".0f"),
    **FIGURES,
    "least_ratio": ("least ratio", ".4g"),
    "greatest_ratio": ("greatest ratio", ".4g"),
}


def table_of(
    outcomes: Mapping[Any, Solution | ValueError], columns: Any, errors: str
) -> Disaggregations:
    """Gather the solutions of a table's series, and raise or warn for those that failed."""
    failures = _failures_among(outcomes)
    solutions = {name: found for name, found in outcomes.items() if isinstance(found, Solution)}
    if errors == "raise" or not solutions:
        _raise_for(failures, '\nerrors="skip" lets the other series finish.' * bool(solutions))
    if failures:
        warnings.warn(
            f"{len(failures)} of {len(outcomes)} series failed, and are left empty; the first is "
            f"{next(iter(failures))!r}. The result's failures has their causes.",
            stacklevel=callers_level(),
        )
    values = _frame_of(solutions, [one.values for one in solutions.values()], columns)
    std = _frame_of(solutions, [one.std for one in solutions.values()], columns)
    return Disaggregations(values, std, failures, _solutions=solutions)


def _failures_among(outcomes: Mapping[Any, Any]) -> dict[Any, str]:
    return {name: str(found) for name, found in outcomes.items() if isinstance(found, ValueError)}


def _raise_for(failures: Mapping[Any, str], cure: str) -> None:
    lines = [f"The series {name!r} failed: {cause}" for name, cause in failures.items()]
    if more := list(failures)[_MAX_NAMED:]:
        lines[_MAX_NAMED:] = [f"So did {len(more)} more: {', '.join(map(repr, more))}."]
    if lines:
        raise ValueError("\n".join(lines) + cure)


def _frame_of(
    solutions: Mapping[Any, Solution], series: Sequence[np.ndarray], columns: Any
) -> Frame:
    """Lay the series out on every step for which any of their indicators has a row."""
    pandas = require("pandas")
    owners = {id(one.inputs.panel): (name, one.inputs.panel) for name, one in solutions.items()}
    indexes = {name: pandas.Index(panel.fast.labels()) for name, panel in owners.values()}
    index = _common_index(indexes)
    rows = {
        key: np.arange(len(index)) if index.equals(own) else index.get_indexer(own)
        for key, own in zip(owners, indexes.values(), strict=True)
    }
    numbers = np.full((len(columns), len(index)), np.nan)
    place = {name: column for column, name in enumerate(columns)}
    for (name, one), values in zip(solutions.items(), series, strict=True):
        span = one.inputs.span
        numbers[place[name], rows[id(one.inputs.panel)][span.start : span.stop]] = values
    return pandas.DataFrame(numbers.T, index, columns)


def _common_index(indexes: Mapping[Any, Any]) -> Any:
    """The union of the series' labels, each of which must be a contiguous part of it."""
    (first, whole), *others = indexes.items()
    for name, own in others:
        if own.equals(whole):
            continue
        is_alike = type(own[0]) is type(whole[0]) or own.dtype.kind == whole.dtype.kind == "i"
        is_alike &= all(
            getattr(own.dtype, a, None) == getattr(whole.dtype, a, None) for a in _TRAITS
        )
        both = whole.union(own) if is_alike and own.is_unique and whole.is_unique else None
        if both is None or any((np.diff(both.get_indexer(i)) != 1).any() for i in (own, whole)):
            raise ValueError(
                f"The series of a table share their steps, but those of {name!r} are labelled "
                f"like {own[0]}, {own[-1]} and those of {first!r} like {whole[0]}, {whole[-1]}. "
                "Give their indicators one kind of index, with to= for a series that has none."
            )
        whole = both
    return whole


def _statistics_of(solution: Solution) -> dict[str, Any]:
    row = {"slow": len(solution.inputs.low), "fast": len(solution.values), **figures_of(solution)}
    if (ratios := solution.ratios) is not None:
        row |= {"least_ratio": np.fmin.reduce(ratios), "greatest_ratio": np.fmax.reduce(ratios)}
    return row | {"notes": " ".join(solution.notes)}
