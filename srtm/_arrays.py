"""From whatever users pass as numbers to floating-point arrays."""

import functools
import numbers
import reprlib
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, Protocol, SupportsIndex, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, Tree, all_to_host, is_traced, to_jax
from srtm._backend.precision import user_has_x64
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
    """Convert to floats, with NaN for masked entries. What one device holds comes as NumPy.

    That is float64, unless the user has x64 on and has chosen a narrower type.
    """
    if isinstance(value, jax.Array):
        array = all_to_host(value)
    else:
        refuse_units(name, value)
        if has_date_column(value):
            raise TypeError(f"{name} has a column of dates. Leave it out, or use srtm.Record.")
        try:
            array = _on_host(value)
        except jax.errors.TracerArrayConversionError:
            array = jnp.asarray(value)
        except (TypeError, ValueError) as error:
            raise TypeError(_not_numeric(name, value)) from error
    if _is_floating(array.dtype):
        if user_has_x64() or isinstance(array, jax.Array):
            return array
    elif array.dtype.kind not in "iub":
        raise TypeError(_not_numeric(name, value))
    return _as_type(array, np.dtype(np.float64))


def as_doubles(name: str, value: Any) -> Float[np.ndarray, "..."]:
    """`as_floats`, on the host and in float64 whatever their type."""
    return np.asarray(as_floats(name, value), np.float64)


def as_rows(name: str, value: Any) -> Float[AnyArray, "..."]:
    """`as_floats`, for rows that follow one another in time."""
    require_time_order(name, value)
    return as_floats(name, value)


def refuse_units(name: str, value: Any) -> None:
    """NumPy would drop the units of a quantity, as of pint or Astropy, with no word."""
    if type(value) is np.ndarray:
        return
    for item in (value, *value[:1]) if isinstance(value, list | tuple) else (value,):
        is_array = isinstance(item, np.ndarray)
        if is_array or hasattr(type(item), "magnitude"):
            units = getattr(item, "units", getattr(item, "unit", None))
        else:  # A table would answer with its column of that name.
            units = next(filter(None, (getattr(t, "units", None) for t in _dtypes(item))), None)
        if units is not None:
            raise TypeError(
                f"{name} has units ({units}), which srtm would drop. Convert it to the "
                "model's units and pass plain numbers, such as .to(...).magnitude."
            )


def has_date_column(table: Any) -> bool:
    """Whether a table, as of polars, has dates that NumPy would turn into numbers."""
    return any(dtype.is_temporal() for dtype in _dtypes(table) if hasattr(dtype, "is_temporal"))


def _dtypes(value: Any) -> list[Any]:
    if hasattr(type(value), "columns") and hasattr(type(value), "dtypes"):
        return list(value.dtypes)
    return [value.dtype] if hasattr(type(value), "dtype") else []


def require_time_order(name: str, value: Any) -> None:
    """Rows count by position, so the dates of a pandas object or index must run forward."""
    if not hasattr(value, "isna"):
        return
    index = getattr(value, "index", value)
    if getattr(index, "inferred_type", None) == "string":
        is_dated = index.str.match(r"\d{4}(-\d\d|Q\d|$)").all()
    elif index.dtype.kind == "i":
        is_dated = (np.diff(index) == -1).all() and index.min() > 1000 and index.max() < 3000
    else:
        is_dated = str(getattr(index, "inferred_type", "")).startswith(
            ("date", "timedelta", "period", "interval")
        )
    if is_dated and not (index := index.dropna()).is_monotonic_increasing:
        row = int(np.argmax(index[1:] < index[:-1]))
        raise ValueError(
            f"{name} is not in time order: {index[row + 1]} follows {index[row]}. Its rows "
            "count by position, so put the oldest first, with .sort_index()."
        )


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
    return array


@functools.cache
def _is_floating(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.floating)


def _is_number(entry: object) -> bool:
    return entry is None or isinstance(entry, numbers.Real | Decimal)


def _not_numeric(name: str, value: object) -> str:
    return (
        f"{name} must be a rectangular array of real numbers; "
        f"got {type(value).__name__} {reprlib.repr(value)}."
    )


def common_dtype(*values: Any) -> np.dtype:
    """The widest precision among the floating-point arrays; lists and integers adapt.

    With x64 off it is float64, since JAX then makes float32 arrays that no one asked for.
    """
    dtypes = [
        dtype
        for value in values
        if isinstance(value, AnyArray)
        and _is_floating(dtype := value.dtype)
        and not getattr(value, "weak_type", False)
    ]
    is_double = not dtypes or np.float64 in dtypes or not user_has_x64()
    return np.dtype(np.float64 if is_double else np.float32)


def frozen_copy(array: AnyArray, dtype: np.dtype | None = None) -> AnyArray:
    """A copy that the caller cannot change: JAX's, unless JAX would cut it to float32."""
    if not is_traced(array):
        return to_jax(np.array(array, dtype))
    return array if dtype is None else _as_type(array, dtype)


def cast(tree: Tree, dtype: np.dtype) -> Tree:
    """The tree with all its floating-point arrays in one precision."""

    def leaf_cast(array: AnyArray) -> AnyArray:
        needs_cast = array.dtype != dtype and _is_floating(array.dtype)
        return _as_type(array, dtype) if needs_cast else array

    return jax.tree.map(leaf_cast, tree)


@np.errstate(over="ignore")  # What is out of float32's range has its own warning.
def _as_type(array: AnyArray, dtype: np.dtype) -> AnyArray:
    """`astype`, except that with x64 off a JAX array becomes float32 and not float64."""
    if isinstance(array, jax.Array):
        return array.astype(jax.dtypes.canonicalize_dtype(dtype))
    return array.astype(dtype, copy=False)
