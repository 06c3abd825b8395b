"""The schedule of a record: which row of which interval each value falls in.

It depends only on the windows, so it is made once for each set of them, on the host.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from srtm._backend.arrays import AnyArray
from srtm._data.grid import (
    Dynamics,
    RowAssignment,
    assign_rows,
    edges_at,
    even_edges,
    longer_edges,
    nested_edges,
)
from srtm._kalman.job import Plan
from srtm._utilities.ranges import distinct
from srtm._windows import Windows

_NO_SAMPLE = 2**30


def with_patterns(plan: Plan, *tables: Shaped[AnyArray, "N ..."] | None) -> Plan:
    """The plan, with one pattern for the intervals of a kind that agree in some tables."""
    if plan.kind is None and len(plan.length) > 1:
        return plan
    example, pattern = _distinct_rows(
        [np.asarray(t) for t in (plan.kind, *tables) if t is not None]
    )
    return plan._replace(example=example, pattern=pattern if len(example) > 1 else None)


def steps_of_grid(edges: Int[np.ndarray, " edges"]) -> dict[str, Int[np.ndarray, " _"]]:
    """The fields of a `Plan` that say where its intervals lie: none, if they are all alike."""
    lengths = edges[1:] - edges[:-1]
    if (lengths == lengths[0]).all():
        return {}
    interval = np.arange(len(lengths), dtype=np.int32).repeat(lengths)
    return {"first_step": (edges[:-1] - edges[0]).astype(np.int32), "interval": interval}


class Column(NamedTuple):
    """The structure of one column of data: `row` is the one that it reads of `System.C`.

    `known` may draw the windows out to when their values can first be used.
    """

    windows: Windows
    channel: int
    aggregation: str
    row: int
    known: Windows | None = None

    @property
    def arrival(self) -> Float[np.ndarray, " rows"]:
        return (self.windows if self.known is None else self.known).stop


# The columns of each `Samples`. Their values are numbered through them all, row by row.
Structure = tuple[tuple[Column, ...], ...]


class Schedule(NamedTuple):
    """A plan, with the host's tables for moving numbers onto it and off it.

    An index of -1 marks an empty place.

    Attributes:
        value: The value in each measurement row.
        place: The measurement row of each value, counted interval by interval.
        entry: Which of the columns' `Windows.entries` each row reads at each step.
        weights: The weights of those entries, unless the data or the model have explicit ones.
        sample: The sample of each value, counted interval by interval as in `Plan.sample_rows`.
    """

    plan: Plan
    value: Int[np.ndarray, "N m"]
    place: Int[np.ndarray, " values"]
    entry: Int[np.ndarray, "#K l rows"]
    weights: Float[np.ndarray, "#K l rows"] | None
    sample: Int[np.ndarray, " values"] | None = None


@functools.lru_cache(maxsize=8)
def schedule_of(
    structure: Structure,
    steps: int,
    l: int,
    *,
    is_for_filter: bool,
    is_weighted: bool,
    is_varying: bool,
    dynamics: Dynamics,
    keeps_grid: bool = False,
    intervals: Windows | None = None,
    gaps: Windows | None = None,
) -> Schedule:
    """Plan a record of `steps` for a model with intervals of `l`.

    The grid is the model's own if every window ends on it, and is otherwise cut where they end.
    Intervals that are too short for the `dynamics` are then joined, and take values inside them.
    A filter's results refer to the model's intervals, so its own are parts or runs of those.
    Intervals can share a kind unless the data have their own weights, or the model varies in time.
    One that `keeps_grid` has the model's intervals, wherever the windows end. If those are not
    equally long, `intervals` gives them, and they are never joined. If the record is of
    several units, one of the `gaps` lies before each, and its last interval is a restart.
    """
    values = _values_of(structure)
    own = even_edges(steps, l) if intervals is None else np.append(intervals.first_step, steps)
    stops, grid = np.ceil(values.stop).astype(int), own
    is_off_grid = (stops % l).any() or intervals is not None
    if not keeps_grid and (is_off_grid or (l == 1 and not is_for_filter)):
        kept = grid[:-1] if is_for_filter else grid[:1]
        grid = edges_at(
            distinct(np.concatenate([kept, stops, [steps]])), shortest=dynamics.shortest
        )
    longer, are_alike = grid, not (is_weighted or is_varying)
    if not keeps_grid and intervals is None:
        longer = longer_edges(grid, values.first, stops, steps, dynamics, are_alike)
    notes_arrivals = is_for_filter and longer is not grid
    grid = nested_edges(longer, steps, l) if notes_arrivals else longer
    restarts = None
    if gaps is not None:
        edges = [np.minimum(grid, steps), gaps.first_step, gaps.first_step + gaps.lengths]
        grid = distinct(np.concatenate(edges))
        restarts = np.isin(grid[1:], edges[-1])
    schedule = _schedule_on(
        grid, structure, values, is_weighted, is_varying, notes_arrivals, restarts
    )
    schedule = _with_samples(schedule, max(map(len, structure)))
    if not is_for_filter or (len(grid) <= len(own) and intervals is None):
        return schedule
    ends = np.minimum(own[own.searchsorted(grid[:-1], side="right")], steps)
    closing = grid.searchsorted(ends) - 1
    return schedule._replace(plan=schedule.plan._replace(closing=closing.astype(np.int32)))


def _with_samples(schedule: Schedule, width: int) -> Schedule:
    """Note each sample's rows, which lie side by side. No result relates two samples."""
    plan, m = schedule.plan, schedule.value.shape[1]
    of_row = np.asarray(plan.sample)
    count = int(of_row[of_row != _NO_SAMPLE].max(initial=0)) + 1
    first = np.zeros((len(of_row), count + 1), np.int32)
    kind, row = np.nonzero(np.diff(of_row, axis=1, prepend=-1))
    first[kind, np.minimum(of_row[kind, row], count)] = row
    sample_rows = np.minimum(first[:, :count, None] + np.arange(width, dtype=np.int32), m - 1)
    interval, row = np.divmod(schedule.place, m)
    kind = interval % len(of_row) if plan.kind is None else np.asarray(plan.kind)[interval]
    sample = interval * count + of_row[kind, row]
    return schedule._replace(plan=plan._replace(sample_rows=sample_rows), sample=sample)


