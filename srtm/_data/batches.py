"""Joining a fleet's units end to end, so that they cost as much as one record of that length."""

import collections
import copy
import dataclasses
import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from srtm._backend.arrays import AnyArray, is_traced, lengthened, namespace, pad, pick, sums_by
from srtm._backend.linalg import diagonal, on_diagonal
from srtm._data.call import Arguments, Call, job_of, with_patterns_if_useful
from srtm._data.layout import dynamics_of, placement_for
from srtm._data.placement import Source, source_in_full
from srtm._data.schedule import Column
from srtm._data.sources import sensors_of
from srtm._kalman.diffuse.prior import prior_of
from srtm._kalman.forms.types import FormName
from srtm._kalman.job import Readings
from srtm._kalman.outputs import Outputs
from srtm._models.inspection import Inspection
from srtm._models.plant import Plant
from srtm._models.system import System, has_many_sensors
from srtm._models.validation import time_axes
from srtm._utilities.ranges import expand_ranges
from srtm._windows import Windows, joined

Key = TypeVar("Key")

# Numbers in a batch's largest arrays. With at most so many steps, moving a window's edge rounds it
# by less than 1e-9, and so never across a step's end.
_MOST_NUMBERS = 2**22
_FEWEST_UNITS = 32  # A unit that would fill more than this share of a batch gains little from one.
_FEW_WINDOWS = 4
_MOST_PADDING = 4  # The units' likelihoods are summed in a table that is as long as the longest.


class UnitMatrices(NamedTuple):
    """The arrays of a `System`, each with a row for every unit, or one row for them all."""

    A: Float[AnyArray, "#U n n"]
    B: Float[AnyArray, "#U n nu"] | None
    C: Float[AnyArray, "#U rows n"]
    Q: Float[AnyArray, "#U n n"]
    R: Float[AnyArray, "#U ny ny"]
    m0: Float[AnyArray, "#U n"]
    P0: Float[AnyArray, "#U n n"]

    @classmethod
    def of(cls, system: System) -> "UnitMatrices":
        """Those of one system, without the axis of units."""
        return cls(*(getattr(system, name) for name in cls._fields))

    def compressed(self) -> "UnitMatrices":
        """With one row wherever all the units are known to agree."""
        return jax.tree.map(lambda rows: rows[:1] if _are_equal(rows) else rows, self)


def batches_of(
    units: Mapping[Key, Arguments], outputs: Outputs, form: FormName
) -> Iterator[list[Key]]:
    """Groups of units, with like models and similar lengths. Any that can join none is alone."""
    alike: dict[Hashable, list[Key]] = collections.defaultdict(list)
    structures: dict[int, Hashable] = {}
    for key, unit in units.items():
        plant = unit.model.plant
        is_large = _FEWEST_UNITS * _size(unit, outputs) > _MOST_NUMBERS
        if is_large or not can_join(unit, outputs, form):
            yield [key]
            continue
        if id(plant) not in structures:
            structures[id(plant)] = (
                jax.tree.structure(plant),
                *map(np.shape, jax.tree.leaves(plant)),
            )
        alike[structures[id(plant)], unit.dtype, _overlap_class(unit)].append(key)

    for keys in alike.values():
        batch, total = [], 0
        for key in sorted(keys, key=lambda key: units[key].steps):
            size = _size(units[key], outputs)
            is_ragged = size * len(batch) > _MOST_PADDING * total
            if is_ragged or total + size > _MOST_NUMBERS:
                yield batch
                batch, total = [], 0
            batch.append(key)
            total += size
        yield batch


def can_join(unit: Arguments, outputs: Outputs, form: FormName) -> bool:
    """Whether its model is linear, Gaussian and the same at every step, and the call allows it."""
    # The paper's smoother reads each interval's first step, which knows nothing of restarts.
    if form == "paper" or "joint" in outputs.names:
        return False
    plant = unit.model.plant
    return unit.is_exact and unit.rule is None and not time_axes(plant) and plant.R.ndim == 2


def first_inputs(units: Sequence[Arguments]) -> Float[AnyArray, "U nu"] | None:
    """Those of each unit's first step, from which a model at rest starts."""
    inputs = [u if u.ndim == 1 else u[0] for unit in units if (u := unit.inputs) is not None]
    return namespace(*inputs).stack(inputs) if inputs else None


