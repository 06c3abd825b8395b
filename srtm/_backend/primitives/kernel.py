"""Compiles a loop of small operations as one CPU kernel, for about eight times the speed.

XLA's CPU runtime launches each operation of a loop body separately, unless the call
around the loop carries two undocumented attributes. They are safe for some programs
only, and which program it is can be told only after `vmap` and dead-code elimination.
So a primitive carries the work through those, and decides when it is lowered.

A map over time gains from the same kernel, since its intermediate values then stay in the
cache. Everywhere else it remains a `vmap`, whose span is that of one item.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.core import eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters.ad import Zero, primitive_jvps
from jax.interpreters.batching import fancy_primitive_batchers
from jax.interpreters.mlir import lower_fun, register_lowering
from jax.interpreters.partial_eval import dce_jaxpr_closed_call_rule, dce_rules
from jaxtyping import Array, PyTree

from srtm._backend.compiling import internal
from srtm._backend.primitives.product import MOST_SUMMED_TERMS, PRODUCT, needs_library

xla_metadata_call = internal(
    "jax.experimental.xla_metadata:xla_metadata_call",
    "jax.experimental.scheduling_groups:xla_metadata_call",
)

# A marked call fails to compile if XLA hands part of it to a library, as it may with any
# product, factorisation or long reduction. These operations it always emits itself.
_ALWAYS_EMITTED = frozenset(
    """abs add and broadcast_in_dim concatenate cond convert_element_type div dynamic_slice
    dynamic_update_slice eq gather ge gt integer_pow iota is_finite jit le log lt max min mul ne
    neg not or pad reshape scan select_n slice split sqrt squeeze srtm_kernel stack
    stop_gradient sub transpose while""".split()  # noqa: SIM905
)
_REDUCTIONS = frozenset(["reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"])

Flat = Callable[..., list[Array]]


def fused(function: Callable[[PyTree], PyTree], rows: PyTree, length: int | None) -> PyTree:
    """The function of each of `length` rows, or of none if there is no length."""
    row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(row)
    jaxpr = traced.jaxpr
    jaxpr = jaxpr.replace(
        constvars=[],
        invars=[*jaxpr.constvars, *jaxpr.invars],
        debug_info=jaxpr.debug_info._replace(arg_names=None),
    )
    evaluate = _kernel.bind if jaxpr.eqns and not jaxpr.effects and length != 0 else _evaluate
    inputs = *traced.consts, *jax.tree.leaves(rows)
    outputs = evaluate(*inputs, body=ClosedJaxpr(jaxpr, ()), length=length)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _is_fusible(jaxpr: Jaxpr) -> bool:
    def is_emitted(equation: JaxprEqn) -> bool:
        operands: list[Any] = [variable.aval for variable in equation.invars]
        if equation.primitive.name == PRODUCT:
            return not needs_library(*operands)
        if equation.primitive.name in _REDUCTIONS:
            # A longer one is split into windows, and a larger one goes to a library.
            length = math.prod(operands[0].shape[axis] for axis in equation.params["axes"])
            return length <= 32 and operands[0].size <= MOST_SUMMED_TERMS
        inner = jaxprs_in_params(equation.params)
        return equation.primitive.name in _ALWAYS_EMITTED and all(map(_is_fusible, inner))

    return all(map(is_emitted, jaxpr.eqns))


def _time_axes(inputs: Sequence[Any], body: ClosedJaxpr) -> tuple[int | None, ...]:
    """0 for the inputs that have a row for each item of a map, and `None` for the rest."""
    items: list[Any] = body.in_avals
    return tuple(0 if x.ndim > item.ndim else None for x, item in zip(inputs, items, strict=True))


def _evaluate(*inputs: Any, body: ClosedJaxpr, length: int | None) -> list[Any]:
    run = functools.partial(eval_jaxpr, body.jaxpr, body.consts)
    if length is None:
        return run(*inputs)
    return jax.vmap(run, _time_axes(inputs, body), axis_size=length)(*inputs)


def _looped(*inputs: Any, body: ClosedJaxpr, length: int | None) -> list[Any]:
    run = jaxpr_as_fun(body)
    if length is None:
        return run(*inputs)

    def step(_: None, rows: list[Array | None]) -> tuple[None, list[Array]]:
        return None, run(*(x if row is None else row for x, row in zip(inputs, rows, strict=True)))

    axes = _time_axes(inputs, body)
    rows = [None if axis is None else x for x, axis in zip(inputs, axes, strict=True)]
    return lax.scan(step, None, rows, length=length)[1]


def _shapes(*_: Any, body: ClosedJaxpr, length: int | None) -> list[Any]:
    outputs: list[Any] = body.out_avals
    return outputs if length is None else [x.update(shape=(length, *x.shape)) for x in outputs]


def _batch(
    batch: Any,
    inputs: Sequence[Any],
    axes: Sequence[int | None],
    *,
    body: ClosedJaxpr,
    length: int | None,
) -> tuple[list[Any], list[int | None]]:
    """Batch the work on one item, so that time stays on the outside."""
    if all(axis is None for axis in axes):
        return _kernel.bind(*inputs, body=body, length=length), [None] * len(body.out_avals)
    pairs, size = list(zip(inputs, axes, strict=True)), batch.size
    items = [
        jax.ShapeDtypeStruct(item.shape if axis is None else (size, *item.shape), item.dtype)
        for item, axis in zip(body.in_avals, axes, strict=True)
    ]
    inputs = [
        x if axis is None else jnp.moveaxis(x, axis, x.ndim - item.ndim)
        for (x, axis), item in zip(pairs, items, strict=True)
    ]
    in_axes = tuple(None if axis is None else 0 for axis in axes)
    run, out_axes = jaxpr_as_fun(body), []

    # What does not depend on the batch must stay out of it: covariances are shared so.
    def note_axes(*items: Array) -> None:
        out_axes.extend(None if getattr(x, "batch_dim", None) is None else 0 for x in run(*items))

    jax.eval_shape(jax.vmap(note_axes, in_axes), *items)
    batched = jax.make_jaxpr(jax.vmap(run, in_axes, out_axes))(*items)
    outputs = _kernel.bind(*inputs, body=batched, length=length)
    if length is not None:  # Cheaper now than after the outputs have been expanded.
        pairs = zip(outputs, out_axes, strict=True)
        outputs = [x if axis is None else x.swapaxes(0, 1) for x, axis in pairs]
    return outputs, out_axes


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **work: Any) -> tuple[list, list]:
    """Derivatives take the plain form, whose rules JAX has."""
    changes = [None if isinstance(tangent, Zero) else tangent for tangent in tangents]
    outputs, changes = eqx.filter_jvp(functools.partial(_evaluate, **work), list(primals), changes)
    zeros = (Zero(jax.typeof(output).to_tangent_aval()) for output in outputs)
    return outputs, [z if c is None else c for c, z in zip(changes, zeros, strict=True)]


def _pruned(*arguments: Any) -> tuple[list[bool], JaxprEqn | None]:
    """JAX's rule for a call. It reads `call_jaxpr`, a name that `checkify` takes for its own."""

    def renamed(equation: Any, old: str, new: str) -> JaxprEqn:
        params = {new if name == old else name: value for name, value in equation.params.items()}
        return equation.replace(params=params)

    *usage, equation = arguments
    rule: Any = dce_jaxpr_closed_call_rule
    used, equation = rule(*usage, renamed(equation, "body", "call_jaxpr"))
    return used, equation and renamed(equation, "call_jaxpr", "body")


