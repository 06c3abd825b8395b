"""From NumPy arrays to JAX's, with nothing compiled."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from srtm._backend.arrays import would_be_cut
from srtm._backend.internals import internal


def to_device(tree: PyTree) -> Any:
    """The tree with JAX arrays, which stay concrete under `jit`. They may share its memory.

    An array that JAX would cut to float32 stays NumPy's, and is as read-only as JAX's are.
    """
    (leaves, structure), (device, *others) = jax.tree.flatten(tree), jax.devices()
    put = _put if others else _quick_put(device)

    def moved(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        array = np.asarray(leaf)
        return np.broadcast_to(array, array.shape) if would_be_cut(array) else put(array)

    return structure.unflatten(map(moved, leaves))


def _put(array: Any) -> jax.Array:
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)


@functools.cache
def _quick_put(device: Any) -> Callable[[Any], jax.Array]:
    """What `jax.device_put` comes down to on a CPU, in a tenth of its time, if this JAX has it."""
    on = internal("jax.sharding:make_single_device_sharding", "jax.sharding:SingleDeviceSharding")
    try:
        from jax._src.interpreters.pxla import batched_device_put
        from jax.core import ShapedArray

        sharding = on(device)

        def put(array: Any) -> Any:
            array = np.asarray(array)
            array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
            shape = ShapedArray(array.shape, array.dtype)
            return batched_device_put(shape, sharding, [array], [device], committed=False)

        works = device.platform == "cpu" and np.array_equal(put([1, 2]), [1, 2])
    except (ImportError, TypeError):
        return _put
    return put if works else _put
