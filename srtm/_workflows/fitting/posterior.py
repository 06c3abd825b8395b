"""The posterior of a fit's parameters, as a few weighted models."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.precision import double_precision, with_numpy_for_64_bits
from srtm._models.base import Model, inspection_of
from srtm._models.plant import Plant
from srtm._utilities.progress import Progress
from srtm._workflows.fitting.integration import FEWEST, importance_sample, sigma_points, thinned
from srtm._workflows.fitting.parameters import Coordinates, Vector
from srtm._workflows.fitting.reference_prior import ReferencePrior
from srtm._workflows.fitting.search import maximise
from srtm._workflows.fitting.surface import Curvature, Matrix, Point, Surface

_FALL = 2.0  # In the log-likelihood, at two standard errors.
_SHARP = 0.25  # A standard error in the coordinates, over two of which a parabola holds.
_WIDEST = 3.0  # The standard deviation in the coordinates that stands for a flat direction.
# A standard deviation in the coordinates, or in a log-variance, within which sigma points give the
# widths of a full integration to about 1%. A variance at its bound has 1.4.
_NARROW = 0.8
_LINEAR = (
    10  # Times the largest value allowed. A coordinate of that size is nearly linear up to it.
)
_ITERATIONS = 100  # Of the search for the mode, which need not be exact.
_STEP = 1e-5

_LOST = (
    "This FitResult was pickled before its first smooth, and so without its data and its build. "
    "Call smooth once before pickling, or fit again from its params."
)
_CHANGED = (
    "build no longer gives the model that was fitted: something that it reads has changed since "
    "the fit, such as a loop's variable or a table. Fit again, or call smooth before the change."
)


class Draws(NamedTuple):
    """Weighted models, the heaviest first. They are `rough` if too few points carried weight."""

    models: list[tuple[float, Model]]
    are_rough: bool


class Posterior:
    """Explores a surface when it is first asked for its draws, and keeps only those.

    Args:
        surface: The objective of the fit.
        best: Its maximum.
        model_at: The model for any parameters.
        estimate: The parameters that `fit` returned, and the model that it made of them.
        has_prior: The parameters whose prior is in the surface. The rest get the reference prior.
    """

    def __init__(
        self,
        surface: Surface,
        best: Point,
        model_at: Callable[[Vector], Model],
        *,
        estimate: tuple[Vector, Model],
        has_prior: Bool[np.ndarray, " p"] | bool = False,
    ) -> None:
        self._problem: tuple | None = surface, best, model_at, estimate, has_prior
        self._draws: Draws | None = None

    def draws(self) -> Draws:
        if self._draws is None:
            if self._problem is None:
                raise ValueError(_LOST)
            with double_precision(), Progress("Exploring the parameters:") as progress:
                models, are_rough = _explore(progress, *self._problem)
            models = [(weight, with_numpy_for_64_bits(model)) for weight, model in models]
            self._draws, self._problem = Draws(models, are_rough), None
        return self._draws

    def __getstate__(self) -> dict[str, Any]:
        """A surface holds compiled programs and the user's closures, which do not pickle."""
        return vars(self) | {"_problem": None}

    def __deepcopy__(self, memo: dict) -> "Posterior":
        return self


def _explore(
    progress: Progress,
    surface: Surface,
    best: Point,
    model_at: Callable[[Vector], Model],
    estimate: tuple[Vector, Model],
    has_prior: Bool[np.ndarray, " p"] | bool,
) -> Draws:
    def plant_at(x: Vector) -> Plant:
        return inspection_of(model_at(x)).plant

    before, now = map(jax.tree.leaves, (inspection_of(estimate[1]).plant, plant_at(estimate[0])))
    if len(before) != len(now) or not all(map(np.array_equal, before, now)):
        raise ValueError(_CHANGED)
    density = _density_of(surface, best, plant_at, has_prior, progress)
    start = density.point(density.coordinates.origin)
    mode, curvature = maximise(density, start, _ITERATIONS, lambda x: False)
    curvature = curvature or density.curvature(mode.z, np.ones_like(mode.z))
    cov = _covariance(density, mode, curvature)

    def cov_at(mean: Vector) -> Matrix:
        """At the mode a noise is too small, and with it the spread of the other parameters."""
        point = density.point(np.where(density.prior.is_noise, mean, mode.z))
        return _covariance(density, point, density.curvature(point.z, curvature.scales**-2))

    in_logs = 2 * abs(density.prior.rates) * density.coordinates.derivatives(mode.z)
    is_narrow = np.all(np.sqrt(np.diag(cov)) * np.maximum(in_logs, 1) <= _NARROW)
    rule, are_rough = sigma_points(density, mode, cov, cov_at) if is_narrow else None, False
    if rule is None:
        sample = importance_sample(density, mode, cov)
        rule, are_rough = thinned(sample), sample.effective_size < FEWEST
    order = np.argsort(-rule.weights, kind="stable")
    models = [(float(rule.weights[i]), model_at(density.parameters(rule.points[i]))) for i in order]
    return Draws(models, are_rough)


