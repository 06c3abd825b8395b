"""What is given for single steps and periods: fixed and frozen values, alterabilities, breaks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from srtm._arrays import as_doubles
from srtm._labels import fold
from srtm._typing import Count
from srtm._utilities.extras import require
from srtm._workflows.disaggregation.options import by_series, checked_number
from srtm._workflows.disaggregation.reading.inputs import Inputs
from srtm._workflows.disaggregation.reading.panel import Columns

_VALUES = "fixed", "frozen"
_YEARS = range(1000, 3000)
_DEFAULTS = {"fixed": np.nan, "frozen": np.nan, "alterability": 1.0, "low_alterability": 0.0}


@dataclass(frozen=True, eq=False)
class Conditions:
    """The arguments of these names, for a table or for one series.

    Attributes:
        shares_breaks: Whether a whole table has these breaks, so that a series ignores those
            outside its totals.
    """

    fixed: Any
    frozen: Any
    alterability: Any
    low_alterability: Any
    breaks: Any = None
    shares_breaks: bool = False

    def for_each(
        self, names: Sequence[Any], alterable: Sequence[Any] = ()
    ) -> dict[Any, "Conditions"]:
        """Split the arguments among a table's series.

        An alterability that is one number goes to those whose methods take it, if any are named.
        """
        own = {key: _split(key, getattr(self, key), names) for key in _DEFAULTS}
        for key in ("alterability", "low_alterability"):
            if alterable and np.isscalar(given := getattr(self, key)):
                own[key] = dict.fromkeys(alterable, given)
        are_shared = not _are_by_series(self.breaks, names)
        if not are_shared:
            own["breaks"] = by_series("breaks", self.breaks, names)
        shared = replace(self, shares_breaks=are_shared)
        return {name: replace(shared, **{k: own[k].get(name) for k in own}) for name in names}

    def for_one(self, name: Any) -> "Conditions":
        """The arguments for a series that is disaggregated alone."""
        own = {key: _split(key, getattr(self, key), [name]).get(name) for key in _DEFAULTS}
        return replace(self, **own)

    def added_to(self, inputs: Inputs) -> Inputs:
        steps = self.by_step(inputs.panel.fast, inputs.span)
        periods = self.by_period(inputs.panel.slow)[inputs.rows]
        return replace(inputs, **steps, low_alterability=periods, breaks=self._breaks_in(inputs))

    def by_step(self, fast: Columns, span: range) -> dict[str, Float[np.ndarray, " span"]]:
        """One series' `fixed`, `frozen` and `alterability`, at each of its steps."""
        return {
            key: _read(key, getattr(self, key), fast, span) for key in (*_VALUES, "alterability")
        }

    def by_period(self, slow: Columns) -> Float[np.ndarray, " slow"]:
        """One series' `low_alterability`, in each row of `low`."""
        return _read("low_alterability", self.low_alterability, slow, range(len(slow.numbers)))

    def _breaks_in(self, inputs: Inputs) -> dict[int, float]:
        fast, span, factors = inputs.panel.fast, inputs.span, {}
        allowed = span
        if self.shares_breaks:
            allowed = span[inputs.measured.first_step[0] : inputs.measured.end]
        for key, factor in _pairs_of_breaks(self.breaks):
            if not (factor := checked_number("A break's variance", factor, is_finite=False)) >= 1:
                raise ValueError(
                    f"A break multiplies a variance, by 1 or more; got {factor} at {key}."
                )
            if (step := _row_named("breaks", key, fast)) in allowed[1:]:
                factors[step - span.start] = factor
            elif not self.shares_breaks:
                raise ValueError(
                    f"breaks holds {key}, but this series can only jump into the steps from "
                    f"{fast.row(min(span.start + 1, span[-1]))} to {fast.row(span[-1])}."
                )
        return factors


def _split(argument: str, given: Any, names: Sequence[Any]) -> dict[Any, Any]:
    """What an argument holds for each series."""
    is_alone = len(names) == 1
    if given is None or (np.isscalar(given) or getattr(given, "ndim", None) == 0):
        return dict.fromkeys(names, given)
    if isinstance(given, Mapping):
        is_by_name = not is_alone or any(
            _is_among(key, names) or np.iterable(own) for key, own in given.items()
        )
        return by_series(argument, given, names) if is_by_name else {names[0]: given}
    if not _has_labels(given):
        table = as_doubles(argument, given)
        table = table[:, None] if is_alone and table.ndim == 1 else table
        if table.shape[1:] != (len(names),):
            raise ValueError(
                f"{argument} must have a column for each of the {len(names)} series; got shape "
                f"{table.shape}. For only some, give a DataFrame or a dict by series."
            )
        return dict(zip(names, table.T, strict=True))
    if np.ndim(given) == 1 and len(given) and all(_is_among(key, names) for key in given.index):
        return dict(given.items())
    columns = _columns_of(argument, given)
    if is_alone and len(columns) == 1:
        return dict(zip(names, columns.values(), strict=True))
    if None in columns or (columns and names[0] is None):
        raise TypeError(
            f"{argument} and the series are matched by name, but one of them has none. For a table "
            "of series, give a DataFrame or a dict by series."
        )
    spelt = {fold(name): name for name in names} | {name: name for name in names}
    own = {spelt.get(key, spelt.get(fold(key), key)): cells for key, cells in columns.items()}
    if len(own) < len(columns):
        raise ValueError(f"{argument} has two columns for one series. Drop or rename one.")
    # A column that is left over may be a misspelt series, unless each of those has its own.
    return own if all(name in own for name in names) else by_series(argument, own, names)


