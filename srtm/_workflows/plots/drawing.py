"""The bands, bars, labels and legends that the plots are made of."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from srtm._arrays import Numbers
from srtm._data.samples import Samples
from srtm._labels import nearest_hint
from srtm._typing import Count, Names
from srtm._utilities.extras import require
from srtm._workflows.plots.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Selection = Count | str | Sequence[Count | str] | np.ndarray

_MANY_DOTS = 200  # More than this would hide the estimate, so they are drawn small and pale.

_GUARD = "\N{ZERO WIDTH SPACE}"  # A legend skips any label that starts with an underscore.


def choose(select: Selection | None, names: Names[str | None]) -> list[int]:
    """The positions of the selected states or channels; by default of all."""
    if select is None:
        return list(range(len(names)))
    numbers: dict[Any, int] = {i: i for i in range(len(names))}
    numbers |= {name: i for i, name in enumerate(names)}
    keys = [select] if isinstance(select, Count | str) else select
    if unknown := [key for key in keys if key not in numbers]:
        raise ValueError(
            f"select must hold numbers from 0 to {len(names) - 1}, or names among "
            f"{list(names)}; got {unknown[0]!r}.{nearest_hint(str(unknown[0]), list(names))}"
        )
    return [numbers[key] for key in keys]


def limit_sides(samples: Samples, column: int) -> Float[np.ndarray, " rows"]:
    """For each value of a column: 1 if it lies below its limit, -1 if above, and else 0."""
    return 1.0 * np.asarray(samples.below)[:, column] - np.asarray(samples.above)[:, column]


def draw_band(
    timeline: Timeline,
    mean: Numbers,
    low: Numbers,
    high: Numbers,
    label: str | None,
    color: Any,
    at: Float[np.ndarray, " rows"] | None = None,
) -> None:
    """Draw a line inside a shaded band, with a gap wherever either is not finite.

    Its rows lie `at` some instants, or else in the middle of each step.
    """
    curves = np.array([mean, low, high])
    at = np.arange(curves.shape[1]) + 0.5 if at is None else at
    curves = curves[:, np.argsort(at)]
    curves[:, ~np.isfinite(curves).all(axis=0)] = np.nan
    x = timeline.at(np.sort(at))
    (line,) = timeline.ax.plot(x, curves[0], color=color, lw=1.4, label=literal(label))
    timeline.ax.fill_between(x, curves[1], curves[2], color=line.get_color(), alpha=0.22, lw=0)


def draw_bars(
    timeline: Timeline,
    start: Float[np.ndarray, " rows"],
    stop: Float[np.ndarray, " rows"],
    values: Float[np.ndarray, " rows"],
    label: str | None,
    color: Any,
    sides: Float[np.ndarray, " rows"] | None = None,
) -> None:
    """Draw each value as a bar across its window, or as a dot if that is one step.

    A limit also gets an arrowhead, which points to the side that the measurement was on.
    """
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
        pale: dict[str, Any] = {"ms": 2, "alpha": 0.6, "zorder": 1}
        style = pale if dots.sum() > _MANY_DOTS else {}
        middles = timeline.at((start + stop)[dots] / 2)
        (line,) = ax.plot(middles, values[dots], ".", color=color, label=label, **style)
        color = line.get_color()
    for side, marker in {} if sides is None else {1: "v", -1: "^"}.items():
        if (limits := known & (sides == side)).any():
            middles = timeline.at((start + stop)[limits] / 2)
            ax.plot(middles, values[limits], marker, color=color, fillstyle="none", zorder=3)


def literal(name: Hashable) -> str | None:
    """The label under which matplotlib shows `name`, and reads no mathematics into it."""
    if name is None:
        return None
    text = str(name)
    if require("matplotlib.pyplot").rcParams["text.parse_math"]:
        text = text.replace("$", r"\$")
    return _GUARD + text if text.startswith("_") else text


def with_legend(ax: "Axes") -> "Axes":
    """The axes, with a legend if anything on them has a name."""
    if ax.get_legend_handles_labels()[0]:
        # The default, "best", searches every point and is slow on a long record.
        for text in ax.legend(loc="upper left").get_texts():
            text.set_text(text.get_text().removeprefix(_GUARD))  # Not every font has it.
    return ax
