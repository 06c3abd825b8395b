"""From NumPy arrays to JAX's, with nothing compiled."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.core import ShapedArray
from jaxtyping import PyTree


def to_device(tree: PyTree) -> Any:
    """The tree with JAX arrays, which stay concrete under `jit`. They may share its memory."""
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else _put(leaf), tree)


def _put(leaf: Any) -> jax.Array:
    array, (device, *others) = np.asarray(leaf), jax.devices()
    if not others and device.platform == "cpu" and (quick_put := _quick_put(device)):
        return quick_put(array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False))
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)


@functools.cache
def _quick_put(device: Any) -> Callable[[np.ndarray], jax.Array] | None:
    """What `jax.device_put` comes down to, in a tenth of its time, if this JAX has it."""
    sharding = jax.sharding.SingleDeviceSharding(device)
    try:
        from jax._src.interpreters.pxla import batched_device_put

        def put(array: np.ndarray) -> Any:
            shape = ShapedArray(array.shape, array.dtype)
            return batched_device_put(shape, sharding, [array], [device], committed=False)

        return put if np.array_equal(put(np.arange(3, dtype=np.int32)), range(3)) else None
    except (ImportError, TypeError):
        return None
