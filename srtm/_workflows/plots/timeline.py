"""The horizontal axis: from positions in steps to numbers or dates."""

from collections.abc import Sequence
from datetime import date
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from srtm._arrays import SupportsArray
from srtm._tables.record import Record
from srtm._utilities.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Times = SupportsArray | Sequence[float | date | SupportsArray] | Record
Spans = Float[np.ndarray, "2 steps"]  # Where each step starts, and where it ends.


class Timeline:
    """Axes, given or new, on which step `t` starts at `time[t]`, or else at `t`."""

    def __init__(self, ax: "Axes | None", time: Times | None, steps: float) -> None:
        if isinstance(time, Record):  # A forecast carries on its grid.
            time = time._step_starts(0, max(time.steps, int(np.ceil(steps))))
        self._spans, is_dates = (None, False) if time is None else _spans(time, steps)
        if ax is None:
            pyplot = require("matplotlib.pyplot")
            ax = pyplot.subplots(figsize=(8, 3.5), layout="constrained")[1]
        self.ax: Axes = ax  # pyright: ignore[reportAttributeAccessIssue]
        if self._spans is None:
            self.ax.set_xlabel(self.ax.get_xlabel() or "step")
        elif is_dates and (frequency := _pandas_frequency(self.ax)) is not None:
            self._spans = _period_ordinals(self._spans, _zone(time), frequency)
            # pandas fixed the limits at its own data.
            left, right = self.ax.get_xbound()
            first, last = self._spans[0, 0], self._spans[1, max(int(np.ceil(steps)), 1) - 1]
            self.ax.set_xbound(min(left, first), max(right, last))
        elif is_dates:
            show_dates(self.ax, _zone(time))

    def at(
        self, steps: Float[np.ndarray, " points"], *, is_end: bool = False
    ) -> Float[np.ndarray, " points"]:
        """Where positions, which may be fractional, lie on the axis.

        Where there is a gap between two steps, an end lies before it.
        """
        if self._spans is None:
            return steps
        whole = np.ceil(steps) - 1 if is_end else np.floor(steps)
        whole = np.clip(whole, 0, self._spans.shape[1] - 1).astype(int)
        start, end = self._spans[:, whole]
        return start + (steps - whole) * (end - start)


def _spans(time: Any, steps: float) -> tuple[Spans, bool]:
    """The edges of the steps, and whether they are dates."""
    if np.ndim(time) != 1 or len(time) < max(steps, 1):
        raise ValueError(
            f"time must give the start of each of {np.ceil(steps):.0f} steps, as "
            f"record.time does; got shape {np.shape(time)}."
        )
    first, last = _stated_edges(time)
    starts, is_dates = as_numbers(first)
    widths = np.diff(starts)
    if not np.all(widths > 0):
        raise ValueError("time must increase from each step to the next.")
    ends = np.append(starts[1:], starts[-1] + (widths[-1] if len(widths) else 1))
    if last is not None:
        ends[-len(last) :] = as_numbers(last)[0]
    return np.array([starts, ends]), is_dates


def _stated_edges(time: Any) -> tuple[Any, Any]:
    """The start of each step, and the ends of as many of the last steps as `time` tells."""
    kind = type(getattr(time, "dtype", None)).__name__
    if kind == "IntervalDtype":
        return time.array.left, time.array.right
    if kind == "PeriodDtype":
        return time.array.to_timestamp(), (time.array + 1).to_timestamp()
    if type(time).__name__ != "DatetimeIndex" or time.freq is None:
        return time, None
    offsets = require("pandas").offsets
    if isinstance(time.freq, offsets.Tick) and not isinstance(time.freq, offsets.Day):
        return time, time[-1:] + time.freq
    # Days and months follow the clock on the wall.
    end = time[-1].tz_localize(None) + time.freq
    end = end.tz_localize(time.tz, ambiguous=True, nonexistent="shift_forward")
    return time, type(time)([end])


def as_numbers(times: Any) -> tuple[Float[np.ndarray, " times"], bool]:
    """Times as matplotlib counts them, and whether they are dates."""
    # Asking for UTC spares a zoned pandas index a conversion to Python objects.
    is_zoned = getattr(getattr(times, "dtype", None), "tz", None) is not None
    given = np.asarray(times, "datetime64[us]" if is_zoned else None)
    is_dates = given.dtype.kind in "MO"
    try:
        numbers = require("matplotlib.dates").date2num(given) if is_dates else given
        return numbers.astype(float), is_dates
    except (TypeError, ValueError) as error:
        raise TypeError("time must hold numbers or dates, not text.") from error


def _zone(time: Any) -> Any:
    first = next(iter(time))
    return getattr(getattr(first, "left", first), "tzinfo", None)


def show_dates(ax: "Axes", zone: Any) -> None:
    """Label the horizontal axis with dates in a time zone."""
    dates = require("matplotlib.dates")
    if not ax.xaxis.have_units():  # To replace pandas' converter would draw a warning.
        ax.xaxis_date(zone)
    locator = dates.AutoDateLocator(tz=zone)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))


def _pandas_frequency(ax: "Axes") -> Any:
    """The period that the horizontal axis counts, or `None` if pandas has set none."""
    found = (getattr(other, "freq", None) for other in ax.get_shared_x_axes().get_siblings(ax))
    return next((frequency for frequency in found if frequency is not None), None)


def _period_ordinals(
    days: Float[np.ndarray, "*shape"], zone: Any, frequency: Any
) -> Float[np.ndarray, "*shape"]:
    """Convert matplotlib's dates to pandas' count of periods on the local clock, with fractions.

    An axis on which pandas has drawn a regular series counts periods, and not days.
    """
    pd = require("pandas")
    # Rounding to the ten microseconds that a float of days resolves keeps edges on edges.
    elapsed = (10 * np.round(days.ravel() * 8.64e9)).astype("timedelta64[us]")
    instants = np.datetime64(require("matplotlib.dates").get_epoch()) + elapsed
    clock = pd.DatetimeIndex(instants, tz="UTC").tz_convert(zone).tz_localize(None)
    if getattr(frequency, "name", frequency) == "B":  # pandas has deprecated these periods.
        day = clock.to_numpy().astype("datetime64[D]")
        whole = np.busday_count(np.datetime64("1970-01-01"), np.busday_offset(day, 0, "forward"))
        part = np.is_busday(day) * ((clock.to_numpy() - day) / np.timedelta64(1, "D"))
    else:
        periods = clock.to_period(pd.PeriodDtype(frequency).freq.base)  # "15min" counts minutes.
        start, end = periods.to_timestamp(), (periods + 1).to_timestamp()
        whole, part = periods.asi8, np.asarray((clock - start) / (end - start))
    return (whole + part).reshape(days.shape)
