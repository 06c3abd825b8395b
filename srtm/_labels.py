"""The names of a model's states, channels, inputs and parts, and how to look them up."""

import difflib
import operator
import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

from srtm._utilities.extras import require

Key = int | str

_ISO_DATE = r"\s*\d{4}-\d\d-\d\d"


class Share(NamedTuple):
    """One part of a channel, such as its trend, whose states are `start <= i < stop`."""

    name: str
    start: int
    stop: int


class Span(NamedTuple):
    """The number of steps that a part has data for, as a regression has.

    Attributes:
        dates: The dates of its rows, if they have any, as microseconds in int64.
        is_zoned: Whether those count in UTC, and not on a wall clock.
    """

    part: str
    steps: int
    dates: bytes | None = None
    is_zoned: bool = False


class Regressor(NamedTuple):
    """A column of a regression: the state that it multiplies, and its `value` in some `row`."""

    name: str
    state: int
    row: int
    value: float


class Labels(NamedTuple):
    """The names and the structure of a model. `shares` lists the parts of each channel."""

    states: tuple[str, ...] | None = None
    channels: tuple[str, ...] | None = None
    shares: tuple[tuple[Share, ...], ...] | None = None
    spans: tuple[Span, ...] = ()
    regressors: tuple[Regressor, ...] = ()
    inputs: tuple[str, ...] | None = None

    def channel(self, number: int) -> str:
        """Name a channel for a message."""
        return f"channel {number if self.channels is None else repr(self.channels[number])}"

    def of_channels(self, numbers: Sequence[int]) -> tuple[str, ...] | None:
        """The names of some channels, if they have any."""
        return self.channels and tuple(self.channels[number] for number in numbers)


NO_LABELS = Labels()


def shares_in(labels: Labels, channel: int, nx: int) -> Sequence[Share]:
    """The parts of a channel. If the model was not composed of parts, each state is one."""
    if labels.shares is not None:
        return labels.shares[channel]
    return [Share(labels.states[i] if labels.states else f"x{i}", i, i + 1) for i in range(nx)]


def span_of(part: str, table: Any, steps: int) -> Span:
    """Make the span of a part's table, with dates if its index holds dates or periods."""
    index: Any = getattr(table, "index", None)
    if getattr(index, "inferred_type", None) == "string" and re.match(_ISO_DATE, index[0]):
        index = _dates_in(index)
    index = index.to_timestamp() if type(index).__name__ == "PeriodIndex" else index
    if type(index).__name__ != "DatetimeIndex":
        return Span(part, steps)
    return Span(part, steps, index.as_unit("us").asi8.tobytes(), index.tz is not None)


def checked_names(argument: str, names: Any, count: int | None) -> tuple[str, ...] | None:
    """Check that an argument is `None` or a list of distinct names, `count` of them if given."""
    if names is None:
        return None
    if isinstance(names, str | set | frozenset) or not hasattr(names, "__iter__"):
        raise TypeError(f"{argument} must be a list of names; got {names!r}.")
    names = tuple(names)
    if others := [name for name in names if not isinstance(name, str) or not name]:
        raise TypeError(f"{argument} must be a list of names, in text; it holds {others[0]!r}.")
    if count is not None and len(names) != count:
        raise ValueError(f"{argument} must hold {count} names; got {len(names)}: {list(names)}.")
    if len(set(names)) < len(names):
        repeated = next(name for i, name in enumerate(names) if name in names[:i])
        raise ValueError(f"{argument} holds the name {repeated!r} twice. Rename one of them.")
    return tuple(map(str, names)) or None


def number_of(key: Any, names: Any, count: int, noun: str) -> int:
    """The position of a state or a channel, given by name or by number."""
    if isinstance(key, str):
        if names is None or key not in names:
            raise ValueError(unknown_name(key, names, noun))
        return list(names).index(key)
    if isinstance(key, bool) or not hasattr(key, "__index__"):
        raise TypeError(f"A {noun} is given by its name or its number; got {key!r}.")
    if not 0 <= (number := operator.index(key)) < count:
        raise ValueError(f"There is no {noun} {number}; they run from 0 to {count - 1}.")
    return number


def _dates_in(text: Any) -> Any:
    """Parse an index of ISO dates."""
    has_offsets = re.search(r":\d\d(\.\d+)?\s*(Z|[+-]\d\d)", text[0]) is not None
    dates = require("pandas").to_datetime(
        text.str.strip(), format="ISO8601", errors="coerce", utc=has_offsets
    )
    if dates.hasnans:
        raise ValueError(
            f"The row {text[dates.isna()][0]!r} is no date, though the others are. Leave it out."
        )
    return dates


