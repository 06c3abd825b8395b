"""Checks that a filter's innovations look as they would under a right model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._arrays import Numbers
from srtm._results import FilterResult
from srtm._tables.record import Record, labelled_columns
from srtm._typing import Count, Real
from srtm._utilities.reports import Report, Reported

if TYPE_CHECKING:
    import pandas as pd

_MIN_VALUES = 8  # With fewer, the tests' approximations mean little.
_DEFAULT_LAGS = 10
_SHAPIRO_LIMIT = 5000  # Its p-value is calibrated up to this many values.


class Outlier(NamedTuple):
    """A row whose whitened innovation is too large to be chance."""

    row: int
    innovation: float


@dataclass(frozen=True, eq=False, repr=False)
class ChannelDiagnostics:
    """The checks on one column of innovations. A small p-value counts against the model.

    Attributes:
        name: The column's channel; if that has no name, such as `"y[:, 0]"`, or
            `"y[1][:, 0]"` in a list of `Samples`.
        innovations: One entry for each row; NaN where the value is missing or was
            spent on identifying a diffuse start.
        count: The number of innovations tested.
        mean: Their mean, near 0 under a right model.
        mean_square: Their mean square, near 1 under a right model, and above 1 if the
            model is too sure of its predictions.
        autocorrelation: At lags 1, 2, …, counted in observed values.
        whiteness: The p-value of the Ljung-Box test on those lags.
        normality: The p-value of the Shapiro-Wilk test, or of the Jarque-Bera test
            above 5,000 values.
        consistency: The two-sided p-value of the chi-squared test of `mean_square`.
        bias: The two-sided p-value of the t-test of `mean`.
        outliers: `(row, innovation)` pairs beyond the threshold, largest first.
        labels: With a record, the label in the user's table of each row, so that
            `labels[outlier.row]` leads to an outlier.
        times: With a record, the start of the step in which each row begins.
    """

    name: str
    innovations: Float[np.ndarray, " rows"]
    count: int
    mean: float
    mean_square: float
    autocorrelation: Float[np.ndarray, " lags"]
    whiteness: float
    normality: float
    consistency: float
    bias: float
    outliers: tuple[Outlier, ...]
    labels: "pd.Index | None"
    times: "pd.DatetimeIndex | None"

    @property
    def p_values(self) -> dict[str, float]:
        """The four p-values by name; NaN if there were fewer than 8 values to test."""
        return {test: getattr(self, test) for test in _MEANING_OF_FAILURE}

    def __repr__(self) -> str:
        return _table([self]).text()


_MEANING_OF_FAILURE = {
    "whiteness": "are correlated in time, so the dynamics miss something",
    "normality": "are not Gaussian, so look for outliers or transform the data",
    "consistency": "have the wrong size, so Q or R is too small or too large",
    "bias": "are off centre, so an offset or an input is missing",
}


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
        bonferroni = self.significance / len(p_values)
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
            f"The innovations of {name} {_MEANING_OF_FAILURE[test]}."
            for name, test in self.failures
        ] or [f"No test fails at a significance of {self.significance:g}."]
        for channel in self.channels:
            if channel.count < _MIN_VALUES:
                lines.append(f"{channel.name} has too few values to test.")
            if channel.outliers:
                lines.append(_describe_outliers(channel))
        return _table(self.channels)._replace(notes=lines)


def diagnose(
    result: FilterResult | Numbers,
    *,
    lags: Count | None = None,
    significance: Real = 0.05,
    record: Record | None = None,
) -> Diagnostics:
    """Test a model against its data.

    Under a right model the whitened innovations are independent standard normals.
    Each column is tested for whiteness, normality, size and bias, in the order of its
    rows. Missing values are skipped, and so are the exact zeros of a diffuse start.

    Args:
        result: A `FilterResult`, or its `innovations`: an array `(rows, channels)` or
            `(rows,)`, or a tuple of such arrays.
        lags: How many lags the whiteness test sums. By default 10, or a fifth of a
            column's values if that is fewer.
        significance: The accepted chance of rejecting a right model.
        record: The `Record` whose samples were filtered. The summary then names its
            tables' rows and their times.

    Raises:
        TypeError: If `result` holds no innovations.
        ValueError: If no column has 8 values to test, or the filter broke down.
    """
    from scipy import stats  # Slow to import.

    if not 0 < significance < 1:
        raise ValueError(f"significance must lie between 0 and 1; got {significance}.")
    if lags is not None and not (isinstance(lags, Count) and lags > 0):
        raise ValueError(f"lags must be a positive integer; got {lags!r}.")
    columns = _innovation_columns(result)
    counts = [np.count_nonzero(~np.isnan(column)) for column in columns.values()]
    if max(counts, default=0) < _MIN_VALUES:
        raise ValueError(
            f"The tests need at least {_MIN_VALUES} innovations in one channel; "
            f"the most here is {max(counts, default=0)}."
        )
    # Šidák's correction, for the largest of so many independent values.
    chance_per_value = -np.expm1(np.log1p(-significance) / sum(counts))
    threshold = float(stats.norm.isf(chance_per_value / 2))
    channels = tuple(_test_column(*item, lags, threshold) for item in columns.items())
    if record is not None:
        channels = with_record_labels(record, channels)
    return Diagnostics(channels, float(significance), threshold)


def with_record_labels(
    record: Record, channels: tuple[ChannelDiagnostics, ...]
) -> tuple[ChannelDiagnostics, ...]:
    """The same checks, with the record's names, rows and times."""
    if not isinstance(record, Record):
        raise TypeError(f"record must be a Record; got {type(record).__name__}.")
    columns = labelled_columns(record)
    rows = [[len(labels) for _, labels, _ in columns], [len(c.innovations) for c in channels]]
    if rows[0] != rows[1]:
        raise ValueError(
            f"The record's columns have {rows[0]} rows, but the innovations have {rows[1]}. "
            "Pass the result of filtering all of record.samples."
        )
    named: dict[str, ChannelDiagnostics] = {}
    for channel, (name, labels, times) in zip(channels, columns, strict=True):
        name = f"{name} (sensors)" if name in named else name
        named[name] = replace(channel, name=name, labels=labels, times=times)
    return tuple(named.values())