class _Density(Surface):
    """The logarithm of the posterior's density in the coordinates."""

    def __init__(
        self,
        surface: Surface,
        coordinates: Coordinates,
        prior: ReferencePrior,
        has_prior: Bool[np.ndarray, " p"] | bool,
        progress: Progress,
    ) -> None:
        super().__init__(surface.objective, coordinates)
        self.prior, self._has_prior, self._progress = prior, has_prior, progress

    def __call__(self, z: Vector) -> tuple[float, Vector]:
        self._progress.advance("evaluations")
        value, gradient = super().__call__(z)
        slopes = (self._terms(z + _STEP) - self._terms(z - _STEP)) / (2 * _STEP)
        value, gradient = value + float(self._terms(z).sum()), gradient + slopes
        return (value, gradient) if np.isfinite([value, *gradient]).all() else (-np.inf, 0 * z)

    def point(self, z: Vector) -> Point:
        self._progress.advance("evaluations")
        if not np.array_equal(self.within_reach(z), z):
            return Point(z, -np.inf)
        value = super().point(z).value + float(self._terms(z).sum())
        return Point(z, value if np.isfinite(value) else -np.inf)

    @np.errstate(all="ignore")
    def _terms(self, z: Vector) -> Vector:
        """Each parameter's prior, with the Jacobian of its coordinate."""
        log_priors = np.where(self._has_prior, 0, self.prior.log_densities(self.parameters(z)))
        return log_priors + np.log(self.coordinates.derivatives(z))


def _density_of(
    surface: Surface,
    best: Point,
    plant_at: Callable[[Vector], Plant],
    has_prior: Bool[np.ndarray, " p"] | bool,
    progress: Progress,
) -> _Density:
    """The posterior, in coordinates whose origin is a good start for the search for its mode."""
    ends, old = _allowed_range(surface, best), surface.coordinates
    is_level = np.isnan(ends[0]) | np.isnan(ends[1])
    # Where the likelihood levels off, the maximum may lie anywhere, so only the other end counts.
    ends = np.where(np.isnan(ends), ends[::-1], ends)
    ends = np.where(np.isnan(ends), old.origin + np.array([[-1], [1]]), ends)
    allowed = np.array([surface.parameters(end) for end in ends])
    prior = ReferencePrior(plant_at, old, allowed, is_level)

    start = np.where(is_level, ends.mean(axis=0), best.z)
    start = surface.parameters(start if surface.point(start).value > -np.inf else best.z)
    # The search's coordinates would split the range of a parameter that may have either sign.
    sizes = np.maximum(abs(allowed).max(axis=0), abs(surface.parameters(old.origin)))
    sizes = np.where(is_level | prior.is_noise, sizes, _LINEAR * sizes)
    start = np.clip(start, np.nextafter(old.low, np.inf), np.nextafter(old.high, -np.inf))
    coordinates = Coordinates(start, np.where(sizes > 0, sizes, 1), old.low, old.high)
    return _Density(surface, coordinates, prior, has_prior, progress)


def _allowed_range(surface: Surface, best: Point) -> Float[np.ndarray, "2 p"]:
    """The coordinates two standard errors below and above the maximum; NaN where it is level."""
    curvature = surface.curvature(best.z, np.ones_like(best.z))
    is_sharp = (curvature.scales < _SHARP) & np.isfinite(curvature.information).all(axis=0)
    std = np.ones_like(best.z)
    std[is_sharp] = np.sqrt(np.diag(_inverse(curvature.information[np.ix_(is_sharp, is_sharp)])))
    ends = best.z + np.outer([-2, 2], np.minimum(std, 1))
    for i in np.flatnonzero(~is_sharp).tolist():
        ends[:, i] = [_end(surface, best, i, step) for step in (-1.0, 1.0)]
    return ends


def _end(surface: Surface, top: Point, i: int, step: float) -> float:
    """Where the surface has fallen by `_FALL` along a coordinate, or NaN if it never does."""

    def is_inside(entry: float) -> bool:
        z = np.where(np.arange(len(top.z)) == i, entry, top.z)
        return bool(surface.point(z).value > top.value - _FALL)

    coordinates, inner = surface.coordinates, float(top.z[i])
    limit = float((coordinates.ceiling if step > 0 else coordinates.floor)[i])
    while is_inside(outer := limit if abs(step) > abs(limit - inner) else inner + step):
        if outer == limit:
            return np.nan
        inner, step = outer, 4 * step
    while abs(outer - inner) > 0.02:
        middle = (inner + outer) / 2
        inner, outer = (middle, outer) if is_inside(middle) else (inner, middle)
    return inner


def _covariance(density: _Density, mode: Point, curvature: Curvature) -> Matrix:
    """That of the normal approximation at the mode."""
    information = np.nan_to_num(curvature.information)
    # On the edge of the valid models there is no curvature, but there is still a width.
    for i in np.flatnonzero(np.isnan(np.diag(curvature.information))).tolist():
        width = _end(density, mode, i, 1.0) - _end(density, mode, i, -1.0)
        information[i, i] = np.nan_to_num((2 / max(width, 0.01)) ** 2)
    return _inverse(information)


def _inverse(information: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """A covariance, even if some direction is flat or curves up."""
    scales = np.maximum(abs(np.diag(information)), 1) ** -0.5
    values, vectors = np.linalg.eigh(information * np.outer(scales, scales))
    definite = (vectors * np.maximum(abs(values), 1e-12)) @ vectors.T
    return np.linalg.inv(definite + np.diag(scales / _WIDEST) ** 2) * np.outer(scales, scales)