def _overlap_class(unit: Arguments) -> int:
    """Roughly the logarithm of the most windows that overlap, which sets every interval's size."""
    changes = np.zeros(unit.steps + 1)
    for source in unit.sources:
        windows, known = source.columns[0].windows, source.columns[0].arrival
        np.add.at(changes, windows.first_step, 1)
        np.add.at(changes, np.ceil(known).astype(int), -1)
    return max(int(changes.cumsum().max()), _FEW_WINDOWS).bit_length()


def _size(unit: Arguments, outputs: Outputs) -> int:
    plant = unit.model.plant
    for_a_step = plant.nx ** (2 if outputs.have_covariances else 1)
    return (unit.steps // plant.l + 2) * max(plant.l * for_a_step, plant.ny**2)


class Batch:
    """The data of some units, end to end. A gap of one interval comes before each.

    Attributes:
        starts: The step at which each unit begins.
    """

    def __init__(self, units: Sequence[Arguments]) -> None:
        self.units, l = units, units[0].model.plant.l
        self._lengths = np.array([l - (-unit.steps // l) * l for unit in units])
        self.starts = self._lengths.cumsum() - self._lengths + l
        self._gaps = Windows(self.starts - float(l), self.starts + 0.0)
        self._own_sources = [_sources_of(unit) for unit in units]

        # Sorting by position keeps the order of a unit's values, on which innovations depend.
        groups: dict[tuple[int, Hashable], list[int]] = collections.defaultdict(list)
        for i, sources in enumerate(self._own_sources):
            for position, source in enumerate(sources):
                groups[position, _structure_of(source)].append(i)
        self._sources: tuple[Source, ...] = ()
        self._first_values, count = [[0] * len(sources) for sources in self._own_sources], 0
        for (position, _), members in sorted(groups.items(), key=lambda group: group[0][0]):
            sources = [self._own_sources[i][position] for i in members]
            self._sources += (_joined(sources, self.starts[members]),)
            for i, source in zip(members, sources, strict=True):
                self._first_values[i][position], count = count, count + source.values.size

    @property
    def values(self) -> list[Float[np.ndarray, "_rows _columns"]]:
        """Those of each joined source."""
        return [np.asarray(source.values) for source in self._sources]

    def with_values(self, values: Sequence[Float[np.ndarray, "_rows _columns"]]) -> "Batch":
        """The batch, had these `values` been measured."""
        changed, pairs = copy.copy(self), zip(self._sources, values, strict=True)
        changed._sources = tuple(source._replace(values=own) for source, own in pairs)
        return changed

    def joined_inputs(self, plants: Sequence[Plant]) -> Float[AnyArray, "T nu"] | None:
        """Those of each step, as the units' `plants` take them; zeros in the gaps."""
        blocks, l = [], plants[0].l
        for unit, plant, length in zip(self.units, plants, self._lengths.tolist(), strict=True):
            if (u := plant.with_delayed(unit.inputs)) is None:
                return None
            u = namespace(u).broadcast_to(u, (unit.steps, u.shape[-1]))
            blocks.append(pad(u, (l, length - l - unit.steps), (0, 0)))
        return namespace(*blocks).concatenate(blocks)

    def call(
        self,
        model: Inspection,
        matrices: UnitMatrices,
        u: Float[AnyArray, "T nu"] | None,
        outputs: Outputs,
    ) -> Call:
        """The call on all the units. The `model` gives only the structure that they share."""
        plant, steps, first = model.plant, int(self._lengths.sum()), self.units[0]
        A, B, C, Q, R, m0, P0 = matrices
        # A prior that the units share is the job's own, which keeps its digits if it is wide.
        shared = P0[0] if _are_equal(P0) else 0 * P0[0]
        own = A[0], None if B is None else B[0], C[0], Q[0], R[0], 0 * m0[0], shared
        system = System(*own, plant.diffuse, plant.l, len(R) == 1 and has_many_sensors(R[0]))
        # The units share the prior's natural sizes, which must be the smallest unit's. Sizes that
        # are too small make a batch fail, but large ones would pass real variances off as rounding.
        least = dataclasses.replace(system, C=C[0] if len(C) == 1 else C, Q=_least_variances(Q))
        most_precise = dataclasses.replace(plant, R=_least_variances(R))
        sensors = functools.partial(sensors_of, most_precise, self._sources)
        prior = prior_of(least, sensors())

        varying = {
            name: pick(rows, self._unit_of_step)
            for name, rows in zip("ABCQ", matrices, strict=False)
            if rows is not None and len(rows) > 1
        }
        system, varies = dataclasses.replace(system, **varying), bool(varying)
        varies |= len(R) > 1 or len(P0) > 1
        dynamics = dynamics_of(model, system, prior, outputs, is_traced(matrices, u, self._sources))
        layout = dynamics, None, self._sources, steps, outputs, None, varies, self._gaps
        placement = placement_for(plant, *layout)
        if len(R) > 1:
            system = dataclasses.replace(
                system, R=pick(R, np.asarray(placement.schedule.plan.unit))
            )

        job = job_of(system, placement, prior, u)
        m0 = namespace(m0).broadcast_to(m0, (len(self.units), system.n))
        readings = job.readings._replace(m0=m0, P0=P0 - shared[None] if len(P0) > 1 else None)
        job = job._replace(readings=readings)
        job = job._replace(plan=with_patterns_if_useful(job))
        rest = sensors, True, dynamics, self._sources, None
        return Call(job, placement, steps, model, first.labels, first.y, *rest)

    def gradient(self, call: Call, system: System, readings: Readings) -> UnitMatrices:
        """That in a call's `UnitMatrices`, from that in its job. `m0` has a row for each unit."""
        U, unit_of_interval = len(self.units), np.asarray(call.job.plan.unit)

        def by_unit(rows: AnyArray | None, unit: np.ndarray) -> AnyArray | None:
            if rows is None or rows.ndim == 2:
                return rows if rows is None else rows[None]
            return sums_by(unit, lengthened(rows[: len(unit)], len(unit)), U)

        A, B, C, Q = (by_unit(getattr(system, name), self._unit_of_step) for name in "ABCQ")
        P0 = system.P0[None] if readings.P0 is None else readings.P0
        R = by_unit(system.R, unit_of_interval)
        return UnitMatrices._make([A, B, C, Q, R, readings.m0, P0])

    def call_of(self, unit: int, call: Call) -> tuple[Call, slice]:
        """What lays out one unit's results, and the intervals of the whole call that it lies in."""
        given, sources = self.units[unit], self._own_sources[unit]
        row = np.asarray(call.job.plan.unit_intervals)[unit]
        intervals = slice(int(row[0]), int(row.max()) + 1)
        sizes = np.array([source.values.size for source in sources])
        _, values = expand_ranges(np.array(self._first_values[unit]), sizes)
        own = call._replace(model=given.model, steps=given.steps, labels=given.labels, y=given.y)
        return own._replace(placement=call.placement.part(sources, values, intervals)), intervals

    @functools.cached_property
    def _unit_of_step(self) -> Int[np.ndarray, " T"]:
        return np.arange(len(self.units)).repeat(self._lengths)


def _are_equal(rows: AnyArray) -> bool:
    return len(rows) == 1 or (not is_traced(rows) and bool((rows == rows[:1]).all()))


def _least_variances(covs: Float[AnyArray, "U n n"]) -> Float[AnyArray, "n n"]:
    return covs[0] if len(covs) == 1 else on_diagonal(diagonal(covs).min(0))


def _sources_of(unit: Arguments) -> tuple[Source, ...]:
    """A unit's data, with explicit weights wherever moving the windows would change those."""

    def movable(source: Source) -> Source:
        if not source.is_weighted and all(c.windows.are_whole_steps for c in source.columns):
            return source
        return source._replace(
            weights=tuple(source.entry_weights()), flow=None, exists=source.defined()
        )

    if unit.values is None:
        return tuple(map(movable, unit.sources))
    return (movable(source_in_full(unit.model.plant, unit.values)),)


def _structure_of(source: Source) -> Hashable:
    """What sources must have in common to be joined."""
    columns = tuple((c.channel, c.aggregation, c.known is None) for c in source.columns)
    return columns, source.is_weighted, source.variance is None, source.exists is None


def _joined(sources: Sequence[Source], starts: Int[np.ndarray, " units"]) -> Source:
    """The rows of all the sources, whose windows count from their `starts`."""
    known: dict[tuple[int, ...], Windows] = {}  # Most columns share their windows.

    def moved(windows: Sequence[Windows]) -> Windows:
        if (key := tuple(map(id, windows))) not in known:
            known[key] = joined(windows, starts)
        return known[key]

    def column_of(parts: Sequence[Column]) -> Column:
        reported = [part.known for part in parts if part.known is not None]
        return parts[0]._replace(
            windows=moved([part.windows for part in parts]),
            known=moved(reported) if reported else None,
        )

    columns = tuple(map(column_of, zip(*(source.columns for source in sources), strict=True)))
    numbers = jax.tree.map(
        lambda *parts: namespace(*parts).concatenate(parts),
        *((s.values, s.weights, s.variance, None, s.exists) for s in sources),
    )
    return Source(columns, *numbers)
