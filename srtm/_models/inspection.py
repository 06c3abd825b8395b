"""What is learned of a model once, and not at every call."""

import copy
import dataclasses
import operator
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from srtm._arrays import cast
from srtm._backend.arrays import AnyArray, Scalar, is_traced
from srtm._checks import Verdict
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

    def system(self, dtype: np.dtype, u: Float[AnyArray, "... nu"] | None) -> System:
        """The plant in discrete time and in some precision, under the inputs `u`."""
        return self.once(dtype, lambda: system_of(cast(self.plant, dtype), u))

    def once(self, key: Hashable, work_out: Callable[[], Fact]) -> Fact:
        """Something that follows from the system, and is kept if that is always the same."""
        if self.is_traced or (self.plant.m0 is None and self.plant.B is not None):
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

    def _with(self, plant: Plant) -> "Inspection":
        changed = copy.copy(self)
        changed.plant, changed._known = plant, {}
        return changed
