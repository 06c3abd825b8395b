"""A user's function as a value that JAX can compare, with what it closes over as its leaves."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
from jaxtyping import PyTree

# How JAX wraps a negative index round.
_ON_INDICES = {
    "lt": lambda a, b: a < b,
    "add": lambda a, b: a + b,
    "select_n": lambda which, *cases: cases[int(which)],
    "convert_element_type": lambda a: a,
}


@dataclass(frozen=True)
class _Program:
    text: bytes
    jaxpr: Any = field(compare=False)
    outputs: Any = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Staged:
    """Two that compute the same thing are equal, so they share their compiled programs. One
    whose closure has changed since the last call does not.
    """

    constants: list
    program: _Program = field(metadata={"static": True})

    def __call__(self, *arguments: PyTree) -> Any:
        found = _evaluated(self.program.jaxpr, self.constants, jax.tree.leaves(arguments))
        return self.program.outputs.unflatten(found)


def staged(function: Callable[..., Any], *examples: PyTree) -> Staged:
    """The function as it is now, for arguments of these shapes and types."""
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
    typed = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in closed.jaxpr.constvars]

    def never_compiled(known: list, given: list) -> list:
        return _evaluated(closed.jaxpr, known, given)

    text = jax.jit(never_compiled).lower(typed, jax.tree.leaves(examples)).as_text()
    text = str(id(closed.jaxpr)) if "callback" in text else text  # No text shows what that does.
    digest = hashlib.sha256(text.encode()).digest()
    return Staged(list(closed.consts), _Program(digest, closed.jaxpr, jax.tree.structure(shapes)))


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
