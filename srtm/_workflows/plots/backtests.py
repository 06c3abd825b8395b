"""The plot of a backtest's scores against the horizon."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from srtm._checks import describe
from srtm._utilities.extras import require
from srtm._workflows.backtest import Backtest
from srtm._workflows.plots.drawing import Selection, choose, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 20  # More horizons than this are joined into ranges.
_TITLES = {"rmse": "RMSE", "coverage": "coverage", "log_score": "log score"}


def backtest(
    report: Backtest,
    *,
    select: Selection | None = None,
    ax: "np.ndarray | Sequence[Axes | Sequence[Axes] | np.ndarray] | None" = None,
) -> np.ndarray:
    """Draw each channel's RMSE, coverage and log score by horizon, beside the naive forecast's.

    A grey line marks the coverage of a right model.

    Args:
        report: What `srtm.backtest` returned.
        select: The channels to draw, by name or number; by default all that had values to predict.
        ax: Three axes for each channel. By default those of a new figure.

    Returns:
        The axes, in an array of shape `(channels, 3)`.
    """
    if not isinstance(report, Backtest):
        raise TypeError(f"report must be what srtm.backtest returns; got {describe(report)}.")
    found = report._predictions
    measured = np.unique(found.targets.channel).tolist()
    channels = measured if select is None else choose(select, report._channels)
    rows = len(channels)
    if ax is None:
        size, pyplot = (10, 0.4 + 2.4 * rows), require("matplotlib.pyplot")
        ax = pyplot.subplots(rows, 3, figsize=size, sharex=True, layout="constrained")[1]
    axes = np.asarray(ax)
    if axes.size != 3 * rows:
        raise ValueError(f"ax must hold 3 axes for each of {rows} channels; got {axes.size}.")

    grid, ranges = axes.reshape(rows, 3), list(found.by_ranges(_MOST_POINTS))
    unit, step = report._clock.unit(float(found.horizon.max()))
    for channel, panels in zip(channels, grid, strict=True):
        own = [one for one in ranges if one.channel == channel]
        horizons = [step * (one.first + one.last) / 2 for one in own]
        for score, panel in zip(_TITLES, panels, strict=True):
            model, naive = ([one.scores[n] for one in own] for n in (score, f"naive_{score}"))
            panel.plot(horizons, model, "o-", ms=4, label="model", zorder=3)
            panel.plot(horizons, naive, "s--", ms=3, lw=1, label="naive")
        errors, coverage, _ = panels
        errors.set_ylabel(literal(report._channels[channel]))
        errors.set_ylim(0, 1.05 * errors.get_ylim()[1])
        coverage.axhline(report.level, color="0.85", lw=3, zorder=0)
        coverage.set_ylim(min(coverage.get_ylim()[0], report.level - 0.15), 1.01)
        coverage.yaxis.set_major_formatter(require("matplotlib.ticker").PercentFormatter(1, 0))
        coverage.locator_params(axis="y", steps=[1, 2, 5, 10])
    for title, top, bottom in zip(_TITLES.values(), grid[0], grid[-1], strict=True):
        top.set_title(title, fontsize="medium")
        bottom.set_xlabel(f"{unit} ahead")
    grid[0, 0].legend()
    return grid
