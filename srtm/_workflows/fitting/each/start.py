"""Where the search of a fleet starts: at the pooled fit, or at the rows that were given."""

import numpy as np

from srtm._utilities.progress import Progress
from srtm._workflows.fitting.each.layout import Guess
from srtm._workflows.fitting.each.prior import FleetPrior
from srtm._workflows.fitting.each.surface import FleetSurface, UnitLikelihoods
from srtm._workflows.fitting.fleets import FleetLikelihood
from srtm._workflows.fitting.parameters import (
    Coordinates,
    Rows,
    Vector,
    check_bounds,
    magnitudes_of,
    move_inside,
)
from srtm._workflows.fitting.pooled import Options, maximise_from_starts
from srtm._workflows.fitting.prior import Penalised, prior_of
from srtm._workflows.fitting.start import (
    check_start,
    check_units,
    surface_around,
    with_implied_bounds,
)


def fleet_surface(
    likelihood: FleetLikelihood, start: Vector, guess: Guess, options: Options, progress: Progress
) -> FleetSurface:
    """The surface of all the parameters, with its origin where their search should start."""
    layout, is_own, high = guess.layout, guess.layout.is_own, options.high
    check_start(likelihood, start, layout.unit)
    rows = np.tile(start, (len(layout.units), 1))
    if guess.rows is not None:
        if options.starts > 1:
            raise ValueError("starts needs params for one unit, but these have a row for each.")
        check_bounds(layout, layout.vector(guess.rows), *map(layout.repeated, (options.low, high)))
        rows = guess.rows
    sizes = magnitudes_of(abs(rows).mean(0))
    rows = _inside(rows, sizes, options.low, high)

    prior = prior_of(options.prior, layout, layout.vector(rows))
    if prior := prior and FleetPrior(prior, layout):
        prior.check_independence(rows, magnitudes_of(rows))
    # An estimate may lie on an implied bound. The prior implies none for a unit's own parameters,
    # since it may treat the units differently.
    probe = start if guess.rows is None else np.where(rows.min(0) == 0, 1e-3 * sizes, rows.min(0))
    objective = Penalised(likelihood, prior and prior.pooled(rows, is_own))
    low = with_implied_bounds(objective, probe, options.low)

    if guess.rows is None:
        rows, sizes = _pooled_fit(likelihood, prior, rows, options._replace(low=low))
    rows = _inside(rows, sizes, low, high)
    if guess.rows is not None:
        check_units(likelihood, rows, layout.unit)
    coordinates = Coordinates(*np.broadcast_arrays(rows, np.maximum(sizes, abs(rows)), low, high))
    likelihoods = UnitLikelihoods(likelihood, len(start), progress)
    return FleetSurface(likelihoods, prior, is_own, coordinates)


def _inside(rows: Rows, sizes: Vector, low: Vector, high: Vector) -> Rows:
    return move_inside(*np.broadcast_arrays(rows, sizes, low, high))


def _pooled_fit(
    likelihood: FleetLikelihood, prior: FleetPrior | None, rows: Rows, options: Options
) -> tuple[Rows, Vector]:
    """The best parameters that all the units could share, and their magnitudes."""
    start = rows[0]
    # While the units are equal, the spread in a hierarchical prior would shrink without end.
    is_idle = likelihood(start)[1] == 0
    objective = Penalised(likelihood, prior and prior.pooled(rows, is_idle))
    surface = surface_around(objective, start, options.low, options.high)
    best = maximise_from_starts(surface, likelihood, start, options)[0]
    # A variance that pooling sent to zero may be needed after all, and has a long way back.
    z = np.where(best.measured(surface).scales == 1, surface.coordinates.origin, best.point.z)
    for x in map(surface.parameters, (z, best.point.z)):
        found = np.tile(x, (len(rows), 1))
        if likelihood.value(x) > -np.inf and (prior is None or prior(found)[0] > -np.inf):
            return found, surface.coordinates.sizes
    return rows, surface.coordinates.sizes
