"""`jax.jit`, with the compiler set for programs that are made of many tiny operations."""

import contextlib
import functools
import os
import pkgutil
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from srtm._backend.arrays import is_traced
from srtm._backend.devices import host_device, is_on_cpu


def internal(*paths: str) -> Any:
    """The first of these `module:name`s that this JAX has, or `None`."""
    for path in paths:
        with contextlib.suppress(ImportError, AttributeError):
            return pkgutil.resolve_name(path)
    return None


# Together they about halve the time that XLA takes to compile for a CPU.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
}

_outside_traces = internal("jax.core:eval_context")
_trace_state = internal("jax.extend.core:get_opaque_trace_state")


def runs_now() -> bool:
    """Whether a call would be run at once, rather than traced into a larger program."""
    if _outside_traces is None or _trace_state is None:
        return not is_traced(jax.device_put(0))
    with _outside_traces():
        outermost = _trace_state()
    return _trace_state() == outermost


def current_trace() -> object:
    """A token that equals only those taken within the same trace."""
    return (_trace_state or object)()


def is_concrete(*trees: object) -> bool:
    """Whether work on these values is done at once, so that Python can look at its results."""
    return not is_traced(trees) and runs_now()


def outside_traces() -> contextlib.AbstractContextManager:
    """Where JAX allows it, a context in which calls run at once."""
    return (_outside_traces or contextlib.nullcontext)()


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """A context or a decorator in which JAX computes on the CPU, unless it is tracing.

    It is for work that is small or sequential, which an accelerator would only slow down.
    """
    is_moved = not is_on_cpu() and runs_now()
    with jax.default_device(host_device()) if is_moved else contextlib.nullcontext():
        yield


def quick_jit(function: Callable[..., Any], **keywords: Any) -> Callable[..., Any]:
    """`jax.jit`. Only a whole program can have options, so a traced call goes without."""
    jit = functools.partial(jax.jit, function, **keywords)
    plain, for_cpu = jit(), functools.cache(lambda: jit(compiler_options=prepare_cpu()))
    return lambda *arguments: (for_cpu() if runs_now() and is_on_cpu() else plain)(*arguments)


@functools.cache
def prepare_cpu() -> dict[str, Any]:
    """The options of the CPU's compiler. It runs before the first call."""
    # glibc keeps for reuse up to twice the largest block that was ever freed, if that is under
    # 32 MiB. Until then it unmaps a call's buffers, and faulting them in triples the next call.
    np.empty(31 * 2**20, np.uint8)
    if _are_known(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if _are_known({name: value})}


def _are_known(options: dict[str, Any]) -> bool:
    """XLA's options come and go between its releases."""
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
