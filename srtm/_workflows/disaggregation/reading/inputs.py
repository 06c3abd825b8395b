"""One series as numbers on its own grid of fast steps, with what is given for each of them."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from srtm._utilities.extras import require
from srtm._windows import Windows, joined
from srtm._workflows.disaggregation.reading.panel import Panel


@dataclass(frozen=True, eq=False)
class Inputs:
    """The observed slow values, their windows, and the indicators at every step.

    Attributes:
        rows: The rows of the panel in which this series has a slow value.
        span: The panel's steps that this series has. Its own step 0 is the first of them.
        fixed: The values that may not move, and NaN at the other steps.
        frozen: Likewise the published history.
        alterability: The factor on the variance of each step's adjustment.
        low_alterability: The variance of each total, over its size.
        breaks: By step, the factor on the variance of the adjustment's move into that step.
    """

    panel: Panel
    name: Any
    conversion: str
    rows: Int[np.ndarray, " slow"]
    span: range
    low: Float[np.ndarray, " slow"]
    windows: Windows
    indicators: Float[np.ndarray, "fast k"]
    names: tuple[str, ...]
    fixed: Float[np.ndarray, " fast"]
    frozen: Float[np.ndarray, " fast"]
    alterability: Float[np.ndarray, " fast"]
    low_alterability: Float[np.ndarray, " slow"]
    breaks: Mapping[int, float] = field(default_factory=dict)

    @functools.cached_property
    def measured(self) -> Windows:
        """The steps that each slow value measures: all of its window, or the first or last."""
        return self.windows.read_by(self.conversion)

    @functools.cached_property
    def divisors(self) -> Float[np.ndarray, " slow"]:
        """What each window's total was divided by to give the slow value."""
        return self.windows.widths if self.conversion == "mean" else np.ones(len(self.low))

    @functools.cached_property
    def totals(self) -> Float[np.ndarray, " slow"]:
        return self.low * self.divisors

    @functools.cached_property
    def period_length(self) -> float:
        """The median number of steps in a slow value's period."""
        return float(np.median(self.windows.widths))

    @functools.cached_property
    def total_variances(self) -> Float[np.ndarray, " slow"]:
        return self.low_alterability * abs(self.totals)

    def slow(self, series: Float[np.ndarray, " fast"]) -> Float[np.ndarray, " slow"]:
        """The slow values that a fast series gives."""
        return self.measured.totals(series[:, None])[:, 0] / self.divisors

    def step(self, step: int | np.integer) -> str:
        """The label of a fast step, for a message."""
        return self.panel.fast.row(self.span[step])

    def period(self, row: int | np.integer) -> str:
        """The label of a slow value, for a message."""
        return self.panel.slow.row(self.rows[row])

    @property
    def step_labels(self) -> Any:
        return self.panel.fast.labels()[self.span.start : self.span.stop]

    def by_step(self, values: Float[np.ndarray, " fast"]) -> Any:
        """Give results back in the kind of container that the data came in."""
        return self.labelled(values, self.step_labels)

    def by_period(self, values: Float[np.ndarray, " slow"]) -> Any:
        index = self.panel.slow.index
        return self.labelled(values, self.rows if index is None else index[self.rows])

    def labelled(self, values: np.ndarray, index: Any) -> Any:
        if self.panel.slow.index is None and self.panel.fast.index is None:
            return values
        return require("pandas").Series(values, index=index, name=self.name)


def inputs_of(
    panel: Panel, column: int, indicators: list[int], conversion: str, *, trims: bool
) -> Inputs:
    """Select one column of slow values, and some of the indicators.

    With `trims`, the series spans only the steps at which all its indicators have values, or, if
    it has no indicator, the steps of its own slow values.
    """
    low = panel.slow.columns([column])[:, 0]
    if np.isinf(low).any():
        raise ValueError(f"low is infinite at {panel.slow.row(np.isinf(low).argmax())}.")
    if not len(rows := np.flatnonzero(~np.isnan(low))):
        raise ValueError("low has too few values: none is observed.")
    X, span = panel.fast.columns(indicators), range(len(panel.fast.numbers))
    if trims and indicators:
        span = panel.fast.filled_span(indicators)
    elif trims:
        span = range(int(panel.start[rows[0]]), int(np.ceil(panel.stop[rows[-1]])))
    panel.fast.require_finite(indicators, span)
    windows, names = panel.windows(rows, span), tuple(map(panel.fast.name, indicators))
    name = None if panel.slow.index is None else panel.slow.names[column]
    X = X[span.start : span.stop]
    empty, ones, zeros = np.full(len(X), np.nan), np.ones(len(X)), np.zeros(len(rows))
    return Inputs(
        panel, name, conversion, rows, span, low[rows], windows, X, names, empty, empty, ones, zeros
    )


def with_totals_of_history(inputs: Inputs) -> Inputs:
    """Add the history's own slow values, over periods of the usual length that `low` leaves out.

    They are in no row of the panel.
    """
    given, history = inputs.windows, inputs.frozen.copy()
    history[given.entries()[1]] = np.nan
    width = max(round(inputs.period_length), 1)
    start = np.arange(given.first_step[0] % width, len(history) - width + 1, width, dtype=float)
    start = start[~np.isnan(Windows(start, start + width).totals(history[:, None])[:, 0])]
    added = Windows(start, start + width)
    low = added.read_by(inputs.conversion).totals(history[:, None])[:, 0]
    return replace(
        inputs,
        rows=np.append(inputs.rows, np.full(len(low), -1)),
        low=np.append(inputs.low, low / width if inputs.conversion == "mean" else low),
        windows=joined([given, added]),
        low_alterability=np.append(inputs.low_alterability, np.zeros(len(low))),
    )
