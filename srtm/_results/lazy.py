"""A result's large covariances, of which only what is read is computed."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from srtm._backend.arrays import AnyArray, MayBeLazy, to_jax, to_numpy
from srtm._backend.compiling import outside_traces
from srtm._backend.linalg import diagonal
from srtm._checks import require_memory
from srtm._kalman.deferred import DeferredCovariances


class LazyCovariances:
    """A stack of covariances that are not computed yet.

    Args:
        rows: Their places among all those of the `factors`.
    """

    def __init__(self, factors: DeferredCovariances, rows: range | Int[np.ndarray, " _"]) -> None:
        self._factors, self._rows = factors, rows
        self.shape = len(rows), *[factors.shape[2]] * 2
        self.dtype = factors.readouts.maps.dtype

    @classmethod
    def of(cls, factors: DeferredCovariances) -> "LazyCovariances":
        factors = to_numpy(factors)
        N, l, _ = factors.shape
        return cls(factors, range(N * l) if factors.rows is None else np.asarray(factors.rows))

    def __len__(self) -> int:
        return len(self._rows)

    def select(self, rows: slice | Int[np.ndarray, " _"]) -> "LazyCovariances":
        """Some of them."""
        return LazyCovariances(self._factors, self._rows_at(rows))

    def _rows_at(self, rows: slice | Int[np.ndarray, " _"]) -> range | Int[np.ndarray, " _"]:
        return self._rows[rows] if isinstance(rows, slice) else np.asarray(self._rows)[rows]

    def whole(self) -> Float[AnyArray, "rows n n"]:
        """All of them, as an array."""
        require_memory(
            f"A covariance of {self.shape[1]:,} × {self.shape[1]:,} for each of {len(self):,} rows",
            math.prod(self.shape) * self.dtype.itemsize,
            "Read std, signal, some states by name or some of the rows, which need none of them.",
        )
        with outside_traces():
            return to_jax(self._computed())

    @functools.cached_property
    def variances(self) -> Float[np.ndarray, "rows n"]:
        """Their diagonals."""
        return self._computed(keep=diagonal)

    @functools.cached_property
    def rough_variances(self) -> Float[np.ndarray, "rows n"]:
        """The diagonal at the end of each one's interval, which costs far less."""
        intervals = np.asarray(self._rows) // self._factors.shape[1]
        return LazyCovariances(self._factors.at_ends(), intervals).variances

    def combined(self, weights: Float[np.ndarray, "#rows k n"]) -> Float[np.ndarray, "rows k k"]:
        """Those of some linear combinations."""
        return self._computed(weights)

    @np.errstate(all="ignore")
    def _computed(self, weights: np.ndarray | None = None, **options: Any) -> np.ndarray:
        rows, (_, l, n) = self._rows, self._factors.shape
        if not len(rows):
            size = n if weights is None else weights.shape[1]
            return np.zeros((0, size) if options else (0, size, size), self.dtype)
        if isinstance(rows, range) and rows.step == 1:
            intervals = np.arange(rows.start // l, rows[-1] // l + 1)
            places = slice(rows.start % l, rows.start % l + len(rows))
        else:
            intervals, index = np.unique(np.asarray(rows) // l, return_inverse=True)
            places = index * l + np.asarray(rows) % l
        if weights is not None and len(weights) > 1:
            on_grid = np.zeros((len(intervals) * l, *weights.shape[1:]), weights.dtype)
            on_grid[places] = weights
            weights = on_grid.reshape(-1, l, *weights.shape[1:])
        elif weights is not None:
            weights = weights[None]
        blocks = self._factors.compute(intervals, weights, **options)
        return blocks.reshape(-1, *blocks.shape[2:])[places]


@jax.tree_util.register_pytree_node_class
class StoredCovariances(MayBeLazy):
    """An array or `LazyCovariances`. Either way it is a pytree of one array, so that any two
    results have the same structure.
    """

    def __init__(self, content: Any) -> None:
        self.content, self.is_lazy = content, isinstance(content, LazyCovariances)

    def read(self) -> Any:
        """The array, which from now on is kept."""
        if isinstance(content := self.content, LazyCovariances):
            self.content, self.is_lazy = content.whole(), False
        return self.content

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.read(),), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "StoredCovariances":
        return cls(*children)


class ComputedOnReading:
    """A module's field that holds `StoredCovariances`, and reads as their array."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, module: Any, owner: type | None = None) -> Any:
        if module is None or self._name not in vars(module):
            raise AttributeError(self._name)  # So a dataclass finds no default.
        return vars(module)[self._name].read()

    def __set__(self, module: Any, value: Any) -> None:
        is_stored = isinstance(value, StoredCovariances)
        vars(module)[self._name] = value if is_stored else StoredCovariances(value)