def _marked(run: Flat, *inputs: Array) -> list[Array]:
    # XLA aborts the process if a marked call ignores an argument. So each argument is
    # read, and the barrier keeps constant ones from being moved inside.
    def reading_all(*inputs: Array) -> tuple[list[Array], list[Array]]:
        return run(*inputs), [lax.slice(x, [0] * x.ndim, [1] * x.ndim) for x in inputs]

    assert xla_metadata_call is not None
    call: Any = xla_metadata_call(reading_all, xla_cpu_small_call="true", inlineable="false")
    return call(*lax.optimization_barrier(inputs))[0]


def _lower_for_cpu(context: Any, *inputs: Any, **work: Any) -> Any:
    is_safe = (
        xla_metadata_call is not None
        and getattr(context.module_context.axis_context, "num_devices", None) == 1
        and not context.dim_var_values  # Symbolic sizes would be arguments that it ignores.
        and all(aval.size for aval in context.avals_in)
        and _is_fusible(work["body"].jaxpr)
    )
    if not is_safe:
        return lower_fun(_evaluate)(context, *inputs, **work)
    run = functools.partial(_marked, functools.partial(_looped, **work))
    return lower_fun(run)(context, *inputs)


_kernel = Primitive("srtm_kernel")
_kernel.multiple_results = True
_kernel.def_impl(_evaluate)
_kernel.def_abstract_eval(_shapes)
primitive_jvps[_kernel] = _jvp
fancy_primitive_batchers[_kernel] = _batch
dce_rules[_kernel] = _pruned
register_lowering(_kernel, lower_fun(_evaluate))
register_lowering(_kernel, _lower_for_cpu, platform="cpu")
