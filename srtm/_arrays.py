"""From whatever users pass as numbers to floating-point arrays."""

import numbers
import reprlib
from collections.abc import Sequence
from typing import Any, Protocol, SupportsIndex, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float


@runtime_checkable
class _ConvertsToArray(Protocol):
    def __array__(self) -> Any: ...


AnyArray = Array | np.ndarray
Integer = SupportsIndex
Numbers = AnyArray | float | int | Sequence[Any] | _ConvertsToArray


def is_traced(*trees: Any) -> bool:
    """Whether any value is unknown until a JAX transformation runs."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """NumPy for concrete values, which it handles even under `jit`; else `jax.numpy`."""
    is_local = all(
        not isinstance(leaf, Tracer) and getattr(leaf, "is_fully_addressable", True)
        for leaf in jax.tree.leaves(trees)
    )
    return np if is_local else jnp


def as_floats(name: str, value: Any) -> Float[AnyArray, "..."]:
    """Convert to floats, with NaN for masked entries. Host data stays on the host."""
    if isinstance(value, jax.Array):
        array = value
    else:
        try:
            array = _on_host(value)
        except jax.errors.TracerArrayConversionError:
            array = jnp.asarray(value)
        except (TypeError, ValueError) as error:
            raise TypeError(_not_numeric(name, value)) from error
    if jnp.issubdtype(array.dtype, jnp.floating):
        return array
    if array.dtype.kind not in "iub":
        raise TypeError(_not_numeric(name, value))
    return array.astype(default_dtype())


def _on_host(value: Any) -> np.ndarray:
    if hasattr(value, "isna") and hasattr(value, "to_numpy"):  # pandas, not imported
        missing, plain = np.asarray(value.isna()), np.asarray(value)
        value = np.where(missing, np.nan, plain) if plain.dtype == object else plain
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.array(value)
    if np.ma.isMaskedArray(value):
        return np.where(np.ma.getmaskarray(value), np.nan, _on_host(value.data))
    array = np.asarray(value)
    if array.dtype == object and array.ndim and all(map(_is_number, array.flat)):
        array = array.astype(float)
    if array.dtype == np.float64 and not hasattr(value, "dtype"):
        return array.astype(default_dtype())  # Python's floats name no precision.
    return array


def _is_number(entry: object) -> bool:
    return entry is None or isinstance(entry, numbers.Real)


def _not_numeric(name: str, value: object) -> str:
    return (
        f"{name} must be a rectangular array of real numbers; "
        f"got {type(value).__name__} {reprlib.repr(value)}."
    )


def common_dtype(*values: Any) -> np.dtype:
    """The widest precision among the floating-point arrays; lists and integers adapt."""
    dtypes = [
        dtype
        for value in values
        if isinstance(value, AnyArray)
        and jnp.issubdtype(dtype := value.dtype, jnp.floating)
        and not getattr(value, "weak_type", False)
    ]
    is_double = not dtypes or np.float64 in dtypes
    return default_dtype() if is_double else np.dtype(np.float32)


def default_dtype() -> np.dtype:
    """The widest floating-point type that JAX's setting allows."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def on_device(array: AnyArray, dtype: Any = None) -> Array:
    """A JAX array that stays concrete if `array` is, even under `jit`."""
    if is_traced(array):
        return jnp.asarray(array, dtype)
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(array, dtype))
