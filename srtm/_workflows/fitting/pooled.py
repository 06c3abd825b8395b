"""The fit of one set of parameters, to a record or to all the units of a fleet."""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from srtm._data.fleet import FleetLike
from srtm._models.base import Models
from srtm._utilities.progress import Progress
from srtm._workflows.fitting.concerns import describe_rival, describe_unbounded, doubts_about
from srtm._workflows.fitting.fleets import FleetLikelihood
from srtm._workflows.fitting.likelihood import Likelihood, Problem, likelihood_of
from srtm._workflows.fitting.maximum import examine
from srtm._workflows.fitting.parameters import Layout, Vector
from srtm._workflows.fitting.poles import preferring_stable_poles
from srtm._workflows.fitting.posterior import Posterior
from srtm._workflows.fitting.prior import Penalised, is_covered, prior_of
from srtm._workflows.fitting.search import Outcome, find_rival, maximise, starting_points
from srtm._workflows.fitting.start import check_start, surface_around, with_implied_bounds
from srtm._workflows.fitting.surface import Matrix, Point, Surface
from srtm._workflows.fitting.unbounded import matches_exactly


class Options(NamedTuple):
    """The bounds of one unit's parameters, and the other arguments of `fit` that steer it."""

    low: Vector
    high: Vector
    prior: Callable[[Any], Any] | None
    starts: int
    max_iterations: int


class Estimate(NamedTuple):
    """What a search found.

    Attributes:
        cov: Forms the covariance, which for a large fleet is too large to form unasked.
        unbounded_at: The log-likelihood where the search stopped, if there is no maximum.
    """

    x: Vector
    stderr: Vector
    model: Models
    observed: int
    converged: bool
    concerns: list[str]
    cov: Callable[[], Matrix]
    posterior: Posterior | Mapping[Hashable, Posterior] | None
    unbounded_at: float | None = None

    @classmethod
    def unbounded(
        cls, x: Vector, model: Models, observed: int, reached: float, concern: str
    ) -> "Estimate":
        """Where a search stopped, if there is no maximum."""
        stderr = np.full_like(x, np.nan)
        cov = functools.partial(np.outer, stderr, stderr)
        return cls(x, stderr, model, observed, False, [concern], cov, None, float(reached))


def maximise_from_starts(
    surface: Surface, likelihood: Likelihood, start: Vector, options: Options
) -> list[Outcome]:
    """The outcomes of searches from the origin and around it, with the highest first."""

    def search(point: Point) -> Outcome:
        is_unbounded = functools.partial(matches_exactly, likelihood, start)
        return maximise(surface, point, options.max_iterations, is_unbounded)

    points = starting_points(surface, options.starts)
    outcomes = [preferring_stable_poles(surface, likelihood, search, point) for point in points]
    return sorted(outcomes, key=lambda outcome: -outcome.point.value)


def fit_pooled(problem: Problem, layout: Layout, options: Options, progress: Progress) -> Estimate:
    start, prior = problem.start, prior_of(options.prior, layout, problem.start)
    is_fleet = isinstance(problem.y, FleetLike)
    likelihood = (FleetLikelihood if is_fleet else likelihood_of)(problem, progress)
    check_start(likelihood, start, layout)
    objective = Penalised(likelihood, prior)
    low = with_implied_bounds(objective, start, options.low)
    surface = surface_around(objective, start, low, options.high)

    outcomes = maximise_from_starts(surface, likelihood, start, options)
    best, finished = outcomes[0].point, outcomes[0].curvature is not None
    maximum, cov = examine(surface, best, outcomes[0].measured(surface))
    converged, end = finished and bool(maximum.is_stationary), surface.parameters(best.z)
    model_at = functools.partial(problem.builder.model, like=likelihood.plant(start))
    if matches_exactly(likelihood, start, end, has_stalled=not converged):
        reached, concern = (
            likelihood.of_values(end, likelihood.values),
            describe_unbounded("the data"),
        )
        return Estimate.unbounded(end, model_at(end), likelihood.observed, reached, concern)

    concerns = list(doubts_about(maximum, layout, finished))
    if (rival := find_rival(surface, outcomes)) is not None:
        concerns.append(describe_rival(layout, surface, best, rival))
    x, model, has_prior = maximum.x, model_at(maximum.x), is_covered(prior, end)
    posterior = Posterior(surface, best, model_at, estimate=(x, model), has_prior=has_prior)
    return Estimate(
        x, maximum.stderr, model, likelihood.observed, converged, concerns, cov.copy, posterior
    )
