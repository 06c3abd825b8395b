"""Where each reading falls: tables made once for each schedule, on the host."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from srtm._backend.arrays import AnyArray, lengthened, namespace, pick
from srtm._core.grid import Lanes, edges_at, even_edges, lanes_for, longer_edges, nested_edges
from srtm._models.system import System
from srtm._ranges import distinct
from srtm._windows import Windows

_NO_SAMPLE = 2**30
_FEW_SLOTS = 8


class Plan(NamedTuple):
    """`N` intervals of up to `l` steps, of `K` kinds. Intervals of a kind read their steps alike.

    A table has a row for each kind. Without `kind`, that is one row for all the intervals, or
    a row for each. Lanes are as in `Lanes`, with `m` slots.

    Attributes:
        length: How many of the `l` steps an interval has.
        row: The row of `System.C` that each lane reads.
        held: As in `Lanes`; `None` if there is no accumulator.
        channel: The row of `System.R` for each slot.
        sample: Equal for the slots whose noises are correlated as in `R`.
        first_step: Of each interval, if their lengths differ.
        interval: Of each step of the record, likewise.
        closing: The last interval whose data each may use, for a filter whose grid is finer
            than the model's.
        arrived: How many slots are complete by each step, for a filter whose values end inside
            its intervals.
        live: False for the intervals that only pad the record.
        slots: Those of each of an interval's `S` samples; `None` if all are of one.
        example: An interval of each pattern: of a kind, with the same gaps and variances.
        pattern: That of each interval, if there are several.
    """

    length: Int[AnyArray, " #K"]
    row: Int[AnyArray, "#K lanes"]
    held: Int[AnyArray, "#K lanes"] | None
    channel: Int[AnyArray, "#K m"]
    sample: Int[AnyArray, "#K m"]
    kind: Int[AnyArray, " N"] | None = None
    first_step: Int[AnyArray, " N"] | None = None
    interval: Int[AnyArray, " T"] | None = None
    closing: Int[AnyArray, " N"] | None = None
    live: Bool[AnyArray, " N"] | None = None
    slots: Int[AnyArray, "#K S w"] | None = None
    example: Int[AnyArray, " P"] | None = None
    pattern: Int[AnyArray, " N"] | None = None
    arrived: Int[AnyArray, "#K l"] | None = None


def is_worth_digesting(slots: int, size: int) -> bool:
    """Whether intervals have so many values that `size` of their digest are quicker."""
    return slots > max(size + size // 2, _FEW_SLOTS)


def is_worth_pooling(system: System, slots: int, l: int, size: int) -> bool:
    """Whether values are independent, and far more than the numbers that they read."""
    return system.has_many_sensors and slots >= 2 * (size + (l - 1) * system.n)


def with_patterns(plan: Plan, *tables: Shaped[AnyArray, "N ..."] | None) -> Plan:
    """The plan, with one pattern for the intervals of a kind that agree in some tables."""
    if plan.kind is None and len(plan.length) > 1:
        return plan
    example, pattern = _distinct_rows(
        [np.asarray(t) for t in (plan.kind, *tables) if t is not None]
    )
    return plan._replace(example=example, pattern=pattern if len(example) > 1 else None)


def by_interval(plan: Plan, rows: Shaped[AnyArray, "T ..."], N: int, l: int) -> AnyArray:
    """From a row for each step to `(N, l)` rows. Those past an interval's end mean nothing."""
    if plan.first_step is None:
        return lengthened(rows, N * l).reshape(N, l, *rows.shape[1:])
    steps = plan.first_step[:, None] + np.arange(l)[None]
    return pick(rows, namespace(steps).minimum(steps, len(rows) - 1))


def by_step(plan: Plan, blocks: Shaped[AnyArray, "N l ..."]) -> AnyArray:
    """From `(N, l)` rows to one for each step."""
    rows = blocks.reshape(-1, *blocks.shape[2:])
    if plan.interval is None:
        return rows
    return pick(rows, plan.interval * blocks.shape[1] + positions(plan, blocks.shape[1]))


def positions(plan: Plan, l: int) -> Int[AnyArray, " T"]:
    """Where each step is in its interval, on an uneven grid."""
    assert plan.first_step is not None and plan.interval is not None
    xp = namespace(plan.interval)
    position = xp.arange(len(plan.interval)) - pick(plan.first_step, plan.interval)
    return xp.minimum(position, l - 1)  # Only padding can be further in.


def steps_of_grid(edges: Int[np.ndarray, " edges"]) -> dict[str, Int[np.ndarray, " _"]]:
    """The fields of a `Plan` that say where its intervals lie: none, if they are all alike."""
    lengths = edges[1:] - edges[:-1]
    if (lengths == lengths[0]).all():
        return {}
    interval = np.arange(len(lengths), dtype=np.int32).repeat(lengths)
    return {"first_step": (edges[:-1] - edges[0]).astype(np.int32), "interval": interval}


