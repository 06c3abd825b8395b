"""Calendars: rules that cut time into numbered steps, on a local clock or in elapsed time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from srtm._tables.clock import DAY, Ticks, readings_at, ticks_at

Steps = Ticks

_MEAN_MONTH = 146_097 * DAY // 4800  # The days and the months of 400 years.


@dataclass(frozen=True, eq=False, kw_only=True)
class Calendar(ABC):
    """A rule that cuts time into numbered steps.

    Step 0 starts when the zone `clock` reads `origin`. With no zone, steps count elapsed time.
    """

    origin: int = 0
    clock: tzinfo | None = None

    @property
    @abstractmethod
    def usual_length(self) -> int:
        """The length of an average step."""

    @abstractmethod
    def reading_at(self, steps: Steps) -> Ticks:
        """What the clock reads as each step starts."""

    @abstractmethod
    def step_at(self, readings: Ticks) -> Steps:
        """The last step that starts no later than each reading."""

    def start(self, steps: Steps) -> Ticks:
        return ticks_at(self.reading_at(steps), self.clock)

    def end(self, steps: Steps) -> Ticks:
        return self.start(steps + 1)

    def step_of(self, ticks: Ticks) -> Steps:
        """The last step that starts no later than each instant."""
        steps = self.step_at(readings_at(ticks, self.clock))
        if self.clock is None:
            return steps
        return steps + (self.start(steps + 1) <= ticks) - (self.start(steps) > ticks)

    def position(self, ticks: Ticks) -> Float[np.ndarray, " _"]:
        """Convert instants to fractional steps. One between two steps is a whole number."""
        steps = self.step_of(ticks)
        start = self.start(steps)
        return steps + np.minimum((ticks - start) / (self.end(steps) - start), 1)

    def working_time(self, ticks: Ticks) -> Ticks:
        """Convert instants to a count of time that leaves out the days between steps."""
        return ticks

    def steps_to(self, tick: int) -> int:
        """How many steps it takes to reach an instant."""
        return int(self.step_of(np.array([tick - 1]))[0]) + 1

    def from_step(self, step: int) -> Self:
        """The same steps, counted from another."""
        return replace(self, origin=int(self.reading_at(np.array([step]))[0]))

    def holding(self, tick: int) -> Self:
        """The same steps, counted from the first that ends after an instant."""
        return self.from_step(int(self.position(np.array([tick]))[0] // 1))


@dataclass(frozen=True, eq=False)
class Even(Calendar):
    """Steps of one length on the clock, such as minutes, shifts, days or weeks."""

    length: int

    @property
    def usual_length(self) -> int:
        return self.length

    def reading_at(self, steps: Steps) -> Ticks:
        return self.origin + self.length * steps

    def step_at(self, readings: Ticks) -> Steps:
        return (readings - self.origin) // self.length


@dataclass(frozen=True, eq=False)
class Months(Calendar):
    """Steps of `count` months, which start as far into a month as `origin` lies."""

    count: int

    @property
    def usual_length(self) -> int:
        return self.count * _MEAN_MONTH

    def reading_at(self, steps: Steps) -> Ticks:
        first, lag = self._first_month()
        return month_starts(first + self.count * steps) + lag

    def step_at(self, readings: Ticks) -> Steps:
        first, lag = self._first_month()
        return (months_at(readings - lag) - first) // self.count

    def _first_month(self) -> tuple[Steps, Ticks]:
        month = months_at(np.array([self.origin]))
        return month, self.origin - month_starts(month)


@dataclass(frozen=True, eq=False)
class BusinessDays(Calendar):
    """A step for each working day. The other days belong to no step."""

    days: np.busdaycalendar = field(default_factory=np.busdaycalendar)

    @property
    def usual_length(self) -> int:
        return DAY

    def reading_at(self, steps: Steps) -> Ticks:
        first, lag = divmod(self.origin, DAY)
        dates = np.busday_offset(np.datetime64(first, "D"), steps, "forward", busdaycal=self.days)
        return dates.astype(np.int64) * DAY + lag

    def step_at(self, readings: Ticks) -> Steps:
        first, lag = divmod(self.origin, DAY)
        dates = ((readings - lag) // DAY).astype("datetime64[D]")
        latest = np.busday_offset(dates, 0, "backward", busdaycal=self.days)
        zeroth = np.busday_offset(np.datetime64(first, "D"), 0, "forward", busdaycal=self.days)
        return np.busday_count(zeroth, latest, busdaycal=self.days)

    def end(self, steps: Steps) -> Ticks:
        return ticks_at(self.reading_at(steps) + DAY, self.clock)

    def working_time(self, ticks: Ticks) -> Ticks:
        return np.rint(self.position(ticks) * DAY).astype(np.int64)

    def __getstate__(self) -> dict[str, Any]:
        """NumPy cannot pickle its calendar, and results hold this one."""
        return vars(self) | {"days": (self.days.weekmask.tolist(), self.days.holidays)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, days=np.busdaycalendar(*state["days"]))


@dataclass(frozen=True, eq=False)
class Listed(Calendar):
    """Steps between stated edges. A time beyond the edges gets a step outside their range."""

    edges: Ticks

    @property
    def usual_length(self) -> int:
        return int(self.edges[-1] - self.edges[0]) // (len(self.edges) - 1)

    def reading_at(self, steps: Steps) -> Ticks:
        listed = steps.clip(0, len(self.edges) - 1)
        return self.edges[listed] + steps - listed

    def step_at(self, readings: Ticks) -> Steps:
        return np.searchsorted(self.edges, readings, side="right") - 1


def months_at(readings: Ticks) -> Steps:
    """Months since January 1970."""
    return readings.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)


def month_starts(months: Steps) -> Ticks:
    return months.astype("datetime64[M]").astype("datetime64[us]").astype(np.int64)
