"""Long tables, split into a `Record` for each unit."""

import contextlib
import inspect
import reprlib
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pandas.api.types import is_numeric_dtype, is_string_dtype

from srtm._data.fleet import naming
from srtm._labels import find, fold
from srtm._tables.channels import ChannelReader, Limits, Values
from srtm._tables.fleet_periods import labs_on_one_calendar
from srtm._tables.grid import read_step
from srtm._tables.record import Record
from srtm._tables.table import CellError, Table, TableRows
from srtm._tables.times import read_stamps
from srtm._tables.units import UnitTable, in_order, key_of
from srtm._utilities.progress import Progress

_MEASURED, _HELD = ("lab", "sensors"), ("inputs", "flow")
_PLAIN_ISO = r"\d{4}-\d\d-\d\d(?:[ T](?!24)\d\d:[\d:.]+)?"  # With no offset, and not 24:00.


def read_records(unit: Hashable, **arguments: Any) -> dict[Hashable, Record]:
    """Call `Record.from_frames` on each unit's rows, after the checks that need all of them."""
    bound = inspect.signature(Record.from_frames).bind(**arguments)
    bound.apply_defaults()
    options = bound.arguments
    read_step(options["step"])
    reader = _channel_reader(options)
    tables = {
        name: _with_dates_parsed(Table(name, options[name]), unit)
        for name in (*_MEASURED, *_HELD)
        if options[name] is not None
    }
    split = _split_tables(tables, unit)
    names = _units_in(split)
    shared = {name: table for name, table in tables.items() if name not in split}
    for table in shared.values():
        _refuse_other_unit_column(table, unit, names, options)
    values = _read_values(reader, split, shared)
    ends = {end: _by_unit(end, options[end], names) for end in ("origin", "until")}

    parts = {name: {key: table.of(key) for key in names} for name, table in split.items()}
    if "lab" in split and options["duration"] is None:
        parts["lab"] |= labs_on_one_calendar(split["lab"], options)
    records = {}
    with Progress("Units:", len(names)) as progress:
        for key, unit_name in names.items():
            own = options | {name: table.frame for name, table in shared.items()}
            own |= {name: by_key[key] for name, by_key in (parts | ends).items()}
            with naming(unit_name):
                record = Record.from_frames(**_without_missing(own, values))
            records[unit_name] = replace(record, channels=tuple(reader.names))
            progress.advance()
    return records


def _channel_reader(options: Mapping[str, Any]) -> ChannelReader:
    if isinstance(channels := options["channels"], str | set):
        raise TypeError(f"channels must be a list of names; got {channels!r}.")
    limits = Limits(options["below"], options["above"], options["censored"])
    return ChannelReader(tuple(channels), options["channel"], options["value"], limits)


def _with_dates_parsed(table: Table, unit: Hashable) -> Table:
    """Parse plain dates once, since doing so for each unit would take most of the time."""
    frame: Any = table.frame.copy(deep=False)
    for place, (label, column) in enumerate(table.columns()):
        if not is_string_dtype(column.cells.dtype) or fold(label) == fold(unit):
            continue
        if len(text := column.text().dropna()) and text.str.fullmatch(_PLAIN_ISO).all():
            with contextlib.suppress(CellError):  # It is raised again, with its unit's name.
                frame.isetitem(place, read_stamps(column))
    return Table(table.name, frame)


def _split_tables(tables: Mapping[str, Table], unit: Hashable) -> dict[str, UnitTable]:
    """Split the tables that name units. The first table of measurements must."""
    if (first := next((name for name in _MEASURED if name in tables), None)) is None:
        raise ValueError("A fleet needs measurements: give lab, sensors or both.")
    tables[first].get(unit, "Name the column of units with unit=.")
    columns = {name: table.find(unit) for name, table in tables.items()}
    return {name: UnitTable(tables[name], column) for name, column in columns.items() if column}


def _units_in(split: Mapping[str, UnitTable]) -> dict[Any, Hashable]:
    """The units' names by key, once it is clear that the tables mean the same units."""

    def only_in(own: Mapping[Any, Hashable], other: Any) -> list[Hashable]:
        return [name for key, name in own.items() if key not in other]

    lab, sensors = (split[name].names if name in split else {} for name in _MEASURED)
    if (first := only_in(lab, sensors)) and (second := only_in(sensors, lab)):
        raise ValueError(
            f"Only lab has the units {reprlib.repr(first)}, and only sensors has "
            f"{reprlib.repr(second)}. Spell each alike in both. If they are different units, "
            "give each a row in the other table that holds just its name."
        )
    if not (names := in_order({**sensors, **lab})):
        raise ValueError(f"{next(iter(split))} has no rows, so there are no units.")
    for name in (name for name in _HELD if name in split):
        table = split[name]
        if extra := only_in(table.names, names):
            raise ValueError(
                f"{name} has the units {reprlib.repr(extra)}, which have no measurements. Correct "
                "their names, or drop their rows."
            )
        if missing := only_in(names, {key for key, rows in table.rows.items() if len(rows)}):
            raise ValueError(
                f"{name} has no rows for the units {reprlib.repr(missing)}. Add some, or drop "
                "those units from the other tables."
            )
    return names


