"""Rescales starting values to the units of the data.

A change of units multiplies each parameter by a power of the factor: 2 for a variance, 1 for
a mean, 0 for a pole. Moving them all together keeps the balance between them, which a search
from far away would lose, and with it perhaps the highest maximum.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from srtm._models.plant import Plant
from srtm._workflows.fitting.parameters import Vector, magnitudes_of, move_inside
from srtm._workflows.fitting.prior import Penalised

_MIN_GAIN = 1.0  # The least gain in log-likelihood for which units change tenfold.
_MAX_DECADES = 100  # Keeps a parameter's square within float64.
_STEP = 1e-6  # Relative, for finite differences.
_SOFT_WEIGHT = 1e-3  # The weight of an equation that need not hold.


def in_units_of_data(
    objective: Penalised, start: Vector, low: Vector, high: Vector
) -> tuple[Vector, Vector]:
    """The start in the units that suit it best, and the magnitude of each entry there."""

    def scaled(decades: Vector) -> tuple[Vector, Vector]:
        sizes = magnitudes_of(start) * 10.0**decades
        return move_inside(start * 10.0**decades, sizes, low, high), sizes

    # A zero would hide which of the model's entries it sets.
    probe = np.where(start == 0, 1e-3 * np.minimum(high, 1), start)
    likelihood = objective.likelihood
    changes = _changes_of_units(likelihood.plant, probe) if likelihood.is_exact else []
    decades, has_moved = np.zeros_like(start), True
    while has_moved:
        has_moved = False
        for powers in changes:
            x = scaled(decades)[0]
            value, gradient = objective(x)
            stride = powers if gradient @ (powers * x) > 0 else -powers
            while np.abs(decades + stride).max() <= _MAX_DECADES:
                further = objective.value(scaled(decades + stride)[0])
                if not further > value + _MIN_GAIN:
                    break
                decades, value, has_moved = decades + stride, further, True
    return scaled(decades)


def _changes_of_units(plant_at: Callable[[Vector], Plant], x: Vector) -> list[Vector]:
    """Each parameter's power, under a change of the channels' units, of all units, and of each.

    The second moves the noise alone. Changes that the parameters cannot express are left out.
    """
    try:
        plant = plant_at(x)
        nearby = [_entries(plant_at(x * (1 - _STEP * axis))) for axis in np.eye(len(x))]
    except ValueError:  # The start is on the edge of what `build` accepts.
        return []
    entries = _entries(plant)
    is_set = entries > 0
    elasticities = (1 - np.array(nearby).T[is_set] / entries[is_set, None]) / _STEP
    if not np.isfinite(elasticities).all():
        return []
    dimensions, is_structure = (table[is_set] for table in _dimensions(plant))

    # The unknowns are the powers of the parameters and of the states' units.
    equations = np.hstack([elasticities, -dimensions[:, : plant.nx]])
    each = dimensions[:, plant.nx :]
    targets = np.column_stack([each[:, : plant.ny].sum(axis=1), each.sum(axis=1), each])
    # A fixed variance or prior cannot follow the units, but the rest still can.
    must_hold = is_structure | elasticities.any(axis=1)
    weights = np.where(must_hold, 1, _SOFT_WEIGHT)[:, None]
    powers = np.linalg.lstsq(weights * equations, weights * targets, rcond=1e-7)[0]
    errors = np.abs(equations @ powers - targets)[must_hold].max(axis=0, initial=0)
    found = powers[: len(x), errors < 0.01].T.round(2)
    return [np.array(change) for change in dict.fromkeys(map(tuple, found)) if any(change)]


def _matrices(plant: Plant) -> dict[str, Float[np.ndarray, "rows columns"]]:
    """The magnitudes of the entries that have units, at their largest over time."""
    found = {}
    for name in ("A", "B", "C", "Q", "R", "m0", "P0"):
        if (given := getattr(plant, name)) is not None:
            matrix = np.abs(np.asarray(given, float))
            matrix = matrix[:, None] if matrix.ndim == 1 else matrix
            found[name] = matrix.max(axis=0) if matrix.ndim == 3 else matrix
    return found


def _entries(plant: Plant) -> Float[np.ndarray, " entries"]:
    return np.concatenate([matrix.ravel() for matrix in _matrices(plant).values()])


def _dimensions(
    plant: Plant,
) -> tuple[Float[np.ndarray, "entries units"], Bool[np.ndarray, " entries"]]:
    """Each entry's powers of the units of the states, channels and inputs.

    The second array says which entries belong to `A` or `C`.
    """
    count = plant.nx + plant.ny + (0 if plant.B is None else plant.B.shape[-1]) + 1
    x, y, u, constant = np.split(np.eye(count), [plant.nx, plant.nx + plant.ny, count - 1])
    axes = {"A": (x, -x), "B": (x, -u), "C": (y, -x), "Q": (x, x), "R": (y, y), "P0": (x, x)}
    axes["m0"] = x, -constant  # A mean is the gain of a constant input.
    dimensions, is_structure = [], []
    for name, matrix in _matrices(plant).items():
        rows, columns = axes[name]
        dimensions.append((rows[:, None] + columns[None]).reshape(-1, count))
        is_structure.append(np.full(matrix.size, name in ("A", "C")))
    return np.concatenate(dimensions), np.concatenate(is_structure)
