"""The grid of steps that a record's times are laid on."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any, NoReturn

import numpy as np

from srtm._frames.steps import Elapsed, Local
from srtm._tabular.cells import single
from srtm._tabular.times import Times, common_zone, read_times
from srtm._time.calendars import Calendar
from srtm._time.clock import Ticks, farthest_time, spoken_span, timestamp

# Past these sizes a slip is likelier than a wish: a grid that is very long, or that is
# mostly one gap of a year or more. A user who states both ends is believed for longer.
_MOST_STEPS = 10**7
_MOST_STATED_STEPS = 10**9
_MOST_EMPTY_STEPS = 10**5


@dataclass(frozen=True)
class Grid:
    """The first `steps` steps of a calendar, shown in a time zone."""

    calendar: Calendar
    steps: int
    zone: tzinfo | None

    def span(self) -> tuple[Ticks, Ticks]:
        """Its start and its end, as one window."""
        return self.calendar.start(np.array([0])), self.calendar.end(np.array([self.steps - 1]))

    def time_of(self, step: int) -> Any:
        """The start of a step, as a `pandas.Timestamp`."""
        return timestamp(self.calendar.start(np.array([step]))[0], self.zone)


def lay_grid(
    *,
    starts: Sequence[Times],
    ends: Sequence[Times],
    changes: Sequence[Times],
    step: Elapsed | Local,
    origin: Any,
    until: Any,
) -> Grid:
    """The shortest grid that holds every time, or the one from `origin` to `until`.

    Args:
        starts: Times that need the step which contains them.
        ends: Times that the grid need only reach.
        changes: As `starts`, but free to lie outside a stated `origin` or `until`.
        step: The kind of step.
        origin: The user's start of the grid, or None.
        until: The user's end of the grid, or None.
    """
    first, last = read_limit("origin", origin), read_limit("until", until)
    if not any(times.known.any() for times in (*starts, *ends, *changes)):
        raise ValueError("The tables hold no rows with a time, so there is no record.")
    zone = common_zone([*starts, *ends, *changes, *first, *last])
    earliest, latest = _span(first or [*starts, *changes])[0], _span(last or ends)[1]
    calendar = step.calendar(earliest, zone, is_stated=bool(first))
    if not last:
        latest = max(latest, _span([*starts, *changes])[1] + 1)
    grid = Grid(calendar, calendar.steps_to(latest), zone)

    for times in starts:
        _refuse_outside(times, times.ticks < earliest, "before origin")
        _refuse_outside(times, times.ticks >= latest, "not before until")
    for times in ends:
        _refuse_outside(times, times.ticks > latest, "after until")
    if grid.steps < 1:
        span = spoken_span(earliest, latest, zone)
        raise ValueError(f"The record has no steps {span}. Check step=, origin= and until=.")
    if not (first and last):
        _refuse_strays([*starts, *ends, *changes, *first, *last], grid, earliest, latest)
    elif grid.steps > _MOST_STATED_STEPS:
        raise ValueError(
            f"{origin=} to {until=} makes {grid.steps:,} steps. Check the years, or "
            "take a longer step."
        )
    step.check_clock(calendar, grid.steps, [*starts, *ends], changes)
    return grid


def read_limit(name: str, value: Any) -> list[Times]:
    """An argument that is one time, if it is given."""
    if value is None or isinstance(value, Times):
        return [value] if value else []
    times = read_times(single(name, value), period_end=name == "until")
    times.column.refuse(~times.known, "is not a time.")
    return [times]


def _span(columns: Sequence[Times]) -> tuple[int, int]:
    """The earliest and the latest time; with none, a pair that loses any contest."""
    ticks = [times.ticks[times.known] for times in columns if times.known.any()]
    return (
        min((int(part.min()) for part in ticks), default=2**62),
        max((int(part.max()) for part in ticks), default=-(2**62)),
    )


def _refuse_outside(times: Times, outside: np.ndarray, where: str) -> None:
    times.column.refuse(times.known & outside, f"is {where}. Drop the row, or move that limit.")


def _refuse_strays(columns: Sequence[Times], grid: Grid, earliest: int, latest: int) -> None:
    ticks = np.concatenate([times.ticks[times.known] for times in columns])
    ticks = np.sort(ticks.clip(earliest, latest))
    far = farthest_time(ticks, ticks)
    shortest_gap = _MOST_EMPTY_STEPS * grid.calendar.usual_length
    # A plant may stand still for long, so the gap must be nine tenths of the record.
    if far.looks_mistyped(shortest_gap, times_the_rest=9) or grid.steps > _MOST_STEPS:
        _blame(columns, ticks[far.row], grid)


def _blame(columns: Sequence[Times], stray: int, grid: Grid) -> NoReturn:
    for times in columns:
        for row in np.flatnonzero(times.known & (times.ticks == stray)).tolist():
            times.column.fail(
                row,
                f"stretches the record to {grid.steps:,} steps. Is the year mistyped? "
                "If not, take a longer step, or confirm the span by giving both "
                "origin= and until=.",
            )
    raise AssertionError("The stray time comes from one of the columns.")
