"""Parts, and how they add and scale."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._arrays import Numbers, as_floats
from srtm._backend.arrays import AnyArray, is_traced, namespace
from srtm._checks import describe, require_memory
from srtm._labels import Span


class Block(NamedTuple):
    """The states of one part, as the arguments of a model.

    Attributes:
        states: What each one's name adds to the part's; nothing, if it is the part's value.
        P0: `None` if they are all diffuse.
        is_at_rest: Whether their mean starts at rest under the first inputs.
        spans: If the part varies in time. `compose` gives them the part's name.
        inputs: The names of the columns of `B`, if they have any.
    """

    states: tuple[str, ...]
    A: Float[AnyArray, "*time n n"]
    Q: Float[AnyArray, "*time n n"]
    P0: Float[AnyArray, "n n"] | None = None
    m0: Float[AnyArray, " n"] | None = None
    B: Float[AnyArray, "*time n nu"] | None = None
    diffuse: tuple[bool, ...] | None = None
    is_at_rest: bool = False
    spans: tuple[Span, ...] = ()
    inputs: tuple[str, ...] | None = None


def model_bytes(states: int) -> int:
    """The least that it takes to build and check a model with constant matrices."""
    return 10 * 8 * states**2


class Part:
    """A series in time, or a weighted sum of several.

    Parts add to one another and to numbers, and a number scales them. To write a part of your
    own, make it a model and wrap that in `Plant`.
    """

    __array_ufunc__ = None  # Or NumPy would make an array of parts.

    def __init__(self, *terms: tuple[Any, "Component"]) -> None:
        self._terms = terms

    def __add__(self, other: "Part | Numbers") -> "Part":
        if type(other) is int and other == 0:  # As `sum` begins.
            return self
        return Part(*self._terms, *_as_part(other)._terms)

    def __radd__(self, other: Numbers) -> "Part":
        return self if type(other) is int and other == 0 else _as_part(other) + self

    def __sub__(self, other: "Part | Numbers") -> "Part":
        return self + -_as_part(other)

    def __rsub__(self, other: Numbers) -> "Part":
        return other + -self  # pyright: ignore[reportOperatorIssue, reportReturnType]

    def __mul__(self, factor: Numbers) -> "Part":
        factor = _number(self, "a factor of", factor)
        return Part(*((factor * weight, component) for weight, component in self._terms))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Numbers) -> "Part":
        if not is_traced(divisor := _number(self, "a divisor of", divisor)) and divisor == 0:
            raise ZeroDivisionError(f"{self!r} cannot be divided by zero.")
        return self * (1 / divisor)

    def __neg__(self) -> "Part":
        return self * -1

    def __repr__(self) -> str:
        def term(weight: Any, component: Component) -> str:
            if is_traced(weight):
                return f"traced * {component!r}"
            return repr(component) if weight == 1 else f"{weight:g} * {component!r}"

        return " + ".join(term(*pair) for pair in self._terms)


class Component(Part):
    """A part with states of its own, whose `_block` a subclass sets."""

    _block: Block

    def __init__(self, name: str | None) -> None:
        if not (name is None or (isinstance(name, str) and name)):
            raise TypeError(f"The name of a {type(self).__name__} must be text; got {name!r}.")
        super().__init__((1, self))
        self._name = name

    def __repr__(self) -> str:
        return type(self).__name__ + ("()" if self._name is None else f"(name={self._name!r})")

    @property
    def _identity(self) -> Hashable:
        """Equal for the parts that have the same states."""
        return id(self)

    def _row(self, aggregation: str) -> Float[AnyArray, "*time n"]:
        """How a channel with some aggregation reads the states; by default, the first alone."""
        return np.eye(len(self._block.states))[0]

    def _require_room(self, states: int, remedy: str) -> None:
        """Refuse a part that cannot fit, before its matrices are made."""
        require_memory(f"{self!r}, with {states:,} states,", model_bytes(states), remedy)

    def _numbers(self, argument: str, value: Any, *, is_vector: bool = False) -> AnyArray:
        """An argument that is one finite number, or a vector of them."""
        numbers = as_floats(f"The {argument} of {self!r}", value)
        if numbers.ndim > is_vector:
            expected = "a number or a list of them" if is_vector else "one number"
            raise ValueError(
                f"The {argument} of {self!r} must be {expected}; got shape {numbers.shape}."
            )
        numbers = numbers.reshape(-1) if is_vector else numbers
        return self._required(argument, numbers, namespace(numbers).isfinite(numbers), "finite")

    def _variance(self, argument: str, value: Any, *, is_vector: bool = False) -> AnyArray:
        variance = self._numbers(argument, value, is_vector=is_vector)
        return self._required(argument, variance, variance >= 0, "a variance, of zero or more")

    def _required(self, argument: str, value: AnyArray, holds: Any, rule: str) -> AnyArray:
        """A traced fault cannot raise, so it becomes a NaN, which any call then reports."""
        if is_traced(holds):
            return namespace(holds).where(holds, value, np.nan)
        if not np.all(holds):
            raise ValueError(f"The {argument} of {self!r} must be {rule}; got {value}.")
        return value


class Constant(Component):
    """A known offset."""

    def __init__(self, value: AnyArray) -> None:
        super().__init__(None)
        zero = np.zeros((1, 1))
        self._block = Block(("",), zero + 1, zero, zero, m0=value.reshape(1))


def _as_part(value: Any) -> Part:
    return value if isinstance(value, Part) else Constant(_number("a part", "added to", value))


def _number(part: Part | str, verb: str, value: Any) -> AnyArray:
    try:
        number = as_floats("value", value)
    except TypeError:
        raise TypeError(f"Only a number can be {verb} {part}; got {describe(value)}.") from None
    if number.ndim:
        raise ValueError(
            f"Only one number can be {verb} {part}; got shape {number.shape}. For a series that "
            "is known at each step, use parts.Regression, or parts.Known if it has no coefficient."
        )
    if not is_traced(number) and not np.isfinite(number):
        raise ValueError(f"Only a finite number can be {verb} {part}; got {number}.")
    return np.asarray(number) if namespace(number) is np else number