@functools.lru_cache(maxsize=32)
def repeating_schedule(
    structure: Structure, start: int, stop: int, *, is_weighted: bool, notes_arrivals: bool
) -> Schedule:
    """Plan one interval of a schedule that repeats, and so all its others."""
    edges, width = np.array([start, stop]), len(structure[0])
    schedule = _schedule_on(
        edges, structure, _values_of(structure), is_weighted, False, notes_arrivals
    )
    rows = np.arange(schedule.value.shape[1], dtype=np.int32).reshape(1, -1, width)
    if rows.shape[1] == 1:
        return schedule
    return schedule._replace(plan=schedule.plan._replace(sample_rows=rows))


class _Values(NamedTuple):
    """For each value: the steps that it reads, the first of their entries, and its identity.

    It reads them up to `end`, and is carried on until it arrives at `stop`.
    """

    first: Int[np.ndarray, " values"]
    end: Float[np.ndarray, " values"]
    stop: Float[np.ndarray, " values"]
    entry: Int[np.ndarray, " values"]
    row: Int[np.ndarray, " values"]
    channel: Int[np.ndarray, " values"]
    sample: Int[np.ndarray, " values"]


def _values_of(structure: Structure) -> _Values:
    sources, entries, samples = [], 0, 0
    for columns in structure:
        fields, count = [], len(columns[0].windows)
        for column in columns:
            windows, channel, aggregation, row, _ = column
            first, lengths = windows.read_by(aggregation).first_step, windows.lengths
            entry = entries + lengths.cumsum() - lengths + first - windows.first_step
            identity = np.full(count, row), np.full(count, channel), samples + np.arange(count)
            fields.append((first, windows.stop, column.arrival, entry, *identity))
            entries += int(lengths.sum())
        sources.append([np.stack(field, axis=1).ravel() for field in zip(*fields, strict=True)])
        samples += count
    return _Values(*map(np.concatenate, zip(*sources, strict=True)))


