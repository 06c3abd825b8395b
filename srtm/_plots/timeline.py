"""The horizontal axis: from positions in steps to numbers or dates."""

from collections.abc import Sequence
from datetime import date
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from srtm._arrays import SupportsArray
from srtm._extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Times = SupportsArray | Sequence[float | date | SupportsArray]


class Timeline:
    """Axes, new if need be, on which step `t` starts at `time[t]`, or else at `t`."""

    def __init__(self, ax: "Axes | None", time: Times | None, steps: float) -> None:
        self._edges, is_dates = None, False
        if time is not None:
            self._edges, is_dates = _edges(time, steps)
        if ax is None:
            pyplot = require("matplotlib.pyplot")
            ax = pyplot.subplots(figsize=(8, 3.5), layout="constrained")[1]
        self.ax: Axes = ax  # pyright: ignore[reportAttributeAccessIssue]
        if is_dates:
            _show_dates(self.ax, _zone(time))
        elif time is None and not self.ax.get_xlabel():
            self.ax.set_xlabel("step")

    def at(self, steps: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """Where positions lie on the axis; they may be fractional."""
        if self._edges is None:
            return steps
        return np.interp(steps, np.arange(len(self._edges)), self._edges)


def _edges(time: Any, steps: float) -> tuple[Float[np.ndarray, " edges"], bool]:
    """The start of each step and the end of the last, and whether they are dates."""
    if np.ndim(time) != 1 or len(time) < max(steps, 1):
        raise ValueError(
            f"time must give the start of each of {np.ceil(steps):.0f} steps, as "
            f"record.time does; got shape {np.shape(time)}."
        )
    if type(time).__name__ == "PeriodIndex":
        time = time.to_timestamp()
    # Asking for UTC spares a zoned pandas index a conversion to Python objects.
    starts = np.asarray(time, "datetime64[us]" if _zone(time) else None)
    is_dates = starts.dtype.kind in "MO"
    try:
        starts = require("matplotlib.dates").date2num(starts) if is_dates else starts
        starts = starts.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError("time must hold numbers or dates, not text.") from error
    widths = np.diff(starts)
    if not np.all(widths > 0):
        raise ValueError("time must increase from each step to the next.")
    return np.append(starts, starts[-1] + (widths[-1] if len(widths) else 1)), is_dates


def _zone(time: Any) -> Any:
    return getattr(getattr(time, "dtype", None), "tz", None)


def _show_dates(ax: "Axes", zone: Any) -> None:
    dates = require("matplotlib.dates")
    ax.xaxis_date(zone)
    locator = dates.AutoDateLocator(tz=zone)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
