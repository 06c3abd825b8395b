"""Loops and maps as one CPU kernel, or in their plain forms where there can be none."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from srtm._backend.arrays import AnyArray, namespace
from srtm._backend.meshes import is_per_device

try:
    from srtm._backend.primitives.kernel import fused
except (ImportError, AttributeError):  # This JAX lacks an internal that the kernel rests on.
    fused = None


def as_one_kernel(run: Callable[[], PyTree]) -> PyTree:
    """The result of `run()`, by a single kernel where that is possible."""
    if fused is None or is_per_device():
        return run()
    return fused(lambda _: run(), None, None)


def map_as_one_kernel(function: Callable[[PyTree], PyTree], rows: PyTree, length: int) -> PyTree:
    """`jax.vmap(function)(rows)`, by a single kernel where that is possible."""
    if fused is None or is_per_device():
        return jax.vmap(function, axis_size=length)(rows)
    return fused(function, rows, length)


def materialise(array: AnyArray) -> AnyArray:
    """The array, which XLA would otherwise compute anew wherever an entry of it is read."""
    if namespace(array) is not jnp:
        return array
    return as_one_kernel(lambda: lax.reshape(array, (array.size,))).reshape(array.shape)
