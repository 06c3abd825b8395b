"""A traced program without loops, run on NumPy, which is done long before XLA has compiled it."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

_MOST_OPERATIONS = 400  # Beyond this, the calls of a search take as long as compiling.


def _broadcast(a: Any, *, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.full(shape, a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]))


def _slice(a: Any, *, start_indices: tuple, limit_indices: tuple, strides: tuple | None) -> Any:
    return a[*map(slice, start_indices, limit_indices, strides or [1] * a.ndim)]


def _pad(a: Any, fill: Any, *, padding_config: tuple) -> Any:
    """An edge that is negative cuts instead."""
    inside, kept, shape = [], [], []
    for size, (low, high, gap) in zip(a.shape, padding_config, strict=True):
        start, span = max(low, 0), size + gap * max(size - 1, 0)
        shape.append(start + span + max(high, 0))
        inside.append(slice(start, start + span, gap + 1))
        kept.append(slice(start - low, start + span + high))
    padded = np.full(shape, fill, a.dtype)
    padded[*inside] = a
    return padded[*kept]


def _plain(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands, **_: function(*operands)


# JAX's name for each, and NumPy's. The caller casts the result to its type.
_ELEMENTWISE = {
    **{name: name for name in ("abs", "add", "sqrt", "square", "sin", "cos", "tanh")},
    **{name: name for name in ("exp", "expm1", "log", "log1p")},
    **{"add_any": "add", "sub": "subtract", "mul": "multiply", "div": "divide", "pow": "power"},
    **{"neg": "negative", "max": "maximum", "min": "minimum", "is_finite": "isfinite"},
    **{"eq": "equal", "ne": "not_equal", "lt": "less", "le": "less_equal"},
    **{"gt": "greater", "ge": "greater_equal", "and": "bitwise_and", "or": "bitwise_or"},
    **{"convert_element_type": "asarray", "stop_gradient": "asarray"},
}
_RULES: dict[str, Callable[..., Any]] = {
    **{name: _plain(getattr(np, own)) for name, own in _ELEMENTWISE.items()},
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "integer_pow": lambda a, *, y: a**y,
    "iota": lambda *, shape, dimension, **_: np.indices(shape)[dimension],
    "one_minus_square": lambda a: (1 - a) * (1 + a),
    "pad": _pad,
    "reduce_sum": lambda a, *, axes, **_: a.sum(tuple(axes)),
    "reshape": lambda a, *, new_sizes, dimensions, **_: (
        a if dimensions is None else a.transpose(dimensions)
    ).reshape(new_sizes),
    "select_n": lambda which, *cases: which.choose(cases),
    "slice": _slice,
    "split": lambda a, *, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, *, dimensions: a.squeeze(tuple(dimensions)),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "transpose": lambda a, *, permutation: a.transpose(permutation),
    "unstack": lambda a, *, axis: list(np.moveaxis(a, axis, 0)),
}


def interpreted(closed: Any) -> Callable[..., list[np.ndarray]] | None:
    """A closed jaxpr as a function, if it is short and each of its operations has a rule here."""
    names = list(_primitives_in(closed))
    if len(names) > _MOST_OPERATIONS or not _RULES.keys() >= set(names):
        return None
    known: list[Any] = [None] * len(closed.jaxpr.invars)
    operations: list[_Operation] = []
    outputs = _record(closed, range(len(known)), known, operations)

    @np.errstate(all="ignore")
    def run(*arguments: np.ndarray) -> list[np.ndarray]:
        values = [*arguments, *known[len(arguments) :]]
        for rule, operands, results in operations:
            found = rule(*[values[i] for i in operands])
            for (i, dtype), array in zip(results, found, strict=True):
                values[i] = np.asarray(array, dtype)
        return [values[i] for i in outputs]

    return run


class _Operation(NamedTuple):
    """A rule, the places of its operands among all the values, and those of its typed results."""

    rule: Callable[..., Sequence[Any]]
    operands: list[int]
    results: list[tuple[int, np.dtype]]


def _primitives_in(closed: Any) -> Iterator[str]:
    for equation in closed.jaxpr.eqns:
        name = equation.primitive.name
        yield from _primitives_in(equation.params["jaxpr"]) if name == "jit" else [name]


def _record(
    closed: Any, inputs: Sequence[int], known: list[Any], operations: list[_Operation]
) -> list[int]:
    """Add a jaxpr's constants and operations to the lists, and return its outputs' places."""

    def new_place(atom: Any, value: Any = None) -> int:
        known.append(None if value is None else np.asarray(value, atom.aval.dtype))
        return len(known) - 1

    def place_of(atom: Any) -> int:
        return new_place(atom, atom.val) if hasattr(atom, "val") else places[atom]

    jaxpr = closed.jaxpr
    places = dict(zip(jaxpr.invars, inputs, strict=True))
    places.update(zip(jaxpr.constvars, map(new_place, jaxpr.constvars, closed.consts), strict=True))
    for equation in jaxpr.eqns:
        operands = list(map(place_of, equation.invars))
        if equation.primitive.name == "jit":
            results = _record(equation.params["jaxpr"], operands, known, operations)
        else:
            results = list(map(new_place, equation.outvars))
            typed = [(i, v.aval.dtype) for i, v in zip(results, equation.outvars, strict=True)]
            operations.append(_Operation(_rule_of(equation), operands, typed))
        places.update(zip(equation.outvars, results, strict=True))
    return list(map(place_of, jaxpr.outvars))


def _rule_of(equation: Any) -> Callable[..., Sequence[Any]]:
    rule = functools.partial(_RULES[equation.primitive.name], **equation.params)
    return rule if equation.primitive.multiple_results else lambda *operands: [rule(*operands)]
