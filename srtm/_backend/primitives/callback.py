"""Recomputing, with NumPy, the few results of a compiled program that need it.

The program holds only a call back to Python, behind a condition. A primitive carries that call
through `vmap` and dead-code elimination, so that it fetches only the results that are used, and
decides when it is lowered whether the program can call Python at all.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.backend import backends
from jaxtyping import Array, Bool, PyTree

from srtm._backend.arrays import Tree
from srtm._backend.meshes import varying_like


class _Redo(NamedTuple):
    """A function of NumPy arrays, and which of its results are `used`."""

    function: Callable[[list[np.ndarray]], list]
    used: tuple[int, ...]


def redone_on_host(
    is_needed: Bool[Array, ""], results: Tree, function: Callable[[Any], Tree], argument: PyTree
) -> Tree:
    """`function(argument)` on NumPy arrays if it `is_needed`, and else the `results` as they are.

    Under `vmap` it runs only for the members that need it. A program that cannot call Python
    keeps its `results`. There is no derivative, and the function must not compute with JAX.
    """
    (values, structure), (arguments, layout) = map(jax.tree.flatten, (results, argument))
    has_x64 = jax.enable_x64.value

    def on_leaves(leaves: list[np.ndarray]) -> list:
        with jax.enable_x64(has_x64):  # A callback's thread does not share the caller's setting.
            return jax.tree.leaves(function(layout.unflatten(leaves)))

    inputs = varying_like([jnp.asarray(a) for a in (is_needed, *values, *arguments)])
    return structure.unflatten(_bind(*inputs, redo=_Redo(on_leaves, tuple(range(len(values))))))


def _split(inputs: Sequence[Any], redo: _Redo) -> tuple[Any, list[Any], list[Any]]:
    """The condition, the results and the arguments. All begin with the condition's batch axes."""
    is_needed, *rest = inputs
    return is_needed, rest[: len(redo.used)], rest[len(redo.used) :]


def _fill(results: list[np.ndarray], is_needed: np.ndarray, arguments: list, redo: _Redo) -> None:
    """Overwrite the results of each member of the batch that needs it."""
    axes = is_needed.ndim
    arguments = [np.broadcast_to(a, is_needed.shape + a.shape[axes:]) for a in arguments]
    for member in map(tuple, np.argwhere(is_needed)):
        found = redo.function([np.array(argument[member]) for argument in arguments])
        for result, position in zip(results, redo.used, strict=True):
            result[member] = found[position]


def _evaluate(*inputs: Array, redo: _Redo) -> list[Array]:
    """Outside `jit`, where the numbers are at hand."""
    is_needed, values, arguments = _split(inputs, redo)
    if not is_needed.is_fully_addressable or not np.asarray(is_needed).any():
        return values
    results = [np.array(value) for value in values]
    _fill(results, np.asarray(is_needed), [np.asarray(a) for a in arguments], redo)
    return [jax.device_put(new, old.sharding) for new, old in zip(results, values, strict=True)]


