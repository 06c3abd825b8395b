"""One series, as numbers on its own grid of fast steps."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from srtm._disaggregation.panel import Panel
from srtm._extras import require
from srtm._windows import Windows


@dataclass(frozen=True, eq=False)
class Inputs:
    """The observed slow values, their windows, and the indicators at every step.

    Attributes:
        rows: Those of the panel's slow values that are observed.
        span: The panel's steps that this series has. Its own count from the first of them.
        fixed: The values that may not move, by step.
        breaks: How many times the usual variance the adjustment's move into some steps has.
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
    fixed: Mapping[int, float] = field(default_factory=dict)
    breaks: Mapping[int, float] = field(default_factory=dict)

    @functools.cached_property
    def read(self) -> Windows:
        """The part of each window that its value is of."""
        return self.windows.read_by(self.conversion)

    @functools.cached_property
    def divisors(self) -> Float[np.ndarray, " slow"]:
        """What each window's total was divided by to give the slow value."""
        return self.windows.widths if self.conversion == "mean" else np.ones(len(self.low))

    @functools.cached_property
    def totals(self) -> Float[np.ndarray, " slow"]:
        return self.low * self.divisors

    def slow(self, series: Float[np.ndarray, " fast"]) -> Float[np.ndarray, " slow"]:
        """The slow values that a fast series gives."""
        return self.read.totals(series[:, None])[:, 0] / self.divisors

    def step(self, step: int | np.integer) -> str:
        """A fast step, for a message."""
        return self.panel.fast.row(self.span[step])

    def period(self, row: int | np.integer) -> str:
        """A slow value, for a message."""
        return self.panel.slow.row(self.rows[row])

    def by_step(self, values: Float[np.ndarray, " fast"]) -> Any:
        """Give results back in the kind of container that the data came in."""
        return self.labelled(values, self.panel.fast.labels()[self.span.start : self.span.stop])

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
    """One column of slow values, with some of the indicators.

    If it `trims`, it has no step before they all begin or after one ends. With no indicator,
    it then has only the steps of its own slow values.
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
    return Inputs(panel, name, conversion, rows, span, low[rows], windows, X, names)
