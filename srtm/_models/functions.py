"""A user's `f` and `h`: checked, and with their Jacobians, along a whole path."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from srtm._backend.arrays import AnyArray, is_on_host, is_traced, to_host
from srtm._backend.compiling import is_concrete, on_cpu
from srtm._backend.programs import Staged, overruns, stage
from srtm._checks import describe

_SHORT = 4096


class NotFiniteError(ValueError):
    """A function, or its Jacobian, is NaN or infinite somewhere on a path."""


class Functions(NamedTuple):
    """Each takes one step's arguments, and gives its value and its Jacobian in the state."""

    f: Staged
    h: Staged


def as_vector(name: str, function: Callable[..., Any], size: int, why: str) -> Callable[..., Array]:
    """The function, with a clear error unless JAX can trace it and it gives `size` numbers."""

    def checked(x: Array, *u: Array | None) -> Array:
        try:
            given = function(x, *u)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                f"JAX differentiates {name}, so it must treat the state with jax.numpy: no numpy, "
                "math, float() or if on its values."
            ) from error
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            if u and u[0] is None and "NoneType" in str(error):
                raise ValueError(f"{name} uses its inputs, but the call has no u.") from error
            call = f"{name}(x) failed for x of shape {x.shape}"
            if u:
                inputs = "no u in the call" if u[0] is None else f"u of shape {u[0].shape}"
                call = f"{name}(x, u) failed for x of shape {x.shape} and {inputs}"
            is_mixed = x.dtype == np.float64 and "float32" in str(error)
            cure = " x is float64, so cast its arrays with .astype(x.dtype)." if is_mixed else ""
            raise ValueError(f"{call}, at step 0 and every other: {error}{cure}") from error
        try:
            value = jnp.asarray(given, x.dtype)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must return {size} numbers; got {describe(given)}.") from error
        if given is None or (value.shape != (size,) and (value.shape, size) != ((), 1)):
            found = "None" if given is None else f"shape {value.shape}"
            raise ValueError(
                f"{name} must return shape {(size,)}, {why}; at step 0 and every other it "
                f"returns {found}."
            )
        return value.reshape(size)

    return checked


def functions_of(
    given: tuple[Callable[..., Any], Callable[..., Any]],
    x: Float[AnyArray, " n"],
    u: Float[AnyArray, "... nu"] | None,
) -> Functions:
    """For states like `x`, and inputs like those of `u`."""

    def with_jacobian(function: Callable[..., Array]) -> Callable[..., tuple[Array, Array]]:
        return lambda *a: jax.jacfwd(lambda *a: (function(*a),) * 2, has_aux=True)(*a)[::-1]

    state = jax.ShapeDtypeStruct(x.shape, x.dtype)
    inputs = None if u is None else jax.ShapeDtypeStruct(u.shape[-1:], x.dtype)
    f, h = given
    for name, found in {"f": overruns(f, state, inputs), "h": overruns(h, state)}.items():
        for index, length in found:
            sizes = f"The state has {len(x)}, as m0 does"
            if name == "f" and u is not None:
                sizes += f", and each step's u has {u.shape[-1]}"
            raise ValueError(f"{name} reads index {index} of {length} entries. {sizes}.")
    return Functions(stage(with_jacobian(f), state, inputs), stage(with_jacobian(h), state))


def along(function: Staged, *rows: AnyArray | None) -> tuple[AnyArray, AnyArray]:
    """The values and the Jacobians at each step."""
    return _for_any_length(_along, function, rows)


def values_along(function: Staged, *rows: AnyArray | None) -> AnyArray:
    """The values alone."""
    return _for_any_length(_values_along, function, rows)


@on_cpu()
def rolled_out(
    f: Staged, start: Float[AnyArray, " n"], u: AnyArray | None, noise: Float[AnyArray, "T n"]
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The states before and after each step, and its Jacobian."""
    return to_host(_rolled_out(f, start, u, noise))


@on_cpu()
def _for_any_length(program: Callable[..., Any], function: Staged, rows: tuple) -> Any:
    """Short paths share a few programs, as a stream's change their length all the time."""
    length = len(rows[0])
    if is_on_host(rows) and is_concrete(function) and length < _SHORT:
        index = np.arange(max(1 << (length - 1).bit_length(), 16)).clip(max=length - 1)
        rows = jax.tree.map(lambda a: a[index], rows)
    return jax.tree.map(lambda a: a[:length], to_host(program(function, *rows)))


@jax.jit
def _rolled_out(f: Staged, start: Array, u: Array | None, noise: Array) -> tuple[Array, ...]:
    def step(x: Array, given: tuple) -> tuple[Array, tuple[Array, ...]]:
        after, jacobian = f(x, given[0])
        return after + given[1], (x, after + given[1], jacobian)

    return jax.lax.scan(step, start, (u, noise))[1]


@jax.jit
def _along(function: Staged, *rows: Array | None) -> tuple[Array, Array]:
    return jax.vmap(function)(*rows)


@jax.jit
def _values_along(function: Staged, *rows: Array | None) -> Array:
    return jax.vmap(function)(*rows)[0]


def require_finite(name: str, values: AnyArray, states: AnyArray, first: int = 0) -> None:
    """Name the first step at which a function failed. A traced call fails later, by its NaN."""
    if is_traced(values, states) or np.isfinite(values).all():
        return
    step = int(np.argwhere(~np.isfinite(values))[0, 0])
    if values is states:
        raise NotFiniteError(f"{name} must be finite; at step {step} it is {states[step]}.")
    if not np.isfinite(states[step]).all():  # A filter has spread the other function's failure.
        return
    raise NotFiniteError(
        f"{name} is NaN or infinite at step {first + step}, for the state "
        f"{np.asarray(states[step])}. Keep it finite wherever the state may go, as with "
        "jnp.maximum inside a root or a logarithm; for a stiff derivative, take more substeps."
    )
