"""From whatever users pass as numbers to floating-point arrays."""

import functools
import numbers
import reprlib
from collections.abc import Sequence
from typing import Any, Protocol, SupportsIndex, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from srtm._backend.arrays import AnyArray, Tree, is_traced, to_host
from srtm._backend.transfer import to_device
from srtm._typing import CheckedAs


@runtime_checkable
class SupportsArray(Protocol):
    """An array or a scalar of NumPy, JAX, pandas or the like."""

    def __array__(self) -> Any: ...


Integer = SupportsIndex
_Entry = float | numbers.Real | SupportsArray | None
# Three axes are the most that any argument has. With no limit, a string would pass.
_Lists = Sequence[_Entry | Sequence[_Entry | Sequence[_Entry]]]
Numbers = AnyArray | float | int | CheckedAs[_Lists, Sequence[Any]] | SupportsArray


def as_floats(name: str, value: Any) -> Float[AnyArray, "..."]:
    """Convert to floats, with NaN for masked entries. What a CPU holds comes as NumPy."""
    if isinstance(value, jax.Array):
        array = to_host(value)
    else:
        try:
            array = _on_host(value)
        except jax.errors.TracerArrayConversionError:
            array = jnp.asarray(value)
        except (TypeError, ValueError) as error:
            raise TypeError(_not_numeric(name, value)) from error
    if _is_floating(array.dtype):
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


@functools.cache
def _is_floating(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.floating)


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
        and _is_floating(dtype := value.dtype)
        and not getattr(value, "weak_type", False)
    ]
    is_double = not dtypes or np.float64 in dtypes
    return default_dtype() if is_double else np.dtype(np.float32)


def default_dtype() -> np.dtype:
    """The widest floating-point type that JAX's setting allows."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def on_device(array: AnyArray, dtype: Any = None) -> Array:
    """A JAX array of its own, which stays concrete if `array` is, even under `jit`."""
    return jnp.asarray(array, dtype) if is_traced(array) else to_device(np.array(array, dtype))


def cast(tree: Tree, dtype: np.dtype) -> Tree:
    """The tree with all its floating-point arrays in one precision."""

    def leaf_cast(array: AnyArray) -> AnyArray:
        needs_cast = array.dtype != dtype and _is_floating(array.dtype)
        return array.astype(dtype) if needs_cast else array

    return jax.tree.map(leaf_cast, tree)