def _schedule_on(
    edges: Int[np.ndarray, " edges"],
    structure: Structure,
    values: _Values,
    is_weighted: bool,
    is_varying: bool,
    notes_arrivals: bool = False,
    restarts: Bool[np.ndarray, " N"] | None = None,
) -> Schedule:
    rows = assign_rows(edges, values.first, values.stop, values.row)
    width, m = rows.value.shape[1], rows.m
    carried = _Values(*(np.append(field, 0)[rows.value] for field in values))
    entry, weights = _entries(edges, rows, carried), None
    # A sample's rows are side by side, so counting the changes numbers all intervals alike.
    changes = np.diff(carried.sample[:, :m], axis=1, prepend=carried.sample[:, :1]) != 0
    sample = np.where(rows.value[:, :m] < 0, _NO_SAMPLE, changes.cumsum(axis=1))
    tables = {"length": edges[1:] - edges[:-1], "row": carried.row, "held": rows.held}
    tables |= {"channel": carried.channel[:, :m], "sample": sample}
    tables |= {"arrived": _arrivals(edges, values.stop)} if notes_arrivals else {}
    tables = {name: table.astype(np.int32) for name, table in tables.items()}
    tables |= {} if restarts is None else {"restarts": restarts}
    kind = None
    if not is_weighted:
        columns = [column for source in structure for column in source]
        weights = np.concatenate([*map(_weights_or_lags, columns), [0]])[entry]
        examples, kind = _kinds([*tables.values(), weights], is_varying)
        is_known = all(column.aggregation != "weights" for column in columns)
        entry, weights = entry[examples], weights[examples] if is_known else None
        tables = {name: table[examples] for name, table in tables.items()}
    units = {} if restarts is None else _units_of(restarts)
    plan = Plan(**tables, kind=kind, **steps_of_grid(edges), **units)
    plan = plan if width > m else plan._replace(held=None)
    value = rows.value[:, :m]
    place = np.argsort(value, axis=None, kind="stable")[np.count_nonzero(value < 0) :]
    return Schedule(plan, value, place, entry, weights)


def _weights_or_lags(column: Column) -> Float[AnyArray, " entries"]:
    """The model's explicit weights may be traced, but they are equal where their lags are."""
    if column.aggregation != "weights":
        return column.windows.weights(column.aggregation)
    row, step = column.windows.entries()
    return column.windows.stop[row] - step


def _units_of(restarts: Bool[np.ndarray, " N"]) -> dict[str, Int[np.ndarray, "..."]]:
    """The fields of a `Plan` that say which intervals belong to each unit."""
    edges = np.append(np.flatnonzero(restarts), len(restarts))
    table = edges[:-1, None] + np.arange(np.diff(edges).max())[None]
    return {
        "unit": np.maximum(restarts.cumsum() - 1, 0).astype(np.int32),
        "unit_intervals": np.where(table < edges[1:, None], table, -1).astype(np.int32),
    }


def _entries(
    edges: Int[np.ndarray, " edges"], rows: RowAssignment, carried: _Values
) -> Int[np.ndarray, "N l rows"]:
    step = edges[:-1, None, None] + np.arange((edges[1:] - edges[:-1]).max())[None, :, None]
    first, stop = carried.first[:, None], np.minimum(carried.end, edges[1:, None])[:, None]
    is_read = (rows.value[:, None] >= 0) & (first <= step) & (step < stop)
    return np.where(is_read, carried.entry[:, None] + step - first, -1)


def _arrivals(
    edges: Int[np.ndarray, " edges"], stop: Float[np.ndarray, " values"]
) -> Int[np.ndarray, "N l"]:
    reach = edges[:-1, None] + np.arange(np.diff(edges).max() + 1)[None]
    ended = np.sort(stop).searchsorted(np.minimum(reach, edges[1:, None]), side="right")
    return ended[:, 1:] - ended[:, :1]


def _kinds(
    tables: list[np.ndarray], is_varying: bool
) -> tuple[Int[np.ndarray, " K"] | slice, Int[np.ndarray, " N"] | None]:
    """An interval of each kind, and the kind of each, unless there is one kind or very many."""
    if all((table == table[:1]).all() for table in tables):
        return slice(1), None
    if is_varying:
        return slice(None), None
    examples, kind = _distinct_rows(tables)
    return (examples, kind) if 2 * len(examples) <= len(kind) else (slice(None), None)


def _distinct_rows(tables: list[np.ndarray]) -> tuple[Int[np.ndarray, " K"], Int[np.ndarray, " N"]]:
    """One of each distinct row of some tables side by side, and which of them each row is."""
    N = len(tables[0])
    varying = [table.reshape(N, -1) for table in tables if (table != table[:1]).any()]
    if not varying:
        return np.zeros(1, np.int32), np.zeros(N, np.int32)
    packed = (np.packbits(a, axis=1) if a.dtype == bool else a for a in varying)
    rows = np.concatenate([np.ascontiguousarray(a).view(np.uint8) for a in packed], axis=1)
    as_bytes = rows.view((np.void, rows.shape[1]))[:, 0]
    _, examples, index = np.unique(as_bytes, return_index=True, return_inverse=True)
    return examples.astype(np.int32), index.astype(np.int32)
