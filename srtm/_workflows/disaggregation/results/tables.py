"""What `disaggregate` returns for a table of series."""

import functools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from srtm._arrays import Numbers
from srtm._checks import callers_level
from srtm._labels import nearest_hint
from srtm._utilities.extras import require
from srtm._utilities.reports import Report
from srtm._workflows.disaggregation.options import Conversion
from srtm._workflows.disaggregation.results.bands import Banded
from srtm._workflows.disaggregation.results.series import (
    FIGURES,
    By,
    Disaggregation,
    Frame,
    figures_of,
    result_of,
)
from srtm._workflows.disaggregation.results.totals import Totals, target_periods, totals_over
from srtm._workflows.disaggregation.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

_MAX_NAMED = 5
_TRAITS = "freq", "tz"  # Two indexes may differ in these though their labels are of one type.


@dataclass(frozen=True, eq=False, repr=False)
class Disaggregations(Banded[Frame]):
    """What `disaggregate` returns for a table of series. Print it for a row on each.

    `result[name]` is one series' own `Disaggregation`, and iterating gives the names of those
    that have one.

    Attributes:
        values: A column for each series, empty beyond its ends and if it failed.
        failures: The cause for each series that failed, with `errors="skip"`.
    """

    values: Frame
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
        """The summary as a table: each series' counts, fit, range of `ratios`, and notes.

        It has their `method` and `conversion` too, where these differ.
        """
        rows = [
            _statistics_of(self._solutions[name])
            if name in self._solutions
            else {"notes": f"Failed. {self.failures[name]}"}
            for name in self.values.columns
        ]
        differing = [option for option, kinds in self._choices.items() if len(kinds) > 1]
        columns = [*differing, *_STATISTICS, "notes"]
        table = require("pandas").DataFrame(rows, self.values.columns, columns)
        return table.astype(dict.fromkeys(_STATISTICS, float)).dropna(axis=1, how="all")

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
        found = {
            name: target_periods(solution, by, start, stop, conversion, in_table=True)
            for name, solution in self._solutions.items()
        }
        if not (touched := {name: one for name, one in found.items() if len(one.index)}):
            raise ValueError("None of these periods touches any of the series.")
        indexes = {name: one.index for name, one in touched.items()}
        lay_out = functools.partial(_frame_by_labels, indexes, self.values.columns)
        return totals_over(list(touched.values()), lay_out)

    def summary(self) -> str:
        """The table of `statistics`, as text."""
        return self._report().text()

    @property
    def _choices(self) -> dict[str, list[str]]:
        """The distinct methods, and the distinct conversions."""
        options = [one.options for one in self._solutions.values()]
        return {key: list(dict.fromkeys(getattr(one, key) for one in options)) for key in _CHOICES}

    def _report(self) -> Report:
        table, kinds = self.statistics, {key: ", ".join(own) for key, own in self._choices.items()}
        shown = {name: _STATISTICS.get(name, (name, "")) for name in table if name != "notes"}
        title = f"Disaggregation by {kinds['method']}: {len(table)} series ({kinds['conversion']})"
        title += f", of which {len(self.failures)} failed" * bool(self.failures)
        cells = [
            table[name].map(f"{{:{form}}}".format, na_action="ignore").astype(object).fillna("")
            for name, (_, form) in shown.items()
        ]
        rows = list(zip(map(str, table.index), *cells, strict=True))
        by_note: dict[str, list[str]] = {}
        for name, note in table["notes"].items():
            by_note.setdefault(str(note), []).append(str(name))
        notes = [f"{', '.join(names)}: {note}" for note, names in by_note.items() if note]
        return Report(title, ["", *(label for label, _ in shown.values())], rows, notes)


_CHOICES = "method", "conversion"
_STATISTICS = {
    "slow": ("slow", ".0f"),
    "fast": ("fast", ".0f"),
    **FIGURES,
    "least_ratio": ("least ratio", ".4g"),
    "greatest_ratio": ("greatest ratio", ".4g"),
}


def table_of(outcomes: Mapping[Any, Solution | ValueError], errors: str) -> Disaggregations:
    """Gather the solutions of a table's series, and raise or warn for those that failed."""
    failures, columns = _failures_among(outcomes), require("pandas").Index(list(outcomes))
    solutions = {name: found for name, found in outcomes.items() if isinstance(found, Solution)}
    if errors == "raise" or not solutions:
        _raise_for(failures, '\nerrors="skip" lets the other series finish.' * bool(solutions))
    if failures:
        warnings.warn(
            f"{len(failures)} of {len(outcomes)} series failed, and are left empty; the first is "
            f"{next(iter(failures))!r}. The result's failures has their causes.",
            stacklevel=callers_level(),
        )
    lay_out = functools.partial(_frame_of, solutions, columns)
    return Disaggregations(
        lay_out([solution.values for solution in solutions.values()]),
        failures,
        _solutions=solutions,
        _targets=[solution.target for solution in solutions.values()],
        _lay_out=lay_out,
    )


def _failures_among(outcomes: Mapping[Any, Any]) -> dict[Any, str]:
    return {name: str(found) for name, found in outcomes.items() if isinstance(found, ValueError)}


def _raise_for(failures: Mapping[Any, str], cure: str) -> None:
    lines = [f"The series {name!r} failed: {cause}" for name, cause in failures.items()]
    if more := list(failures)[_MAX_NAMED:]:
        lines[_MAX_NAMED:] = [f"So did {len(more)} more: {', '.join(map(repr, more))}."]
    if lines:
        raise ValueError("\n".join(lines) + cure)


def _frame_by_labels(
    indexes: Mapping[Any, Any], columns: Any, series: Sequence[np.ndarray]
) -> Frame:
    """Lay the series out on the union of their own `indexes`."""
    pandas = require("pandas")
    own = dict(zip(indexes, map(pandas.Series, series, indexes.values()), strict=True))
    return pandas.DataFrame(own).reindex(columns=columns)


def _frame_of(
    solutions: Mapping[Any, Solution], columns: Any, series: Sequence[np.ndarray]
) -> Frame:
    """Lay the series out on every step for which any of their indicators has a row."""
    pandas = require("pandas")
    owners = {one.inputs.panel.fast: name for name, one in solutions.items()}
    indexes = {name: pandas.Index(fast.labels()) for fast, name in owners.items()}
    index = _common_index(indexes)
    rows = {
        key: np.arange(len(index)) if index.equals(own) else index.get_indexer(own)
        for key, own in zip(owners, indexes.values(), strict=True)
    }
    numbers = np.full((len(columns), len(index)), np.nan)
    place = {name: column for column, name in enumerate(columns)}
    for (name, one), values in zip(solutions.items(), series, strict=True):
        span = one.inputs.span
        numbers[place[name], rows[one.inputs.panel.fast][span.start : span.stop]] = values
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
    row |= {option: getattr(solution.options, option) for option in _CHOICES}
    if (ratios := solution.ratios) is not None:
        row |= {"least_ratio": np.fmin.reduce(ratios), "greatest_ratio": np.fmax.reduce(ratios)}
    return row | {"notes": " ".join(solution.notes)}
