"""Loops and branches that run in Python on NumPy arrays, and stay whole under JAX."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from srtm._backend.arrays import Scalar, is_on_host, is_traced, namespace
from srtm._backend.devices import is_on_cpu
from srtm._backend.meshes import is_per_device, varying_like
from srtm._backend.primitives import as_one_kernel

Carry = TypeVar("Carry")
Output = TypeVar("Output")


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Output]],
    start: Carry,
    rows: PyTree,
    length: int,
    *,
    reverse: bool = False,
) -> tuple[Carry, Output]:
    """`lax.scan`: a Python loop if `start` and `rows` are on the host, else one kernel."""
    if not is_on_host(start, rows):
        return as_one_kernel(lambda: plain_scan(step, start, rows, length, reverse=reverse))
    (leaves, structure), carry, outputs = jax.tree.flatten(rows), start, []
    order = slice(None, None, -1 if reverse else 1)
    for k in range(length)[order]:
        carry, output = step(carry, structure.unflatten([leaf[k] for leaf in leaves]))
        outputs.append(output)
    return carry, jax.tree.map(lambda *items: np.array(items), *outputs[order])


def plain_scan(
    step: Callable[[Carry, Any], tuple[Carry, Output]],
    start: Carry,
    rows: PyTree,
    length: int | None = None,
    *,
    reverse: bool = False,
    unroll: int = 1,
) -> tuple[Carry, Output]:
    """`lax.scan`, whose carry may come to differ between the devices of a `shard_map`."""
    if not is_per_device():
        return lax.scan(step, start, rows, length=length, reverse=reverse, unroll=unroll)
    once, start = jax.jit(step), varying_like(start, rows)
    row = jax.tree.map(lambda a: a.sum(0, dtype=a.dtype), rows)  # Only its type matters.
    start = varying_like(start, once.eval_shape(start, row)[0])

    def typed(carry: Carry, row: PyTree) -> tuple[Carry, Output]:
        after, output = once(carry, row)
        return varying_like(after, carry), output

    return lax.scan(typed, start, rows, length=length, reverse=reverse, unroll=unroll)


def repeat(
    step: Callable[[Carry], Carry],
    start: Carry,
    count: int,
    until: Callable[[Carry], bool] = lambda _: False,
) -> Carry:
    """Apply a step `count` times. The host stops early once further steps would change nothing."""
    if not is_on_host(start):
        return scan(lambda carry, _: (step(carry), None), start, None, count)[0]
    for _ in range(count):
        if until(start := step(start)):
            break
    return start


def branch(condition: Scalar, yes: Callable[[], Output], no: Callable[[], Output]) -> Output:
    """`lax.cond`, or a plain `if` where the condition is on the host."""
    if namespace(condition) is np:
        return yes() if condition else no()
    if not is_per_device():
        return lax.cond(condition, yes, no)
    ways = jax.jit(yes), jax.jit(no)
    results = [way.eval_shape() for way in ways]
    return lax.cond(condition, *(lambda way=way: varying_like(way(), results) for way in ways))


def by_platform(for_cpu: Callable[[], Output], elsewhere: Callable[[], Output]) -> Output:
    """Whichever way suits the platform that the program is lowered for.

    Both must be traced, unless the device has been named, as it is for srtm's own programs.
    """
    if jax.default_device.value is not None or is_per_device():
        return for_cpu() if is_on_cpu() else elsewhere()
    return lax.platform_dependent(cpu=for_cpu, default=elsewhere)


def for_whole_batch(condition: Scalar) -> Scalar:
    """Whether it holds for every member of any `vmap`, which then takes only one branch."""
    return _all_of_batch(condition) if is_traced(condition) else condition


@custom_vmap
def _all_of_batch(condition: Array) -> Array:
    return condition


_all_of_batch.def_vmap(lambda _, __, conditions: (_all_of_batch(conditions.all(0)), False))


def is_held_fixed(tree: PyTree) -> Scalar:
    """False wherever a derivative is being taken in the tree's values."""
    return _one_unless_differentiated(tree) > 0 if is_traced(tree) else True


@jax.custom_jvp
def _one_unless_differentiated(tree: PyTree) -> Array:
    return jnp.ones(())


_one_unless_differentiated.defjvp(lambda *_: (jnp.zeros(()), jnp.zeros(())))


def numpy_or_jit(function: Callable[..., Output], **keywords: Any) -> Callable[..., Output]:
    """Call `function` as it is on NumPy arrays, as silent as JAX is, and compile it for JAX's."""
    compiled = jax.jit(function, **keywords)

    @functools.wraps(function)
    def call(*arguments: Any) -> Output:
        if not is_on_host(arguments):
            return compiled(*arguments)
        with np.errstate(all="ignore"):
            return function(*arguments)

    return call
