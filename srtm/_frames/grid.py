"""The grid of equal steps that a record's times are laid on."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from srtm._frames.cells import ZONE_CURE, Times, read_durations, read_times, single

# Past these sizes a slip is likelier than a wish: a grid that is very long, or that is
# mostly one gap of a year or more. A user who states both ends is believed for longer.
_MOST_STEPS = 10**7
_MOST_STATED_STEPS = 10**9
_MOST_EMPTY_STEPS = 10**5
_NEARLY_A_YEAR = 360 * 24 * 3600 * 10**6


@dataclass(frozen=True)
class Grid:
    """`steps` steps of `step` microseconds from `origin`."""

    origin: int
    step: int
    steps: int
    zone: tzinfo | None

    def edges(self) -> Int[np.ndarray, " steps+1"]:
        """The start of every step, and the end of the last."""
        return self.origin + self.step * np.arange(self.steps + 1)

    def step_of(self, ticks: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
        """The step that contains each time."""
        return (ticks - self.origin) // self.step

    def position(self, ticks: Int[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        """Times in steps; a time on the grid gives exactly a whole number."""
        whole, rest = np.divmod(ticks - self.origin, self.step)
        return whole + rest / self.step


def timestamp(tick: int, zone: tzinfo | None) -> Any:
    """Microseconds since 1970 as a `pandas.Timestamp`."""
    stamp = pd.Timestamp(np.datetime64(int(tick), "us"))
    return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(zone)


def lay_grid(
    *,
    starts: Sequence[Times],
    ends: Sequence[Times],
    changes: Sequence[Times],
    step: Any,
    origin: Any,
    until: Any,
) -> Grid:
    """The shortest grid that holds every time, or the one from `origin` to `until`.

    Args:
        starts: Times that need the step which contains them.
        ends: Times that the grid need only reach.
        changes: As `starts`, but free to lie outside a stated `origin` or `until`.
        step: The length of a step, as the user gave it.
        origin: The user's start of the grid, or None.
        until: The user's end of the grid, or None.
    """
    length = _read_step(step)
    first, last = _read_limit("origin", origin), _read_limit("until", until)
    if not any(times.known.any() for times in (*starts, *ends, *changes)):
        raise ValueError("The tables hold no rows with a time, so there is no record.")
    zone = common_zone([*starts, *ends, *changes, *first, *last])
    earliest, latest = _span(first or [*starts, *changes])[0], _span(last or ends)[1]
    begin = earliest if first else _round_down(earliest, length, zone)
    if not last:
        latest = max(latest, _span([*starts, *changes])[1] + 1)
    grid = Grid(begin, length, -((begin - latest) // length), zone)

    for times in starts:
        _refuse_outside(times, times.ticks < begin, "before origin")
        _refuse_outside(times, times.ticks >= latest, "not before until")
    for times in ends:
        _refuse_outside(times, times.ticks > latest, "after until")
    if grid.steps < 1:
        raise ValueError(f"The record has no steps from {origin=} to {until=}.")
    if not (first and last):
        _refuse_strays([*starts, *ends, *changes, *first, *last], grid, earliest, latest)
    elif grid.steps > _MOST_STATED_STEPS:
        raise ValueError(
            f"{origin=} to {until=} makes {grid.steps:,} steps. Check the years, or "
            "take a longer step."
        )
    return grid


def common_zone(columns: Sequence[Times]) -> tzinfo | None:
    """The first column's time zone, once it is sure that all or none have one."""
    filled = [times for times in columns if times.known.any()]
    zoned = [times for times in filled if times.zone is not None]
    if not zoned:
        return None
    for times in filled:
        if times.zone is None:
            times.column.refuse(
                times.known, f"has no time zone, but {zoned[0].column.place} has one. {ZONE_CURE}"
            )
    return zoned[0].zone


def _read_step(step: Any) -> int:
    if isinstance(step, pd.offsets.BaseOffset):
        step = step.freqstr
    if isinstance(step, str) and step.isalpha():
        step = f"1{step}"
    column = single("step", step)
    length = int(read_durations(column)[0])
    if not length:
        raise ValueError(f"step must be a duration, such as '1min'; got {step!r}.")
    return length


def _read_limit(name: str, value: Any) -> list[Times]:
    if value is None:
        return []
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


def _round_down(tick: int, step: int, zone: tzinfo | None) -> int:
    """Round by the local clock, so that a daily grid starts at local midnight."""
    clock = timestamp(tick, zone).tz_localize(None)
    excess = int(clock.to_datetime64().astype(np.int64)) % step
    rounded = (clock - np.timedelta64(excess, "us")).tz_localize(
        zone, ambiguous="NaT", nonexistent="NaT"
    )
    if pd.isna(rounded):  # The clocks skipped that time, or showed it twice.
        return tick - excess
    return int(rounded.as_unit("us").to_datetime64().astype(np.int64))


def _refuse_outside(times: Times, outside: np.ndarray, where: str) -> None:
    times.column.refuse(times.known & outside, f"is {where}. Drop the row, or move that limit.")


def _refuse_strays(columns: Sequence[Times], grid: Grid, earliest: int, latest: int) -> None:
    ticks = np.concatenate([times.ticks[times.known] for times in columns])
    ticks = np.sort(ticks.clip(earliest, latest))
    gap = int(np.diff(ticks).max(initial=0))
    least = max(_NEARLY_A_YEAR, _MOST_EMPTY_STEPS * grid.step, 0.9 * (latest - earliest))
    if gap > least or grid.steps > _MOST_STEPS:
        middle = ticks[(len(ticks) - 1) // 2]
        early = middle - ticks[0] > ticks[-1] - middle
        _blame(columns, ticks[0] if early else ticks[-1], grid)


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