def _has_labels(given: Any) -> bool:
    """Whether it is a table or a pandas Series. Another library's Series has no index."""
    return hasattr(given, "iloc") or (hasattr(given, "to_pandas") and hasattr(given, "columns"))


def _columns_of(argument: str, table: Any) -> dict[Any, Any]:
    from srtm._workflows.disaggregation.reading.alignment import read_columns

    return read_columns(argument, table)


def _is_among(key: Any, names: Sequence[Any]) -> bool:
    return isinstance(key, str) and key in names


def _read(argument: str, given: Any, rows: Columns, span: range) -> Float[np.ndarray, " span"]:
    """One series' number for each row of a span, with the argument's default where it has none."""
    table = np.full(len(span), _DEFAULTS[argument])
    if given is None:
        return table
    found, numbers, labels = _cells(argument, given, rows)
    is_filled = ~np.isnan(numbers)
    is_inside = is_filled & (found >= span.start) & (found < span.stop)
    is_outside = is_filled & ~is_inside
    # A history may overhang the ends, and so may a table of alterabilities.
    if is_outside.any() and (argument == "fixed" or not is_inside.any()):
        cure = " History must overlap them, to be linked to." * (argument == "frozen")
        raise ValueError(
            f"{argument} holds {labels[np.flatnonzero(is_outside)[-1]]}, which lies beyond the "
            f"ends of this series, or names none of its rows. They run from {rows.row(span[0])} "
            f"to {rows.row(span[-1])}.{cure}"
        )
    found, numbers = found[is_inside], numbers[is_inside]
    for cell in np.flatnonzero(np.isinf(numbers) | ((numbers < 0) & (argument not in _VALUES))):
        rule = "finite" if argument in _VALUES else "finite and at least 0"
        raise ValueError(
            f"{argument} at {rows.labels()[found[cell]]} must be {rule}; got {numbers[cell]}."
        )
    table[found - span.start] = numbers
    for row in found[table[found - span.start] != numbers]:
        raise ValueError(f"{argument} has two values for {rows.row(row)}. Keep one.")
    if argument == "frozen" and len(gaps := np.diff(np.unique(found))) and gaps.min() > 1:
        raise ValueError(
            f"frozen has a value at most every {gaps.min()} steps, but a history has one at each. "
            "Give the fast series as it was published, or use fixed= for single values."
        )
    return table


def _cells(
    argument: str, given: Any, rows: Columns
) -> tuple[Int[np.ndarray, " cells"], Float[np.ndarray, " cells"], Any]:
    """The row of each number that is given, or -1; the numbers; and their labels."""
    count = len(rows.numbers)
    if isinstance(given, Mapping):
        numbers = [checked_number(f"{argument} at {k}", given[k], is_finite=False) for k in given]
        if not (given and all(isinstance(k, date) or hasattr(k, "start_time") for k in given)):
            found = [_row_named(argument, key, rows) for key in given]
            return np.array(found, int), np.array(numbers, float), list(given)
        given = require("pandas").Series(numbers, list(given))
    if _has_labels(given):
        if len(columns := _columns_of(argument, given)) > 1:
            raise TypeError(f"{argument} must be one series here; got {len(columns)} columns.")
        return _cells(argument, next(iter(columns.values()), {}), rows)
    if hasattr(given, "labels"):  # A `Labelled`, whose module is not imported for arrays.
        from srtm._workflows.disaggregation.reading.alignment import rows_of

        return rows_of(argument, given, rows), given.numbers, given.labels
    numbers = as_doubles(argument, given)
    if not numbers.ndim and argument not in _VALUES:
        numbers = np.full(count, checked_number(argument, given))
    if numbers.ndim != 1:
        raise TypeError(f"{argument} must be a Series, a dict or an array by row; got {given!r}.")
    if len(numbers) > count or (len(numbers) < count and argument != "frozen"):
        raise ValueError(f"{argument} has {len(numbers)} values, for {count} rows.")
    return np.arange(len(numbers)), numbers, range(count)


def _row_named(argument: str, key: Any, rows: Columns) -> int:
    """The row that a dict's key names. An integer is a position."""
    if isinstance(key, Count) and not isinstance(key, bool):
        if not 0 <= key < len(rows.numbers):
            raise ValueError(
                f"{argument} holds the position {key}; they run from 0 to {len(rows.numbers) - 1}."
                + f' For the year, write "{key}".' * (rows.index is not None and key in _YEARS)
            )
        return int(key)
    if rows.index is None:
        raise ValueError(f"{argument} holds {key!r}, but the rows have no dates. Use positions.")
    from srtm._workflows.disaggregation.reading.alignment import rows_named

    if len(found := rows_named(key, rows.index)) != 1:
        kind = "periods of low" if argument == "low_alterability" else "fast steps"
        raise ValueError(
            f"{argument} holds {key}, which names {len(found) or 'none'} of the {kind}; they "
            f"run from {rows.index[0]} to {rows.index[-1]}."
        )
    return int(found[0])


def _are_by_series(breaks: Any, names: Sequence[Any]) -> bool:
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
        not np.isscalar(value) or isinstance(value, str) or _is_among(key, names)
        for key, value in breaks.items()
    )


def _pairs_of_breaks(breaks: Any) -> list[tuple[Any, Any]]:
    if breaks is None:
        return []
    if isinstance(breaks, Mapping):
        return list(breaks.items())
    keys = breaks if np.ndim(breaks) else [breaks]
    keys = list(breaks) if isinstance(breaks, set | frozenset) else keys
    return [(key, np.inf) for key in keys]
