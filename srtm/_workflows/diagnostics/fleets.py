"""`FleetDiagnostics`: the verdict on many units."""

import reprlib
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from srtm._data.fleet import UnitMapping, naming
from srtm._tables.fleet import Fleet
from srtm._tables.record import Record
from srtm._typing import Count
from srtm._utilities.reports import Report, Reported
from srtm._workflows.diagnostics.columns import (
    MEANING_OF_FAILURE,
    MIN_VALUES,
    ChannelDiagnostics,
    table_of_tests,
)
from srtm._workflows.diagnostics.innovations import innovation_columns, with_record_labels
from srtm._workflows.diagnostics.report import (
    Diagnostics,
    counts_of,
    describe_outliers,
    diagnostics_of,
    require_values,
)

_MOST_SHOWN = 5
_SHARED_CORRELATION = 0.5  # Above it, most of each unit's innovation is common to all.
_FEWEST_PRODUCTS = 100  # With these, that correlation is five standard errors from none.


class FleetDiagnostics(Reported, UnitMapping[Diagnostics]):
    """What `diagnose` found in a fleet. Print it for the worst units and a verdict.

    It maps each unit's name to its `Diagnostics`, which judges that unit as if it were alone.
    The fleet's verdict spends half of `significance` on the units, and half on `pooled`.

    Attributes:
        pooled: The tests of each column's innovations, with the units joined end to end. They
            see a fault that the units share, even if it is too small to see in any one.
        significance: Roughly the chance that a right model does not pass.
    """

    def __init__(
        self,
        units: Mapping[Hashable, Diagnostics],
        pooled: Diagnostics,
        significance: float,
        shared: Sequence[str] = (),
    ) -> None:
        super().__init__(units)
        self.pooled, self.significance, self._shared = pooled, significance, shared

    @property
    def failures(self) -> tuple[tuple[Hashable, str, str], ...]:
        """The `(unit, column, test)` that fail, worst first, allowing for all the units' tests."""
        bonferroni = self.significance / 2 / max(len(self._p_values), 1)
        return tuple(key for key, p_value in self._p_values.items() if p_value < bonferroni)

    @property
    def passed(self) -> bool:
        """Whether there are no `failures`, and `pooled` passes too."""
        return not self.failures and self.pooled.passed

    def summary(self) -> str:
        """A table of the pooled tests and the worst units, and what each failure suggests."""
        return self._report().text()

    @cached_property
    def _p_values(self) -> dict[tuple[Hashable, str, str], float]:
        """Those of all the units' tests, smallest first."""
        found = {
            (unit, channel.name, test): p_value
            for unit, report in self.items()
            for channel in report.channels
            if channel.count >= MIN_VALUES
            for test, p_value in _for_many_units(channel).p_values.items()
        }
        return dict(sorted(found.items(), key=lambda item: item[1]))

    def _report(self) -> Report:
        rows = [replace(c, name=f"All units: {c.name}") for c in self.pooled.channels]
        for unit, column in list(dict.fromkeys(key[:2] for key in self._p_values))[:_MOST_SHOWN]:
            (channel,) = (channel for channel in self[unit].channels if channel.name == column)
            rows.append(replace(_for_many_units(channel), name=f"{unit}: {column}"))
        title = f"{len(self)} units together, and the worst of them"
        return table_of_tests(rows)._replace(title=title, notes=self._verdicts() + self._remarks())

    def _verdicts(self) -> list[str]:
        lines = [
            f"Over all the units, the innovations of {column} {MEANING_OF_FAILURE[test]}."
            for column, test in self.pooled.failures
        ]
        failing = defaultdict(list)
        for unit, column, test in self.failures:
            failing[column, test].append(unit)
        lines += [
            f"In {_listed(units)}, the innovations of {column} {MEANING_OF_FAILURE[test]}."
            for (column, test), units in failing.items()
        ]
        return lines or [f"No test fails at a significance of {self.significance:g}."]

    def _remarks(self) -> list[str]:
        lines = [
            f"The units' innovations of {column} move together, as those of a shared sensor do. "
            "The units are not independent, so only the first is pooled."
            for column in self._shared
        ]
        tested = {unit for unit, _, _ in self._p_values}
        if short := [unit for unit in self if unit not in tested]:
            lines.append(f"There are too few values to test {_listed(short)}, except as pooled.")
        outlying = []
        for unit, report in self.items():
            for channel in report.channels:
                size = self.pooled.outlier_threshold
                if outliers := tuple(o for o in channel.outliers if abs(o.innovation) > size):
                    name = f"{unit}: {channel.name}"
                    outlying.append(replace(channel, name=name, outliers=outliers))
        outlying.sort(key=lambda channel: -abs(channel.outliers[0].innovation))
        lines += map(describe_outliers, outlying[:_MOST_SHOWN])
        if len(outlying) > _MOST_SHOWN:
            lines.append(f"{len(outlying) - _MOST_SHOWN} more columns have outliers.")
        return lines