def _innovation_columns(result: Any) -> dict[str, Float[np.ndarray, " _"]]:
    """Name each column of innovations, with NaN wherever there is nothing to test."""
    if not np.asarray(getattr(result, "ok", True)).all():
        raise ValueError("The filter broke down (ok is False): nothing can be tested.")
    innovations = getattr(result, "innovations", result)
    if isinstance(innovations, tuple):
        sources = {f"y[{i}]": source for i, source in enumerate(innovations)}
    else:
        sources = {"y": innovations}

    predicted = getattr(result, "predicted", None)
    named = predicted if isinstance(predicted, tuple) else [predicted] * len(sources)
    columns = {}
    for (name, source), prediction in zip(sources.items(), named, strict=False):
        try:
            table = np.ma.filled(np.ma.asarray(source).astype(float), np.nan)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"diagnose takes a FilterResult or its innovations; got {type(source).__name__}."
            ) from error
        if table.ndim not in (1, 2):
            raise ValueError(
                f"The innovations must have shape (rows, channels); got {table.shape}. "
                "Diagnose a batch one series at a time."
            )
        if np.isinf(table).any():
            row = np.argwhere(np.isinf(table))[0, 0]
            raise ValueError(f"The innovations of {name} are infinite in row {row}.")
        for channel, column in enumerate(np.atleast_2d(table.T)):
            own = prediction.names[channel] if prediction and prediction.names else None
            own = f"{own} in {name}" if own in columns else own or f"{name}[:, {channel}]"
            columns[own] = np.where(column == 0, np.nan, column)
    return columns


def _test_column(
    name: str, column: Float[np.ndarray, " rows"], lags: Count | None, threshold: float
) -> ChannelDiagnostics:
    values = column[~np.isnan(column)]
    count = len(values)
    if count < _MIN_VALUES:
        autocorrelation = np.empty(0)
        p_values = dict.fromkeys(_MEANING_OF_FAILURE, np.nan)
    else:
        if lags is not None and lags >= count:
            raise ValueError(f"lags={lags} needs more than the {count} values of {name}.")
        if np.ptp(values) == 0:
            raise ValueError(f"The innovations of {name} are all {values[0]:g}.")
        lags = int(lags or min(_DEFAULT_LAGS, count // 5))
        autocorrelation = _autocorrelation(values, lags)
        p_values = _p_values(values, autocorrelation)
    rows = np.flatnonzero(np.abs(column) > threshold)
    rows = rows[np.argsort(-np.abs(column[rows]))]
    return ChannelDiagnostics(
        name=name,
        innovations=column,
        count=count,
        mean=float(np.mean(values)) if count else np.nan,
        mean_square=float(np.mean(values**2)) if count else np.nan,
        autocorrelation=autocorrelation,
        outliers=tuple(Outlier(int(row), float(column[row])) for row in rows),
        labels=None,
        times=None,
        **p_values,
    )


def _autocorrelation(values: Float[np.ndarray, " count"], lags: int) -> Float[np.ndarray, " lags"]:
    centred = values - values.mean()
    products = [centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)]
    return np.array(products) / (centred @ centred)


def _p_values(
    values: Float[np.ndarray, " count"], autocorrelation: Float[np.ndarray, " lags"]
) -> dict[str, float]:
    from scipy import stats

    count, lags = len(values), np.arange(1, len(autocorrelation) + 1)
    ljung_box = count * (count + 2) * np.sum(autocorrelation**2 / (count - lags))
    normality_test = stats.shapiro if count <= _SHAPIRO_LIMIT else stats.jarque_bera
    size = values @ values
    t = values.mean() / values.std(ddof=1) * np.sqrt(count)
    p_values = {
        "whiteness": stats.chi2.sf(ljung_box, len(lags)),
        "normality": normality_test(values)[1],
        "consistency": 2 * min(stats.chi2.cdf(size, count), stats.chi2.sf(size, count)),
        "bias": 2 * stats.t.sf(abs(t), count - 1),
    }
    return {test: float(p_value) for test, p_value in p_values.items()}


def _table(channels: Sequence[ChannelDiagnostics]) -> Report:
    header = ["", "values", "mean", "mean square"]
    header += [f"p({test})" for test in _MEANING_OF_FAILURE]
    rows = [
        [channel.name, str(channel.count)]
        + [f"{number:.3f}" for number in (channel.mean, channel.mean_square)]
        + [f"{p_value:.3f}" for p_value in channel.p_values.values()]
        for channel in channels
    ]
    return Report("", header, rows)


def _describe_outliers(channel: ChannelDiagnostics, most: int = 5) -> str:
    labels = range(len(channel.innovations)) if channel.labels is None else channel.labels
    listed = []
    for row, size in channel.outliers[:most]:
        is_dated = channel.times is not None and str(labels[row]) != str(channel.times[row])
        time = f", from {channel.times[row]}" if is_dated and channel.times is not None else ""
        listed.append(f"row {labels[row]} ({size:+.1f}{time})")
    if len(channel.outliers) > most:
        listed.append(f"and {len(channel.outliers) - most} more")
    return f"Outliers in {channel.name}: {', '.join(listed)}."
