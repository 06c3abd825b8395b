"""Checks on what users pass in: types, shapes and values."""

import functools
import inspect
import operator
import reprlib
import sys
import traceback
from collections.abc import Callable, Collection, Container
from decimal import Decimal
from types import NoneType, UnionType
from typing import Any, ParamSpec, TypeVar, Union, get_args, get_origin

import jax.numpy as jnp
import numpy as np
from beartype import beartype
from beartype.door import is_bearable
from jaxtyping import Float, PRNGKeyArray, TypeCheckError, jaxtyped

from srtm._arrays import Integer, Numbers
from srtm._backend.arrays import AnyArray, Scalar, is_traced, namespace, stop_gradient
from srtm._backend.control import numpy_or_jit
from srtm._backend.devices import Device
from srtm._backend.precision import user_has_x64
from srtm._utilities.memory_limit import memory_limit
from srtm._utilities.recent import Recent
from srtm._utilities.reports import Reported

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")

_ALWAYS_FITS = 2**24  # Bytes. Small calls do not pay for asking the system.
_PLAIN_WORDS = {Integer: "an integer", NoneType: "None", np.ndarray: "an array"}
_OWN_AND_WRAPPERS = {"srtm", "beartype", "contextlib", "equinox", "functools", "jaxtyping"}


class AccuracyWarning(UserWarning):
    """Rounding is expected to cost a result noticeable accuracy."""


class ConvergenceWarning(UserWarning):
    """An iteration did not converge or settled on a poor optimum, or a filter lost its plant."""


class IdentificationWarning(UserWarning):
    """The data do not identify a signal, a part or an aggregate, so its mean has no meaning."""


def tolerated_error(dtype: np.dtype) -> float:
    """The relative error beyond which users are warned. It is wider if they chose float32."""
    if dtype == np.float64:
        return 1e-6
    return 1e-2 if user_has_x64() else 1e-3


def callers_level() -> int:
    """The `stacklevel` at which a warning points at the user's own line."""
    for level, (frame, _) in enumerate(traceback.walk_stack(sys._getframe(1)), start=1):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _OWN_AND_WRAPPERS:
            return level
    return 1


