"""One series as numbers on its own grid of fast steps, with its fixed values and breaks."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from srtm._labels import nearest_hint
from srtm._typing import Count
from srtm._utilities.extras import require
from srtm._windows import Windows
from srtm._workflows.disaggregation.options import checked_number
from srtm._workflows.disaggregation.panel import Columns, Panel


@dataclass(frozen=True, eq=False)
class Inputs:
    """The observed slow values, their windows, and the indicators at every step.

    Attributes:
        rows: The rows of the panel in which this series has a slow value.
        span: The panel's steps that this series has. Its own step 0 is the first of them.
        fixed: The values that may not move, by step.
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
    fixed: Mapping[int, float] = field(default_factory=dict)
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

    def slow(self, series: Float[np.ndarray, " fast"]) -> Float[np.ndarray, " slow"]:
        """The slow values that a fast series gives."""
        return self.measured.totals(series[:, None])[:, 0] / self.divisors

    def step(self, step: int | np.integer) -> str:
        """The label of a fast step, for a message."""
        return self.panel.fast.row(self.span[step])

    def period(self, row: int | np.integer) -> str:
        """The label of a slow value, for a message."""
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
    return Inputs(panel, name, conversion, rows, span, low[rows], windows, X, names)


def with_fixed_and_breaks(
    inputs: Inputs, fixed: Any, breaks: Any, *, are_shared: bool = False
) -> Inputs:
    """Add the fixed values and the breaks.

    Of breaks that `are_shared` by a table, those outside this series' totals are ignored.
    """
    if fixed is None and breaks is None:
        return inputs
    fast, span = inputs.panel.fast, inputs.span
    observed = span[inputs.measured.first_step[0] : inputs.measured.end]
    values, factors = read_fixed(fixed, fast, span), {}
    for key, factor in _pairs_of_breaks(breaks):
        if not (factor := checked_number("A break's variance", factor, is_finite=False)) >= 1:
            raise ValueError(f"A break multiplies a variance, by 1 or more; got {factor} at {key}.")
        if (step := _step_named("breaks", key, fast)) in (observed if are_shared else span)[1:]:
            factors[step - span.start] = factor
        elif not are_shared:
            raise ValueError(
                f"breaks holds {key}, but this series can only jump into the steps from "
                f"{fast.row(min(span.start + 1, span[-1]))} to {fast.row(span[-1])}."
            )
    return replace(
        inputs, fixed={step - span.start: value for step, value in values.items()}, breaks=factors
    )


def read_fixed(fixed: Any, fast: Columns, span: range) -> dict[int, float]:
    """The fixed values by step, from a Series or a dict. An empty cell fixes nothing."""
    if fixed is None:
        return {}
    if not hasattr(fixed, "items") or getattr(fixed, "ndim", 1) != 1:
        raise TypeError(
            f"fixed must be a Series, or a dict of values by position; got {type(fixed).__name__}."
        )
    values, is_series = {}, hasattr(fixed, "dropna")
    for key, value in (fixed.dropna() if is_series else fixed).items():
        step = _step_named("fixed", key, fast, is_label=is_series)
        if step not in span:
            raise ValueError(f"fixed holds {key}, which lies beyond the ends of this series.")
        value = checked_number(f"The value fixed at {key}", value)
        if values.setdefault(step, value) != value:
            raise ValueError(f"fixed has two values for {fast.row(step)}. Keep one.")
    return values


def by_series(argument: str, given: Any, names: Sequence[Any]) -> dict[Any, Any]:
    """What a table or a dict holds for each series."""
    if given is None:
        return {}
    if not (isinstance(given, Mapping) or (hasattr(given, "columns") and hasattr(given, "index"))):
        raise TypeError(
            f"For a table of series, {argument} must be a DataFrame or a dict by series, with "
            f"pandas' index to label the steps; got {type(given).__name__}."
        )
    for name in (name for name in given if name not in names):
        hint = nearest_hint(str(name), list(map(str, names)))
        raise ValueError(f"{argument} names {name!r}, which is none of the series.{hint}")
    return {name: given[name] for name in given}


def is_by_series(breaks: Any, names: Sequence[Any]) -> bool:
    """Whether a dict's keys are series, and not steps with their variances."""
    if not isinstance(breaks, Mapping):
        return False
    for key, value in breaks.items():
        if isinstance(key, Count) and key in names and isinstance(value, Count):
            raise ValueError(
                f"In breaks, {key} could be a series or a step. For a series write "
                f"{{{key}: [{value}]}}, and for a step's variance {{{key}: {value}.0}}."
            )
    return any(
        not np.isscalar(value) or isinstance(value, str) or (isinstance(key, str) and key in names)
        for key, value in breaks.items()
    )


def _step_named(argument: str, key: Any, fast: Columns, *, is_label: bool = False) -> int:
    """The step that a key names. An integer is a position, unless it labels a row."""
    is_number = isinstance(key, Count) and not isinstance(key, bool)
    if is_number and (fast.index is None or not is_label):
        if not 0 <= key < len(fast.numbers):
            raise ValueError(
                f"{argument} holds the position {key}; they run from 0 to {len(fast.numbers) - 1}."
            )
        return int(key)
    if fast.index is None:
        raise ValueError(f"{argument} holds {key!r}, but the steps have no dates. Use positions.")
    from srtm._workflows.disaggregation.tables import rows_named

    if len(found := rows_named(key, fast.index)) != 1:
        raise ValueError(
            f"{argument} holds {key}, which names {len(found) or 'none'} of the fast steps; they "
            f"run from {fast.index[0]} to {fast.index[-1]}."
        )
    return int(found[0])


def _pairs_of_breaks(breaks: Any) -> list[tuple[Any, Any]]:
    if breaks is None:
        return []
    if isinstance(breaks, Mapping):
        return list(breaks.items())
    keys = breaks if np.ndim(breaks) else [breaks]
    keys = list(breaks) if isinstance(breaks, set | frozenset) else keys
    return [(key, np.inf) for key in keys]
