"""Compiles a loop of small operations as one CPU kernel, for about eight times the speed.

XLA's CPU runtime launches each operation of a loop body separately, unless the call
around the loop carries two undocumented attributes. They are safe for some programs
only, and which program it is can be told only after `vmap` and dead-code elimination.
So a primitive carries the loop through those, and decides when it is lowered.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.core import eval_jaxpr
from jax.extend import core
from jax.interpreters import batching, mlir, partial_eval
from jaxtyping import Array, PyTree

try:
    from jax.experimental.scheduling_groups import xla_metadata_call
except ImportError:
    xla_metadata_call = None

# A marked call fails to compile if XLA hands part of it to a library, as it may with
# any product, reduction or factorisation. These operations it always emits itself.
_FUSIBLE = frozenset(
    """abs add and broadcast_in_dim concatenate convert_element_type div dynamic_slice
    dynamic_update_slice eq ge gt integer_pow iota jit le lt max min mul ne neg not or
    pad reshape scan select_n slice split sqrt squeeze stack stop_gradient sub transpose
    while""".split()  # noqa: SIM905
)


def as_one_kernel(run: Callable[[], PyTree]) -> PyTree:
    """The result of `run()`, by a single kernel where that is possible."""
    traced, shapes = jax.make_jaxpr(run, return_shape=True)()
    plain = functools.partial(_evaluate_open, traced.jaxpr)
    evaluate = plain
    if xla_metadata_call is not None and _is_fusible(traced.jaxpr):
        evaluate = jax.custom_jvp(functools.partial(_bind, plain))
        # Derivatives bring reductions, so they take the plain loop.
        evaluate.defjvp(functools.partial(jax.jvp, plain))
    return jax.tree.unflatten(jax.tree.structure(shapes), evaluate(*traced.consts))


def _is_fusible(jaxpr: core.Jaxpr) -> bool:
    return all(
        equation.primitive.name in _FUSIBLE
        and all(map(_is_fusible, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _evaluate_open(jaxpr: core.Jaxpr, *constants: Array) -> list[Array]:
    return eval_jaxpr(jaxpr, constants)


def _evaluate(*inputs: Array, call_jaxpr: core.ClosedJaxpr) -> list[Array]:
    return core.jaxpr_as_fun(call_jaxpr)(*inputs)


def _bind(function: Callable[..., list[Array]], *inputs: Array) -> list[Array]:
    return _kernel.bind(*inputs, call_jaxpr=jax.make_jaxpr(function)(*inputs))


def _batch(
    inputs: Sequence[Array], axes: Sequence[int | None], *, call_jaxpr: core.ClosedJaxpr
) -> tuple[list[Array], list[int | None]]:
    evaluate = functools.partial(_evaluate, call_jaxpr=call_jaxpr)
    output_axes: list[int | None] = []

    # What does not depend on the batch must stay out of it: covariances are shared so.
    def note_axes(*inputs: Array) -> None:
        output_axes.extend(getattr(x, "batch_dim", None) for x in evaluate(*inputs))

    jax.eval_shape(jax.vmap(note_axes, tuple(axes)), *inputs)
    return _bind(jax.vmap(evaluate, tuple(axes), output_axes), *inputs), output_axes


def _marked(*inputs: Array, call_jaxpr: core.ClosedJaxpr) -> list[Array]:
    # XLA aborts the process if a marked call ignores an argument. So each argument is
    # read, and the barrier keeps constant ones from being moved inside.
    def reading_all(*inputs: Array) -> tuple[list[Array], list[Array]]:
        corners = [lax.slice(x, [0] * x.ndim, [1] * x.ndim) for x in inputs]
        return _evaluate(*inputs, call_jaxpr=call_jaxpr), corners

    assert xla_metadata_call is not None
    call: Any = xla_metadata_call(reading_all, xla_cpu_small_call="true", inlineable="false")
    return call(*lax.optimization_barrier(inputs))[0]


def _lower_for_cpu(context: Any, *inputs: Any, call_jaxpr: core.ClosedJaxpr) -> Any:
    is_safe = (
        getattr(context.module_context.axis_context, "num_devices", None) == 1
        and all(aval.size for aval in context.avals_in)
        and _is_fusible(call_jaxpr.jaxpr)
    )
    lower = mlir.lower_fun(_marked if is_safe else _evaluate)
    return lower(context, *inputs, call_jaxpr=call_jaxpr)


_kernel = core.Primitive("srtm_kernel")
_kernel.multiple_results = True
_kernel.def_impl(_evaluate)
_kernel.def_abstract_eval(lambda *_, call_jaxpr: call_jaxpr.out_avals)
batching.primitive_batchers[_kernel] = _batch
partial_eval.dce_rules[_kernel] = partial_eval.dce_jaxpr_closed_call_rule
mlir.register_lowering(_kernel, mlir.lower_fun(_evaluate))
mlir.register_lowering(_kernel, _lower_for_cpu, platform="cpu")
