"""A model checked once and not at every call, and cast to the precision of a call."""

import copy
import dataclasses
import operator
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from srtm._arrays import cast
from srtm._backend.arrays import AnyArray, Scalar, is_traced
from srtm._checks import AccuracyWarning, Verdict
from srtm._models.plant import Plant
from srtm._models.system import System, system_of
from srtm._models.validation import check_shapes, check_stationary_start, check_values, time_axes

Fact = TypeVar("Fact")


class Inspection:
    """A model's plant, once it has passed every check that its known numbers allow.

    Args:
        given: The model's own arrays.
    """

    def __init__(self, given: Plant) -> None:
        self._given, self.is_traced = given, is_traced(given)
        self.plant = plant = jax.tree.map(lambda a: a if is_traced(a) else np.asarray(a), given)
        check_shapes(plant)
        check_values(jax.tree.map(lambda a: None if is_traced(a) else a, plant), Verdict())
        check_stationary_start(plant)
        self._known: dict[Hashable, Any] = {}

    def is_of(self, given: Plant) -> bool:
        """Whether it was made from these very arrays."""
        return all(map(operator.is_, vars(given).values(), vars(self._given).values()))

    def validity(self) -> Scalar:
        """Whether the traced numbers pass the checks as well."""
        verdict = Verdict()
        if self.is_traced:
            check_values(self.plant, verdict)
        return verdict.valid

    def system(
        self,
        dtype: np.dtype,
        u: Float[AnyArray, "... nu"] | None,
        cuts: Float[np.ndarray, " cuts"] | None = None,
    ) -> System:
        """`system_of` the plant in some precision."""
        if cuts is not None:
            return system_of(cast(self.plant, dtype), u, cuts)
        return self.once(dtype, lambda: system_of(cast(self.plant, dtype), u))

    def once(self, key: Hashable, work_out: Callable[[], Fact]) -> Fact:
        """Something that follows from the system, and is kept if that is always the same."""
        if self.is_traced or self.plant.starts_from_inputs:
            return work_out()
        if key not in self._known:
            self._known[key] = work_out()
        return self._known[key]

    def in_single_precision(self) -> "Inspection":
        """The model with its numbers rounded to float32."""
        return self._with(cast(self.plant, np.dtype(np.float32)))

    def spanning(self, steps: int) -> "Inspection":
        """The model of the first steps, if its parts know only so many, as regressions do."""
        for part, known, *_ in self.plant.labels.spans:
            if known < steps:
                raise ValueError(
                    f"The part {part!r} covers only {known:,} steps, but {steps:,} are needed. "
                    "It must have a row for every step, those of a forecast included."
                )
        is_longer = self.plant.labels.spans and steps < min(time_axes(self.plant).values())
        return self.part(slice(steps), slice(None)) if is_longer else self

    def part(self, steps: slice, rows: slice) -> "Inspection":
        """The model of some of the steps, and of the rows of data that they make up."""
        varying = {
            name: matrix[rows if name == "R" else steps]
            for name in "ABCQR"
            if (matrix := getattr(self.plant, name)) is not None and matrix.ndim == 3
        }
        return self._with(dataclasses.replace(self.plant, **varying)) if varying else self

    def after_inputs(self, u: Float[np.ndarray, "T nu"]) -> "Inspection":
        """See `Plant.after_inputs`."""
        return self if self.plant.delays is None else self._with(self.plant.after_inputs(u))

    def _with(self, plant: Plant) -> "Inspection":
        changed = copy.copy(self)
        changed.plant, changed._known = plant, {}
        return changed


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