def _call_back(*inputs: Array, redo: _Redo) -> list[Array]:
    """Inside a program. A loop of one round or none updates in place, where a branch would copy."""
    is_needed, values, arguments = _split(inputs, redo)
    given_types = [(argument.shape, argument.dtype) for argument in arguments]
    # Inside a `shard_map`, JAX 0.11 crashes while it compiles a callback with an empty argument.
    arguments = [argument if argument.size else None for argument in arguments]

    def on_host(is_needed: Array, *packed: Array | None) -> list[np.ndarray]:
        given = [
            np.zeros(shape, dtype) if a is None else _unpacked(np.asarray(a), dtype)
            for a, (shape, dtype) in zip(packed, given_types, strict=True)
        ]
        results = [np.zeros(shape, dtype) for shape, dtype in types]
        _fill(results, np.asarray(is_needed), given, redo)
        return [_packed(result) for result in results]

    def merged(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        # The condition is read from the loop's state, or XLA would move the call out of the loop.
        is_needed, values = state
        shapes = [jax.eval_shape(_packed, value) for value in values]
        found = jax.pure_callback(on_host, shapes, is_needed, *jax.tree.map(_packed, arguments))
        return is_needed & False, [
            jnp.where(_over(is_needed, old), _unpacked(new, old.dtype), old)
            for new, old in zip(varying_like(found, is_needed), values, strict=True)
        ]

    types = [(value.shape, value.dtype) for value in values]
    return lax.while_loop(lambda state: state[0].any(), merged, (is_needed, values))[1]


def _over(is_needed: Array, value: Array) -> Array:
    return lax.expand_dims(is_needed, range(is_needed.ndim, value.ndim))


def _packed(array: Any) -> Any:
    """64-bit numbers as pairs of 32-bit words, which a thread with x64 off cannot round."""
    return array[..., None].view(np.uint32) if array.dtype.itemsize == 8 else array


def _unpacked(array: Any, dtype: np.dtype) -> Any:
    return array.view(dtype)[..., 0] if dtype.itemsize == 8 else array


def _can_call_back(context: Any, is_batch: bool) -> bool:
    """A program for another machine has no Python, and a record on several devices is never
    gathered.
    """
    module = context.module_context
    is_for_here = {"cpu", *module.platforms} <= backends().keys()  # A callback's arrays need a CPU.
    if module.lowering_parameters.for_export or not is_for_here:
        return False
    axes = module.axis_context
    if hasattr(axes, "manual_axes"):  # JAX has callbacks only where `shard_map` takes every axis.
        return axes.manual_axes == frozenset(axes.mesh.axis_names)
    return is_batch or getattr(axes, "num_devices", 1) == 1


def _batch(
    batch: Any, inputs: Sequence[Array], axes: Sequence[int | None], *, redo: _Redo
) -> tuple[list[Array], list[int | None]]:
    if all(axis is None for axis in axes):
        return _bind(*inputs, redo=redo), [None] * len(redo.used)
    pairs = zip(inputs, axes, strict=True)
    inputs = [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    is_needed, values, arguments = _split(inputs, redo)
    whole = [jnp.broadcast_to(a, (batch.size, *a.shape[1:])) for a in (is_needed, *values)]
    return _bind(*whole, *arguments, redo=redo), [0] * len(values)


def _without_unused(is_used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = rest[-1]  # Newer versions of JAX say which inputs are live before it.
    if not any(is_used):
        return [False] * len(equation.invars), None

    def kept(items: Sequence[Any], mask: list[bool]) -> list[Any]:
        return [item for item, is_kept in zip(items, mask, strict=True) if is_kept]

    redo = equation.params["redo"]
    is_read = [True, *is_used] + [True] * (len(equation.invars) - len(is_used) - 1)
    return is_read, equation.replace(
        invars=kept(equation.invars, is_read),
        outvars=kept(equation.outvars, is_used),
        params={"redo": redo._replace(used=tuple(kept(redo.used, is_used)))},
    )


def _unchanged(*inputs: Any, redo: _Redo) -> list[Any]:
    return _split(inputs, redo)[1]


def _as_primitive() -> Callable[..., list[Array]]:
    from jax.extend.core import Primitive
    from jax.interpreters import batching, mlir, partial_eval

    def lower(context: Any, *inputs: Any, redo: _Redo) -> Any:
        can_call_back = _can_call_back(context, is_batch=context.avals_in[0].ndim > 0)
        run = functools.partial(_call_back if can_call_back else _unchanged, redo=redo)
        return mlir.lower_fun(run)(context, *inputs)

    primitive = Primitive("srtm_redone_on_host")
    primitive.multiple_results = True
    primitive.def_impl(_evaluate)
    primitive.def_abstract_eval(_unchanged)
    batching.fancy_primitive_batchers[primitive] = _batch
    partial_eval.dce_rules[primitive] = _without_unused
    mlir.register_lowering(primitive, lower, cacheable=False)
    return primitive.bind


try:
    _bind = _as_primitive()
except (ImportError, AttributeError):  # Without JAX's internals, no program can call back.
    _bind = _unchanged
