"""Independent units, each with a record of its own."""

import contextlib
import reprlib
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from srtm._arrays import Integer, Numbers
from srtm._checks import callers_level, describe
from srtm._data.call import Data
from srtm._data.samples import Samples
from srtm._utilities.messages import Messages

Entry = TypeVar("Entry", covariant=True)


class Unit(NamedTuple):
    """The arguments `y`, `u` and `steps` of a call on one unit."""

    y: Data
    u: Numbers | None = None
    steps: Integer | None = None


class UnitMapping(Mapping[Hashable, Entry]):
    """An entry for each unit, by name, in the fleet's order."""

    def __init__(self, units: Mapping[Hashable, Entry]) -> None:
        self._units = dict(units)

    def __getitem__(self, name: Hashable) -> Entry:
        return by_name(self._units, name)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._units)

    def __len__(self) -> int:
        return len(self._units)

    def __repr__(self) -> str:
        return f"{type(self).__name__} of {len(self)} units: {reprlib.repr(list(self))}"


class FleetLike(UnitMapping[Unit]):
    """What a call needs of a `Fleet`, whose tables lie in a higher layer."""

    def __init__(self, units: Mapping[Any, Any] | Sequence[Any]) -> None:
        if not isinstance(units, Mapping | list | tuple):
            raise TypeError(
                f"A Fleet takes a dict or a list of its units' data; got {describe(units)}."
            )
        if not units:
            raise ValueError("A Fleet needs at least one unit.")
        pairs = units.items() if isinstance(units, Mapping) else enumerate(units)
        super().__init__({name: _unit_of(name, given) for name, given in pairs})

    # A mapping would compare the arrays of its units.
    __eq__, __hash__ = object.__eq__, object.__hash__  # pyright: ignore[reportAssignmentType]


def _unit_of(name: Hashable, given: Any) -> Unit:
    """A tuple is `(y, u)` or `(y, u, steps)`, unless it holds only `Samples` or only numbers."""
    if isinstance(given, FleetLike):
        raise TypeError(f"The unit {name!r} is a Fleet itself. Put all the units in one.")
    if not isinstance(given, tuple) or all(isinstance(s, Samples) for s in given):
        return Unit(given)
    if all(map(np.isscalar, given)):
        return Unit(given)
    if len(given) > len(Unit._fields):
        raise ValueError(
            f"The unit {name!r} must be y, (y, u) or (y, u, steps); got a tuple of {len(given)}. "
            "Give rows of data as a list or an array."
        )
    return Unit(*given)


def units_of(fleet: FleetLike, u: Numbers | None, steps: Integer | None) -> dict[Hashable, Unit]:
    """The units, with a call's `u` and `steps` for those that have none of their own."""
    return {
        name: Unit(y, u if own_u is None else own_u, steps if own_steps is None else own_steps)
        for name, (y, own_u, own_steps) in fleet.items()
    }


def by_name(table: Mapping[Hashable, Entry], name: Hashable) -> Entry:
    """A unit's entry."""
    if name not in table:
        raise KeyError(f"No unit is named {name!r}; the units are {reprlib.repr(list(table))}.")
    return table[name]


class UnitMessages:
    """A context that names the unit in each error and warning, and gives like warnings once."""

    def __init__(self) -> None:
        self._messages = Messages()

    def of(self, name: Hashable) -> contextlib.AbstractContextManager[None]:
        """Whatever is raised inside concerns this unit."""
        return self._messages.of(name, f"Unit {name!r}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for message, category, names in self._messages.gathered() if exception[0] is None else ():
            units = f"Units {reprlib.repr(names)}" if names[1:] else f"Unit {names[0]!r}"
            warnings.warn(f"{units}: {message}", category, callers_level())


@contextlib.contextmanager
def naming(name: Hashable) -> Iterator[None]:
    """`UnitMessages` for one unit."""
    with UnitMessages() as messages, messages.of(name):
        yield
