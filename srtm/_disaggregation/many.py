"""A table of series: each with its own indicators, ends and result."""

import functools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from srtm._arrays import Numbers
from srtm._checks import callers_level
from srtm._disaggregation.bands import full_band, normal_band
from srtm._disaggregation.batch import Task, outcomes_of
from srtm._disaggregation.options import Conversion, Options
from srtm._disaggregation.result import FIGURES, By, Disaggregation, figures_of, result_of
from srtm._disaggregation.solution import Solution
from srtm._disaggregation.totals import Totals, totals_of
from srtm._extras import require
from srtm._labels import nearest_hint
from srtm._tables import Report, Reported
from srtm._typing import CheckedAs, Real

if TYPE_CHECKING:
    import pandas as pd

Frame = CheckedAs["pd.DataFrame", Any]

_MOST_NAMED = 5
_TRAITS = "freq", "tz"  # Of an index's type, which its labels' own does not show.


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
            _row_of(self._solutions[name])
            if name in self._solutions
            else {"notes": f"Failed. {self.failures[name]}"}
            for name in self.values.columns
        ]
        columns = [*_COLUMNS, "notes"]
        table = require("pandas").DataFrame(rows, self.values.columns, columns)
        return table.astype(dict.fromkeys(_COLUMNS, float)).dropna(axis=1, how="all")

    def interval(self, level: Real = 0.95, *, full: bool = False) -> tuple[Frame, Frame]:
        """As for one series."""
        if not full:
            return normal_band(self.values, self.std, level, self._options.positive)
        bands = self._each([full_band(one, level) for one in self._solutions.values()])
        edges = zip(*bands, strict=True)
        low, high = (_table(self._solutions, edge, self.values.columns) for edge in edges)
        return low, high

    def aggregate(
        self,
        by: By | None = None,
        *,
        start: Numbers | None = None,
        stop: Numbers | None = None,
        conversion: Conversion | None = None,
    ) -> "Totals[pd.DataFrame]":
        """As for one series. `start` and `stop` count the rows of the indicators."""
        asked = by, start, stop, conversion
        found = self._each([totals_of(s, *asked, in_table=True) for s in self._solutions.values()])

        def table(part: str) -> Any:
            own = {name: getattr(totals, part) for name, totals in zip(self, found, strict=True)}
            return require("pandas").DataFrame(own).reindex(columns=self.values.columns)

        if not any(len(totals.values) for totals in found):
            raise ValueError("None of these periods touches any of the series.")
        tables = map(table, ("values", "std", "covered"))
        return Totals(*tables, _is_positive=self._options.positive)

    def summary(self) -> str:
        """`statistics`, as text."""
        return self._report().text()

    @property
    def _options(self) -> Options:
        return next(iter(self._solutions.values())).options

    def _each(self, tasks: list[Task[Any]]) -> list[Any]:
        outcomes = dict(zip(self, outcomes_of(tasks), strict=True))
        _raise_for(_failures_among(outcomes), "")
        return list(outcomes.values())

    def _report(self) -> Report:
        table, options = self.statistics, self._options
        shown = [name for name in table if name != "notes"]
        title = f"Disaggregation by {options.method}: {len(table)} series ({options.conversion})"
        title += f", of which {len(self.failures)} failed" * bool(self.failures)
        cells = [
            ["" if np.isnan(value) else f"{value:{_COLUMNS[name][1]}}" for value in table[name]]
            for name in shown
        ]
        rows = list(zip(map(str, table.index), *cells, strict=True))
        notes = [
            f"{name}: {note}"
            for name, note in zip(table.index, table["notes"], strict=True)
            if note
        ]
        return Report(title, ["", *(_COLUMNS[name][0] for name in shown)], rows, notes)


_COLUMNS = {
    "slow": ("slow", ".0f"),
    "fast": ("fast", ".0f"),
    **FIGURES,
    "least_ratio": ("least ratio", ".4g"),
    "greatest_ratio": ("greatest ratio", ".4g"),
}


def table_of(tasks: Mapping[Any, Task[Solution]], columns: Any, errors: str) -> Disaggregations:
    """Solve every series, and only then report those that failed."""
    outcomes = dict(zip(tasks, outcomes_of(list(tasks.values())), strict=True))
    failures = _failures_among(outcomes)
    solutions = {name: found for name, found in outcomes.items() if isinstance(found, Solution)}
    if errors == "raise" or not solutions:
        _raise_for(failures, '\nerrors="skip" lets the other series finish.' * bool(solutions))
    if failures:
        warnings.warn(
            f"{len(failures)} of {len(tasks)} series failed, and are left empty; the first is "
            f"{next(iter(failures))!r}. The result's failures has their causes.",
            stacklevel=callers_level(),
        )
    values = _table(solutions, [one.values for one in solutions.values()], columns)
    std = _table(solutions, [one.std for one in solutions.values()], columns)
    return Disaggregations(values, std, failures, _solutions=solutions)


def _failures_among(outcomes: Mapping[Any, Any]) -> dict[Any, str]:
    return {name: str(found) for name, found in outcomes.items() if isinstance(found, ValueError)}


def _raise_for(failures: Mapping[Any, str], cure: str) -> None:
    lines = [f"The series {name!r} failed: {cause}" for name, cause in failures.items()]
    if more := list(failures)[_MOST_NAMED:]:
        lines[_MOST_NAMED:] = [f"So did {len(more)} more: {', '.join(map(repr, more))}."]
    if lines:
        raise ValueError("\n".join(lines) + cure)


def _table(solutions: Mapping[Any, Solution], series: Sequence[np.ndarray], columns: Any) -> Frame:
    """On every step that any series' indicators have a row for."""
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
    """The labels of all the series, which must be stretches of one run of steps."""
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


def _row_of(solution: Solution) -> dict[str, Any]:
    row = {"slow": len(solution.inputs.low), "fast": len(solution.values), **figures_of(solution)}
    if (ratios := solution.ratios) is not None:
        row |= {"least_ratio": np.fmin.reduce(ratios), "greatest_ratio": np.fmax.reduce(ratios)}
    return row | {"notes": " ".join(solution.notes)}
