"""`Diagnostics`: the verdict on one record."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from srtm._typing import Count
from srtm._utilities.reports import Report, Reported
from srtm._workflows.diagnostics.columns import (
    MEANING_OF_FAILURE,
    MIN_VALUES,
    ChannelDiagnostics,
    check_column,
    table_of_tests,
)

Columns = Mapping[str, Float[np.ndarray, " _"]]


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Reported):
    """What `diagnose` found. Print it for a table and a verdict.

    Attributes:
        channels: The checks on each column of innovations, in the order of the data.
        significance: Roughly the chance that a right model does not pass.
        outlier_threshold: The size that a right model's largest innovation exceeds
            with a chance of `significance`.
    """

    channels: tuple[ChannelDiagnostics, ...]
    significance: float
    outlier_threshold: float

    @property
    def failures(self) -> tuple[tuple[str, str], ...]:
        """The `(column, test)` pairs that fail, allowing for the number of tests."""
        p_values = {
            (channel.name, test): p_value
            for channel in self.channels
            for test, p_value in channel.p_values.items()
            if not np.isnan(p_value)
        }
        bonferroni = self.significance / max(len(p_values), 1)
        return tuple(key for key, p_value in p_values.items() if p_value < bonferroni)

    @property
    def passed(self) -> bool:
        """Whether no test fails. Outliers are listed, but do not count as failures."""
        return not self.failures

    def summary(self) -> str:
        """A table of the tests, what each failure suggests, and the outliers."""
        return self._report().text()

    def _report(self) -> Report:
        lines = [
            f"The innovations of {name} {MEANING_OF_FAILURE[test]}." for name, test in self.failures
        ] or [f"No test fails at a significance of {self.significance:g}."]
        for channel in self.channels:
            if channel.count < MIN_VALUES:
                lines.append(f"{channel.name} has too few values to test.")
            if channel.outliers:
                lines.append(describe_outliers(channel))
        return table_of_tests(self.channels)._replace(notes=lines)


def diagnostics_of(columns: Columns, lags: Count | None, significance: float) -> Diagnostics:
    """Test each column."""
    from scipy import stats  # Slow to import.

    # Šidák's correction, for the largest of so many independent values.
    chance_per_value = -np.expm1(np.log1p(-significance) / max(sum(counts_of(columns)), 1))
    threshold = float(stats.norm.isf(chance_per_value / 2))
    channels = tuple(check_column(*item, lags, threshold) for item in columns.items())
    return Diagnostics(channels, significance, threshold)


def counts_of(columns: Columns) -> list[int]:
    """The number of innovations in each column."""
    return [int(np.count_nonzero(~np.isnan(column))) for column in columns.values()]


def require_values(columns: Columns) -> None:
    """Insist that some column is long enough to test."""
    if (most := max(counts_of(columns), default=0)) < MIN_VALUES:
        raise ValueError(
            f"The tests need at least {MIN_VALUES} innovations in one channel; "
            f"the most here is {most}."
        )


def describe_outliers(channel: ChannelDiagnostics, most: int = 5) -> str:
    """List a column's largest outliers, by their rows in the user's table."""
    labels = range(len(channel.innovations)) if channel.labels is None else channel.labels
    listed = []
    for row, size in channel.outliers[:most]:
        is_dated = channel.times is not None and str(labels[row]) != str(channel.times[row])
        time = f", from {channel.times[row]}" if is_dated and channel.times is not None else ""
        listed.append(f"row {labels[row]} ({size:+.1f}{time})")
    if len(channel.outliers) > most:
        listed.append(f"and {len(channel.outliers) - most} more")
    return f"Outliers in {channel.name}: {', '.join(listed)}."
