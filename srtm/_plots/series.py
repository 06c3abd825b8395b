"""Plots against time: estimates as lines in bands, and samples as bars."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from srtm._arrays import Numbers
from srtm._disaggregation import Disaggregation
from srtm._plots.labels import literal, with_legend
from srtm._plots.timeline import Timeline, Times
from srtm._results import Gaussian
from srtm._samples import Samples
from srtm._typing import Count, Names, Real
from srtm._windows import Windows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

Selection = Count | str | Sequence[Count | str] | np.ndarray


def states(
    estimate: Gaussian,
    *,
    time: Times | None = None,
    names: Names[str] | None = None,
    select: Selection | None = None,
    level: Real = 0.95,
    color: "ColorType | None" = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each state's mean as a line inside its band.

    The line has a gap wherever the data leave the state unidentified.

    Args:
        estimate: A row for each step, such as `result.fast`.
        time: The start of each step, such as `record.time`, or a pandas index of
            periods or intervals. By default steps count from 0.
        names: A name for each state; by default `x0`, `x1` and so on.
        select: The states to draw, by number or name. By default all.
        level: The probability that the band holds.
        color: A matplotlib colour. By default each state takes the axes' next one.
        ax: The axes to draw on. By default those of a new figure.
    """
    if not isinstance(estimate, Gaussian):
        raise TypeError(
            f"estimate must be a Gaussian, such as result.fast; got {type(estimate).__name__}."
        )
    if estimate.mean.ndim != 2:
        raise ValueError(
            f"estimate must have means of shape (steps, states); got "
            f"{estimate.mean.shape}. Draw a batch one series at a time."
        )
    steps, nx = estimate.mean.shape
    names = [f"x{state}" for state in range(nx)] if names is None else names
    if isinstance(names, str) or len(names) != nx:
        raise ValueError(f"names must list all {nx} states; got {names!r}.")
    chosen = _choose(select, names)
    mean, low, high = map(np.asarray, (estimate.mean, *estimate.interval(level)))
    timeline = Timeline(ax, time, steps)
    for i in chosen:
        _draw_band(timeline, mean[:, i], low[:, i], high[:, i], names[i], color)
    return with_legend(timeline.ax)


def samples(
    y: Samples | Sequence[Samples],
    *,
    time: Times | None = None,
    names: Names[str | None] | None = None,
    select: Selection | None = None,
    per_step: bool = False,
    color: "ColorType | None" = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each sample as a bar across its window, or as a dot if that is one step.

    Args:
        y: One `Samples` or a list, such as `record.samples`. For an array of regular
            measurements, pass `srtm.Samples.regular(y, model.l)`.
        time: The start of each step, such as `record.time`, or a pandas index of
            periods or intervals. By default steps count from 0.
        names: A name for each row of `C`, such as `record.channels`; by default `y0`,
            `y1` and so on.
        select: The channels to draw, by number or name. By default all.
        per_step: Whether to divide each value by its window's length, which puts sums
            on the scale of the states.
        color: A matplotlib colour. By default each channel takes the axes' next one.
        ax: The axes to draw on. By default those of a new figure.
    """
    sources = y if isinstance(y, Sequence) else [y]
    if not sources or not all(isinstance(source, Samples) for source in sources):
        raise TypeError(
            "y must be a Samples or a list of them. For an array, pass "
            "srtm.Samples.regular(y, model.l)."
        )
    held = [source.channels or range(source.values.shape[1]) for source in sources]
    ny = 1 + max(max(channels) for channels in held)
    names = [f"y{channel}" for channel in range(ny)] if names is None else names
    if isinstance(names, str) or len(names) < ny:
        raise ValueError(f"names must list all {ny} channels; got {names!r}.")
    chosen = _choose(select, names)
    timeline = Timeline(ax, time, max(s.stop.max(initial=0) for s in sources))
    for source, channels in zip(sources, held, strict=True):
        lengths = source.stop - source.start if per_step else 1
        for channel, values in zip(channels, np.asarray(source.values).T, strict=True):
            if channel in chosen:
                window = source.start, source.stop
                _draw_bars(timeline, *window, values / lengths, names[channel], color)
    return with_legend(timeline.ax)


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
    if not isinstance(result, Disaggregation):
        raise TypeError(f"result must come from srtm.disaggregate; got {type(result).__name__}.")
    low, high = result.interval(level)
    time = getattr(result.values, "index", None)
    if type(time).__name__ == "DatetimeIndex":  # It may label the ends of its periods.
        from srtm._tabular.periods import as_intervals

        time = as_intervals(time)
    timeline = Timeline(ax, time, len(result.values))
    _draw_band(timeline, result.values, low, high, result.method, None)
    windows = Windows(result.start, result.stop).read_by(result.conversion)
    given, label = np.asarray(result.low), f"{result.conversion} of each period"
    if result.conversion == "sum":
        given, label = given / windows.widths, "totals, spread evenly"
    _draw_bars(timeline, windows.start, windows.stop, given, label, None)
    return with_legend(timeline.ax)


def _choose(select: Selection | None, names: Names[str | None]) -> list[int]:
    if select is None:
        return list(range(len(names)))
    numbers: dict[Any, int] = {i: i for i in range(len(names))}
    numbers |= {name: i for i, name in enumerate(names)}
    keys = [select] if isinstance(select, Count | str) else select
    if unknown := [key for key in keys if key not in numbers]:
        raise ValueError(
            f"select must hold numbers from 0 to {len(names) - 1}, or names among "
            f"{list(names)}; got {unknown[0]!r}."
        )
    return [numbers[key] for key in keys]


def _draw_band(
    timeline: Timeline,
    mean: Numbers,
    low: Numbers,
    high: Numbers,
    label: str,
    color: Any,
) -> None:
    curves = np.array([mean, low, high])
    curves[:, ~np.isfinite(curves).all(axis=0)] = np.nan
    middles = timeline.at(np.arange(curves.shape[1]) + 0.5)
    (line,) = timeline.ax.plot(middles, curves[0], color=color, lw=1.4, label=literal(label))
    timeline.ax.fill_between(
        middles, curves[1], curves[2], color=line.get_color(), alpha=0.22, lw=0
    )


def _draw_bars(
    timeline: Timeline,
    start: Float[np.ndarray, " rows"],
    stop: Float[np.ndarray, " rows"],
    values: Float[np.ndarray, " rows"],
    label: str | None,
    color: Any,
) -> None:
    ax, known, label = timeline.ax, ~np.isnan(values), literal(label)
    bars, dots = known & (stop - start > 1), known & (stop - start <= 1)
    if bars.any():
        # One line broken by NaN, which unlike `hlines` takes the axes' next colour.
        left, right = timeline.at(start[bars]), timeline.at(stop[bars], is_end=True)
        x = np.column_stack([left, right, right]).ravel()
        heights = np.outer(values[bars], [1, 1, np.nan]).ravel()
        style = {"lw": 2.5, "solid_capstyle": "butt", "zorder": 3}
        (line,) = ax.plot(x, heights, color=color, label=label, **style)
        color, label = line.get_color(), None
    if dots.any():
        # A sensor's thousands of readings must not hide the estimate.
        faint: dict[str, Any] = {"ms": 2, "alpha": 0.6, "zorder": 1}
        style = faint if dots.sum() > 200 else {}
        middles = timeline.at((start + stop)[dots] / 2)
        ax.plot(middles, values[dots], ".", color=color, label=label, **style)
