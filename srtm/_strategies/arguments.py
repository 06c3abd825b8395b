"""From the arguments of a call to a checked job."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from srtm._arrays import Integer, Numbers, as_rows, cast, common_dtype, default_dtype
from srtm._backend.arrays import AnyArray, is_on_host, is_traced
from srtm._checks import AccuracyWarning, Verdict, describe, positive_integer
from srtm._core.job import Job
from srtm._core.plan import Plan, is_worth_digesting, schedule_of, with_patterns
from srtm._core.prior import priors_of
from srtm._core.readings import Placement, Readings, RepeatingPlacement
from srtm._models.inspection import Inspection
from srtm._models.plant import Plant
from srtm._models.scales import own_sensors
from srtm._models.system import System, is_varying, steady_steps
from srtm._models.validation import checked_inputs, time_axes
from srtm._samples import Samples
from srtm._strategies.sizes import Outputs, require_room
from srtm._strategies.sources import sensors_of, source_of

Data = Numbers | Samples | Sequence[Samples] | None

_LIKELIHOOD_ALONE = Outputs()


class Call(NamedTuple):
    """A job, with what it takes to lay its results out like the user's data."""

    job: Job
    placement: Placement
    steps: int
    is_list: bool = False


def checked_call(
    model: Inspection,
    y: Data,
    u: Numbers | None,
    steps: Integer | None,
    outputs: Outputs = _LIKELIHOOD_ALONE,
    *,
    first_row: int = 0,
) -> Call:
    """Check a call's arguments against one another, and give them one precision.

    A call that cannot fit with its `outputs` is refused before anything is allocated.
    `first_row` is where `y` begins in its record, if it is a chunk.
    """
    plant, samples, verdict = model.plant, _samples_in(y), Verdict(first_row)
    is_list = bool(samples) and not isinstance(y, Samples)
    values = None if samples else _regular_values(plant, y, verdict)
    end = max(s._windows.end for s in samples) if values is None else len(values) * plant.l
    steps = checked_steps(steps, end)
    inputs = checked_inputs(plant, u, steps, verdict)
    typed = [s.values for s in samples] or [_unless_untyped(y, values)]
    dtype = _precision(plant, [*typed, _unless_untyped(u, inputs)])
    if outputs.joint and samples:
        raise ValueError("joint=True has no meaning for Samples; pass y as an array.")
    is_abstract = model.is_traced or is_traced(values, samples, inputs)
    require_room(plant, samples, steps, dtype, outputs, is_abstract)
    inputs = cast(inputs, dtype)
    system = model.system(dtype, inputs)

    if values is not None:
        check_span(plant, len(values), steps)
        placement = RepeatingPlacement(plant, cast(values, dtype), -(-steps // plant.l), first_row)
        priors = model.once((dtype, "priors"), lambda: priors_of(system, own_sensors(plant)))
    else:
        names = [f"y[{i}]" for i in range(len(samples))] if is_list else ["y"]
        sources = tuple(
            source_of(plant, one, name, steps, dtype, verdict)
            for one, name in zip(samples, names, strict=True)
        )
        schedule = schedule_of(
            tuple(source.columns for source in sources),
            steps,
            plant.l,
            is_for_filter=outputs.filtered,
            is_weighted=any(source.is_weighted for source in sources),
            is_varying=bool(time_axes(plant)),
            steady_for=model.once((dtype, "steady"), lambda: steady_steps(system.A)),
        )
        placement, sensors = Placement(sources, schedule), sensors_of(plant, sources)
        if system.R.ndim == 3:  # It has no part, as every value has a variance of its own.
            system = dataclasses.replace(system, R=system.R[0])
        priors = priors_of(system, sensors)

    readings, valid = placement.readings(inputs, dtype), model.validity() & verdict.valid
    job = Job(
        system,
        _patterned(placement.schedule.plan, system, readings),
        readings,
        priors[0],
        valid=valid,
        split=priors[1],
    )
    return Call(job, placement, steps, is_list)


def _patterned(plan: Plan, system: System, readings: Readings) -> Plan:
    """Find the intervals that can share a digest, if they may have one and their gaps are known."""
    slots, lanes = readings.observed.shape[1], readings.taps.shape[2]
    if is_varying(system) or not is_worth_digesting(slots, system.n + lanes - slots):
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
    values = as_rows("y", [] if y is None else y)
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
                f"The weights of channel {channel} reach before step 0{{row}} of y, "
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


def _precision(plant: Plant, data: list[AnyArray | None]) -> np.dtype:
    is_double = any(array is not None and array.dtype == np.float64 for array in data)
    if is_double and default_dtype() != np.float64:
        # Raised from one place, so that Python shows it once.
        warnings.warn(
            "The data are float64, but JAX will cut them to float32. Call "
            'jax.config.update("jax_enable_x64", True) before building the model, or '
            "cast the data to float32 to accept the loss.",
            AccuracyWarning,
            stacklevel=1,
        )
    return common_dtype(plant.A, *data)
