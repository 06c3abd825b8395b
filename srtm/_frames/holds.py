"""How long a value of an input or a flow may be carried forward."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from srtm._checks import callers_level
from srtm._columns import fold
from srtm._frames.signals import Signal
from srtm._tabular.cells import read_duration
from srtm._time.calendars import Calendar
from srtm._time.clock import DAY, HOUR, Ticks, spoken_span

_FOREVER = 2**61
_USUAL_SPACINGS = 2.5  # One missing reading passes, and two do not.
_MOST_UNEVEN = 4  # Changes at random times give about 3.4.
_FEWEST_GAPS = 3


def check_holds(
    hold: Any, calendar: Calendar, uses: Sequence[tuple[str, Signal, tuple[Ticks, Ticks]]]
) -> None:
    """Look for stale values of named signals, within the windows where each is used."""
    limits = read_limits(hold, [name for name, _, _ in uses])
    for (_, signal, windows), limit in zip(uses, limits, strict=True):
        _check(signal, limit, calendar, *windows)
        _check_stamps(signal, calendar)


def read_limits(hold: Any, names: Sequence[str]) -> list[int | None]:
    """The user's limit for each named signal, or None where there is none."""
    if hold is not None and not names:
        raise ValueError("hold describes inputs and flow, which are None.")
    if not isinstance(hold, Mapping):
        return [_read_limit(hold)] * len(names)
    limits = {fold(name): _read_limit(limit) for name, limit in hold.items()}
    for name in limits.keys() - set(map(fold, names)):
        raise ValueError(f"hold names {name!r}, which is none of {list(names)}.")
    return [limits.get(fold(name)) for name in names]


def _check(
    signal: Signal, limit: int | None, calendar: Calendar, starts: Ticks, ends: Ticks
) -> None:
    """Past a stated limit a value is an error; past the usual one it draws a warning."""
    if not len(starts):
        return
    until = np.append(signal.ticks[1:], ends.max()).clip(max=ends.max())
    set_at, replaced_at = calendar.counted(signal.ticks), calendar.counted(until)
    stale_from = set_at + (_usual_limit(set_at, signal, calendar) if limit is None else limit)
    begun = np.searchsorted(np.sort(calendar.counted(starts)), replaced_at, side="left")
    over = np.searchsorted(np.sort(calendar.counted(ends)), stale_from, side="right")
    if not len(stale := np.flatnonzero((stale_from < replaced_at) & (begun > over))):
        return
    worst = int(stale[np.argmax((until - signal.ticks)[stale])])
    span = spoken_span(signal.ticks[worst], until[worst], signal.times.zone)
    found = f"{signal.column.describe(signal.row_at(worst))} is held {span}"
    others = f" ({len(stale)} values are like this.)" if len(stale) > 1 else ""
    cure = "Fill in that span or drop the data in it"
    if limit is not None:
        raise ValueError(f"{found}, which is longer than hold= allows. {cure}.{others}")
    warnings.warn(
        f"{found}, far longer than its neighbours. {cure}; or say how long a value holds, "
        f"with hold='3D' or hold='forever'.{others}",
        stacklevel=callers_level(),
    )


def _check_stamps(signal: Signal, calendar: Calendar) -> None:
    """`resample` dates a week or a month by its last day, where a held value would start."""
    if calendar.usual_length < 7 * DAY or len(signal.ticks) < 2:
        return
    left = calendar.end(calendar.step_of(signal.ticks)) - signal.ticks
    if (abs(left - DAY) <= HOUR).all():
        warnings.warn(
            f"{signal.column.place} is dated on the last day of each step, and each value holds "
            "from then on. If it belongs to the step that it ends, use .to_period(...) or "
            "stamp='end'.",
            stacklevel=callers_level(),
        )


def _read_limit(limit: Any) -> int | None:
    if limit is None:
        return None
    if isinstance(limit, str) and limit == "forever":
        return _FOREVER
    return read_duration("hold", limit, " For no limit, write 'forever'.")


def _usual_limit(set_at: Ticks, signal: Signal, calendar: Calendar) -> int:
    """A few of the usual spacings, and more for a log of changes, which has no usual one."""
    gaps = np.diff(set_at)
    if len(gaps) < _FEWEST_GAPS:  # Then its empty cells show how often a value was due.
        gaps = np.diff(calendar.counted(np.sort(signal.due)))
    if not len(gaps := gaps[gaps > 0]):
        return _FOREVER
    short, long = np.quantile(gaps, [0.3, 0.7], method="nearest").tolist()
    return min(int(_USUAL_SPACINGS * short * min(long / short, _MOST_UNEVEN) ** 2), _FOREVER)
