"""The paper's plot of run time against N, as SVG, since a GPU machine may lack matplotlib."""

import math
from html import escape

from contenders import COPY, PLAIN

# The paper's greys and dashes, and colours for what it does not have.
STYLES = {
    "ParallelIMKF": ("grey", "none"),
    "ParallelIMS": ("black", "none"),
    "SequentialIMKF": ("grey", "6 4"),
    "SequentialIMS": ("black", "6 4"),
    PLAIN: ("darkorange", "none"),
    COPY: ("steelblue", "2 3"),
}
LEFT, RIGHT, TOP, BOTTOM = 80, 560, 40, 380


def draw(curves: dict[str, dict[int, float]], title: str) -> str:
    """Logarithmic axes, with a curve of seconds by N for each contender that has a style."""
    curves = {name: curves[name] for name in STYLES if name in curves}
    times = [seconds for curve in curves.values() for seconds in curve.values()] or [1]
    low, high = math.floor(math.log10(min(times))), math.floor(math.log10(max(times))) + 1

    def x(N: float) -> float:
        return LEFT + (RIGHT - LEFT) * (math.log10(N) - 1) / 5.2

    def y(seconds: float) -> float:
        return BOTTOM - (BOTTOM - TOP) * (math.log10(seconds) - low) / (high - low)

    marks = [_text(320, 22, title), _text(320, 425, "N, intervals of 16 steps")]
    for N in (10**power for power in range(1, 7)):
        marks += [_line([(x(N), TOP), (x(N), BOTTOM)]), _text(x(N), BOTTOM + 18, f"{N:,}")]
    for seconds in (10.0**power for power in range(low, high + 1)):
        label = _text(LEFT - 6, y(seconds) + 4, f"{seconds:g} s", "end")
        marks += [_line([(LEFT, y(seconds)), (RIGHT, y(seconds))]), label]
    for row, (name, curve) in enumerate(curves.items()):
        points, height = [(x(N), y(curve[N])) for N in sorted(curve)], TOP + 10 + 20 * row
        marks += [
            _line(points, *STYLES[name]),
            _line([(575, height), (605, height)], *STYLES[name]),
        ]
        marks += [
            f'<circle cx="{a}" cy="{b}" r="2.5" fill="{STYLES[name][0]}"/>' for a, b in points
        ]
        marks.append(_text(612, height + 4, name, "start"))
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" width="730" height="440" font-size="13" '
        'font-family="sans-serif"><rect width="730" height="440" fill="white"/>'
        f"{''.join(marks)}</svg>"
    )


def _line(points: list[tuple[float, float]], colour: str = "#ddd", dashes: str = "none") -> str:
    path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
    return f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-dasharray="{dashes}"/>'


def _text(x: float, y: float, words: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(words)}</text>'