class Column(NamedTuple):
    """The structure of one column of data: `row` is the one that it reads of `System.C`.

    For a filter, `known` may draw the windows out to when their values can first be used.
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
        value: The value in each slot.
        place: The slot of each value, counted interval by interval.
        entry: Which of the columns' `Windows.entries` each lane reads at each step.
        taps: The weights of those entries, unless the data bring weights of their own.
        sample: The sample of each value, counted interval by interval as in `Plan.slots`.
    """

    plan: Plan
    value: Int[np.ndarray, "N m"]
    place: Int[np.ndarray, " values"]
    entry: Int[np.ndarray, "#K l lanes"]
    taps: Float[np.ndarray, "#K l lanes"] | None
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
    steady_for: int | None = None,
    keeps_grid: bool = False,
) -> Schedule:
    """Plan a record of `steps` for a model with intervals of `l`.

    The grid is the model's own if every window ends on it, and is otherwise cut where they end.
    Where that leaves single steps or deep overlap, longer intervals take values inside them: no
    longer than the state is `steady_for`, if that is known.
    A filter's results refer to the model's intervals, so its own are parts or runs of those.
    Intervals can share a kind unless the data have weights, or the model varies in time.
    One that `keeps_grid` has the model's intervals, wherever the windows end.
    """
    values = _values_of(structure)
    stops, grid = np.ceil(values.stop).astype(int), even_edges(steps, l)
    if not keeps_grid and ((stops % l).any() or (l == 1 and not is_for_filter)):
        kept = grid[:-1] if is_for_filter else grid[:1]
        grid = edges_at(distinct(np.concatenate([kept, stops, [steps]])))
    shares_kinds = not (is_weighted or is_varying or is_for_filter)  # A filter takes no digest.
    longer = longer_edges(grid, values.first, stops, steps, shares_kinds, steady_for)
    longer = grid if keeps_grid else longer
    notes_arrivals = is_for_filter and longer is not grid
    grid = nested_edges(longer, steps, l) if notes_arrivals else longer
    schedule = _schedule_on(grid, structure, values, is_weighted, is_varying, notes_arrivals)
    schedule = _with_samples(schedule, max(map(len, structure)))
    if not is_for_filter or len(grid) - 1 <= -(-steps // l):
        return schedule
    closing = grid.searchsorted(np.minimum((grid[:-1] // l + 1) * l, steps)) - 1
    return schedule._replace(plan=schedule.plan._replace(closing=closing.astype(np.int32)))


def _with_samples(schedule: Schedule, width: int) -> Schedule:
    """Note each sample's slots, which lie side by side. No result relates two samples."""
    plan, m = schedule.plan, schedule.value.shape[1]
    of_slot = np.asarray(plan.sample)
    count = int(of_slot[of_slot != _NO_SAMPLE].max(initial=0)) + 1
    first = np.zeros((len(of_slot), count + 1), np.int32)
    kind, slot = np.nonzero(np.diff(of_slot, axis=1, prepend=-1))
    first[kind, np.minimum(of_slot[kind, slot], count)] = slot
    slots = np.minimum(first[:, :count, None] + np.arange(width, dtype=np.int32), m - 1)
    interval, slot = np.divmod(schedule.place, m)
    kind = interval % len(of_slot) if plan.kind is None else np.asarray(plan.kind)[interval]
    sample = interval * count + of_slot[kind, slot]
    return schedule._replace(plan=plan._replace(slots=slots), sample=sample)


@functools.lru_cache(maxsize=32)
def repeating_schedule(
    structure: Structure, start: int, stop: int, *, is_weighted: bool
) -> Schedule:
    """Plan one interval of a schedule that repeats, and so all its others."""
    return _schedule_on(
        np.array([start, stop]), structure, _values_of(structure), is_weighted, False
    )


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
) -> Schedule:
    lanes = lanes_for(edges, values.first, values.stop, values.row)
    width, m = lanes.value.shape[1], lanes.slots
    carried = _Values(*(np.append(field, 0)[lanes.value] for field in values))
    entry, taps = _entries(edges, lanes, carried), None
    # A sample's slots are side by side, so counting the changes gives intervals alike numbers.
    changes = np.diff(carried.sample[:, :m], axis=1, prepend=carried.sample[:, :1]) != 0
    sample = np.where(lanes.value[:, :m] < 0, _NO_SAMPLE, changes.cumsum(axis=1))
    tables = [edges[1:] - edges[:-1], carried.row, lanes.held, carried.channel[:, :m], sample]
    if notes_arrivals:
        tables.append(_arrivals(edges, values.stop))
    kind = None
    if not is_weighted:
        weights = [c.windows.weights(c.aggregation) for columns in structure for c in columns]
        taps = np.concatenate([*weights, [0]])[entry]
        examples, kind = _kinds([*tables, taps], is_varying)
        entry, taps, *tables = (table[examples] for table in (entry, taps, *tables))
    length, row, held, channel, sample, *arrived = (table.astype(np.int32) for table in tables)
    held = held if width > m else None
    plan = Plan(length, row, held, channel, sample, kind, **steps_of_grid(edges))
    plan = plan._replace(arrived=arrived[0]) if arrived else plan
    value = lanes.value[:, :m]
    place = np.argsort(value, axis=None, kind="stable")[np.count_nonzero(value < 0) :]
    return Schedule(plan, value, place, entry, taps)


def _entries(
    edges: Int[np.ndarray, " edges"], lanes: Lanes, carried: _Values
) -> Int[np.ndarray, "N l lanes"]:
    step = edges[:-1, None, None] + np.arange((edges[1:] - edges[:-1]).max())[None, :, None]
    first, stop = carried.first[:, None], np.minimum(carried.end, edges[1:, None])[:, None]
    is_read = (lanes.value[:, None] >= 0) & (first <= step) & (step < stop)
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
