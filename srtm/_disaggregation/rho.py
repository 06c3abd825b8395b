"""The global search for the residual's autoregressive parameter."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from numpy.polynomial import Chebyshev
from numpy.polynomial.chebyshev import chebpts2

LIMIT = 0.999  # tempdisagg's, so that estimates at the limit agree.
_GRID_POINTS = 61
_NODES = 11
_MOST_ZOOMS = 8
_TIE = 1e-8  # Log-likelihoods this close count as equal.

Heights = Callable[[Float[np.ndarray, " points"]], Float[np.ndarray, " points"]]


def most_likely_rhos(log_likelihoods: Heights) -> tuple[float, float]:
    """The maxima on `[0, LIMIT]` and `[-LIMIT, LIMIT]`, from every peak that a grid shows."""
    # Peaks narrow towards ±1, and so does this grid.
    grid = np.tanh(np.arctanh(LIMIT) * np.linspace(-1, 1, _GRID_POINTS))
    grid[[0, _GRID_POINTS // 2, -1]] = -LIMIT, 0, LIMIT
    heights = log_likelihoods(grid)
    found = {0.0: heights[_GRID_POINTS // 2]}
    for i, height in enumerate(heights):
        around = _around(i)
        if height < heights[around].max():
            continue
        rho = grid[i]
        if np.ptp(heights[around]) > _TIE:
            height, rho = max((height, rho), _peak(log_likelihoods, grid[around][[0, -1]]))
        found[rho] = height
    return _highest({rho: height for rho, height in found.items() if rho >= 0}), _highest(found)


def _highest(found: dict[float, float]) -> float:
    # Point readings an even number of steps apart cannot tell rho from -rho, and far
    # apart they cannot tell it from 0. Prefer the positive, then the small.
    best = max(found.values())
    tied = [rho for rho, height in found.items() if height >= best - _TIE]
    return float(min(tied, key=lambda rho: (rho < 0, abs(rho))))


def _peak(log_likelihoods: Heights, bracket: Float[np.ndarray, " 2"]) -> tuple[float, float]:
    """The height and place of a maximum, from a polynomial that matches to rounding.

    A batch of points costs little more than one, so this beats a search point by point.
    """
    zooms = 0
    while True:
        nodes = np.interp(chebpts2(_NODES), (-1, 1), bracket)
        heights = log_likelihoods(nodes)
        curve = Chebyshev.fit(nodes, heights, _NODES - 1)
        matches = np.abs(curve.coef[-2:]).max() < 1e-11 * max(np.abs(heights).max(), 1)
        if matches or zooms == _MOST_ZOOMS:
            places = np.clip(np.append(curve.deriv().roots().real, bracket), *bracket)
            return max(zip(np.asarray(curve(places)).tolist(), places.tolist(), strict=True))
        bracket, zooms = nodes[_around(int(heights.argmax()))][[0, -1]], zooms + 1


def _around(index: int) -> slice:
    return slice(max(index - 1, 0), index + 2)
