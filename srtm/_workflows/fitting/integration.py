"""A few weighted points that stand for a density."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._workflows.fitting.parameters import Vector
from srtm._workflows.fitting.surface import Matrix, Point, Surface

# Within these limits a density counts as nearly normal.
_SKEW = 0.5  # The distance from the mode to the mean, in standard deviations.
_LEEWAY = 3.5  # The factor by which the log-density may fall more or less than a normal's.
_FREEDOM = 5  # The proposals' degrees of freedom.
# Sampling ends with so many effective draws, or after so many rounds with the fewest that will do.
_ENOUGH, _ROUNDS, FEWEST = 64, 6, 20
_MOST_ROUNDS = 16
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


def sigma_points(
    density: Surface, mode: Point, cov: Matrix, cov_at: Callable[[Vector], Matrix]
) -> Rule | None:
    """Two points on each axis of a density that is nearly normal; else `None`.

    Skew puts the mean off the mode by `cov` times the mean gradient (Stein's identity), so the
    points move there, and are spread by `cov_at` that mean.
    """
    p, std = len(cov), np.sqrt(np.diag(cov))
    square, root = max(p, 3), _root(cov)  # Up to three dimensions, this gives fourth moments too.
    offsets = np.sqrt(square) * np.concatenate([root.T, -root.T])
    values, gradients = zip(*(density(mode.z + offset) for offset in offsets), strict=True)
    falls = (mode.value - np.array(values)) / (square / 2)
    if not np.all((falls > 1 / _LEEWAY) & (falls < _LEEWAY)):
        return None
    mean = mode.z + cov @ np.sum(gradients, axis=0) / (2 * square)
    if (abs(mean - mode.z) > _SKEW * std).any() or density.point(mean).value == -np.inf:
        return None
    root = np.sqrt(square) * _root(cov_at(mean))
    points = np.vstack([mean, mean + root.T, mean - root.T])
    if not all(density.point(z).value > -np.inf for z in points):
        return None
    weights = np.array([1 - p / square, *[1 / (2 * square)] * (2 * p)])
    return Rule(points[weights > 0], weights[weights > 0])


def importance_sample(density: Surface, mode: Point, cov: Matrix) -> Rule:
    """Adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, 2012).

    Each round draws quasi-random points from a Student's t with the moments found so far. All the
    points are weighted as draws from the mixture of the rounds' laws.
    """
    from scipy import special  # Slow to import.
    from scipy.stats.qmc import Sobol

    p, centre = len(cov), mode.z
    # SciPy 1.14 knows this argument only as `seed`.
    design = Sobol(p + 1, seed=0)  # pyright: ignore[reportCallIssue]
    count = max(64, 2 ** math.ceil(math.log2(8 * p)))
    points, values, proposals = np.zeros((0, p)), np.zeros(0), []
    while True:
        uniform, root = design.random(count).clip(1e-9, 1 - 1e-9), _root(cov)
        mixing = special.chdtri(_FREEDOM, uniform[:, p:]) / _FREEDOM
        drawn = centre + special.ndtri(uniform[:, :p]) / np.sqrt(mixing) @ root.T
        points = np.vstack([points, drawn])
        values = np.append(values, [density.point(z).value for z in drawn])
        proposals.append((centre, root))
        if not np.isfinite(values).any():
            return Rule(mode.z[None], np.ones(1))
        proposed = np.logaddexp.reduce([_log_student(points, *law) for law in proposals])
        weights = np.exp(values - proposed - np.max(values - proposed))
        rule = Rule(points, weights / weights.sum())
        rounds = len(proposals)
        wanted = _ENOUGH if rounds < _ROUNDS else FEWEST
        if rounds == _MOST_ROUNDS or (rounds > 1 and rule.effective_size >= wanted):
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
