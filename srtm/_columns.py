"""Matching the columns of a table to the names of a model's channels or inputs."""

import unicodedata
from collections.abc import Hashable, Sequence
from typing import Any

from srtm._labels import nearest_hint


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
