"""Normal random numbers, with few compilations however many shapes are asked for."""

import math
from typing import Any

import jax
from jaxtyping import Float, PRNGKeyArray

from srtm._backend.arrays import AnyArray, is_traced, to_host
from srtm._backend.compiling import on_cpu, quick_jit, runs_now

_FEWEST = 2**12

_normal = quick_jit(jax.random.normal, static_argnums=(1, 2))


@on_cpu()
def standard_normals(
    key: PRNGKeyArray, shapes: list[tuple[int, ...]], dtype: Any
) -> list[Float[AnyArray, "..."]]:
    """`jax.random.normal` for each shape, with the keys of one split."""
    keys = jax.random.split(key, len(shapes))
    return [_standard_normal(*pair, dtype) for pair in zip(keys, shapes, strict=True)]


def _standard_normal(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any
) -> Float[AnyArray, "..."]:
    # By JAX's default, a longer draw begins with the numbers of a shorter one.
    extends = jax.config.values.get("jax_threefry_partitionable", True)
    if is_traced(key) or not (
        runs_now() and extends and "threefry" in str(jax.random.key_impl(key))
    ):
        return to_host(jax.random.normal(key, shape, dtype))
    size = math.prod(shape)
    length = max(1 << (size - 1).bit_length(), _FEWEST)
    return to_host(_normal(key, (length,), dtype))[:size].reshape(shape)
