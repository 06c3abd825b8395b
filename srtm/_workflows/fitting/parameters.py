"""A pytree of parameters as a flat vector, its bounds, and coordinates that have none."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from srtm._arrays import Numbers
from srtm._backend.arrays import AnyArray
from srtm._typing import CheckedAs

Vector: TypeAlias = Float[np.ndarray, " p"]
Vectors: TypeAlias = Float[np.ndarray, "*units p"]  # One, or a row for each unit of a fleet.
Rows: TypeAlias = Float[np.ndarray, "units d"]  # Each unit's parameters, with the pooled ones.
Units: TypeAlias = Int[np.ndarray, " units"]
UnitValues: TypeAlias = Float[np.ndarray, " units"]
_Pair: TypeAlias = tuple[Numbers | None, Numbers | None] | list[Any] | AnyArray
Bounds: TypeAlias = Mapping[Any, CheckedAs[_Pair, Any]]

_MAX_DISTANCE = 80.0  # In coordinates: the search stays within a factor of 1e35 of the start.
_NUDGE = 1e-3  # How far inside its range a start on a bound is moved.


class Layout:
    """Where each number of a pytree sits in a vector.

    Attributes:
        names: What to call each entry, such as `"tau"` or `"gain[1]"`.
        symmetric: The numbers of the leaves that are symmetric in their last two axes. The vector
            holds only their lower triangles.
    """

    def __init__(self, params: PyTree, symmetric: tuple[int, ...] = ()) -> None:
        leaves, self._structure = jax.tree.flatten_with_path(params)
        self.symmetric, self._leaves, names = symmetric, [], []
        for number, (path, leaf) in enumerate(leaves):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            if not name[:1].isalpha():
                name = "params" + jax.tree_util.keystr(path)
            if np.asarray(leaf).dtype.kind not in "fiu":
                raise TypeError(
                    f"params must hold real numbers only, but {name} is {leaf!r}. "
                    "Keep whatever is fixed inside build."
                )
            is_packed = np.ones(np.shape(leaf), bool)
            is_packed = np.tril(is_packed) if number in symmetric else is_packed
            self._leaves.append((len(names), is_packed))
            names += itertools.compress(self._names_in(name, path, is_packed.shape), is_packed.flat)
        if not names:
            raise ValueError("params holds no numbers, so there is nothing to fit.")
        self.names = tuple(names)

    def _names_in(self, name: str, path: tuple, shape: tuple[int, ...]) -> list[str]:
        return [f"{name}{list(index) or ''}" for index in np.ndindex(shape)]

    def pack(self, params: PyTree) -> Vector:
        pairs = zip(jax.tree.leaves(params), self._leaves, strict=True)
        return np.concatenate(
            [np.asarray(leaf, float)[is_packed] for leaf, (_, is_packed) in pairs]
        )

    def unpack(self, vector: Any) -> PyTree:
        """The pytree that a NumPy or JAX vector stands for."""

        def leaf(begin: int, is_packed: Bool[np.ndarray, "..."]) -> AnyArray:
            if is_packed.all():
                return vector[begin : begin + is_packed.size].reshape(is_packed.shape)
            places = begin - 1 + is_packed.cumsum().reshape(is_packed.shape)
            return vector[np.where(is_packed, places, places.mT)]

        return jax.tree.unflatten(self._structure, itertools.starmap(leaf, self._leaves))

    def groups(
        self, mask: Bool[np.ndarray, " p"]
    ) -> Iterator[tuple[str, Int[np.ndarray, " _entries"]]]:
        """The entries in a mask as a message should name them, with the positions of each."""
        for i in np.flatnonzero(mask):
            yield self.names[i], np.array([i])

    def listed(self, mask: Bool[np.ndarray, " p"]) -> str:
        return ", ".join(name for name, _ in self.groups(mask))


def read_bounds(layout: Layout, params: PyTree, bounds: Bounds | None) -> tuple[Vector, Vector]:
    """The lower and upper bound of each entry, checked against its starting value."""
    start = layout.pack(params)
    low, high = np.full_like(start, -np.inf), np.full_like(start, np.inf)
    if bounds and not isinstance(params, Mapping):
        raise TypeError("bounds names parameters by key, so params must be a dict.")
    positions = layout.unpack(np.arange(len(start)))
    for key, pair in (bounds or {}).items():
        if key not in params:
            raise ValueError(f"bounds names {key!r}, but params has {list(params)}.")
        leaves = jax.tree.leaves(positions[key])
        where = leaves[0] if len(leaves) == 1 else np.concatenate(leaves, axis=None)
        try:
            for side, bound in zip((low, high), pair, strict=True):
                if bound is not None:
                    side[where] = bound
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"bounds[{key!r}] must be (low, high), each None, a number or an array "
                f"of shape {where.shape}; got {pair!r}."
            ) from error
    check_bounds(layout, start, low, high)
    return low, high


def check_bounds(layout: Layout, start: Vector, low: Vector, high: Vector) -> None:
    for name, value, least, most in zip(layout.names, start, low, high, strict=True):
        if not np.isfinite(value):
            raise ValueError(f"{name} must start at a finite value; got {value}.")
        if not least < most:
            raise ValueError(f"The bounds of {name} need low < high; got {least, most}.")
        if not least <= value <= most:
            raise ValueError(
                f"{name} starts at {value:g}, outside its bounds ({least:g}, {most:g})."
            )


def magnitudes_of(start: Vectors) -> Vectors:
    """The magnitude that each starting value suggests."""
    return np.where(start == 0, 1.0, np.abs(start))


def move_inside(x: Vectors, sizes: Vectors, low: Vectors, high: Vectors) -> Vectors:
    """`x`, with each entry that is on or past a bound moved just inside it."""

    def nudge(bound: Vectors) -> Vectors:
        return _NUDGE * np.minimum(high - low, np.where(bound == 0, sizes, magnitudes_of(bound)))

    with np.errstate(invalid="ignore"):  # Only in the branches not selected.
        return np.select([x <= low, x >= high], [low + nudge(low), high - nudge(high)], x)


class Coordinates:
    """Maps unbounded coordinates `z` to parameters `x` that lie strictly within their bounds.

    The map is a logistic between two bounds and an exponential beyond one. With no bound it is a
    `sinh`, which crosses zero but is exponential beyond `sizes`. So one unit of `z` is about a
    factor of e, and a start that is wrong by orders of magnitude is only a few units away.

    Attributes:
        sizes: The magnitude of each parameter.
        origin: The coordinates of the start.
        floor: The lowest coordinates worth searching.
        ceiling: The highest coordinates worth searching.
    """

    def __init__(self, start: Vectors, sizes: Vectors, low: Vectors, high: Vectors) -> None:
        self.low, self.high = low, high
        self._start, self.sizes = start, sizes
        self.is_bounded = np.isfinite(low) | np.isfinite(high)
        # Reciprocals of the room on each side, so that a missing bound is a zero.
        self._below, self._above = 1 / (start - low), 1 / (high - start)
        self.origin = np.where(self.is_bounded, 0, np.arcsinh(start / sizes))
        self.floor, self.ceiling = self.origin - _MAX_DISTANCE, self.origin + _MAX_DISTANCE

    def __getitem__(self, index: Any) -> "Coordinates":
        """Those of some of the parameters."""
        return Coordinates(*(a[index] for a in (self._start, self.sizes, self.low, self.high)))

    def parameters(self, z: Vectors) -> Vectors:
        below, above, growth = self._below, self._above, np.exp(z)
        with np.errstate(invalid="ignore", divide="ignore"):
            moves = [np.expm1(z), growth * (1 + above / below), -(1 + below / above)]
            moves = np.array(moves) / (below + growth * above)
            # Measured from the nearest of these, which keeps small distances exact.
            candidates = np.array([self._start, self.low, self.high]) + moves
        bounded = np.choose(np.argmin(np.abs(moves), axis=0), candidates)
        return np.where(self.is_bounded, bounded, self.sizes * np.sinh(z))

    def derivatives(self, z: Vectors) -> Vectors:
        """The derivative of each parameter in its own coordinate."""
        below, above, growth = self._below, self._above, np.exp(z)
        with np.errstate(invalid="ignore", divide="ignore"):
            denominator = below + growth * above
            bounded = growth / denominator * ((below + above) / denominator)
        return np.where(self.is_bounded, bounded, self.sizes * np.cosh(z))
