"""Plots of a disaggregated series, and of its ratios to the indicator."""

from typing import TYPE_CHECKING

import numpy as np

from srtm._typing import Real
from srtm._windows import Windows
from srtm._workflows.disaggregation import Disaggregation, Disaggregations
from srtm._workflows.plots.drawing import draw_band, draw_bars, with_legend
from srtm._workflows.plots.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def disaggregation(
    result: Disaggregation, *, level: Real = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw a disaggregated series in its band, beside the slow values that it meets.

    A total is spread evenly over its period, which puts it on the series' scale.

    Args:
        result: What `srtm.disaggregate` returned. Dates come from its index.
        level: The probability that the band holds.
        ax: The axes to draw on. By default those of a new figure.
    """
    timeline, (low, high) = _timeline_of(result, ax), result.interval(level)
    draw_band(timeline, result.values, low, high, result.method, None)
    windows = Windows(result.start, result.stop).read_by(result.conversion)
    given, label = np.asarray(result.low), f"{result.conversion} of each period"
    if result.conversion == "sum":
        given, label = given / windows.widths, "totals, spread evenly"
    draw_bars(timeline, windows.start, windows.stop, given, label, None)
    return with_legend(timeline.ax)


def ratios(result: Disaggregation, *, level: Real = 0.95, ax: "Axes | None" = None) -> "Axes":
    """Draw the benchmark-to-indicator ratios as bars, and each step's own ratio in its band.

    A ratio that drifts or jumps shows where the indicator fails. The arguments are those of
    `disaggregation`.
    """
    timeline = _timeline_of(result, ax)
    if result.indicator is None or result.ratios is None:
        raise ValueError("This result has no indicator, and so no ratios to it.")
    indicator = np.where(result.indicator == 0, np.nan, result.indicator)
    curves = (np.asarray(curve) / indicator for curve in (result.values, *result.interval(level)))
    draw_band(timeline, *curves, label="each step", color=None)
    windows = Windows(result.start, result.stop).read_by(result.conversion)
    draw_bars(timeline, windows.start, windows.stop, np.asarray(result.ratios), "benchmarks", None)
    timeline.ax.set_ylabel("ratio to the indicator")
    return with_legend(timeline.ax)


def _timeline_of(result: Disaggregation, ax: "Axes | None") -> Timeline:
    if isinstance(result, Disaggregations):
        raise TypeError(f"Draw one series at a time, such as result[{next(iter(result))!r}].")
    if not isinstance(result, Disaggregation):
        raise TypeError(f"result must come from srtm.disaggregate; got {type(result).__name__}.")
    time = getattr(result.values, "index", None)
    if type(time).__name__ == "DatetimeIndex":  # It may label the ends of its periods.
        from srtm._tables.periods import as_intervals

        inputs = result._solution.inputs
        periods = inputs.panel.fast.periods  # These follow `stamp=`.
        time = periods.intervals()[list(inputs.span)] if periods else as_intervals(time)
    return Timeline(ax, time, len(result.values))
