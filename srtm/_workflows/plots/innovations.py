"""The plot of a filter's innovations beside the checks on them."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from srtm._results import FilterResult
from srtm._tables.record import Record
from srtm._utilities.extras import require
from srtm._workflows.diagnostics import (
    ChannelDiagnostics,
    Diagnostics,
    diagnose,
    with_record_labels,
)
from srtm._workflows.plots.drawing import literal
from srtm._workflows.plots.fleets import require_one_unit
from srtm._workflows.plots.timeline import as_numbers, show_dates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Z95 = NormalDist().inv_cdf(0.975)
_EXPECTED: dict[str, Any] = {"color": "0.88", "zorder": 0}  # Marks what a right model gives.


def innovations(
    result: FilterResult | Diagnostics,
    *,
    record: Record | None = None,
    ax: "np.ndarray | Sequence[Axes | Sequence[Axes] | np.ndarray] | None" = None,
) -> np.ndarray:
    """Draw each channel's innovations, their autocorrelation and their quantiles.

    Grey marks what a right model gives: 95% of the innovations and of the
    autocorrelations inside the bands, and quantiles along the diagonal. Outliers are
    ringed, and the titles give the tests' p-values.

    Args:
        result: A filter's result, or what `srtm.diagnose` made of it.
        record: The one that was filtered, so as to draw against its times.
        ax: Three axes for each channel. By default those of a new figure.

    Returns:
        The axes, in an array of shape `(channels, 3)`.
    """
    require_one_unit(result=result, record=record)
    report = result if isinstance(result, Diagnostics) else diagnose(result, record=record)
    if record is not None and isinstance(result, Diagnostics):
        report = replace(report, channels=with_record_labels(record, report.channels))
    rows = len(report.channels)
    if ax is None:
        ax = require("matplotlib.pyplot").subplots(
            rows, 3, figsize=(10, 2.6 * rows), width_ratios=[2, 1, 1], layout="constrained"
        )[1]
    axes = np.asarray(ax)
    if axes.size != 3 * rows:
        raise ValueError(f"ax must hold 3 axes for each of {rows} channels; got {axes.size}.")
    grid = axes.reshape(rows, 3)
    for channel, (series, lags, quantiles) in zip(report.channels, grid, strict=True):
        _draw_series(series, channel)
        _draw_autocorrelation(lags, channel)
        _draw_quantiles(quantiles, channel)
    return grid


def _draw_series(ax: "Axes", channel: ChannelDiagnostics) -> None:
    ax.axhspan(-_Z95, _Z95, **_EXPECTED)
    places = np.arange(len(channel.innovations))
    if channel.times is not None:
        places, _ = as_numbers(channel.times)
        show_dates(ax, channel.times.tz)
    ax.plot(places, channel.innovations, ".", ms=4)
    if channel.outliers:
        rows, sizes = zip(*channel.outliers, strict=True)
        ax.plot(places[list(rows)], sizes, "o", color="C3", fillstyle="none", ms=9)
    ax.set(
        xlabel="row" if channel.times is None else "",
        ylabel=literal(f"innovation of {channel.name}"),
    )
    _title(ax, consistency=channel.consistency, bias=channel.bias)


def _draw_autocorrelation(ax: "Axes", channel: ChannelDiagnostics) -> None:
    if lags := len(channel.autocorrelation):
        bound = _Z95 / np.sqrt(channel.count)
        ax.axhspan(-bound, bound, **_EXPECTED)
        ax.bar(np.arange(1, lags + 1), channel.autocorrelation, width=0.4)
    ax.set(xlabel="lag", ylabel="autocorrelation")
    ax.use_sticky_edges = False
    ax.locator_params(axis="x", integer=True)
    _title(ax, whiteness=channel.whiteness)


def _draw_quantiles(ax: "Axes", channel: ChannelDiagnostics) -> None:
    from scipy.special import ndtri  # Slow to import.

    observed = np.sort(channel.innovations)[: channel.count]
    ax.axline((0, 0), slope=1, lw=3, **_EXPECTED)
    ax.plot(ndtri((np.arange(channel.count) + 0.5) / channel.count), observed, ".", ms=4)
    ax.set(xlabel="normal quantile", ylabel="sorted innovation")
    _title(ax, normality=channel.normality)


def _title(ax: "Axes", **p_values: float) -> None:
    parts = [
        f"{test}: {'too few values' if np.isnan(p) else f'p = {p:.2g}'}"
        for test, p in p_values.items()
    ]
    ax.set_title(",  ".join(parts), fontsize="medium")
