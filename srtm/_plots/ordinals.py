"""Dates on axes where pandas has drawn a regular series, which count periods and not days."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from srtm._extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def frequency_of(ax: "Axes") -> Any:
    """The period that the horizontal axis counts, or `None` if pandas has set none."""
    found = (getattr(other, "freq", None) for other in ax.get_shared_x_axes().get_siblings(ax))
    return next((frequency for frequency in found if frequency is not None), None)


def ordinals(
    days: Float[np.ndarray, "*shape"], zone: Any, frequency: Any
) -> Float[np.ndarray, "*shape"]:
    """Matplotlib's dates as pandas' count of periods on the local clock, with fractions."""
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
