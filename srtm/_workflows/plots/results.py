"""Plots of a result's channels, with a panel for each channel or part."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Float

from srtm._arrays import as_rows
from srtm._checks import describe
from srtm._data.call import Data
from srtm._data.samples import Samples, aggregation_of, channels_measured
from srtm._data.sources import samples_of
from srtm._labels import in_order, number_of
from srtm._results import FilterResult, SmootherResult
from srtm._results.signals import Channels
from srtm._tables.record import Record
from srtm._typing import Count, Real
from srtm._utilities.extras import require
from srtm._workflows.plots.drawing import (
    Selection,
    choose,
    draw_band,
    draw_bars,
    limit_sides,
    literal,
    with_legend,
)
from srtm._workflows.plots.fleets import require_one_unit
from srtm._workflows.plots.timeline import Timeline, Times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None


def signal(
    result: SmootherResult | FilterResult,
    y: Data = None,
    *,
    time: Times | None = None,
    select: Selection | None = None,
    level: Real = 0.95,
    ax: "Panels" = None,
) -> np.ndarray:
    """Draw each channel's signal in its band, with the samples of it.

    A sum is divided by its window's weights, which puts it on the signal's scale.

    Args:
        result: From a filter or a smoother.
        y: The data that it was given, if they are to be drawn. A `Record` brings its times.
        time: As for `states`.
        select: The channels to draw, by number or name. By default all.
        level: The probability that the band holds.
        ax: Axes for each channel. By default those of a new figure.

    Returns:
        The axes, in an array.
    """
    require_one_unit(result=result, y=y, time=time)
    channels, estimate = _channels_of(result), result.signal
    names = estimate.names or tuple(f"y{i}" for i in range(estimate.mean.shape[1]))
    sources, chosen = _as_samples(y, channels), choose(select, names)
    time = y if time is None and isinstance(y, Record) else time
    axes, (low, high) = _panels(ax, len(chosen)), estimate.interval(level)
    for panel, channel in zip(axes, chosen, strict=True):
        timeline = Timeline(panel, time, _steps_spanned(result, sources))
        curves = (np.asarray(curve)[:, channel] for curve in (estimate.mean, low, high))
        draw_band(timeline, *curves, label="signal", color=None, at=channels.sampling.at)
        for i, samples in enumerate(
            one for one in sources if channel in _channel_numbers(one, channels)
        ):
            marks = _bars_on_signal_scale(samples, channel, channels)
            sides = limit_sides(samples, _channel_numbers(samples, channels).index(channel))
            draw_bars(timeline, *marks, label=None if i else "samples", color="C1", sides=sides)
        with_legend(panel).set(ylabel=literal(names[channel]))
    return _share_xlabel(axes, ax)


def decomposition(
    result: SmootherResult | FilterResult,
    channel: Count | str | None = None,
    *,
    time: Times | None = None,
    level: Real = 0.95,
    ax: "Panels" = None,
) -> np.ndarray:
    """Draw a channel's signal, and below it each part's share, in their bands.

    Args:
        result: From a filter or a smoother.
        channel: Its name or number; needed only if there are several.
        time: As for `states`.
        level: The probability that the bands hold.
        ax: Axes for the signal and for each part. By default those of a new figure.

    Returns:
        The axes, in an array.
    """
    require_one_unit(result=result, time=time)
    channels, shares, whole = _channels_of(result), result.decompose(channel), result.signal
    number = number_of(channel or 0, whole.names, channels.C.shape[-2], "channel")
    rows = [(whole.names[number] if whole.names else "signal", whole, number)]
    rows += [(name, share, 0) for name, share in shares.items()]
    axes = _panels(ax, len(rows))
    for panel, (name, estimate, i) in zip(axes, rows, strict=True):
        curves = (np.asarray(curve)[:, i] for curve in (estimate.mean, *estimate.interval(level)))
        timeline = Timeline(panel, time, _steps_spanned(result, []))
        draw_band(timeline, *curves, label=None, color=None, at=channels.sampling.at)
        panel.set_ylabel(literal(name))
    return _share_xlabel(axes, ax)


def _channels_of(result: object) -> Channels:
    if not isinstance(result, SmootherResult | FilterResult) or result._channels is None:
        raise TypeError(f"result must come from a filter or a smoother; got {describe(result)}.")
    if result.fast.mean.ndim != 2:
        raise ValueError("result holds a batch. Draw one series at a time.")
    return result._channels


def _steps_spanned(result: SmootherResult | FilterResult, sources: list[Samples]) -> float:
    if (at := result._channels.sampling.at) is None:
        return len(result.fast)
    return max([at.max(initial=0), *(one._windows.end for one in sources)])


def _as_samples(y: Data, channels: Channels) -> list[Samples]:
    if isinstance(y, Record):
        return samples_of(y, channels.labels.channels, is_linear_sde=_is_linear_sde(channels))
    given = list(y) if isinstance(y, list | tuple) else [] if y is None else [y]
    if all(isinstance(one, Samples) for one in given):
        return given  # pyright: ignore[reportReturnType]
    return [
        Samples.regular(as_rows("y", in_order(y, channels.labels.channels)), channels.sampling.l)
    ]


def _is_linear_sde(channels: Channels) -> bool:
    return channels.sampling.dt is not None and channels.shape == "linear"


def _channel_numbers(samples: Samples, channels: Channels) -> list[int]:
    names, count = channels.labels.channels, channels.C.shape[-2]
    keys = channels_measured(samples, names, samples.values.shape[1])
    return [number_of(key, names, count, "channel") for key in keys]


def _bars_on_signal_scale(
    samples: Samples, channel: int, channels: Channels
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
    """Where a channel's samples start and stop, and their heights."""
    aggregation = aggregation_of(
        samples, channel, channels.labels, channels.sampling.aggregation[channel]
    )
    values = np.asarray(samples.values)[:, _channel_numbers(samples, channels).index(channel)]
    windows, weights = samples._windows.read_by(aggregation), samples._weights
    if aggregation in ("first", "last") and _is_linear_sde(channels):
        return *samples._windows.times_read_by(aggregation), values
    if aggregation == "sum":
        weights = windows.weights(
            "sum", samples.flow if samples.flow is None else np.asarray(samples.flow)
        )
        weights = weights * (1 if channels.sampling.dt is None else float(channels.sampling.dt))
    if (
        aggregation == "weights" and weights is None
    ):  # The model's weights, which end with each interval.
        own = np.asarray(channels.sampling.weights[channel])
        return np.maximum(windows.stop - len(own), 0), windows.stop, values / (own.sum() or np.nan)
    if weights is not None:
        totals = np.bincount(windows.entries()[0], np.asarray(weights), len(windows))
        values = values / np.where(totals == 0, np.nan, totals)
    return windows.start, windows.stop, values


def _panels(ax: "Panels", count: int) -> np.ndarray:
    if ax is None:
        size, pyplot = (8, 1.2 + 1.7 * count), require("matplotlib.pyplot")
        ax = pyplot.subplots(count, figsize=size, sharex=True, layout="constrained")[1]
    axes = np.asarray(ax, object).ravel()
    if len(axes) != count:
        raise ValueError(f"ax must hold {count} axes, one for each panel; got {len(axes)}.")
    return axes


def _share_xlabel(axes: np.ndarray, given: "Panels") -> np.ndarray:
    """In a new figure, label only the lowest panel's horizontal axis."""
    for panel in axes[:-1] if given is None else ():
        panel.set_xlabel("")
    return axes
