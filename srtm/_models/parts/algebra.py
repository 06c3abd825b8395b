"""The base of every part, and how parts add and scale."""

from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from srtm._arrays import Numbers, as_floats
from srtm._backend.arrays import AnyArray, is_traced, namespace
from srtm._backend.precision import DoublePrecisionModule
from srtm._checks import describe
from srtm._labels import Span
from srtm._models.parts.block import Block, block_of, sampled


class Part(DoublePrecisionModule):
    """A series in time, with states of its own, or a weighted sum of several.

    Parts add to one another and to numbers, and a number scales them. To write one, subclass this
    Equinox module: declare its parameters as fields, and define `matrices`, `continuous_matrices`
    or both. They must depend on the fields alone.

    Attributes:
        name: The first word of its states' names; by default, its class in lower case.
    """

    name: str | None = eqx.field(static=True, default=None, kw_only=True)
    # Equal for parts with the same states. As it is static, a transformation's copies keep it.
    _identity: Hashable = eqx.field(static=True, init=False, repr=False)

    __array_ufunc__ = None  # Or NumPy would make an array of parts.

    if not TYPE_CHECKING:  # A type checker would take these arguments for those of every part.

        def __new__(cls, *args, **kwargs):
            # Here, so that a subclass's own `__init__` need not call ours.
            part = super().__new__(cls, *args, **kwargs)
            vars(part).update(name=None, _identity=object())
            return part

    def __check_init__(self) -> None:
        if not (self.name is None or (isinstance(self.name, str) and self.name)):
            raise TypeError(f"The name of a {type(self).__name__} must be text; got {self.name!r}.")

    def matrices(self) -> Mapping[str, Any]:
        """The part in discrete time; by default, `continuous_matrices` sampled at unit steps.

        Returns:
            `A` and `Q`, and any of `B`, `C`, `m0`, `P0`, `diffuse`, `states` and `inputs`, as
            `DualRateLinearModel` takes them. `C` is one row, which by default reads the first
            state. The part's name goes before each of `states`, and stands alone for `""`.
            `delay` is a dead time before the inputs act; a fraction of a step interpolates them.
        """
        if type(self).continuous_matrices is Part.continuous_matrices:
            raise TypeError(
                f"{self!r} has no matrices of its own. A subclass of Part must define matrices() "
                "or continuous_matrices(), and a sum of parts gets them from srtm.compose."
            )
        return sampled(block_of(self, self.continuous_matrices(), np.ones(())))

    def continuous_matrices(self) -> Mapping[str, Any]:
        """The part in continuous time, for `compose(dt=)`.

        Returns:
            The keys of `matrices`, as `ContinuousTimeModel` takes them: `A` is the drift, and `Q`
            the spectral density.
        """
        raise ValueError(
            f"{self!r} has no form in continuous time. Compose without dt=, or use parts that "
            "define continuous_matrices(), as Level, Trend, Seasonal, Cycle, Matern and SHO do."
        )

    @property
    def _kind(self) -> str:
        """The name of the class that the user constructed."""
        return type(self).__name__

    @property
    def _spans(self) -> tuple[Span, ...]:
        """What it knows of the steps that it covers, beyond its matrices' lengths."""
        return ()

    @staticmethod
    def _row(part: Any, block: Block, aggregation: str) -> Float[AnyArray, "*time 1 n"]:
        """How a channel with some aggregation reads the states. A bound method would be slow."""
        if block.C.shape[-2] != 1:
            raise ValueError(f"C of {part!r} must be one row; got shape {block.C.shape}.")
        return block.C

    def __add__(self, other: "Part | Numbers") -> "Part":
        return self if _is_start_of_sum(other) else _sum((1, self), (1, other))

    def __radd__(self, other: Numbers) -> "Part":
        return self if _is_start_of_sum(other) else _sum((1, other), (1, self))

    def __sub__(self, other: "Part | Numbers") -> "Part":
        return _sum((1, self), (-1, other))

    def __rsub__(self, other: Numbers) -> "Part":
        return -self if _is_start_of_sum(other) else _sum((1, other), (-1, self))

    def __neg__(self) -> "Part":
        return _sum((-1, self))

    def __mul__(self, factor: Numbers) -> "Part":
        return Scaled(_number(self, "a factor of", factor), self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Numbers) -> "Part":
        if not is_traced(divisor := _number(self, "a divisor of", divisor)) and divisor == 0:
            raise ZeroDivisionError(f"{self!r} cannot be divided by zero.")
        return self * (1 / divisor)

    def __repr__(self) -> str:
        return type(self).__name__ + ("()" if self.name is None else f"(name={self.name!r})")


class Sum(Part):
    """Parts added and subtracted. The signs are static, so that no optimiser moves them."""

    parts: tuple[Part, ...]
    signs: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, parts: tuple[Part, ...], signs: tuple[int, ...]) -> None:
        self.parts, self.signs, self._identity = parts, signs, None

    def __repr__(self) -> str:
        pairs = zip(self.signs, self.parts, strict=True)
        return " ".join(f"{'-+'[sign > 0]} {part!r}" for sign, part in pairs).removeprefix("+ ")


class Scaled(Part):
    """A part times a number."""

    factor: Float[AnyArray, ""]
    part: Part

    def __init__(self, factor: Float[AnyArray, ""], part: Part) -> None:
        self.factor, self.part, self._identity = factor, part, None

    def __repr__(self) -> str:
        part = f"({self.part!r})" if isinstance(self.part, Sum) else repr(self.part)
        return f"{'traced' if is_traced(self.factor) else self.factor} * {part}"


class Constant(Part):
    """A known offset."""

    value: Float[AnyArray, ""]

    def matrices(self) -> Mapping[str, Any]:
        return {"A": 1, "Q": 0, "m0": self.value, "P0": 0}

    def continuous_matrices(self) -> Mapping[str, Any]:
        return {"A": 0, "Q": 0, "m0": self.value, "P0": 0}


def terms_of(part: Part, weight: Any = 1) -> Iterator[tuple[Any, Part]]:
    """Each part with states of its own that a sum holds, and its weight there."""
    if isinstance(part, Sum):
        for sign, term in zip(part.signs, part.parts, strict=True):
            yield from terms_of(term, weight if sign > 0 else -weight)
    elif isinstance(part, Scaled):
        yield from terms_of(part.part, weight * as_floats("A part's factor", part.factor))
    else:
        yield weight, part


def _is_start_of_sum(value: Any) -> bool:
    """Whether it is the 0 with which Python's `sum` begins."""
    return type(value) is int and value == 0


def _sum(*terms: tuple[int, Any]) -> Sum:
    """One flat sum, so that a long one is not nested deeply."""
    parts, signs = [], []
    for sign, term in terms:
        part = term if isinstance(term, Part) else Constant(_number("a part", "added to", term))
        parts += part.parts if isinstance(part, Sum) else [part]
        signs += [sign * own for own in part.signs] if isinstance(part, Sum) else [sign]
    return Sum(tuple(parts), tuple(signs))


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
    return np.array(number) if namespace(number) is np else number
