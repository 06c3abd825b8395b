"""From the arguments of a call to a checked job."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from srtm._arrays import (
    AnyArray,
    Integer,
    Numbers,
    as_floats,
    common_dtype,
    default_dtype,
    is_traced,
)
from srtm._checks import AccuracyWarning, Verdict, describe, positive_integer, require_memory
from srtm._kernels.lower import Job
from srtm._kernels.readings import Regular
from srtm._models.aggregation import intervals_before
from srtm._models.linear import DualRateLinearModel
from srtm._models.plant import Plant
from srtm._models.scales import PriorWidth, is_tame, prior_width
from srtm._models.validation import checked_inputs
from srtm._samples import Samples
from srtm._strategies.sample_jobs import scheduled

Data = Numbers | Samples | Sequence[Samples] | None


# What a call needs of its job. A filter's results and the paper's form of the smoother refer
# to the model's own intervals, and the likelihood forgives a moderately wide prior.
Purpose = Literal["likelihood", "any grid", "even grid"]


def make_job(
    model: DualRateLinearModel,
    y: Data,
    u: Numbers | None,
    steps: Integer | None,
    verdict: Verdict,
    purpose: Purpose,
) -> Job:
    """Check a call's arguments against one another, and give them one precision."""
    return job_for(*model._checked_plant(verdict), y, u, steps, verdict, purpose)


def job_for(
    plant: Plant,
    width: PriorWidth,
    y: Data,
    u: Numbers | None,
    steps: Integer | None,
    verdict: Verdict,
    purpose: Purpose,
) -> Job:
    """`make_job` for a plant that has been checked."""
    samples = _samples_in(y)
    if samples:
        end = max(one._windows.end for one in samples)
        arrays = [one.values for one in samples]
    else:
        arrays = [_regular_values(plant, y, verdict)]
        end = len(arrays[0]) * plant.l
    steps = checked_steps(steps, end)
    inputs = checked_inputs(plant, u, steps, verdict)
    typed = arrays if samples else [_unless_untyped(y, arrays[0])]
    dtype = _precision(plant, [*typed, _unless_untyped(u, inputs)])
    require_memory(
        f"A record of {steps:,} steps",
        steps // (1 if samples else plant.l) * plant.nx**2 * dtype.itemsize,
        "Use a coarser step, or Smoother.smooth_in_chunks.",
    )

    if samples:
        is_list = not isinstance(y, Samples)
        data = scheduled(plant, samples, is_list, steps, dtype, verdict, purpose != "even grid")
        # The samples' own noise and windows may make a narrow prior wide.
        if width != "wide" and not is_traced(plant):
            width = prior_width(plant, data.sensor_noise(plant), data.window(plant))
    else:
        check_span(plant, len(arrays[0]), steps)
        data = Regular(arrays[0], np.int32(verdict.first_row))

    is_wide = width == "wide" or (width == "unknown" and purpose != "likelihood")
    wide = tuple(j for j, diffuse in enumerate(plant.diffuse) if diffuse or is_wide)
    job = Job(plant, data, inputs, steps, wide, purpose != "likelihood" and is_tame(plant))
    return jax.tree.map(lambda a: _cast(a, dtype), job)


def check_output_size(job: Job, joint: bool) -> None:
    """Refuse results that have no meaning, or cannot fit."""
    nx, l = job.plant.nx, job.plant.l
    size = job.steps * nx**2 * job.plant.A.dtype.itemsize
    if joint and not isinstance(job.data, Regular):
        raise ValueError("joint=True has no meaning for Samples; pass y as an array.")
    if joint:
        what = f"joint=True, with covariances of {l * nx:,} × {l * nx:,} entries,"
        require_memory(what, size * l, "Leave it out, or draw paths with Smoother.sample.")
    if not is_traced(job):  # A traced call may well drop the covariances.
        what = f"The covariances of {job.steps:,} steps"
        require_memory(what, size, "Use Smoother.smooth_in_chunks.")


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
    values = as_floats("y", [] if y is None else y)
    if values.ndim == 1 and (plant.ny == 1 or not len(values)):
        values = values.reshape(len(values), plant.ny)
    if values.ndim != 2 or values.shape[1] != plant.ny:
        raise ValueError(
            f"y must have shape (N, {plant.ny}), a column for each row of C; got {values.shape}."
        )
    verdict.measured("y", values)
    for channel, rows in enumerate(intervals_before(plant)):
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


def _cast(array: AnyArray, dtype: np.dtype) -> AnyArray:
    needs_cast = array.dtype != dtype and jnp.issubdtype(array.dtype, jnp.floating)
    return array.astype(dtype) if needs_cast else array
