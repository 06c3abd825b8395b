"""The start of a search: its checks, and the bounds and coordinates that follow from it."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, PyTree

from srtm._arrays import Numbers
from srtm._checks import ConvergenceWarning
from srtm._data.call import Data
from srtm._data.fleet import FleetLike, naming
from srtm._strategies.filters import Filter
from srtm._workflows.fitting.bands import snapshot
from srtm._workflows.fitting.building import Builder, layout_of
from srtm._workflows.fitting.fleets import FleetLikelihood
from srtm._workflows.fitting.likelihood import Likelihood, Problem
from srtm._workflows.fitting.parameters import (
    Bounds,
    Coordinates,
    Layout,
    Vector,
    magnitudes_of,
    move_inside,
    read_bounds,
)
from srtm._workflows.fitting.prior import Penalised
from srtm._workflows.fitting.surface import Surface
from srtm._workflows.fitting.units import in_units_of_data


def start_of(
    build: Callable[[PyTree], Any], params: PyTree, bounds: Bounds | None
) -> tuple[Builder, Vector, Vector, Vector]:
    """`build` as a function of a vector, the starting vector inside its bounds, and those."""
    layout = layout_of(build, params)
    start, (low, high) = layout.pack(params), read_bounds(layout, params, bounds)
    return Builder(build, layout), move_inside(start, magnitudes_of(start), low, high), low, high


def problem_of(
    build: Callable[[PyTree], Any],
    params: PyTree,
    bounds: Bounds | None,
    filter: Filter,
    y: Data | FleetLike,
    u: Numbers | None,
    steps: int | None,
) -> tuple[Problem, Vector, Vector]:
    """The problem, whose starting model is checked against the data, and its bounds."""
    builder, start, low, high = start_of(build, params, bounds)
    with warnings.catch_warnings():  # Starting values may well suit the data poorly.
        warnings.filterwarnings("ignore", ".*poor optimum", ConvergenceWarning)
        model = builder.model(start)
        filter.log_likelihood(model, y, u, steps=steps)
    return Problem(builder, start, model, filter, snapshot(y), snapshot(u), steps), low, high


def check_start(likelihood: Likelihood, start: Vector, layout: Layout) -> None:
    if likelihood.observed == 0:
        raise ValueError("y holds no observed value, so there is nothing to fit to.")
    value, gradient = likelihood(start)
    if isinstance(likelihood, FleetLikelihood) and not np.isfinite([value, *gradient]).all():
        check_units(likelihood, np.tile(start, (len(likelihood.names), 1)), layout)
    _check_finite(value, gradient, layout)


def check_units(
    likelihood: FleetLikelihood, rows: Float[np.ndarray, "units d"], layout: Layout
) -> None:
    """Name the first unit that cannot start from its row of parameters."""
    values, gradients = likelihood.by_unit(rows, magnitudes_of(rows))
    assert gradients is not None
    first = np.isfinite(np.c_[values, gradients]).all(1).argmin()
    with naming(likelihood.names[first]):
        _check_finite(float(values[first]), gradients[first], layout)


def _check_finite(value: float, gradient: Vector, layout: Layout) -> None:
    if not value > -np.inf:
        raise ValueError("The log-likelihood is not finite at the starting values.")
    if not np.isfinite(gradient).all():
        raise ValueError(
            f"The gradient in {layout.listed(~np.isfinite(gradient))} is not finite "
            "at the starting values. Does build take a root or a logarithm of zero?"
        )


def with_implied_bounds(objective: Penalised, start: Vector, low: Vector) -> Vector:
    """Bound at zero each positive parameter that the model or the prior needs to be so."""
    low = low.copy()
    for i in np.flatnonzero((start > 0) & (low == -np.inf)):
        is_moved = np.arange(len(start)) == i
        negated = (np.where(is_moved, -share * start, start) for share in (1, 1e-3))
        if not any(map(objective.is_valid, negated)):
            low[i] = 0
    return low


def surface_around(objective: Penalised, start: Vector, low: Vector, high: Vector) -> Surface:
    """The surface whose origin is the start, once that is in the units of the data."""
    origin, sizes = in_units_of_data(objective, start, low, high)
    return Surface(objective, Coordinates(origin, sizes, low, high))
