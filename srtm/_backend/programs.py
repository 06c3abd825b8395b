"""Users' functions, recognised by what they compute, so that equal ones share their programs."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from srtm._backend.compiling import on_cpu, outside_traces, prepare_cpu
from srtm._backend.interpreting import interpreted
from srtm._backend.precision import double_precision, full_precision
from srtm._utilities.recent import Recent

_HOISTS_CONSTANTS = "jax_use_simplified_jaxpr_constants"

_programs: Recent[Any] = Recent(32)


def _fingerprint(lowered: Any, constants: Sequence[Any] = ()) -> bytes | None:
    """A hash of a program's text, which shows its closures and its rules for gradients.

    There is none for a program with callbacks, mutable arrays or hoisted constants, since no text
    shows what those do.
    """
    text, is_mutable = lowered.as_text(), any(isinstance(a, jax.Ref) for a in constants)
    if "callback" in text or is_mutable or jax.config.values.get(_HOISTS_CONSTANTS):
        return None
    return hashlib.sha256(text.encode()).digest()


def program_in_double(function: Callable[..., Any], *examples: PyTree) -> Callable[..., Any]:
    """Trace now, for calls on the CPU from and to NumPy arrays, and always in float64.

    A short program is interpreted. Another is compiled, or reused if its `_fingerprint` is known.
    """
    with outside_traces(), double_precision(), on_cpu():
        traced = jax.jit(function).trace(*examples)
        if (run := interpreted(traced.jaxpr)) is not None:
            outputs = jax.tree.structure(traced.out_info)
            return lambda *arguments: outputs.unflatten(run(*jax.tree.leaves(arguments)))
        lowered = traced.lower()
        fingerprint = _fingerprint(lowered, traced.jaxpr.consts)
        key = fingerprint, lowered.in_tree, lowered.out_tree
        program = _programs.get(key) or lowered.compile(prepare_cpu())
    if fingerprint is not None:
        _programs[key] = program

    def call(*arguments: PyTree) -> PyTree:
        with double_precision():
            return jax.tree.map(np.asarray, program(*arguments))

    return call


# How JAX wraps a negative index round.
_ON_INDICES = {
    "lt": lambda a, b: a < b,
    "add": lambda a, b: a + b,
    "select_n": lambda which, *cases: cases[int(which)],
    "convert_element_type": lambda a: a,
}


@dataclass(frozen=True)
class _Program:
    identity: bytes | int
    jaxpr: Any = field(compare=False)
    outputs: Any = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Staged:
    """A user's function as a pytree, whose leaves are the arrays that it closes over.

    Two that compute the same thing are equal, and so share their compiled programs.
    """

    constants: list
    program: _Program = field(metadata={"static": True})

    def __call__(self, *arguments: PyTree) -> Any:
        found = _evaluated(self.program.jaxpr, self.constants, jax.tree.leaves(arguments))
        return self.program.outputs.unflatten(found)


def stage(function: Callable[..., Any], *examples: PyTree) -> Staged:
    """The function as it is now, for arguments of these shapes and types."""
    with full_precision():
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
    typed = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in closed.jaxpr.constvars]

    def never_compiled(known: list, given: list) -> list:
        return _evaluated(closed.jaxpr, known, given)

    lowered = jax.jit(never_compiled).lower(typed, jax.tree.leaves(examples))
    identity = _fingerprint(lowered) or id(closed.jaxpr)
    return Staged(list(closed.consts), _Program(identity, closed.jaxpr, jax.tree.structure(shapes)))


def overruns(function: Callable[..., Any], *examples: PyTree) -> Iterator[tuple[int, int]]:
    """Each fixed index that is out of range, which JAX would clamp, with its axis's length."""
    return _overruns(jax.make_jaxpr(lambda *a: function(*a))(*examples).jaxpr)


def _evaluated(jaxpr: Any, constants: list, arguments: list) -> list:
    from jax.core import eval_jaxpr  # Here, so that linear models need no internal of JAX.

    return eval_jaxpr(jaxpr, constants, *arguments)


def _overruns(jaxpr: Any) -> Iterator[tuple[int, int]]:
    from jax.extend.core import Literal

    known: dict[Any, Any] = {}
    for equation in jaxpr.eqns:
        given = [v.val if isinstance(v, Literal) else known.get(v) for v in equation.invars]
        if (name := equation.primitive.name) in _ON_INDICES and all(a is not None for a in given):
            known[equation.outvars[0]] = _ON_INDICES[name](*given)
        elif name == "dynamic_slice":
            axes = given[1:], equation.params["slice_sizes"], equation.invars[0].aval.shape
            for index, size, length in zip(*axes, strict=True):
                if index is not None and size == 1 and not 0 <= index < length:
                    yield int(index if index >= 0 else index - length), length
        for value in equation.params.values():
            if hasattr(inner := getattr(value, "jaxpr", value), "eqns"):
                yield from _overruns(inner)
