"""A job whose model is not linear, or whose noise is not normal."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray
from srtm._backend.linalg import dot
from srtm._data.call import Call
from srtm._data.layout import placement_of
from srtm._data.placement import Placement, Source
from srtm._data.schedule import Column
from srtm._kalman.job import Job
from srtm._models.functions import Functions
from srtm._models.scales import Sensor
from srtm._nonlinear.values import Entries, Layout, Mask, Values, Vector, layout_of
from srtm._windows import single_steps

Path = Float[AnyArray, "T n"]
ByChannel = Float[AnyArray, "T ny"]
ByEntry = Float[AnyArray, " entries"]


class Jensen(NamedTuple):
    """For a positive model, by how much the logarithm of a mean exceeds the mean of the logarithm.

    Attributes:
        entries: For each step of each window.
        values: For each window's aggregate.
        residual: The variance of that logarithm about its tangent, as far as the value sees it.
        is_geometric: Whether a window's mean is taken as the geometric one. That is exact for a
            single step, and is all that is left where the data do not identify the steps.
    """

    entries: ByEntry
    values: Vector
    residual: Vector
    is_geometric: Mask

    @classmethod
    def at_first(cls, entries: Entries) -> "Jensen":
        """That for a first pass, in which every mean is geometric."""
        by_value = np.zeros(len(entries.first), entries.weight.dtype)
        return cls(by_value[entries.value], by_value, by_value, by_value == 0)


class Problem(NamedTuple):
    """The job, with its values and their windows.

    Attributes:
        job: With the model's own matrices, which are zeros where it has `functions`.
        u: The inputs of each step.
        jensen: Of a positive model, as far as an iteration has got.
    """

    job: Job
    layout: Layout
    values: Values
    sensors: list[Sensor]
    steps: int
    entries: Entries
    jensen: Jensen
    functions: Functions | None = None
    u: Float[AnyArray, "T nu"] | None = None

    @property
    def is_positive(self) -> bool:
        return self.values.has_logs

    @property
    def is_continuous(self) -> bool:
        """Whether `f` is a derivative, so that each step's noise depends on the path."""
        return self.functions is not None and self.functions.is_continuous

    @property
    def C(self) -> Float[AnyArray, "#T ny n"]:
        C = self.job.system.C
        return C if C.ndim == 3 else C[None]

    @property
    def shape(self) -> tuple[int, int]:
        """That of a table with a number for each step and channel."""
        return self.steps, self.job.system.C.shape[-2]

    def given(self, jensen: Jensen | None) -> "Problem":
        return self if jensen is None else self._replace(jensen=jensen)


def place_of(call: Call, problem: Problem, value: int) -> str:
    """A value, for a message."""
    interval, row = divmod(int(problem.layout.place[value]), problem.layout.value.shape[1])
    return call.place_of(*call.placement.locate(interval, row))


def on_single_steps(call: Call, problem: Problem) -> Problem:
    """The problem with an interval for each step."""
    sources, system, values = call.placement.sources, problem.job.system, problem.values
    placement = placement_of(
        sources, call.steps, 1, is_weighted=problem.is_positive, keeps_grid=True
    )
    layout = _layout(placement, system.A.dtype)
    if system.R.ndim == 3:  # Its rows are no longer the intervals.
        system = dataclasses.replace(system, R=system.R[0])
        values = dataclasses.replace(values, own=values.noise)
        readings = layout.readings._replace(variance=layout.to_grid(values.own, -1))
        layout = layout._replace(readings=readings)
    return problem._replace(job=problem.job._replace(system=system), layout=layout, values=values)


def layout_with_every_step(call: Call) -> Layout:
    """That of the values and then of a further one for each step and channel."""
    system, ny = call.job.system, call.model.plant.ny
    windows, ones = single_steps(np.arange(call.steps)), np.ones((call.steps, ny), system.A.dtype)
    columns = tuple(Column(windows, channel, "last", channel) for channel in range(ny))
    sources = *call.placement.sources, Source(columns, ones, (None,) * ny, ones)
    keeps_grid = system.R.ndim == 3
    placement = placement_of(
        sources, call.steps, system.l, call.dynamics, is_weighted=True, keeps_grid=keeps_grid
    )
    return _layout(placement, system.A.dtype)


def _layout(placement: Placement, dtype: np.dtype) -> Layout:
    return layout_of(placement, placement.readings(None, dtype))


def apply(matrix: Float[AnyArray, "*time m n"], rows: Float[AnyArray, "T n"]) -> AnyArray:
    """One matrix, or one for each row, times each row."""
    return dot(rows, matrix.T) if matrix.ndim == 2 else (matrix * rows[:, None]).sum(-1)
