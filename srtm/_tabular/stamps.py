"""Deciding where a date lies in its period, from `stamp=`, a column's name or pandas' `freq`."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, get_args

import pandas as pd

from srtm._time import Side
from srtm._time.recognition import CalendarFit

_WORDS: dict[Side, str] = {
    "start": r"start(s|ed|ing)?|begin(s|ning)?|commenc(es?|ing)|w [bc]",
    "end": r"end(s|ed|ing)?(?! user)|stop|w e",
}
# Inside a name, as in "Mon to Sun" or "sent_to_customer", these say nothing of its dates.
_FIRST_OR_LAST: dict[Side, str] = {"start": "from|since", "end": "to|until|till|through|thru"}
# What such a word is joined to in names like "weekending" and "STARTDATE".
_NOUN = "(?:date|day|hour|month|period|quarter|time|week|year)?"


def side_in_name(name: Hashable) -> Side | None:
    """The side that a name such as "week_start" or "PeriodEnding" gives, if it gives just one."""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", str(name))
    text = " ".join(words).lower().replace("weekend ", "").removesuffix("weekend")

    def is_named(side: Side) -> bool:
        anywhere, at_an_end = (f"{_NOUN}({own[side]}){_NOUN}" for own in (_WORDS, _FIRST_OR_LAST))
        return bool(re.search(rf"\b{anywhere}\b|^{at_an_end}\b|\b{at_an_end}$", text))

    sides: list[Side] = [side for side in _WORDS if is_named(side)]
    return sides[0] if len(sides) == 1 else None


def side_in_frequency(frequency: Any) -> Side | None:
    """The side that `resample` labels: the end for "W", and the start for "7D"."""
    if isinstance(frequency, pd.offsets.Week):
        return "end"
    return "start" if isinstance(frequency, pd.offsets.Day | pd.offsets.Tick) else None


def stamps_by_table(stamp: Any, tables: Sequence[str]) -> dict[str, Side]:
    """Check the argument `stamp`, and return the side that it gives each table."""
    given = stamp if isinstance(stamp, Mapping) else dict.fromkeys(tables, stamp)
    for table, side in given.items():
        if table not in tables:
            raise ValueError(f"stamp names {table!r}, which is none of {list(tables)}.")
        if side is not None and not (isinstance(side, str) and side in get_args(Side)):
            raise ValueError(
                f"stamp must be 'start', 'end' or 'inside', or a dict of these by table; got "
                f"{side!r}."
            )
    return {table: side for table, side in given.items() if side is not None}


def check_shared_stamp(stamp: Any, fits: Mapping[str, CalendarFit | None]) -> None:
    """Refuse one `stamp` that is needed for one table's weeks, but would move another's months."""
    moved = [table for table, fit in fits.items() if fit and fit.overrules_dates]
    meant = [table for table, fit in fits.items() if fit and fit.needs_side]
    if isinstance(stamp, str) and moved and meant:
        raise ValueError(
            f"stamp={stamp!r} would also move the periods of {moved[0]}, whose dates usually mean "
            f"otherwise. Name the tables that it is for, as in stamp={ {meant[0]: stamp} }."
        )