def as_named(given: Any) -> Any:
    """Turn a pandas Series that is indexed by names into a dict, and leave anything else alone."""
    is_series = hasattr(given, "to_dict") and getattr(given, "ndim", 0) == 1
    is_named = is_series and given.index.is_unique and all(isinstance(k, str) for k in given.index)
    return given.to_dict() if is_named else given


def by_number(argument: str, given: Mapping[Any, Any], labels: Labels, ny: int) -> dict[int, Any]:
    """Check an argument that is a dict by channel, and replace its names by numbers."""
    numbered = {}
    for key, value in given.items():
        if hasattr(key, "__index__") and key not in range(ny):
            raise ValueError(f"{argument} names channel {key}; they run from 0 to {ny - 1}.")
        if (number := number_of(key, labels.channels, ny, "channel")) in numbered:
            raise ValueError(f"{argument} gives {labels.channel(number)} twice. Leave one out.")
        numbered[number] = value
    return numbered


def unknown_name(key: str, names: Sequence[str | None] | None, noun: str) -> str:
    """The message for a name that is none of `names`, with the nearest of them."""
    if names is None:
        return (
            f"There is no {noun} {key!r}, since none has a name. Give the model states= and "
            "channels=, or use a number."
        )
    return f"There is no {noun} {key!r}.{nearest_hint(key, names)} The names are {list(names)}."


def nearest_hint(key: str, names: Sequence[str | None]) -> str:
    """A sentence that suggests the nearest name, if any is near."""
    by_spelling = {str(name).casefold(): name for name in names if name is not None}
    nearest = difflib.get_close_matches(key.casefold(), by_spelling, n=1, cutoff=0.5)
    return f" Did you mean {by_spelling[nearest[0]]!r}?" if nearest else ""


def columns_of(table: Any) -> tuple[Any, ...]:
    """The column labels of a table of pandas, polars or Arrow, and none for anything else."""
    attribute = "column_names" if hasattr(type(table), "column_names") else "columns"
    return tuple(getattr(table, attribute, ()))


def has_names(table: Any) -> bool:
    """Whether something is a table whose columns are not just numbered."""
    return _are_names(columns_of(table))


def _are_names(labels: Sequence[Any]) -> bool:
    return any(isinstance(label, str | tuple) for label in labels)


def fold(name: Hashable) -> str:
    """Normalise a name for comparison: drop its letter case, stray spaces and byte-order mark."""
    text = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "")
    return " ".join(text.split()).casefold()


def find(name: Hashable, labels: Sequence[Any]) -> int | None:
    """Find the position of the one label that spells a name, or `None` if there is no such one.

    The closest spelling wins, so letter case counts only where it tells CO from Co. A label of a
    pandas `MultiIndex` may match at any level, and a label of `None` matches nothing.
    """
    levels = {
        position: label if isinstance(label, tuple) else (label,)
        for position, label in enumerate(labels)
        if label is not None
    }
    for spell in (str, lambda text: str(text).strip(), fold):
        spelling = spell(name)
        found = [position for position, own in levels.items() if spelling in map(spell, own)]
        if len(found) == 1:
            return found[0]
    return None


def positions_in(
    subject: str, columns: Sequence[Any], names: Sequence[str] | None, *, may_rename: bool
) -> list[int] | None:
    """Find the column of each name, or return `None` if the columns count by position.

    They count by position if either side has no names. With `may_rename` they also do if some names
    are missing, provided that no name stands in another's place.
    """
    if names is None or not _are_names(columns):
        return None
    found = [find(name, columns) for name in names]
    matched = [position for position in found if position is not None]
    if len(set(matched)) == len(names):
        return matched
    if may_rename and all(position in (None, own) for own, position in enumerate(found)):
        return None
    name = next(n for n, at in zip(names, found, strict=True) if at is None or found.count(at) > 1)
    raise ValueError(
        f"{subject} needs one column named {name!r}.{nearest_hint(name, columns)} Its columns are "
        f"{list(columns)}, and must match {list(names)}. Rename them, or pass a plain array to "
        "count them by position."
    )


def in_order(
    table: Any, names: Sequence[str] | None, subject: str = "The table", *, may_rename: bool = True
) -> Any:
    """Select a table's named columns in the order of the names. Anything else stays as it is."""
    columns = columns_of(table)
    if (positions := positions_in(subject, columns, names, may_rename=may_rename)) is None:
        return table
    chosen = [columns[position] for position in positions]
    return table.select(chosen) if hasattr(type(table), "column_names") else table[chosen]
