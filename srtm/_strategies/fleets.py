"""Calls on a fleet."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

from srtm._arrays import Integer, Numbers
from srtm._data.fleet import FleetLike, naming, units_of
from srtm._models.base import Model
from srtm._utilities.progress import Progress

Found = TypeVar("Found")
Models = Model | Mapping[Any, Model]


def unit_by_unit(
    call: Callable[..., Found],
    model: Models,
    fleet: FleetLike,
    u: Numbers | None,
    steps: Integer | None,
    **options: Any,
) -> dict[Hashable, Found]:
    """Make a call for each unit, with the one model or with its own."""
    found = {}
    with Progress("Units:", len(fleet)) as progress:
        for name, unit in units_of(fleet, u, steps).items():
            with naming(name):
                found[name] = call(
                    model_of(model, name), unit.y, unit.u, steps=unit.steps, **options
                )
            progress.advance()
    return found


def model_of(model: Models, name: Hashable) -> Model:
    """That of one unit."""
    if not isinstance(model, Mapping):
        return model
    if name not in model:
        raise ValueError("The dict of models has none for it.")
    return model[name]


def sole_model(model: Models) -> Model:
    """That of a call on one record."""
    if isinstance(model, Mapping):
        raise TypeError("A dict of models is for a Fleet. Pick one, as in model[name].")
    return model
