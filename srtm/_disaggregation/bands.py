"""Bands that allow for what was estimated: `rho`, and the residual's variance."""

from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np
from jaxtyping import Float

from srtm._disaggregation.batch import Task
from srtm._disaggregation.estimation import estimate_of
from srtm._disaggregation.regression import Regression
from srtm._disaggregation.rho import GRID
from srtm._disaggregation.solution import Solution
from srtm._typing import Real

_MOST_STEPS, _TOLERANCE = 60, 1e-10
_PERSISTENT_SHARES = (np.arange(5) + 0.5) / 5  # Of each step's shock; Litterman takes 1.
_LEAST_WEIGHT = 1e-6


def normal_band(values: Any, std: Any, level: Real, is_positive: Any = False) -> tuple[Any, Any]:
    """The lower and the upper edge."""
    half_width = NormalDist().inv_cdf(upper_share(level)) * std
    return _cut(values - half_width, is_positive), values + half_width


def _cut(edge: Any, is_positive: Any) -> Any:
    """At zero, in the columns that are positive."""
    return np.maximum(edge, np.broadcast_to(np.where(is_positive, 0, -np.inf), np.shape(edge)))


def upper_share(level: Real) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1; got {level}.")
    return float(1 + level) / 2


def full_band(solution: Solution, level: Real) -> Task[np.ndarray]:
    """The edges of the posterior's central interval, `(2, fast)`.

    With flat priors on the coefficients and on the variance's logarithm, each `rho` gives a
    Student's t. An estimated `rho` mixes them, by its restricted likelihood and a flat prior.
    """
    share, options, found = upper_share(level), solution.options, [solution.estimate]
    if solution.is_exact or not found[0].fit.freedom or not found[0].fit.squares.any():
        return np.array(normal_band(solution.values, solution.std, level, options.positive))
    weights = np.ones(1)
    if isinstance(options.rho, str):
        edges, found = GRID if options.allow_negative_rho else GRID[GRID >= 0], []
        for regression in _rivals(solution.regression):
            found.append((yield from estimate_of(regression, (edges[:-1] + edges[1:]) / 2)))
        heights = np.array([one.fit.restricted for one in found])
        weights = (np.diff(edges)[None] * np.exp(heights - heights.max())).ravel()
    counts = weights > _LEAST_WEIGHT * weights.max()
    centres, scales = (
        np.concatenate(a)[counts] for a in zip(*((f.values, f.std) for f in found), strict=True)
    )
    centres = centres + (solution.values - solution.estimate.values[0])[None]
    mixture = weights[counts] / weights[counts].sum(), centres, scales, found[0].fit.freedom
    band = np.array([_quantile(p, *mixture) for p in (1 - share, share)])
    return np.where(solution.is_known[None], solution.values[None], _cut(band, options.positive))


def _rivals(regression: Regression) -> list[Regression]:
    """Litterman's steps may also have noise that does not persist, which totals barely show."""
    residual = regression.residual
    if not residual.is_integrated:
        return [regression]
    shocks = np.ones(len(residual.scale)) if residual.shocks is None else residual.shocks
    return [
        replace(regression, residual=residual._replace(shocks=shocks / share))
        for share in _PERSISTENT_SHARES
    ]


def _quantile(
    share: float,
    weights: Float[np.ndarray, " members"],
    centres: Float[np.ndarray, "members fast"],
    scales: Float[np.ndarray, "members fast"],
    freedom: int,
) -> Float[np.ndarray, " fast"]:
    """Of a mixture of t distributions, by Newton's method between those of its members."""
    from scipy.special import beta, stdtr, stdtrit  # Here, since it is slow to import.

    own = centres + stdtrit(freedom, share) * scales
    low, high, edge = own.min(0), own.max(0), weights @ own
    for _ in range(_MOST_STEPS):
        with np.errstate(all="ignore"):
            z = (edge[None] - centres) / scales
            excess = weights @ stdtr(freedom, z) - share
            density = weights @ ((1 + z**2 / freedom) ** (-(freedom + 1) / 2) / scales)
            guess = edge - excess / density * np.sqrt(freedom) * beta(0.5, freedom / 2)
        if not ((abs(excess) > _TOLERANCE) & (high - low > 1e-12 * abs(edge))).any():
            break
        low, high = np.where(excess < 0, edge, low), np.where(excess < 0, high, edge)
        edge = np.where((low <= guess) & (guess <= high), guess, (low + high) / 2)
    return edge
