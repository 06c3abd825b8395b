"""The precision of a call, with a warning if float32 cuts the user's numbers."""

import warnings
from collections.abc import Sequence

import jax
import numpy as np

from srtm._backend.arrays import AnyArray, is_traced
from srtm._checks import AccuracyWarning
from srtm._models.inspection import Inspection

_LONG_MEMORY = 1e4  # Steps. Over so many, the rounding of A in float32 builds up to about 1e-3.
_UNIT_ROOT = 1e-9  # A pole this near the unit circle lies on it.


def in_working_precision(
    model: Inspection, wanted: np.dtype, data: Sequence[AnyArray | None], steps: int
) -> tuple[Inspection, np.dtype]:
    """The model and the type that a call computes in: float32, if JAX allows no more."""
    if (dtype := np.dtype(jax.dtypes.canonicalize_dtype(wanted))) == wanted:
        return model, dtype
    with np.errstate(all="ignore"):
        loss = _what_float32_cuts(model, data, steps)
    if loss:
        warnings.warn(
            f"This call is traced or on an accelerator, so JAX cuts {loss} to float32. Call "
            'jax.config.update("jax_enable_x64", True) first, or cast the numbers to float32 to '
            "accept the loss.",
            AccuracyWarning,
            stacklevel=1,  # From one place, so that Python shows it once.
        )
    return model.in_single_precision(), dtype


def _what_float32_cuts(model: Inspection, data: Sequence[AnyArray | None], steps: int) -> str:
    """Any lost digit of the data counts. A parameter's last digits matter only in a slow pole."""
    plant = model.plant
    if any(_changes(array) for array in data):
        return "the data"
    if plant.C.ndim == 3 and _changes(plant.C):
        return "the regressors in C"
    for name in ("A", "B", "C", "Q", "R", "m0", "P0"):
        if _changes(getattr(plant, name), by=np.finfo(np.float32).eps):
            return f"{name}, which is out of its range,"
    if model.is_traced or not _changes(A := model.system(plant.A.dtype, None).A):
        return ""
    distance = abs(1 - abs(np.linalg.eigvals(A)))
    memory = np.where(distance < _UNIT_ROOT, steps, 1 / distance).max()
    return "A, which has a pole near the unit circle," if memory > _LONG_MEMORY else ""


def _changes(array: AnyArray | None, by: float | np.floating = 0.0) -> bool:
    """Whether float32 would change any known entry by more than a share of itself."""
    if array is None or is_traced(array) or array.dtype == np.float32:
        return False
    array = np.asarray(array)
    return bool((abs(array.astype(np.float32) - array) > by * abs(array)).any())
