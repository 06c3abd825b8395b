"""Checks that some `Samples` suit a model, and their way onto the grid."""

import numpy as np

from srtm._arrays import is_traced
from srtm._checks import Verdict
from srtm._kernels.grid import Layout
from srtm._kernels.schedule import schedule_of
from srtm._kernels.scheduled import SampleArrays, Scheduled
from srtm._models.plant import Plant
from srtm._models.validation import forecast_hint, time_axes
from srtm._samples import Samples, aggregation_of, check_samples


def scheduled(
    plant: Plant,
    samples: tuple[Samples, ...],
    is_list: bool,
    steps: int,
    dtype: np.dtype,
    verdict: Verdict,
    may_be_uneven: bool,
) -> Scheduled:
    """The samples' numbers beside their schedule."""
    layouts = tuple(
        layout_of(plant, one, f"y[{i}]" if is_list else "y", steps, verdict)
        for i, one in enumerate(samples)
    )
    arrays = tuple(
        SampleArrays(s.values, s.variance, s.flow, s._weights, x.channels, x.aggregations)
        for s, x in zip(samples, layouts, strict=True)
    )
    is_continuous = plant.dt is not None
    may_be_uneven &= not time_axes(plant)
    schedule = schedule_of(layouts, steps, plant.l, plant.ny, is_continuous, dtype, may_be_uneven)
    return Scheduled(arrays, schedule, is_list)


def layout_of(plant: Plant, samples: Samples, name: str, steps: int, verdict: Verdict) -> Layout:
    """The structure of one `Samples` under a model, once it is known to make sense."""
    channels = _channels(plant, samples, name)
    aggregations = tuple(aggregation_of(samples, c, plant.aggregation[c]) for c in channels)
    if samples._weights is None and "weights" in aggregations:
        raise ValueError(
            f"The model's explicit weights have no meaning for the windows of {name}. "
            "Give the Samples aggregation= or weights=."
        )
    if plant.R.ndim == 3 and samples.variance is None:
        raise ValueError(
            f"A time-varying R has no meaning for the windows of {name}. "
            "Give the Samples variance=."
        )
    check_samples(samples, verdict)
    if samples._windows.end > steps:
        message = f"The window{{row}} of {name} runs past steps={steps}."
        verdict.forbid(samples.stop > steps, message)
    if samples.flow is not None:
        _check_flow(samples, aggregations, name, steps, verdict)
    return Layout(samples._windows, channels, aggregations, samples.flow is not None)


def _channels(plant: Plant, samples: Samples, name: str) -> tuple[int, ...]:
    channels = samples.channels or tuple(range(plant.ny))
    overridden = () if isinstance(samples._aggregation, str) else samples._aggregation
    for channel in (*channels, *dict(overridden)):
        if channel not in range(plant.ny):
            raise ValueError(
                f"The channels of {name} name the unknown channel {channel!r}; "
                f"C has rows 0 to {plant.ny - 1}."
            )
    if samples.values.shape[1:] != (len(channels),):
        raise ValueError(
            f"The values of {name} must have shape {(len(samples), len(channels))}; got "
            f"{samples.values.shape}. Say with channels= which rows of C they measure."
        )
    return channels


def _check_flow(
    samples: Samples, aggregations: tuple[str, ...], name: str, steps: int, verdict: Verdict
) -> None:
    flow = samples.flow
    assert flow is not None
    if point := {"first", "last"}.intersection(aggregations):
        raise ValueError(f"The flow of {name} has no meaning for {point.pop()!r}.")
    if (shape := flow.shape) != (steps,):
        hint = forecast_hint(shape[0], steps)
        raise ValueError(f"The flow of {name} must have shape {(steps,)}; got {shape}.{hint}")
    if is_traced(samples.flow, samples.values):
        return  # Lowering makes such a value NaN, and the call reports it.
    windows = samples._windows
    flowing = np.concatenate([[0], np.cumsum(np.asarray(samples.flow) > 0)])
    is_dry = flowing[windows.first_step + windows.lengths] == flowing[windows.first_step]
    means = np.asarray(samples.values)[:, np.array(aggregations) == "mean"]
    verdict.forbid(
        is_dry & ~np.isnan(means).all(axis=1),
        f"The window{{row}} of {name} is a mean over zero flow, which has no value. "
        "Mark it as missing (NaN).",
    )