def diagnose_fleet(
    results: Mapping[Any, Any], lags: Count | None, significance: float, fleet: Fleet | None
) -> FleetDiagnostics:
    """Test each unit, and then all of them together."""
    units, by_column = {}, defaultdict(list)
    for name, result in results.items():
        with naming(name):
            report = _diagnostics_of_any_length(innovation_columns(result), lags, significance)
            if fleet is not None and isinstance(record := fleet[name].y, Record):
                report = replace(report, channels=with_record_labels(record, report.channels))
        units[name] = report
        for channel in report.channels:
            by_column[channel.name].append(channel.innovations)
    shared = [name for name, columns in by_column.items() if _move_together(columns)]
    joined = {
        name: columns[0] if name in shared else np.concatenate(columns)
        for name, columns in by_column.items()
    }
    require_values(joined)
    pooled = _diagnostics_of_any_length(joined, lags, significance / 2)
    return FleetDiagnostics(units, pooled, significance, shared)


def _diagnostics_of_any_length(
    columns: Mapping[str, Float[np.ndarray, " _"]], lags: Count | None, significance: float
) -> Diagnostics:
    is_too_short = lags and any(MIN_VALUES <= count <= lags for count in counts_of(columns))
    return diagnostics_of(columns, None if is_too_short else lags, significance)


def _move_together(columns: Sequence[Float[np.ndarray, " _"]]) -> bool:
    """Whether the units have the same rows, and innovations that are mostly common to all."""
    if len({len(column) for column in columns}) > 1:
        return False
    table = np.stack(columns)
    table = table[:, ~np.isnan(table).any(axis=0)]
    units, rows = table.shape
    if rows < MIN_VALUES or rows * units * (units - 1) / 2 < _FEWEST_PRODUCTS:
        return False
    table = (table - table.mean(axis=1, keepdims=True)) / table.std(axis=1, keepdims=True)
    mean_correlation = (np.mean(table.sum(axis=0) ** 2) - units) / (units * (units - 1))
    return bool(mean_correlation > _SHARED_CORRELATION)


def _for_many_units(channel: ChannelDiagnostics) -> ChannelDiagnostics:
    """The same checks, with the whiteness test of Monti (1994) on the partial autocorrelations.

    Among hundreds of tests only a tiny p-value counts. There, Ljung and Box's test rejects a short
    white series up to 30 times too often, and Monti's does not.
    """
    from scipy import linalg, special  # Slow to import.

    count, lags = channel.count, np.arange(1, len(channel.autocorrelation) + 1)
    # The Cholesky factor's diagonal gives the error variance of each order's autoregression.
    variances = np.diag(np.linalg.cholesky(linalg.toeplitz([1, *channel.autocorrelation]))) ** 2
    squared_partials = (1 - variances[1:] / variances[:-1]).clip(0)
    statistic = count * (count + 2) * np.sum(squared_partials / (count - lags))
    return replace(channel, whiteness=float(special.chdtrc(len(lags), statistic)))


def _listed(units: Sequence[Hashable]) -> str:
    return f"unit {units[0]!r}" if len(units) == 1 else f"{len(units)} units, {reprlib.repr(units)}"
