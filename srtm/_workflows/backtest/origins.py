"""The origins and the horizon of a backtest, as steps."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from srtm._checks import describe, positive_integer
from srtm._tables.record import Record
from srtm._typing import Count
from srtm._workflows.backtest.history import History

_SECONDS = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}


class Origin(NamedTuple):
    """Step `step` is about to start, and the horizon reaches to `end`.

    Attributes:
        label: What the user calls it: that step, or its time.
    """

    step: int
    end: float
    label: Any

    def __str__(self) -> str:
        return spoken(self.label)


def spoken(label: Any) -> str:
    """A step or a time, for a message."""
    return str(label).removesuffix(" 00:00:00")


class Clock(NamedTuple):
    """How steps are shown: as they are, or by the calendar of a record that starts at `zero`."""

    step: Any = None
    zero: Any = None

    def times(self, steps: Float[np.ndarray, " n"] | Int[np.ndarray, " n"]) -> Any:
        if self.step is None:
            return steps
        from srtm._tables.record_periods import times_at

        return times_at(self.step, self.zero, steps.astype(float).tolist())

    def durations(self, steps: np.ndarray) -> Any:
        """Steps of the calendar differ in length, so those stay counts."""
        return steps * self.step if self._is_elapsed else steps

    def unit(self, longest: float) -> tuple[str, float]:
        """A unit that suits horizons of up to so many steps, and the length of a step in it."""
        if self._is_elapsed:
            seconds = self.step / np.timedelta64(1, "s")
            fits = (name for name, size in _SECONDS.items() if longest * seconds > 3 * size)
            name = next(fits, "seconds")
            return name, seconds / _SECONDS[name]
        for name, count in getattr(self.step, "kwds", {}).items():
            if name in ("minutes", "hours", "days", "weeks", "months", "years"):
                return name, float(count * self.step.n)
        return "steps", 1.0

    @property
    def _is_elapsed(self) -> bool:
        return hasattr(self.step, "total_seconds")


def clock_of(y: Any) -> Clock:
    """That of the data of a backtest."""
    return Clock(y.step, y.origin) if isinstance(y, Record) else Clock()


def checked_origins(origins: Any, horizon: Any, history: History, clock: Clock) -> list[Origin]:
    """The origins in order of time, once each is known to have data on both sides."""
    is_one = isinstance(origins, str) or not isinstance(origins, Iterable)
    is_one = is_one or getattr(origins, "ndim", 1) == 0
    steps = np.sort(
        [_step_at(one, history.steps, clock) for one in ([origins] if is_one else origins)]
    )
    if not len(steps):
        raise ValueError("origins is empty. Give at least one.")
    labels = steps.tolist() if clock.step is None else list(clock.times(steps))
    for i in np.flatnonzero(np.diff(steps) == 0):
        rule = "" if clock.step is None else " A time counts as the start of its step."
        raise ValueError(f"origins holds {spoken(labels[i])} twice.{rule}")

    found = list(map(Origin, steps.tolist(), _ends(steps, horizon, history.steps, clock), labels))
    for origin in found:
        if not history.known(origin.step).any():
            raise ValueError(
                f"No value is known at the origin {origin}, so there is nothing to fit to. A value "
                "is known once its window has ended and it has been reported."
            )
        if not history.ahead(origin.step, origin.end).any():
            raise ValueError(
                f"No value's window ends within {horizon=!s} of the origin {origin}, so there is "
                "nothing to predict. Take a longer horizon, or leave that origin out."
            )
    return found


def _step_at(origin: Any, steps: int, clock: Clock) -> int:
    number = np.asarray(origin)
    is_number = number.ndim == 0 and number.dtype.kind in "iuf"
    if clock.step is None:
        if not is_number:
            raise TypeError(
                f"origins must be steps, unless y is a Record; it holds {describe(origin)}."
            )
        if not float(number).is_integer():
            raise ValueError(f"origins must be whole steps; it holds {origin}.")
        step = int(number)
    elif is_number or origin is None:
        raise TypeError(
            f"The origins of a Record are times, such as record.time[60]; got {describe(origin)}."
        )
    else:
        from srtm._tables.record_periods import position_at

        # A step's inputs and flow are means over all of it, so no part of it may be used.
        step = int(position_at(clock.step, clock.zero, "origins", origin) // 1)
    if not 0 < step < steps:
        first, last = map(spoken, clock.times(np.array([1, steps - 1])))
        raise ValueError(
            f"The origin {origin} is not inside the record. Origins can run from {first} to {last}."
        )
    return step


def _ends(origins: Int[np.ndarray, " n"], horizon: Any, steps: int, clock: Clock) -> list[float]:
    is_count = isinstance(horizon, Count) and not isinstance(horizon, np.timedelta64)
    if clock.step is None or is_count:
        return (origins + float(min(positive_integer("horizon", horizon), steps))).tolist()
    from srtm._tables.record_periods import positions_after

    return positions_after(clock.step, clock.zero, origins, "horizon", horizon).tolist()
