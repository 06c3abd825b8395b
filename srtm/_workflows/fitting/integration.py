"""A few weighted points that stand for a density."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from srtm._workflows.fitting.parameters import Vector
from srtm._workflows.fitting.surface import Matrix, Point

LogDensity: TypeAlias = Callable[[Vector], float]

_NARROW = 0.35  # A standard deviation in the coordinates, over which the estimates are parabolas.
_STRETCH = 1.2  # The factor by which a nearly normal density's width may differ from a normal's.
_FREEDOM = 5  # The proposals' degrees of freedom.
_ROUNDS = 8
_ENOUGH = 100  # An effective sample size.
_POLYNOMIALS = 45  # The most that thinning matches, besides the powers of single coordinates.
_DEGREE = 6


class Rule(NamedTuple):
    """Points, and their weights, which sum to 1."""

    points: Float[np.ndarray, "n p"]
    weights: Float[np.ndarray, " n"]

    @property
    def effective_size(self) -> float:
        """Kish's: the number of independent draws that are worth as much."""
        return float(1 / (self.weights @ self.weights))


def sigma_points(log_density: LogDensity, mode: Point, cov: Matrix) -> Rule | None:
    """Two points on each axis of a density that is narrow and nearly normal; else `None`.

    Each is moved along its axis until the density has fallen as a normal one would have, which
    allows for some skew (Rue, Martino and Chopin, 2009).
    """
    p, std = len(cov), np.sqrt(np.diag(cov))
    if std.max() > _NARROW:
        return None
    # Up to three dimensions, this radius also gives the fourth moments.
    square, root = max(p, 3), _root(cov)
    points = []
    for offset in np.sqrt(square) * np.concatenate([root.T, -root.T]):
        fall = (mode.value - log_density(mode.z + offset)) / (square / 2)
        if not _STRETCH**-2 < fall < _STRETCH**2:
            return None
        points.append(mode.z + offset / np.sqrt(fall))
    weights = [1 / (2 * square)] * (2 * p)
    if p < square:
        points, weights = [mode.z, *points], [1 - p / square, *weights]
    return Rule(np.array(points), np.array(weights))


def importance_sample(log_density: LogDensity, mode: Point, cov: Matrix) -> Rule:
    """Adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, 2012).

    Each round draws quasi-random points from a Student's t with the moments found so far. All the
    points are weighted as draws from the mixture of the rounds' laws.
    """
    from scipy import special  # Slow to import.
    from scipy.stats.qmc import Sobol

    p, centre = len(cov), mode.z
    # SciPy 1.14 knows this argument only as `seed`.
    design = Sobol(p + 1, seed=0)  # pyright: ignore[reportCallIssue]
    count = max(64, 2 ** math.ceil(math.log2(16 * p)))
    points, values, proposals = np.zeros((0, p)), np.zeros(0), []
    while True:
        uniform, root = design.random(count).clip(1e-9, 1 - 1e-9), _root(cov)
        mixing = special.chdtri(_FREEDOM, uniform[:, p:]) / _FREEDOM
        drawn = centre + special.ndtri(uniform[:, :p]) / np.sqrt(mixing) @ root.T
        points, values = np.vstack([points, drawn]), np.append(values, [*map(log_density, drawn)])
        proposals.append((centre, root))
        if not np.isfinite(values).any():
            return Rule(mode.z[None], np.ones(1))
        proposed = np.logaddexp.reduce([_log_student(points, *law) for law in proposals])
        weights = np.exp(values - proposed - np.max(values - proposed))
        rule = Rule(points, weights / weights.sum())
        if len(proposals) == _ROUNDS or (len(proposals) > 1 and rule.effective_size >= _ENOUGH):
            return rule
        # A few heavy weights say little about the moments, so the last ones count as `p` draws.
        share = rule.effective_size / (rule.effective_size + p)
        offsets = points - centre
        move = share * rule.weights @ offsets
        cov = (1 - share) * cov + share * (rule.weights * offsets.T) @ offsets
        centre, cov = centre + move, cov - np.outer(move, move)


def thinned(rule: Rule) -> Rule:
    """A few dozen of the points, weighted so that polynomials keep their means.

    Non-negative least squares keeps no more points than there are polynomials (Tchakaloff's
    theorem).
    """
    from scipy.optimize import nnls  # Slow to import.

    is_used = rule.weights > 1e-3 * rule.weights.mean()
    points, weights = rule.points[is_used], rule.weights[is_used] / rule.weights[is_used].sum()
    scores = points - weights @ points
    table = np.array([scores[:, list(factors)].prod(1) for factors in _monomials(points.shape[1])])
    # An orthonormal basis makes the equations equally important, and favours the heavy points.
    root = np.sqrt(weights)
    basis = np.linalg.qr((table * root).T)[0].T
    kept = root * nnls(basis, basis @ root, maxiter=100 * len(root))[0]
    return Rule(points[kept > 0], kept[kept > 0] / kept.sum())


def _monomials(p: int) -> list[tuple[int, ...]]:
    """Their factors: all up to the highest degree that can be afforded, and each entry's cube."""
    degree = max(d for d in range(_DEGREE + 1) if math.comb(p + d, d) <= _POLYNOMIALS)
    combinations = (itertools.combinations_with_replacement(range(p), d) for d in range(degree + 1))
    powers = [(i,) * d for i in range(p) for d in range(degree + 1, 4)]
    return [*itertools.chain(*combinations), *powers]


def _root(cov: Matrix) -> Matrix:
    """A square root: the symmetric one of the correlations, which follows them smoothly."""
    std = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / np.outer(std, std))
    return std[:, None] * (vectors * np.sqrt(np.maximum(values, 1e-14)) @ vectors.T)


def _log_student(
    points: Float[np.ndarray, "n p"], centre: Vector, root: Matrix
) -> Float[np.ndarray, " n"]:
    """The log-density of a proposal, up to a constant that they all share."""
    squares = (np.linalg.solve(root, (points - centre).T) ** 2).sum(0)
    exponent = (_FREEDOM + len(centre)) / 2
    return -exponent * np.log1p(squares / _FREEDOM) - np.linalg.slogdet(root)[1]
