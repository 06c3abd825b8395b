"""Passes over large tables that keep out of main memory: in place on NumPy, and in runs."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, PyTree, Shaped

from srtm._backend.arrays import AnyArray, is_on_host, is_traced, namespace
from srtm._backend.control import plain_scan, scan

Carry = TypeVar("Carry")
Output = TypeVar("Output")

_CACHED = 2**16  # Entries of one array that stay in a cache beside some others.
_MOST_RUNS = 64  # Of a compiled loop, whose span must not grow with the record.


def rewriting(
    step: Callable[[Carry, Any, AnyArray], tuple[Carry, AnyArray]],
    start: Carry,
    triangles: Shaped[AnyArray, "q c time"],
    first: Any = 0,
) -> Shaped[AnyArray, "q c time"]:
    """Replace each row `j` by `step(carry, j, row)`, which must keep those before the `first`.

    It gives only a row's entries `onwards(j)`. NumPy's triangles are overwritten.
    """
    if not is_on_host(start, triangles):
        rows = np.arange(len(triangles)), triangles
        return scan(lambda carry, item: step(carry, *item), start, rows, len(triangles))[1]
    for j in range(first, len(triangles)):
        start, triangles[j, j:] = step(start, j, triangles[j])  # pyright: ignore
    return triangles


def onwards(j: Any) -> slice:
    """The entries from `j` on, where those before it are zero. A compiled loop takes them all."""
    return slice(None if is_traced(j) else j, None)


def written(
    array: Shaped[AnyArray, "*shape"], index: Any, values: Shaped[AnyArray, "..."]
) -> Shaped[AnyArray, "*shape"]:
    """The array with some entries replaced. NumPy's is overwritten."""
    if namespace(array, values) is jnp:
        return jnp.asarray(array).at[index].set(values)
    array[index] = values  # pyright: ignore
    return array


def cleared(
    array: Shaped[AnyArray, "*shape"], mask: Bool[AnyArray, "..."]
) -> Shaped[AnyArray, "*shape"]:
    """The array with zeros under a mask. NumPy's is overwritten."""
    if isinstance(array, np.ndarray) and isinstance(mask, np.ndarray):
        np.copyto(array, 0, where=mask)
        return array
    return jnp.where(mask, 0, array)


def in_compiled_runs(
    function: Callable[..., Shaped[AnyArray, "..."]], *tables: Shaped[AnyArray, "... time"]
) -> Shaped[AnyArray, "... time"]:
    """`function(*tables)`, which treats each time apart. XLA is given a run of times at once."""
    length = tables[0].shape[-1]
    count = min(tables[0].size // _CACHED, length, _MOST_RUNS)
    if is_on_host(tables) or count < 2:
        return function(*tables)
    size = -(-length // count)

    def one(whole: AnyArray, start: AnyArray) -> tuple[AnyArray, None]:
        run = function(*(lax.dynamic_slice_in_dim(a, start, size, -1) for a in tables))
        return lax.dynamic_update_slice_in_dim(whole, run, start, -1), None

    starts = np.minimum(size * np.arange(count), length - size)
    return plain_scan(one, jnp.zeros_like(tables[0]), starts)[0]


def in_host_runs(function: Callable[..., Output], *stacks: PyTree) -> Output:
    """`function(*stacks)`, which treats each time apart. NumPy is given a run of times at once."""
    leaves = jax.tree.leaves(stacks)
    length, largest = len(leaves[0]), max(leaf.size for leaf in leaves)
    if not is_on_host(leaves) or largest <= 2 * _CACHED:
        return function(*stacks)
    size, whole = max(length * _CACHED // largest, 1), None
    for start in range(0, length, size):
        times = slice(start, start + size)
        run = function(*jax.tree.map(lambda a, times=times: a[times], stacks))
        if whole is None:
            whole = jax.tree.map(lambda a: np.empty((length, *a.shape[1:]), a.dtype), run)
        for target, part in zip(jax.tree.leaves(whole), jax.tree.leaves(run), strict=True):
            target[times] = part
    return whole  # pyright: ignore
