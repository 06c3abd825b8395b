"""The arguments that describe a linear model or a part, parsed and checked."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from srtm._arrays import Numbers, SupportsArray, as_floats
from srtm._backend.arrays import AnyArray, is_traced
from srtm._checks import describe
from srtm._labels import nearest_hint

Start = Numbers | Literal["stationary"] | None
Mean = Start | Sequence[Numbers | Literal["stationary"]]
Diffuse = bool | Sequence[bool | np.bool_] | SupportsArray


def checked_keywords(
    method: str, returned: Any, required: Sequence[str], optional: Sequence[str]
) -> dict[str, Any]:
    """The dict that a user's method returned, without the entries that are `None`."""
    if not isinstance(returned, Mapping):
        raise TypeError(f"{method} must return a dict; got {describe(returned)}.")
    allowed = [*required, *optional]
    if unknown := [key for key in returned if key not in allowed]:
        hint = nearest_hint(str(unknown[0]), allowed)
        raise TypeError(f"{method} returned {unknown[0]!r}.{hint} Its keys may be {allowed}.")
    given = {key: value for key, value in returned.items() if value is not None}
    if missing := [key for key in required if key not in given]:
        raise TypeError(f"{method} must return {', '.join(required)}; {missing[0]} is missing.")
    return given


def as_matrix(name: str, value: Numbers) -> AnyArray:
    """A scalar is 1×1."""
    array = as_floats(name, value)
    if array.ndim == 0:
        return array.reshape(1, 1)
    if array.ndim == 1 or array.size == 0:
        raise ValueError(
            f"{name} must be a matrix; got shape {array.shape}. Write a row as "
            "[[a, b]], a column as [[a], [b]], and variances with np.diag."
        )
    return array


def checked_step(dt: Any) -> Float[AnyArray, ""]:
    duration = as_floats("dt", dt)
    if duration.ndim:
        raise ValueError(f"dt must be a scalar; got shape {duration.shape}.")
    if not is_traced(duration) and not 0 < duration < np.inf:
        raise ValueError("dt must be a positive, finite number.")
    return duration


def is_stationary(name: str, prior: Start) -> bool:
    if isinstance(prior, str) and prior != "stationary":
        raise ValueError(f'{name} must be numbers or "stationary"; got {prior!r}.')
    return isinstance(prior, str)


def parse_mean(m0: Any, nx: int) -> tuple[Float[AnyArray, " _"] | None, tuple[bool, ...]]:
    """The prior mean, or `None` if it is stationary; and if only some entries are, which."""
    if is_stationary("m0", m0):
        return None, ()
    at_rest = ()
    if isinstance(m0, list | tuple) and any(isinstance(entry, str) for entry in m0):
        at_rest = tuple(is_stationary("m0", entry) for entry in m0)
        m0 = [0 if is_resting else entry for entry, is_resting in zip(m0, at_rest, strict=True)]
    mean = np.zeros(nx) if m0 is None else as_floats("m0", m0)
    return mean if mean.ndim else mean[None], at_rest


def mean_argument(m0: Float[AnyArray, " nx"] | None, at_rest: Sequence[bool]) -> Any:
    """The reverse of `parse_mean`."""
    if m0 is None or not any(at_rest):
        return "stationary" if m0 is None else m0
    return ["stationary" if is_resting else m0[i] for i, is_resting in enumerate(at_rest)]


def diffuse_mask(diffuse: Diffuse, nx: int, P0: Start) -> tuple[bool, ...]:
    """Which states are diffuse. The others need a `P0`."""
    if is_traced(diffuse) or (mask := np.asarray(diffuse)).dtype != bool:
        raise TypeError(
            "diffuse must be True, False or a concrete mask of booleans, one for each "
            f"state; got {describe(diffuse)}."
        )
    if mask.shape not in ((), (nx,)):
        raise ValueError(f"diffuse must have shape {(nx,)}; got {mask.shape}.")
    if P0 is None and not mask.all():
        raise ValueError(
            'P0 is missing. Give the prior covariance, P0="stationary", or '
            "diffuse=True if nothing is known about the start."
        )
    return tuple(mask.tolist()) if mask.ndim else (bool(mask),) * nx