def typechecked(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Check a function's annotations, shapes included, whenever it is called."""
    checked = jaxtyped(typechecker=beartype)(function)
    takes_key = PRNGKeyArray in function.__annotations__.values()
    passed: Recent[bool] = Recent(64)

    @functools.wraps(function)
    def call(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Returned:
        # The check would show beside a short call, and mostly rests on the types alone.
        types = *map(type, args), *kwargs, *map(type, kwargs.values())
        if passed.get(types):
            return function(*args, **kwargs)
        try:
            result = checked(*args, **kwargs)
        except TypeCheckError:
            # jaxtyping's report prints every argument; name only the wrong one.
            signature = inspect.signature(function)
            for name, value in signature.bind(*args, **kwargs).arguments.items():
                expected = signature.parameters[name].annotation
                if expected is not signature.empty and not is_bearable(value, expected):
                    message = f"{name} must be {_in_words(expected)}; got {describe(value)}."
                    raise TypeError(message) from None
            raise
        if not takes_key and not any(
            isinstance(a, Container) and not isinstance(a, AnyArray)
            for a in (*args, *kwargs.values())
        ):
            passed[types] = True
        return result

    return call


def _in_words(annotation: Any) -> str:
    if annotation == PRNGKeyArray:
        return "a JAX random key, such as jax.random.key(0)"
    if get_origin(annotation) not in (Union, UnionType):
        name = getattr(annotation, "__name__", str(annotation)).removesuffix("Like")
        return _PLAIN_WORDS.get(annotation) or name
    members = get_args(annotation)
    if set(get_args(Numbers)) <= set(members):
        members = (np.ndarray, *(m for m in members if m not in get_args(Numbers)))
    return " or ".join(dict.fromkeys(map(_in_words, members)))


def describe(value: object) -> str:
    """A value in a few words, for an error message."""
    if isinstance(value, AnyArray):
        return f"an array of shape {value.shape} and type {value.dtype}"
    if isinstance(value, type):
        return f"the class {value.__name__}, not an instance"
    if isinstance(value, Reported):  # Its repr is a whole summary.
        return f"a {type(value).__name__}"
    return f"{type(value).__name__} {reprlib.repr(value)}"


def positive_integer(name: str, value: Any) -> int:
    """A count that fixes shapes, as a Python integer."""
    if is_traced(value):
        raise TypeError(f"{name} fixes shapes, so it must be concrete; got a tracer.")
    message = f"{name} must be a positive integer; got {value!r}."
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(message)
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(message) from None
    if count < 1:
        raise ValueError(message)
    return count


def require_memory(what: str, size: int, remedy: str, devices: Collection[Device] = ()) -> None:
    """Refuse at once a job of `size` bytes that cannot fit on its `devices`, or on the host."""
    if size <= _ALWAYS_FITS:
        return
    limit, source = memory_limit(devices)
    if size > limit:
        raise ValueError(
            f"{what} would need at least {Decimal(int(size)) / 2**30:,.1f} GiB of memory, and "
            f"the limit is {limit / 2**30:,.1f} GiB ({source}). {remedy}"
        )


class Verdict:
    """Checks values: a concrete fault raises, and a traced one clears `valid`.

    Messages count rows from `first_row`, for data that is checked a chunk at a time.
    """

    def __init__(self, first_row: int = 0) -> None:
        self.first_row = first_row
        self.valid: Scalar = True

    def forbid(self, bad: Any, message: str, *, by_row: bool = True) -> None:
        """Reject any true entry of `bad`; `{row}` in the message names the first."""
        if namespace(bad) is jnp and is_traced(bad):
            self.valid = ~jnp.any(bad) & self.valid
        elif (bad := np.asarray(bad)).any():
            index = self.first_row + np.argwhere(np.atleast_1d(bad))[0, 0]
            raise ValueError(message.format(row=f" in row {index}" if by_row else ""))

    def finite(self, name: str, array: AnyArray, *, by_row: bool = True) -> None:
        """Reject NaN and infinity."""
        bad = ~namespace(array).isfinite(array)
        message = f"{name} must be finite; it has NaN or infinity{{row}}."
        self.forbid(bad, message, by_row=by_row)

    def measured(self, name: str, array: AnyArray) -> None:
        """Reject infinity; NaN marks a missing value."""
        message = f"{name} has an infinite value{{row}}. Mark missing values with NaN."
        self.forbid(namespace(array).isinf(array), message)

    def covariance(self, name: str, matrix: Float[AnyArray, "*time n n"]) -> None:
        """Reject what is not symmetric and positive semidefinite, in any units."""
        faults = _covariance_faults(stop_gradient(matrix))
        for bad, quality in zip(faults, ("symmetric", "positive semidefinite"), strict=True):
            message = f"{name} is a covariance, but it is not {quality}{{row}}."
            self.forbid(bad, message, by_row=matrix.ndim == 3)


@numpy_or_jit
def _covariance_faults(matrix: Float[AnyArray, "*time n n"]) -> tuple[Any, Any]:
    xp = namespace(matrix)
    limits = jnp.finfo(matrix.dtype)
    tolerance = float(limits.eps) ** 0.5  # Above the rounding of any result, which may be a prior.
    variance = xp.diagonal(matrix, axis1=-2, axis2=-1)
    std = xp.sqrt(xp.abs(variance) + limits.tiny / limits.eps)
    bound = std[..., :, None] * std[..., None, :]
    asymmetric = xp.abs(matrix - matrix.mT) > tolerance * (bound + xp.abs(matrix))
    impossible = (xp.abs(matrix) > 2 * bound).any((-2, -1)) | (variance < 0).any(-1)
    correlation = matrix / bound
    negative = xp.linalg.eigvalsh(correlation)[..., 0] < -tolerance
    return asymmetric.any((-2, -1)), impossible | negative
