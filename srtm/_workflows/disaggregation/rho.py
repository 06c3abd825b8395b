"""The global search for the residual's autoregressive parameter `rho`.

A grid finds every local maximum of the criterion, and Chebyshev interpolation refines each. The
filter takes little longer for many values of `rho` than for one, so this beats a line search.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy.polynomial.chebyshev import chebder, chebpts2, chebroots, chebval, chebvander

from srtm._workflows.disaggregation.methods import Problem
from srtm._workflows.disaggregation.regression import (
    Fit,
    check_memory,
    check_rank,
    fits_exactly,
    gls_fits,
)

_LIMIT = 0.999  # tempdisagg's, so that estimates at the limit agree.
_GRID_POINTS = 61
_ZERO = _GRID_POINTS // 2
_NODES = chebpts2(11)
_TO_POLYNOMIAL = np.linalg.inv(chebvander(_NODES, len(_NODES) - 1))
_INTERPOLATION_ERROR = 1e-11  # Relative. It is near the rounding error of the criterion.
_MAX_ZOOMS = 8
_TIE = 1e-8  # Values of the criterion that are this close count as equal.
_FITS_EXACTLY = "The regression fits exactly, so rho was set to 0."

# Maxima get narrower towards ±1, and so does this grid.
GRID = np.tanh(np.arctanh(_LIMIT) * np.linspace(-1, 1, _GRID_POINTS))
GRID[[0, _ZERO, -1]] = -_LIMIT, 0, _LIMIT

# Each is to be maximised, and is on the scale of a log-likelihood.
_CRITERIA: dict[str, Callable[[Fit], np.ndarray]] = {
    "maxlog": lambda fit: fit.log_likelihood,
    "reml": lambda fit: fit.restricted_log_likelihood,
    "minrss": lambda fit: -fit.observed / 2 * np.log(fit.rss),
    "minrss-correlation": lambda fit: -fit.observed / 2 * np.log(fit.rss / (1 - fit.rhos**2)),
}


def estimate_rho(problems: list[Problem]) -> list[Problem]:
    """Give each problem the `rho` that is best by its criterion."""
    for problem in problems:
        check_memory(problem.regression, _GRID_POINTS)
        check_rank(problem.regression, problem.rho)
    is_exact = [fits_exactly(problem.regression.at(0.0), 0.0) for problem in problems]
    inexact = [i for i in range(len(problems)) if not is_exact[i]]
    maxima = dict(zip(inexact, _local_maxima([problems[i] for i in inexact]), strict=True))
    return [
        replace(problem, rho=0.0, notes=(*problem.notes, _FITS_EXACTLY))
        if is_exact[i]
        else _with_best_rho(problem, maxima[i])
        for i, problem in enumerate(problems)
    ]


def _with_best_rho(problem: Problem, maxima: dict[float, float]) -> Problem:
    """Take the best of the maxima that the options allow, with any notes for the summary."""
    rho = best = _best_of(maxima)
    if not problem.options.allow_negative_rho:
        rho = _best_of({at: value for at, value in maxima.items() if at >= 0})
    is_likelihood, notes = problem.options.rho in ("maxlog", "reml"), []
    if rho != best:
        word = "most likely" if is_likelihood else "best"
        notes.append(
            f"The {word} rho, {best:.4f}, is negative and was set to {rho:.4g}, "
            f"the {word} of the rest."
        )
    if abs(rho) > _LIMIT - 1e-6:
        trend = "likelihood still rising" if is_likelihood else "sum of squares still falling"
        notes.append(f"rho is at the limit of the search, with the {trend}.")
    return replace(problem, rho=rho, notes=(*problem.notes, *notes))


def _best_of(maxima: dict[float, float]) -> float:
    # Point readings an even number of steps apart cannot tell rho from -rho, and far
    # apart they cannot tell it from 0. Prefer the positive, then the small.
    best = max(maxima.values())
    tied = [rho for rho, value in maxima.items() if value >= best - _TIE]
    return float(min(tied, key=lambda rho: (rho < 0, abs(rho))))


def _local_maxima(problems: list[Problem]) -> list[dict[float, float]]:
    """For each problem, the criterion by `rho`, at each of its local maxima and at 0."""
    on_grid = _criteria(problems, [GRID] * len(problems))
    peaks = [(i, j) for i, values in enumerate(on_grid) for j in _peaks_among(values)]
    # Where the criterion is flat, the grid's own point will do.
    curved = [(i, j) for i, j in peaks if np.ptp(on_grid[i][_neighbours(j)]) > _TIE]
    found = _refine([problems[i] for i, _ in curved], [_bracket(GRID, j) for _, j in curved])
    refined = dict(zip(curved, found, strict=True))

    maxima = [{0.0: values[_ZERO]} for values in on_grid]
    for i, j in peaks:
        coarse = on_grid[i][j], GRID[j]
        value, rho = max(coarse, refined.get((i, j), coarse))
        maxima[i][rho] = value
    return maxima


def _refine(
    problems: list[Problem], brackets: list[Float[np.ndarray, " 2"]]
) -> list[tuple[float, float]]:
    """The criterion's maximum in each bracket, and the `rho` there.

    A bracket narrows until a polynomial matches the criterion over it.
    """
    maxima, unfinished = {}, dict(enumerate(brackets))
    for zooms in range(_MAX_ZOOMS + 1):
        nodes = {i: np.interp(_NODES, (-1, 1), bracket) for i, bracket in unfinished.items()}
        on_nodes = _criteria([problems[i] for i in nodes], list(nodes.values()))
        for i, values in zip(nodes, on_nodes, strict=True):
            polynomial = _TO_POLYNOMIAL @ values
            error = np.abs(polynomial[-2:]).max() / max(np.abs(values).max(), 1)
            if error < _INTERPOLATION_ERROR or zooms == _MAX_ZOOMS:
                maxima[i] = _maximum_of(polynomial, unfinished.pop(i))
            else:
                unfinished[i] = _bracket(nodes[i], int(values.argmax()))
        if not unfinished:
            break
    return [maxima[i] for i in range(len(problems))]


def _criteria(problems: list[Problem], rhos: Sequence[Float[np.ndarray, " _"]]) -> list[np.ndarray]:
    """Each problem's criterion at its own `rhos`."""
    fits = gls_fits([problem.regression for problem in problems], rhos)
    return [_CRITERIA[str(p.options.rho)](fit) for p, fit in zip(problems, fits, strict=True)]


def _maximum_of(
    polynomial: Float[np.ndarray, " terms"], bracket: Float[np.ndarray, " 2"]
) -> tuple[float, float]:
    """The greatest value of a Chebyshev series over a bracket, and where it lies."""
    candidates = np.clip(np.append(np.real(chebroots(chebder(polynomial))), (-1, 1)), -1, 1)
    values = np.asarray(chebval(candidates, polynomial))
    return max(zip(values.tolist(), np.interp(candidates, (-1, 1), bracket).tolist(), strict=True))


def _peaks_among(values: Float[np.ndarray, " points"]) -> list[int]:
    padded = np.concatenate([values[:1], values, values[-1:]])
    return np.flatnonzero(values >= np.maximum(padded[:-2], padded[2:])).tolist()


def _bracket(points: Float[np.ndarray, " points"], index: int) -> Float[np.ndarray, " 2"]:
    return points[_neighbours(index)][[0, -1]]


def _neighbours(index: int) -> slice:
    return slice(max(index - 1, 0), index + 2)
