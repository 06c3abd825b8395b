"""The marks that plots against time are made of, and the choice of what to mark."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from srtm._arrays import Numbers
from srtm._labels import nearest_hint
from srtm._plots.labels import literal
from srtm._plots.timeline import Timeline
from srtm._samples import Samples
from srtm._typing import Count, Names

Selection = Count | str | Sequence[Count | str] | np.ndarray


def choose(select: Selection | None, names: Names[str | None]) -> list[int]:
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


def sides_of(samples: Samples, column: int) -> Float[np.ndarray, " rows"]:
    """1 where a value of a column is below its limit, and -1 above."""
    return 1.0 * np.asarray(samples.below)[:, column] - np.asarray(samples.above)[:, column]


def draw_band(
    timeline: Timeline,
    mean: Numbers,
    low: Numbers,
    high: Numbers,
    label: str | None,
    color: Any,
) -> None:
    curves = np.array([mean, low, high])
    curves[:, ~np.isfinite(curves).all(axis=0)] = np.nan
    middles = timeline.at(np.arange(curves.shape[1]) + 0.5)
    (line,) = timeline.ax.plot(middles, curves[0], color=color, lw=1.4, label=literal(label))
    timeline.ax.fill_between(
        middles, curves[1], curves[2], color=line.get_color(), alpha=0.22, lw=0
    )


def draw_bars(
    timeline: Timeline,
    start: Float[np.ndarray, " rows"],
    stop: Float[np.ndarray, " rows"],
    values: Float[np.ndarray, " rows"],
    label: str | None,
    color: Any,
    sides: Float[np.ndarray, " rows"] | None = None,
) -> None:
    """A limit also gets an arrowhead, which points to the side that the measurement was on."""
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
        color = ax.plot(middles, values[dots], ".", color=color, label=label, **style)[
            0
        ].get_color()
    for side, marker in {} if sides is None else {1: "v", -1: "^"}.items():
        if (limits := known & (sides == side)).any():
            middles = timeline.at((start + stop)[limits] / 2)
            ax.plot(middles, values[limits], marker, color=color, fillstyle="none", zorder=3)
