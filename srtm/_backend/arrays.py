"""Arrays on the host or under JAX, and the few operations that the two spell differently."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, Float, Int, PyTree, Shaped

from srtm._backend.devices import host_device, is_cpu

AnyArray: TypeAlias = Array | np.ndarray
# NumPy reduces to scalars of its own, where JAX gives arrays with no axes. No operator is
# defined on all of these, so a static checker is told nothing.
if TYPE_CHECKING:
    Scalar: TypeAlias = Any
else:
    Scalar = Shaped[AnyArray, ""] | np.generic | bool | float
Tree = TypeVar("Tree")

_LARGE, _ALIGNMENT = 2**22, 64  # Bytes.
# So many bytes leave an accelerator in a few milliseconds. Compiling any work on them takes longer.
_QUICKLY_FETCHED = 2**24


class MayBeLazy:
    """A pytree whose array may not be computed yet. Flattening it computes that."""

    is_lazy: bool


def is_lazy(node: object) -> bool:
    """Whether its array is still to be computed, so that srtm's own maps must leave it as it is."""
    return isinstance(node, MayBeLazy) and node.is_lazy


def namespace(*arrays: object) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise NumPy."""
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):
            return jnp
    return np


def is_on_host(*trees: object) -> bool:
    """Whether no leaf is a JAX array."""
    return namespace(*jax.tree.leaves(trees)) is np


def is_traced(*trees: object) -> bool:
    """Whether any value is unknown until a JAX transformation runs."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def to_host(tree: Tree, up_to: float = _QUICKLY_FETCHED) -> Tree:
    """The tree with NumPy views of the arrays that one CPU holds, and of any that JAX would cut.

    An array on one accelerator is fetched too, if it has `up_to` so many bytes.
    """

    def view(leaf: Any) -> Any:
        if type(leaf) is np.ndarray or not isinstance(leaf, jax.Array) or isinstance(leaf, Tracer):
            return leaf
        device, *others = leaf.devices()
        is_near = not others and (is_cpu(device) or leaf.nbytes <= up_to)
        is_fetched = is_near or (would_be_cut(leaf) and leaf.is_fully_addressable)
        return np.asarray(leaf) if is_fetched else leaf

    return jax.tree.map(view, tree)


def all_to_host(tree: Tree) -> Tree:
    """`to_host` for a call's arguments, which are checked and laid out there however large."""
    return to_host(tree, math.inf)


def cpu_views(tree: Tree) -> Tree:
    """`to_host` for estimates on their way into a result, which stay on any accelerator."""
    return to_host(tree, -1)


def is_view_of_jax(leaf: Any) -> bool:
    """Whether it is what NumPy makes of a JAX array: read-only, and no view of NumPy's own."""
    return isinstance(leaf, np.ndarray) and not (
        leaf.flags.writeable or isinstance(leaf.base, np.ndarray)
    )


def would_be_cut(array: AnyArray) -> bool:
    """Whether JAX, as it is set, would cut the array's numbers from 64 bits to 32."""
    return not jax.enable_x64.value and array.dtype in (np.float64, np.int64)


