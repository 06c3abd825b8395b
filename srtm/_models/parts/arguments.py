"""Checks on the arguments of srtm's own parts. Each message names its part."""

from typing import Any

import numpy as np

from srtm._arrays import as_floats
from srtm._backend.arrays import AnyArray, is_traced, namespace
from srtm._checks import require_memory


def finite(part: object, argument: str, value: Any, *, is_vector: bool = False) -> AnyArray:
    """A copy of an argument that is one finite number, or a vector of them."""
    numbers = as_floats(f"The {argument} of {part!r}", value)
    if numbers.ndim > is_vector:
        expected = "a number or a list of them" if is_vector else "one number"
        raise ValueError(
            f"The {argument} of {part!r} must be {expected}; got shape {numbers.shape}."
        )
    numbers = numbers.reshape(-1) if is_vector else numbers
    numbers = np.array(numbers) if (xp := namespace(numbers)) is np else numbers
    return required(part, argument, numbers, xp.isfinite(numbers), "finite")


def nonnegative(part: object, argument: str, value: Any, *, is_vector: bool = False) -> AnyArray:
    variance = finite(part, argument, value, is_vector=is_vector)
    return required(part, argument, variance, variance >= 0, "a variance, of zero or more")


def positive(part: object, argument: str, value: Any) -> AnyArray:
    number = finite(part, argument, value)
    return required(part, argument, number, number > 0, "above zero")


def required(part: object, argument: str, value: AnyArray, holds: Any, rule: str) -> AnyArray:
    """A traced fault cannot raise, so it becomes a NaN, which any call then reports."""
    if is_traced(holds):
        return namespace(holds).where(holds, value, np.nan)
    if not np.asarray(holds).all():
        raise ValueError(f"The {argument} of {part!r} must be {rule}; got {value}.")
    return value


def model_bytes(states: int) -> int:
    """The least that it takes to build and check a model with constant matrices."""
    return 10 * 8 * states**2


def require_room(part: object, states: int, remedy: str) -> None:
    """Refuse a part that cannot fit, before its matrices are made."""
    require_memory(f"{part!r}, with {states:,} states,", model_bytes(states), remedy)
