"""Searches and examines a fleet whose units have parameters of their own."""

import functools
from collections.abc import Callable, Hashable

import numpy as np

from srtm._data.fleet import naming
from srtm._models.base import Model
from srtm._utilities.progress import Progress
from srtm._workflows.fitting.concerns import doubts_about
from srtm._workflows.fitting.each.layout import FleetLayout, Guess
from srtm._workflows.fitting.each.maximum import FleetPeak
from srtm._workflows.fitting.each.posterior import unit_surfaces
from srtm._workflows.fitting.each.search import Profile
from srtm._workflows.fitting.each.start import fleet_surface
from srtm._workflows.fitting.each.unbounded import why_unbounded
from srtm._workflows.fitting.fleets import FleetLikelihood
from srtm._workflows.fitting.likelihood import Problem
from srtm._workflows.fitting.parameters import Rows, Vector
from srtm._workflows.fitting.pooled import Estimate, Options
from srtm._workflows.fitting.posterior import Posterior
from srtm._workflows.fitting.search import maximise
from srtm._workflows.fitting.surface import Point


def fit_each(problem: Problem, guess: Guess, options: Options, progress: Progress) -> Estimate:
    likelihood, layout = FleetLikelihood(problem, progress), guess.layout
    fleet = fleet_surface(likelihood, problem.start, guess, options, progress)
    profile = Profile(fleet, likelihood.observed, options.max_iterations)
    why = functools.partial(why_unbounded, problem, fleet, layout)
    finished = _search(profile, options.max_iterations, lambda _: bool(why(profile.best)))

    peak = FleetPeak(fleet, layout, profile.position, profile.hessian)
    model_at = functools.partial(problem.builder.model, like=likelihood.plant(problem.start))
    if concern := why(profile.position, peak.has_stalled):
        rows = fleet.rows(profile.position)
        x, reached = layout.vector(rows), fleet.likelihoods(rows, None)[0].sum()
        models = _models(model_at, layout, rows)
        return Estimate.unbounded(x, models, likelihood.observed, reached, concern)

    maximum, rows = peak.maximum, peak.maximum.x[layout.index]
    models = _models(model_at, layout, rows)
    has_prior = fleet.prior.is_covered(rows) if fleet.prior else np.zeros(rows.shape, bool)
    posteriors = {
        name: Posterior(*top, model_at, estimate=(x, models[name]), has_prior=covered)
        for name, top, x, covered in zip(
            layout.units, unit_surfaces(fleet, profile.position, peak), rows, has_prior, strict=True
        )
    }
    who = layout.listed_units(peak.has_stalled) if peak.has_stalled.any() else "it"
    return Estimate(
        x=maximum.x,
        stderr=maximum.stderr,
        model=models,
        observed=likelihood.observed,
        converged=finished and bool(maximum.is_stationary),
        concerns=list(doubts_about(maximum, layout, finished, who)),
        cov=peak.covariance(),
        posterior=posteriors,
    )


def _models(
    model_at: Callable[[Vector], Model], layout: FleetLayout, rows: Rows
) -> dict[Hashable, Model]:
    models = {}
    for name, x in zip(layout.units, rows, strict=True):
        with naming(name):
            models[name] = model_at(x)
    return models


def _search(profile: Profile, max_iterations: int, is_unbounded: Callable[[Vector], bool]) -> bool:
    """Whether it finished in time. The profile's last curvature is where it ended."""
    z = profile.coordinates.origin
    information = profile.curvature(z, np.ones_like(z)).information
    if not z.size or is_unbounded(z):
        return profile.finished
    outcome = maximise(profile, Point(z, profile(z)[0]), max_iterations, is_unbounded, information)
    outcome.measured(profile)
    return outcome.curvature is not None and profile.finished
