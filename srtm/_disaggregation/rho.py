"""The global search for the residual's autoregressive parameter."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

LIMIT = 0.999  # tempdisagg's, so that estimates at the limit agree.
_GRID_POINTS = 61
_TIE = 1e-8  # Log-likelihoods this close count as equal.


def most_likely_rho(log_likelihoods: Callable[[Iterable[float]], np.ndarray]) -> float:
    """Maximise over `[-LIMIT, LIMIT]`, refining every peak that a grid shows."""
    from scipy.optimize import minimize_scalar  # Slow to import.

    # Peaks narrow towards ±1, and so does this grid.
    grid = np.tanh(np.arctanh(LIMIT) * np.linspace(-1, 1, _GRID_POINTS))
    grid[[0, _GRID_POINTS // 2, -1]] = -LIMIT, 0, LIMIT
    heights = log_likelihoods(grid)
    found = {0.0: heights[_GRID_POINTS // 2]}
    for i, height in enumerate(heights):
        around = slice(max(i - 1, 0), i + 2)
        if height < heights[around].max():
            continue
        rho = grid[i]
        if np.ptp(heights[around]) > _TIE:
            peak: Any = minimize_scalar(
                lambda rho: -log_likelihoods([rho])[0],
                bounds=grid[around][[0, -1]],
                method="bounded",
                options={"xatol": 1e-8},
            )
            if -peak.fun > height:
                rho, height = peak.x, -peak.fun
        found[rho] = height

    # Point readings an even number of steps apart cannot tell rho from -rho, and far
    # apart they cannot tell it from 0. Prefer the positive, then the small.
    best = max(found.values())
    tied = [rho for rho, height in found.items() if height >= best - _TIE]
    return float(min(tied, key=lambda rho: (rho < 0, abs(rho))))
