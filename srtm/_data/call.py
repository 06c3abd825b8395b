"""From the arguments of a call to a checked job."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from srtm._arrays import Integer, Numbers, as_rows, cast, common_dtype
from srtm._backend.arrays import AnyArray, Scalar, is_on_host, is_traced, pick
from srtm._backend.devices import Device
from srtm._checks import Verdict, describe, positive_integer
from srtm._data.cuts import CutRule, Cuts, cut, cut_rule_for, instants_for
from srtm._data.grid import Dynamics
from srtm._data.layout import dynamics_of, placement_for, placement_of, placement_on
from srtm._data.memory import require_room
from srtm._data.placement import Placement, Source, source_in_full
from srtm._data.samples import RecordLike, Samples
from srtm._data.schedule import with_patterns
from srtm._data.sources import arguments_of, as_reported, sensors_of, source_of
from srtm._kalman.collapse import is_worth_collapsing
from srtm._kalman.diffuse.prior import Prior, for_columns, prior_of, split_prior_of
from srtm._kalman.diffuse.start import flat_regressors_of
from srtm._kalman.job import Job, Plan
from srtm._kalman.outputs import LIKELIHOOD_ONLY, Outputs
from srtm._kalman.regressors import fixed_coefficients, with_regressors_as_data
from srtm._labels import Labels, in_order
from srtm._models.inspection import Inspection, in_working_precision
from srtm._models.plant import Plant
from srtm._models.scales import Sensor, Sensors, own_sensors
from srtm._models.system import System, is_varying
from srtm._models.validation import checked_inputs, inputs_in_order, time_axes

Several = Sequence[Samples] | RecordLike
Data = Numbers | Samples | Several | None


class Call(NamedTuple):
    """A job, with what it takes to lay its results out like the user's data `y`.

    Unless it `is_exact`, its model is not linear or some noise is not normal, and its job is
    only what `linear_call` starts from. `data_device` is any accelerator that holds the data.
    If continuous time has `cuts`, the job's `steps` are the pieces between them, and only the
    `sources` still have the user's windows.
    """

    job: Job
    placement: Placement
    steps: int
    model: Inspection
    labels: Labels
    y: Data
    sensors: Callable[[], list[Sensor]]
    is_exact: bool
    dynamics: Dynamics
    sources: tuple[Source, ...]
    cuts: Cuts | None
    data_device: Device | None = None

    @property
    def is_list(self) -> bool:
        return isinstance(self.y, RecordLike) or not (self.is_array or isinstance(self.y, Samples))

    @property
    def is_array(self) -> bool:
        return not (isinstance(self.y, RecordLike) or _samples_in(self.y))

    def place_of(self, source: int, row: int, channel: int) -> str:
        """A value, for a message."""
        if isinstance(self.y, RecordLike):
            return f"{self.y._place_of(source, row)}, {self.labels.channel(channel)}"
        name = f"y[{source}]" if self.is_list else "y"
        return f"row {row}, {self.labels.channel(channel)} of {name}"


class Arguments(NamedTuple):
    """Those of a call, checked against one another and in one precision, but not yet laid out.

    Attributes:
        values: `y`, if it is an array. Any other data are the `sources`.
        rule: How continuous time must be cut, if it must.
        valid: False if a traced value was bad.
        require_room: Refuses a plant, its steps and any placement that cannot fit in memory.
    """

    model: Inspection
    values: Float[AnyArray, "rows ny"] | None
    sources: tuple[Source, ...]
    inputs: Float[AnyArray, "*time nu"] | None
    steps: int
    dtype: np.dtype
    labels: Labels
    y: Data
    sensors: Callable[[], list[Sensor]]
    is_exact: bool
    rule: CutRule | None
    valid: Scalar
    require_room: Callable[..., None]


def checked_call(
    model: Inspection,
    y: Data,
    u: Numbers | None,
    steps: Integer | None,
    outputs: Outputs = LIKELIHOOD_ONLY,
    *,
    first_row: int | None = None,
    draws: int = 0,
    keeps_regressors: bool = False,
    asked: Samples | None = None,
    at: Numbers | None = None,
    devices: Collection[Device] = (),
) -> Call:
    """Check a call's arguments, as `checked_arguments` does, and lay them out as a job.

    Fixed regressors move from `C` to the data, where that pays, unless it `keeps_regressors`.
    """
    given = checked_arguments(
        model, y, u, steps, outputs, first_row or 0, draws, asked, at, devices
    )
    model, values, sources, inputs, steps, dtype, labels, y, sensors, is_exact, rule, *_ = given
    plant, inputs, cuts, coefficients = model.plant, model.plant.with_delayed(inputs), None, None
    if rule is None:
        system = _with_R_for(values, model.system(dtype, inputs))
        if values is None:
            prior = prior_of(system, sensors())
        else:
            prior = model.once((dtype, "prior"), lambda: prior_of(system, sensors()))
        is_compiled = not is_on_host(system, values, sources, inputs)
        keeps_regressors |= bool(draws) or is_compiled or first_row is not None or not is_exact
        if system.C.ndim == 3 and not keeps_regressors:
            coefficients = _coefficients_to_take_out(plant, system, sources, outputs)
        dynamics = dynamics_of(model, system, prior, outputs, is_compiled)
        varies = plant.shape != "linear" or (bool(time_axes(plant)) and coefficients is None)
        varies |= outputs.are_filtered and plant.has_heavy_tails  # Such a filter may add to `Q`.
        if draws:  # Their noise is laid out by interval, and a key must give the same on any route.
            dynamics, varies = Dynamics(system.n if sources else None), True
        placement = placement_for(
            plant, dynamics, values, sources, steps, outputs, first_row, varies
        )
        sources = placement.sources
    else:
        sources = sources if values is None else (source_in_full(plant, values), *sources)
        cuts, pieces = cut(plant, sources, steps, rule)
        steps, plant = cuts.pieces, dataclasses.replace(plant, l=1)
        given.require_room(plant, steps)
        inputs = pick(inputs, cuts.step) if inputs is not None and inputs.ndim == 2 else inputs
        system = _with_R_for(values, model.system(dtype, inputs, cuts.times))
        prior, dynamics = prior_of(system, sensors()), Dynamics()
        placement = placement_on(cuts, model.plant.l, pieces, outputs, system.R.ndim == 3)
    given.require_room(plant, steps, placement)
    job = job_of(system, placement, prior, inputs)._replace(valid=model.validity() & given.valid)
    job = job._replace(flat_regressors=flat_regressors_of(system))
    job = job if coefficients is None else with_regressors_as_data(job, coefficients)
    job = job._replace(plan=with_patterns_if_useful(job)) if is_exact else job
    return Call(job, placement, steps, model, labels, y, sensors, is_exact, dynamics, sources, cuts)


def checked_arguments(
    model: Inspection,
    y: Data,
    u: Numbers | None,
    steps: Integer | None,
    outputs: Outputs = LIKELIHOOD_ONLY,
    first_row: int = 0,
    draws: int = 0,
    asked: Samples | None = None,
    at: Numbers | None = None,
    devices: Collection[Device] = (),
) -> Arguments:
    """Check a call's arguments against one another, and give them one precision.

    A call whose `outputs` or `draws` cannot fit on its `devices`, or else on the host, is refused
    before anything is allocated. `first_row` is where `y` begins in its record, if it is a chunk.
    Any windows that are `asked` about come last among the sources, and `at` is as the user gave it.
    """
    plant, verdict, given = model.plant, Verdict(first_row), y
    labels, end = plant.labels, 0
    if isinstance(y, RecordLike):
        end, (y, u, labels) = y.steps, arguments_of(y, plant, u)
    samples = _samples_in(y)
    values = None if samples else _regular_values(plant, y, verdict)
    named = {"y" if isinstance(y, Samples) else f"y[{i}]": s for i, s in enumerate(samples)}
    named |= {} if asked is None else {"the aggregate": asked}
    windowed = tuple(named.values())
    end = max(
        end, 0 if values is None else len(values) * plant.l, *(s._windows.end for s in windowed)
    )
    if steps is None and (labels.spans or asked is not None):
        end = max(end, _steps_given(plant, u, windowed))
    instants = None if at is None else instants_for(plant, at, outputs, steps)
    steps = checked_steps(steps, end if instants is None else max(end, instants.end, 1))
    model = model.spanning(steps)
    plant = model.plant

    inputs = checked_inputs(plant, u, steps, verdict)
    typed = [s.values for s in samples] or [_unless_untyped(y, values)]
    dtype = common_dtype(plant.A, *typed, _unless_untyped(u, inputs))
    model, dtype = in_working_precision(
        model, dtype, [values, inputs, *(s.values for s in samples)], steps
    )
    plant = model.plant
    if "joint" in outputs.names and samples:
        raise ValueError("joint=True has no meaning for Samples; pass y as an array.")
    is_abstract = model.is_traced or is_traced(values, windowed, inputs)
    require_room_for = functools.partial(
        require_room, windowed, dtype, outputs, draws, is_abstract, devices
    )
    values = cast(values, dtype)
    rule, is_record = None, isinstance(given, RecordLike)
    if plant.is_linear_sde:
        rule = cut_rule_for(windowed, inputs, steps, instants, outputs, is_record)
    if rule is None or rule.at_every_step:
        require_room_for(plant, steps)
    sources = tuple(source_of(plant, s, name, steps, dtype, verdict) for name, s in named.items())
    if outputs.are_filtered:
        sources = tuple(as_reported(*pair, steps) for pair in zip(sources, windowed, strict=True))
    is_exact = plant.is_exact and all(s.side is None for s in sources)
    sensors = functools.partial(sensors_of, plant, sources[: len(samples)])
    if values is not None:
        check_span(plant, len(values), steps)
        sensors = functools.partial(own_sensors, plant)
    numbers = values, sources, cast(inputs, dtype), steps, dtype
    return Arguments(
        model, *numbers, labels, given, sensors, is_exact, rule, verdict.valid, require_room_for
    )


def _with_R_for(values: AnyArray | None, system: System) -> System:
    """`R` can vary only over the rows of an array. Samples then bring variances of their own."""
    is_unused = values is None and system.R.ndim == 3
    return dataclasses.replace(system, R=system.R[0]) if is_unused else system


def _steps_given(plant: Plant, u: Numbers | None, samples: tuple[Samples, ...]) -> int:
    """How far the arrays go that have a row for each step."""
    lengths = [len(one.flow) for one in samples if one.flow is not None]
    if u is not None and plant.B is not None:
        shape = as_rows("u", inputs_in_order(plant, u)).shape
        lengths += shape[:1] if len(shape) > 1 or (plant.B.shape[-1] == 1 and shape != (1,)) else ()
    return min([*lengths, *time_axes(plant).values()], default=0)


def _coefficients_to_take_out(
    plant: Plant, system: System, sources: tuple[Source, ...], outputs: Outputs
) -> Int[np.ndarray, " k"] | None:
    """None for a filter or for weighted data, whose intervals would share nothing anyway."""
    is_weighted = any(s.is_weighted for s in sources) or any(w is not None for w in plant.weights)
    if is_weighted or outputs.are_filtered:
        return None
    return fixed_coefficients(system, any(source.variance is not None for source in sources))


def job_of(
    system: System,
    placement: Placement,
    prior: Prior,
    u: Float[AnyArray, "... nu"] | None = None,
) -> Job:
    """The job for a system, its data as they are placed, and its prior."""
    readings = placement.readings(u, system.A.dtype)
    return Job(system, placement.schedule.plan, readings, prior)


def job_of_exact_values(
    system: System, sources: Sequence[Source], steps: int, *, keeps_grid: bool = False
) -> tuple[Job, Placement]:
    """The job for a system with no inputs or measurement noise, and where it holds each value.

    Values with a third axis are several columns of data, which share one covariance recursion.
    With `keeps_grid`, the intervals have the system's own length `l`.
    """
    placement = placement_of(tuple(sources), steps, system.l, keeps_grid=keeps_grid)
    rows = tuple(range(system.C.shape[-2]))
    exact = Sensors(rows, steps=1, noise=np.zeros(len(rows), system.A.dtype))
    prior = split_prior_of(system, exact, may_be_wide=False)
    if sources and sources[0].values.ndim == 3:
        prior = for_columns(prior, sources[0].values.shape[2])
    return job_of(system, placement, prior), placement


def with_patterns_if_useful(job: Job) -> Plan:
    """Find the intervals whose values collapse alike, if they may and their gaps are known."""
    system, plan, readings = job.system, job.plan, job.readings
    m, rows = readings.observed.shape[1], readings.weights.shape[2]
    if (
        is_varying(system)
        or job.coefficients is not None
        or not is_worth_collapsing(m, system.n + rows - m)
    ):
        return plan
    tables = readings.observed, readings.variance
    return with_patterns(plan, *tables) if is_on_host(tables) else plan


def checked_steps(steps: Integer | None, end: int) -> int:
    """The length of the record, whose data end at step `end`."""
    if steps is None and not end:
        raise ValueError("y holds no data. To predict from the prior, pass steps=.")
    return end if steps is None else positive_integer("steps", steps)


def _samples_in(y: Data) -> tuple[Samples, ...]:
    items = y if isinstance(y, list | tuple) else [y]
    samples = tuple(item for item in items if isinstance(item, Samples))
    if 0 < len(samples) < len(items):
        other = next(item for item in items if not isinstance(item, Samples))
        raise TypeError(f"y mixes Samples with {describe(other)}; make that one too.")
    return samples


def _regular_values(plant: Plant, y: Any, verdict: Verdict) -> AnyArray:
    """An array of data as `(N, ny)`."""
    values = as_rows("y", [] if y is None else in_order(y, plant.labels.channels, "y"))
    if values.ndim == 1 and (plant.ny == 1 or not len(values)):
        values = values.reshape(len(values), plant.ny)
    if values.ndim != 2 or values.shape[1] != plant.ny:
        raise ValueError(
            f"y must have shape (N, {plant.ny}), a column for each row of C; got {values.shape}."
        )
    verdict.measured("y", values)
    for channel, rows in enumerate(plant.intervals_before):
        if (rows := rows - verdict.first_row) > 0 and not is_traced(values):
            verdict.forbid(
                ~np.isnan(np.asarray(values)[:rows, channel]),
                f"The weights of {plant.labels.channel(channel)} reach before step 0{{row}} of y, "
                "so that value must be missing (NaN).",
            )
    return values


def check_span(plant: Plant, rows: int, steps: int) -> None:
    """Compare the rows of an array of data with the record and the model."""
    if steps < rows * plant.l:
        raise ValueError(
            f"y ends at step {rows * plant.l}, and its row {steps // plant.l} runs past "
            f"steps={steps}."
        )
    if plant.R.ndim == 3 and not rows <= len(plant.R) <= -(-steps // plant.l):
        raise ValueError(f"R varies over {len(plant.R)} rows, but y has {rows}.")


def _unless_untyped(given: Any, converted: AnyArray | None) -> AnyArray | None:
    """The array that says what precision the user chose, if any does."""
    if isinstance(given, AnyArray):
        return given
    return converted if hasattr(given, "__array__") else None
