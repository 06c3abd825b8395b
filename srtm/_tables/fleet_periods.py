"""The periods of a lab table whose units' rows are labelled by plain dates.

The spacing of the dates gives the length of their periods. One unit's dates may be too few to
show it, or so sparse that they suggest a longer one.
"""

import contextlib
import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from srtm._labels import fold
from srtm._tables.clock import DAY, stamps_at
from srtm._tables.frequencies import SAME_LENGTH
from srtm._tables.labels import read_labels, stamps_by_table
from srtm._tables.row_times import period_labels, read_windows
from srtm._tables.table import Table, TableRows
from srtm._tables.times import Times
from srtm._tables.units import UnitTable


def labs_on_one_calendar(lab: UnitTable, options: Mapping[str, Any]) -> dict[Hashable, TableRows]:
    """Insist that the units' dates imply one length, and state the edges of units with one date."""
    start, end = options["start"], options["end"]
    stamp = stamps_by_table(options["stamp"], ("lab", "inputs", "flow")).get("lab")
    with lab.naming_units():
        if (labels := period_labels(lab.table, start, end, stamp)) is None:
            return {}
        dates = read_labels(labels)
    if dates.dtype.kind != "M":  # Periods and intervals state their own edges.
        return {}

    def windows(table: Table) -> tuple[Times, Times] | None:
        """Errors and warnings are left to the reading of each unit's record."""
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            return read_windows(
                table, start, end, None, np.zeros(len(table.frame), bool), None, stamp
            )

    parts = {key: part for key in lab.names if (part := lab.of(key))}
    found = {key: windows(Table("lab", part)) for key, part in parts.items()}
    lengths = {key: _length(*edges) for key, edges in found.items() if edges}
    if not lengths:
        return {}
    shortest, longest = min(lengths, key=lengths.__getitem__), max(lengths, key=lengths.__getitem__)
    if lengths[longest] > SAME_LENGTH * lengths[shortest]:
        row = lab.rows[longest][0]
        raise ValueError(
            f"Unit {lab.names[longest]!r}: {labels.describe(row)} and its other dates are "
            f"{lengths[longest] / DAY:.3g} days apart, but those of {lab.names[shortest]!r} are "
            f"{lengths[shortest] / DAY:.3g}, so its periods could be longer or some could be "
            "missing. State them, with .to_period(...) or with the columns 'start' and 'end'."
        )
    lone = [key for key, part in parts.items() if dates[part.positions].nunique() == 1]
    whole = windows(lab.table) if lone else None
    if not whole or not 1 / SAME_LENGTH < _length(*whole) / lengths[shortest] < SAME_LENGTH:
        return {}
    edges = {start: whole[0], end: whole[1]}
    return {key: _with_edges(parts[key], edges) for key in lone}


def _length(starts: Times, ends: Times) -> float:
    return float(np.median((ends.ticks - starts.ticks)[starts.known]))


def _with_edges(part: TableRows, edges: Mapping[str, Times]) -> TableRows:
    """Give some rows the columns of edges that were read for their whole table."""
    frame, rows = part
    frame = frame.loc[:, [fold(label) not in edges for label in frame.columns]]
    columns = {
        name: stamps_at(times.ticks[rows], times.zone).where(times.known[rows])
        for name, times in edges.items()
    }
    return TableRows(frame.assign(**columns), rows)
