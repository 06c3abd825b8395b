"""Plots against time: estimates as lines in bands, and samples as bars."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from srtm._data.samples import Samples
from srtm._labels import number_of
from srtm._results import Gaussian
from srtm._tables.record import Record
from srtm._typing import Names, Real
from srtm._workflows.plots.drawing import (
    Selection,
    choose,
    draw_band,
    draw_bars,
    limit_sides,
    with_legend,
)
from srtm._workflows.plots.fleets import require_one_unit
from srtm._workflows.plots.timeline import Timeline, Times
from srtm._workflows.streaming import Stream

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType


def states(
    estimate: Gaussian | Stream,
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
        estimate: A row for each step, such as `result.fast`; or a `Stream`, for its open steps.
        time: A `Record`, the start of each step, or a pandas index of periods or
            intervals. By default steps count from 0.
        names: A name for each state; by default their own, or `x0`, `x1` and so on.
        select: The states to draw, by number or name. By default all.
        level: The probability that the band holds.
        color: A matplotlib colour. By default each state takes the axes' next one.
        ax: The axes to draw on. By default those of a new figure.
    """
    require_one_unit(estimate=estimate, time=time)
    if isinstance(estimate, Stream):
        own = np.array(estimate._smoother.open_steps) if estimate._clock is None else estimate.time
        estimate, time = estimate.recent, own if time is None else time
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
    names = (estimate.names or [f"x{state}" for state in range(nx)]) if names is None else names
    if isinstance(names, str) or len(names) != nx:
        raise ValueError(f"names must list all {nx} states; got {names!r}.")
    chosen = choose(select, names)
    mean, low, high = map(np.asarray, (estimate.mean, *estimate.interval(level)))
    timeline = Timeline(ax, time, steps)
    for i in chosen:
        draw_band(timeline, mean[:, i], low[:, i], high[:, i], names[i], color)
    return with_legend(timeline.ax)


def samples(
    y: Samples | Sequence[Samples] | Record,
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
        y: One `Samples`, a list, or a `Record`, which brings its times and names. For an
            array of regular measurements, pass `srtm.Samples.regular(y, model.l)`.
        time: As for `states`.
        names: A name for each row of `C`, such as `record.channels`; by default `y0`,
            `y1` and so on.
        select: The channels to draw, by number or name. By default all.
        per_step: Whether to divide each value by its window's length, which puts sums
            on the scale of the states.
        color: A matplotlib colour. By default each channel takes the axes' next one.
        ax: The axes to draw on. By default those of a new figure.
    """
    require_one_unit(y=y, time=time)
    if isinstance(y, Record):
        time, names = y if time is None else time, y.channels if names is None else names
        y = y.samples
    sources = y if isinstance(y, Sequence) else [y]
    if not sources or not all(isinstance(source, Samples) for source in sources):
        raise TypeError(
            "y must be a Samples, a list of them or a Record. For an array, pass "
            "srtm.Samples.regular(y, model.l)."
        )
    held = [source.channels or range(source.values.shape[1]) for source in sources]
    keys = dict.fromkeys(key for channels in held for key in channels)
    ny = 1 + max((key for key in keys if not isinstance(key, str)), default=-1)
    if names is None:
        names = [*(f"y{c}" for c in range(ny)), *(key for key in keys if isinstance(key, str))]
    if isinstance(names, str) or len(names) < ny:
        raise ValueError(f"names must list all {ny} channels; got {names!r}.")
    chosen = choose(select, names)
    timeline = Timeline(ax, time, max(s.stop.max(initial=0) for s in sources))
    for source, channels in zip(sources, held, strict=True):
        widths = source.stop - source.start
        lengths = np.where(widths > 0, widths, 1) if per_step else 1
        for i, (key, values) in enumerate(zip(channels, np.asarray(source.values).T, strict=True)):
            if (channel := number_of(key, names, len(names), "channel")) in chosen:
                window = source.start, source.stop
                draw_bars(
                    timeline,
                    *window,
                    values / lengths,
                    names[channel],
                    color,
                    limit_sides(source, i),
                )
    return with_legend(timeline.ax)