def _refuse_other_unit_column(
    table: Table, unit: Hashable, names: Mapping[Any, Hashable], options: Mapping[str, Any]
) -> None:
    """Refuse to share a table that names the units under another heading."""
    is_held = table.name in _HELD
    used = options["input_names"] if is_held else [*options["channels"], options["value"]]
    used = {fold(name) for name in (() if used is None else used)}
    index = table.frame.index
    levels = [
        table.index(level)
        for level, label in enumerate(index.names)
        if label is not None or index.nlevels > 1
    ]
    columns = [column for _, column in table.columns()]
    for column in levels + (columns if len(columns) > 1 else []):
        if fold(column.cells.name) in used or column.cells.dtype.kind in "mM":
            continue
        keys = {key_of(cell) for cell in column.cells.loc[column.filled()].unique()}
        # An input of 0 and 1 is no list of units, even if two have those names.
        least = max(len(keys), len(names) * (is_held and is_numeric_dtype(column.cells)))
        if 2 * len(keys & names.keys()) > least:
            raise ValueError(
                f"{table.name} has no column {unit!r}, so all the units would share it, but its "
                f"column {column.cells.name!r} holds names of units. If it names each row's unit, "
                f"rename it {unit!r}. Otherwise drop it, or list it in input_names=."
            )


def _read_values(
    reader: ChannelReader, split: Mapping[str, UnitTable], shared: Mapping[str, Table]
) -> dict[str, tuple[Table, Values]]:
    """Read the measurements of all the units, and insist that some unit has each channel."""
    found = {}
    for name in _MEASURED:
        if name in split:
            with split[name].naming_units():
                found[name] = split[name].table, reader.read(split[name].table)
        elif name in shared:
            found[name] = shared[name], reader.read(shared[name])
    reader.require_flags([table for table, _ in found.values()])
    measured = {channel for _, values in found.values() for channel in values.channels}
    for channel, name in enumerate(reader.names):
        if name is not None and channel not in measured:
            raise ValueError(
                f"No unit has the channel {name!r}. Correct the name, or put None in channels=. "
                + " ".join(table.contents() for table, _ in found.values())
            )
    return found


def _by_unit(argument: str, given: Any, names: Mapping[Any, Hashable]) -> dict[Any, Any]:
    """Read an argument that is the same for all the units, or a dict for some of them."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    if unknown := [name for name in given if key_of(name) not in names]:
        raise ValueError(
            f"{argument} names {unknown[0]!r}, which is none of the units "
            f"{reprlib.repr(list(names.values()))}."
        )
    return dict.fromkeys(names) | {key_of(name): time for name, time in given.items()}


def _without_missing(
    options: dict[str, Any], values: Mapping[str, tuple[Table, Values]]
) -> dict[str, Any]:
    """Leave out of one unit's arguments the tables and channels that only other units have."""
    options, present, tables = dict(options), set(), []

    def has(column: Hashable) -> bool:
        return any(table.find(column) for table in tables)

    for name, (table, found) in values.items():
        channels = found.channels if options[name] is not None else ()
        if found.column_of_row is not None and isinstance(options[name], TableRows):
            places = np.unique(found.column_of_row[options[name].positions])
            channels = [found.channels[place] for place in places if place >= 0]
        if channels:
            present.update(channels)
            tables.append(table)
        else:
            options[name] = None
    if not present:
        raise ValueError("It has no measurements. Correct its name, or drop its rows.")
    names = options["channels"] = list(options["channels"])
    if "lab" in values and options["lab"] is None:
        options |= dict.fromkeys(("duration", "variance", "reported"))
    missing = set(range(len(names))) - present
    for argument in ("variance", "below", "above"):
        if isinstance(given := options[argument], Mapping):
            options[argument] = {
                channel: column
                for channel, column in given.items()
                if find(channel, names) not in missing and (argument == "variance" or has(column))
            }
        elif argument != "variance" and not has(given):
            options[argument] = None
    return options | {"channels": [name if c in present else None for c, name in enumerate(names)]}
