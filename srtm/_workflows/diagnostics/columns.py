"""The tests of one column of innovations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._typing import Count
from srtm._utilities.reports import Report

if TYPE_CHECKING:
    import pandas as pd

MIN_VALUES = 8  # With fewer, the tests' approximations mean little.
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
        return {test: getattr(self, test) for test in MEANING_OF_FAILURE}

    def __repr__(self) -> str:
        return table_of_tests([self]).text()


MEANING_OF_FAILURE = {
    "whiteness": "are correlated in time, so the dynamics miss something",
    "normality": "are not Gaussian, so look for outliers or transform the data",
    "consistency": "have the wrong size, so Q or R is too small or too large",
    "bias": "are off centre, so an offset or an input is missing",
}


def check_column(
    name: str, column: Float[np.ndarray, " rows"], lags: Count | None, threshold: float
) -> ChannelDiagnostics:
    """Run the four tests, and list the values beyond a threshold."""
    values = column[~np.isnan(column)]
    count = len(values)
    if count < MIN_VALUES:
        autocorrelation = np.empty(0)
        p_values = dict.fromkeys(MEANING_OF_FAILURE, np.nan)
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


def table_of_tests(channels: Sequence[ChannelDiagnostics]) -> Report:
    """A row of statistics and p-values for each column."""
    header = ["", "values", "mean", "mean square"]
    header += [f"p({test})" for test in MEANING_OF_FAILURE]
    rows = [
        [channel.name, str(channel.count)]
        + [f"{number:.3f}" for number in (channel.mean, channel.mean_square)]
        + [f"{p_value:.3f}" for p_value in channel.p_values.values()]
        for channel in channels
    ]
    return Report("", header, rows)
