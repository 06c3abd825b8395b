"""The product of small matrices, as a primitive that picks its form when it is lowered.

No one form is fast everywhere, and where a product ends up is known only after `vmap`.
Keeping it whole until then also keeps traces and derivatives short.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from srtm._backend.arrays import AnyArray
from srtm._backend.meshes import varying_like

PRODUCT = "srtm_product"
# XLA's CPU compiler hands a sum of 4,096 terms or more to a library.
MOST_SUMMED_TERMS = 4000
_LONGEST_UNROLLED = 12


def product(
    a: Float[AnyArray, "*#batch i k"], b: Float[AnyArray, "*#batch k j"]
) -> Float[Array, "*batch i j"]:
    """`a @ b`, in full precision."""
    dtype, ndim = jnp.result_type(a, b), max(a.ndim, b.ndim)
    return _multiply(*varying_like([jnp.array(x, dtype, copy=False, ndmin=ndim) for x in (a, b)]))


def needs_library(a: Any, b: Any) -> bool:
    """Whether a product of these shapes is a call to BLAS."""
    return _form(a, b) is _by_library


def _form(a: Any, b: Any) -> Any:
    inner = a.shape[-1]
    terms = math.prod(_shape(a, b)) * inner
    if isinstance(terms, int) and terms <= MOST_SUMMED_TERMS:  # A symbolic size may be any.
        return _summed
    return _unrolled if inner <= _LONGEST_UNROLLED else _by_library


def _summed(a: Array, b: Array) -> Array:
    # Unlike an unrolled product, XLA never recomputes a sum inside each of its readers.
    return jnp.sum(a[..., None] * b[..., None, :, :], axis=-2)


def _unrolled(a: Array, b: Array) -> Array:
    terms = (
        lax.mul(lax.slice_in_dim(a, k, k + 1, axis=-1), lax.slice_in_dim(b, k, k + 1, axis=-2))
        for k in range(a.shape[-1])
    )
    return functools.reduce(lax.add, terms)


def _by_library(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _evaluate(a: Array, b: Array) -> Array:
    return _form(a, b)(a, b)


def _shape(a: Any, b: Any) -> tuple[Any, ...]:
    if a.ndim != b.ndim or a.shape[-1] != b.shape[-2]:
        raise TypeError(f"Cannot multiply the shapes {a.shape} and {b.shape}.")
    return (*jnp.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-2], b.shape[-1])


def _batch(_: Any, factors: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, Any]:
    if all(axis is None for axis in axes):
        return product(*factors), None
    pairs = zip(factors, axes, strict=True)
    return product(*(x[None] if i is None else jnp.moveaxis(x, i, 0) for x, i in pairs)), 0


def _unbroadcast(cotangent: Array, factor: Any) -> Array:
    shared = [axis for axis, size in enumerate(factor.aval.shape[:-2]) if size == 1]
    return cotangent.sum(shared, keepdims=True)


def _as_primitive() -> Callable[[Array, Array], Array]:
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    primitive = Primitive(PRODUCT)
    primitive.def_impl(_evaluate)
    primitive.def_abstract_eval(lambda a, b: a.update(shape=_shape(a, b), weak_type=False))
    batching.fancy_primitive_batchers[primitive] = _batch
    ad.defbilinear(
        primitive,
        lambda cotangent, a, b: _unbroadcast(product(cotangent, b.mT), a),
        lambda cotangent, a, b: _unbroadcast(product(a.mT, cotangent), b),
    )
    mlir.register_lowering(primitive, mlir.lower_fun(_evaluate, multiple_results=False))
    return primitive.bind


try:
    _multiply = _as_primitive()
except (ImportError, AttributeError):  # Without JAX's internals, the form is picked at once.
    _multiply = _evaluate
