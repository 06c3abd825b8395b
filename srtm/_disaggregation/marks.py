"""The steps that a user marks as fixed or as breaks, by position or by label."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from srtm._disaggregation.inputs import Inputs
from srtm._disaggregation.options import checked_number
from srtm._disaggregation.panel import Columns
from srtm._labels import nearest_hint
from srtm._typing import Count


def marked(inputs: Inputs, fixed: Any, breaks: Any, *, are_shared: bool = False) -> Inputs:
    """With its pins and breaks. Breaks that `are_shared` by a table may miss a series' totals."""
    if fixed is None and breaks is None:
        return inputs
    fast, span = inputs.panel.fast, inputs.span
    read = span[inputs.read.first_step[0] : inputs.read.end]
    pins, jumps = pins_of(fixed, fast, span), {}
    for key, factor in _pairs_of_breaks(breaks):
        if not (factor := checked_number("A break's variance", factor, is_finite=False)) >= 1:
            raise ValueError(f"A break multiplies a variance, by 1 or more; got {factor} at {key}.")
        if (step := position_of("breaks", key, fast)) in (read if are_shared else span)[1:]:
            jumps[step - span.start] = factor
        elif not are_shared:
            raise ValueError(
                f"breaks holds {key}, but this series can only jump into the steps from "
                f"{fast.row(min(span.start + 1, span[-1]))} to {fast.row(span[-1])}."
            )
    return replace(inputs, fixed={i - span.start: pins[i] for i in pins}, breaks=jumps)


def pins_of(fixed: Any, fast: Columns, span: range) -> dict[int, float]:
    """The values of a Series by its labels, or of a dict. An empty cell pins nothing."""
    if fixed is None:
        return {}
    if not hasattr(fixed, "items") or getattr(fixed, "ndim", 1) != 1:
        raise TypeError(
            f"fixed must be a Series, or a dict of values by position; got {type(fixed).__name__}."
        )
    pins, is_series = {}, hasattr(fixed, "dropna")
    for key, value in (fixed.dropna() if is_series else fixed).items():
        step = position_of("fixed", key, fast, is_label=is_series)
        if step not in span:
            raise ValueError(f"fixed holds {key}, which lies beyond the ends of this series.")
        value = checked_number(f"The value fixed at {key}", value)
        if pins.setdefault(step, value) != value:
            raise ValueError(f"fixed has two values for {fast.row(step)}. Keep one.")
    return pins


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


def position_of(argument: str, key: Any, fast: Columns, *, is_label: bool = False) -> int:
    """A whole number is a position, unless it labels a row. All else is a date."""
    is_number = isinstance(key, Count) and not isinstance(key, bool)
    if is_number and (fast.index is None or not is_label):
        if not 0 <= key < len(fast.numbers):
            raise ValueError(
                f"{argument} holds the position {key}; they run from 0 to {len(fast.numbers) - 1}."
            )
        return int(key)
    if fast.index is None:
        raise ValueError(f"{argument} holds {key!r}, but the steps have no dates. Use positions.")
    from srtm._disaggregation.dates import rows_named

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
