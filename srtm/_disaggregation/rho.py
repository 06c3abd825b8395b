"""The global search for the residual's autoregressive parameter."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.polynomial.chebyshev import chebder, chebpts2, chebroots, chebval, chebvander

from srtm._disaggregation.batch import Task
from srtm._disaggregation.estimation import Fit, fit_of, fits_exactly
from srtm._disaggregation.regression import Regression

RhoCriterion: TypeAlias = Literal["maxlog", "reml", "minrss", "minrss-correlation"]

LIMIT = 0.999  # tempdisagg's, so that estimates at the limit agree.
GRID_POINTS = 61
_NODES = chebpts2(11)
_TO_POLYNOMIAL = np.linalg.inv(chebvander(_NODES, len(_NODES) - 1))
_MOST_ZOOMS = 8
_TIE = 1e-8  # Heights this close count as equal.

# Peaks narrow towards ±1, and so does this grid.
GRID = np.tanh(np.arctanh(LIMIT) * np.linspace(-1, 1, GRID_POINTS))
GRID[[0, GRID_POINTS // 2, -1]] = -LIMIT, 0, LIMIT

# Each on the scale of a log-likelihood.
_HEIGHTS: dict[str, Callable[[Fit], np.ndarray]] = {
    "maxlog": lambda fit: fit.log_likelihood,
    "reml": lambda fit: fit.restricted,
    "minrss": lambda fit: -fit.totals / 2 * np.log(fit.squares),
    "minrss-correlation": lambda fit: -fit.totals / 2 * np.log(fit.squares / (1 - fit.rhos**2)),
}

Heights: TypeAlias = Callable[[np.ndarray], Task[np.ndarray]]


def best_rho(
    regression: Regression, criterion: str, allow_negative: bool
) -> Task[tuple[float, tuple[str, ...]]]:
    """The estimate, and what the summary should say of it."""
    if fits_exactly(regression.at(0.0), 0.0):
        return 0.0, ("The regression fits exactly, so rho was set to 0.",)

    def heights(rhos: Float[np.ndarray, " points"]) -> Task[np.ndarray]:
        return _HEIGHTS[criterion]((yield from fit_of(regression, rhos)))

    allowed, best = yield from highest_rhos(heights)
    rho, notes = best if allow_negative else allowed, []
    is_likelihood = criterion in ("maxlog", "reml")
    if rho != best:
        word = "most likely" if is_likelihood else "best"
        notes.append(
            f"The {word} rho, {best:.4f}, is negative and was set to {rho:.4g}, "
            f"the {word} of the rest."
        )
    if abs(rho) > LIMIT - 1e-6:
        trend = "likelihood still rising" if is_likelihood else "sum of squares still falling"
        notes.append(f"rho is at the limit of the search, with the {trend}.")
    return rho, tuple(notes)


def highest_rhos(heights_at: Heights) -> Task[tuple[float, float]]:
    """The maxima on `[0, LIMIT]` and `[-LIMIT, LIMIT]`, from every peak that a grid shows."""
    heights = yield from heights_at(GRID)
    found = {0.0: heights[GRID_POINTS // 2]}
    beside = np.concatenate([heights[:1], heights, heights[-1:]])
    for i in np.flatnonzero(heights >= np.maximum(beside[:-2], beside[2:])).tolist():
        height, rho, around = heights[i], GRID[i], _around(i)
        if np.ptp(heights[around]) > _TIE:
            height, rho = max((height, rho), (yield from _peak(heights_at, GRID[around][[0, -1]])))
        found[rho] = height
    return _highest({rho: height for rho, height in found.items() if rho >= 0}), _highest(found)


def _highest(found: dict[float, float]) -> float:
    # Point readings an even number of steps apart cannot tell rho from -rho, and far
    # apart they cannot tell it from 0. Prefer the positive, then the small.
    best = max(found.values())
    tied = [rho for rho, height in found.items() if height >= best - _TIE]
    return float(min(tied, key=lambda rho: (rho < 0, abs(rho))))


def _peak(heights_at: Heights, bracket: Float[np.ndarray, " 2"]) -> Task[tuple[float, float]]:
    """The height and place of a maximum, from a polynomial that matches to rounding.

    A batch of points costs little more than one, so this beats a search point by point.
    """
    zooms = 0
    while True:
        nodes = np.interp(_NODES, (-1, 1), bracket)
        heights = yield from heights_at(nodes)
        curve = _TO_POLYNOMIAL @ heights
        matches = np.abs(curve[-2:]).max() < 1e-11 * max(np.abs(heights).max(), 1)
        if matches or zooms == _MOST_ZOOMS:
            places = np.clip(np.append(np.real(chebroots(chebder(curve))), (-1, 1)), -1, 1)
            found = np.asarray(chebval(places, curve)), np.interp(places, (-1, 1), bracket)
            return max(zip(found[0].tolist(), found[1].tolist(), strict=True))
        bracket, zooms = nodes[_around(int(heights.argmax()))][[0, -1]], zooms + 1


def _around(index: int) -> slice:
    return slice(max(index - 1, 0), index + 2)