def leaves_of_arguments(args: tuple, kwargs: dict[str, Any]) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, which cannot sort the keys of a dict that mixes names with numbers."""

    def is_by_channel(node: object) -> bool:
        return isinstance(node, dict) and any(not isinstance(key, str) for key in node)

    return jax.tree.flatten((args, kwargs), is_leaf=is_by_channel if kwargs else None)


def special_functions(xp: Any) -> Any:
    """SciPy's, or JAX's version of them, to go with a `namespace`."""
    import jax.scipy.special
    import scipy.special  # Slow to import.

    return scipy.special if xp is np else jax.scipy.special


def stop_gradient(tree: Tree) -> Tree:
    """The tree, as a constant to any derivative."""
    return tree if is_on_host(tree) else lax.stop_gradient(tree)


def pad(
    array: Shaped[AnyArray, "..."], *widths: tuple[int, int], fill: float = 0
) -> Shaped[AnyArray, "..."]:
    """Add `(before, after)` entries along each of the last axes."""
    if not any(map(any, widths)):
        return array
    widths = ((0, 0),) * (array.ndim - len(widths)) + widths
    if namespace(array) is jnp:
        return lax.pad(array, np.array(fill, array.dtype), [(*pair, 0) for pair in widths])
    shape, inside = [], []  # `np.pad` takes ten times as long.
    for (before, after), size in zip(widths, array.shape, strict=True):
        shape.append(before + size + after)
        inside.append(slice(before, before + size))
    padded = np.full(shape, fill, array.dtype) if fill else np.zeros(shape, array.dtype)
    padded[tuple(inside)] = array
    return padded


def lengthened(
    rows: Shaped[AnyArray, "rows ..."], length: int, fill: float = 0
) -> Shaped[AnyArray, "length ..."]:
    """The array with rows added at its end."""
    if len(rows) == length:
        return rows
    return pad(rows, (0, length - len(rows)), *[(0, 0)] * (rows.ndim - 1), fill=fill)


def concatenate(
    matrices: Sequence[Shaped[AnyArray, "... _ _"]], axis: int
) -> Shaped[AnyArray, "... _ _"]:
    """Join matrices along their axis -2 or -1. Leading axes broadcast."""
    xp, batches = namespace(*matrices), {matrix.shape[:-2] for matrix in matrices}
    if len(batches) > 1:
        batch = np.broadcast_shapes(*batches)
        matrices = [xp.broadcast_to(m, (*batch, *m.shape[-2:])) for m in matrices]
    return xp.concatenate(matrices, axis=axis)


def pick(rows: Shaped[AnyArray, "n ..."], index: Int[AnyArray, "..."]) -> Shaped[AnyArray, "..."]:
    """`rows[index]`, with none of the checks that would slow a compiled loop."""
    if namespace(rows, index) is np:
        return _taken(np.asarray(rows), np.asarray(index))
    return jnp.asarray(rows).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _taken(rows: np.ndarray, index: np.ndarray) -> np.ndarray:
    size = index.size * rows.nbytes // max(len(rows), 1)
    if size < _LARGE or index.min() < 0 or index.max() >= len(rows):
        return rows.take(index, axis=0)
    # `take` would check bounds through a buffer of its own.
    out = aligned_empty((*index.shape, *rows.shape[1:]), rows.dtype)
    return rows.take(index, axis=0, out=out, mode="clip")


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that JAX can share. It copies any that is not aligned."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def sums_by(
    index: Int[AnyArray, " rows"], rows: Float[AnyArray, "rows ..."], count: int
) -> Float[AnyArray, "count ..."]:
    """The sum of the rows that have each index: the transpose of `pick`."""
    if namespace(rows, index) is jnp:
        return jax.ops.segment_sum(rows, index, count)
    width = math.prod(rows.shape[1:])
    cells = (np.asarray(index, np.intp)[:, None] * width + np.arange(width)).ravel()
    sums = np.bincount(cells, rows.ravel(), count * width)  # `np.add.at` is many times slower.
    return sums.reshape(count, *rows.shape[1:]).astype(rows.dtype, copy=False)


def largest_by(
    index: Int[AnyArray, " rows"], values: Float[AnyArray, "rows ..."], count: int
) -> Float[AnyArray, "count ..."]:
    """The largest of the values that have each index; `-inf` if there is none."""
    if namespace(values, index) is jnp:
        return jax.ops.segment_max(values, index, count)
    largest = np.full((count, *values.shape[1:]), -np.inf, values.dtype)
    np.maximum.at(largest, index, values)
    return largest


def to_numpy(tree: Tree) -> Tree:
    """The tree of concrete arrays, fetched from wherever they lie."""
    return jax.tree.map(np.asarray, tree)


def to_jax(tree: PyTree) -> Any:
    """The tree with JAX arrays, which stay concrete under `jit`. They may share its memory.

    They lie on the CPU but are not committed to it, so they go to whichever device uses them.
    An array that JAX would cut to float32 stays NumPy's, and is as read-only as JAX's are.
    """

    def moved(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        if would_be_cut(array := np.asarray(leaf)):
            return np.broadcast_to(array, array.shape)
        with jax.ensure_compile_time_eval(), jax.default_device(host_device()):
            return jax.device_put(array)

    return jax.tree.map(moved, tree)
