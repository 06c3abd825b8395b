"""Reads `each`, and lays out parameters that have a row for each unit."""

import reprlib
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from srtm._arrays import Numbers
from srtm._checks import describe
from srtm._data.call import Data, checked_call
from srtm._data.fleet import FleetLike, Unit, units_of
from srtm._models.base import inspection_of
from srtm._typing import Names
from srtm._workflows.fitting.building import Builder, layout_of
from srtm._workflows.fitting.parameters import Layout, Rows, Vector

_MOST_NAMED = 3  # Units. A message counts any more.


class FleetLayout(Layout):
    """That of the parameters of a whole fleet, from one unit's.

    Attributes:
        unit: The layout of one unit's parameters.
        units: The units' names.
        index: Where each of a unit's parameters sits in the fleet's vector.
        is_own: Which of a unit's parameters are not pooled.
    """

    def __init__(self, unit: Layout, each: list[Hashable], units: tuple[Hashable, ...]) -> None:
        self.unit, self.units, self._each = unit, units, each
        positions = self.unit.unpack(np.arange(len(self.unit.names)))
        positions = _map_keys(lambda a: np.tile(a, (len(units),) + a.ndim * (1,)), positions, each)
        super().__init__(positions, unit.symmetric)
        self._columns = self.pack(positions).astype(int)
        is_own = _map_keys(np.ones_like, self.unit.unpack(np.zeros(len(self.unit.names))), each)
        self.is_own = self.unit.pack(is_own) > 0
        where = [np.flatnonzero(self._columns == j) for j in range(len(self.is_own))]
        self.index = np.column_stack([np.broadcast_to(i, len(units)) for i in where])

    def _names_in(self, name: str, path: tuple, shape: tuple[int, ...]) -> list[str]:
        if path[0].key not in self._each:
            return super()._names_in(name, path, shape)
        endings = super()._names_in("", path, shape[1:])
        return [f"{name}[{unit!r}]{ending}" for unit in self.units for ending in endings]

    def vector(self, rows: Rows) -> Vector:
        """The fleet's vector. Its inverse is `vector[index]`."""
        vector = np.empty(len(self.names))
        vector[self.index] = rows
        return vector

    def joined(self, pooled: np.ndarray, own: np.ndarray) -> np.ndarray:
        """The fleet's vector, from entries for the pooled parameters and rows for the others."""
        vector = np.empty(len(self.names), own.dtype)
        vector[self.index[0, ~self.is_own]], vector[self.index[:, self.is_own]] = pooled, own
        return vector

    def repeated(self, x: Float[np.ndarray, " d"]) -> Vector:
        """The fleet's vector when all units have the same parameters."""
        return x[self._columns]

    def summed(self, gradient: Vector) -> Float[np.ndarray, " d"]:
        """The transpose of `repeated`."""
        return np.bincount(self._columns, gradient)

    def groups(
        self, mask: Bool[np.ndarray, " p"]
    ) -> Iterator[tuple[str, Int[np.ndarray, " _entries"]]]:
        for name, entries, is_own in zip(self.unit.names, self.index.T, self.is_own, strict=True):
            if is_own and mask[entries].sum() > _MOST_NAMED:
                yield f"{name} of {self.listed_units(mask[entries])}", entries[mask[entries]]
            else:
                yield from (
                    (self.names[i], np.array([i])) for i in np.unique(entries[mask[entries]])
                )

    def listed_units(self, mask: Bool[np.ndarray, " units"]) -> str:
        named = ", ".join(repr(self.units[i]) for i in np.flatnonzero(mask)[:_MOST_NAMED])
        if (count := mask.sum()) > _MOST_NAMED:
            return f"{count} units ({named}, ...)"
        return f"unit{'s' * int(count > 1)} {named}"


class Guess(NamedTuple):
    """The starting values.

    Attributes:
        params: Those of one unit, or their means over the units if they came with `rows`.
    """

    layout: FleetLayout
    params: PyTree
    rows: Rows | None


def read_each(
    each: object,
    build: Callable[[PyTree], Any],
    params: PyTree,
    y: Data | FleetLike,
    u: Numbers | None,
    steps: int | None,
) -> Guess:
    if isinstance(each, str) or not isinstance(each, Names):
        raise TypeError(f"each must be a list of keys, as in each=['gain']; got {describe(each)}.")
    if not isinstance(y, FleetLike):
        raise TypeError("each gives a value to each unit, so y must be an srtm.Fleet.")
    if not isinstance(params, Mapping):
        raise TypeError("each names parameters by key, so params must be a dict.")
    keys = list(dict.fromkeys(each))
    for key in keys:
        if key not in params:
            raise ValueError(f"each names {key!r}, but params has {list(params)}.")
    layout = Layout(params)
    arrays = layout.unpack(layout.pack(params))
    own = jax.tree.leaves([arrays[key] for key in keys])
    if not any(leaf.size for leaf in own):
        raise ValueError("each names no parameter. Leave it out to pool them all.")
    if all(leaf.shape[:1] == (len(y),) for leaf in own):
        means = _map_keys(lambda a: a.mean(0), arrays, keys)
        if _has_rows(build, arrays, means, next(iter(units_of(y, u, steps).values())), keys):
            fleet = FleetLayout(layout_of(build, means), keys, tuple(y))
            return Guess(fleet, means, fleet.pack(params)[fleet.index])
    return Guess(FleetLayout(layout_of(build, params), keys, tuple(y)), params, None)


def _has_rows(
    build: Callable[[PyTree], Any], given: PyTree, means: PyTree, unit: Unit, keys: list[Hashable]
) -> bool:
    """Whether a first axis as long as the fleet runs over its units. Only `build` can tell."""
    has_rows = _makes_model(build, means, unit)
    if has_rows and _makes_model(build, given, unit):
        raise ValueError(
            f"The first axis of {reprlib.repr(keys)} is as long as the fleet, and build makes a "
            "model both with it and without. If it runs over the units, make build insist on one "
            "unit's shape, as with .reshape(()). If not, repeat the start in a row for each unit."
        )
    return has_rows


def _makes_model(build: Callable[[PyTree], Any], params: PyTree, unit: Unit) -> bool:
    layout = Layout(params)
    try:
        with warnings.catch_warnings(action="ignore"):
            model = Builder(build, layout).model(layout.pack(params))
            checked_call(inspection_of(model), *unit)
    except Exception:  # Whatever `build` raises for a wrong shape.
        return False
    return True


def _map_keys(function: Callable[[Any], Any], params: PyTree, keys: list[Hashable]) -> PyTree:
    return jax.tree.map_with_path(lambda at, a: function(a) if at[0].key in keys else a, params)
