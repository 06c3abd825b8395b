"""Checks that some `Samples` suit a model, and what the engine reads of them."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool

from srtm._arrays import Numbers, cast
from srtm._backend.arrays import all_to_host, is_traced, namespace
from srtm._checks import Verdict, callers_level
from srtm._data.placement import Source, with_model_weights
from srtm._data.samples import (
    RecordLike,
    Samples,
    aggregation_of,
    channels_measured,
    check_samples,
    of_channels,
    over_windows,
)
from srtm._data.schedule import Column
from srtm._labels import Key, Labels, by_number, find, number_of, positions_in, unknown_name
from srtm._models.plant import Plant
from srtm._models.scales import Sensor, sensor_of
from srtm._models.validation import forecast_hint
from srtm._windows import Windows, require_steps


def source_of(
    plant: Plant, samples: Samples, name: str, steps: int, dtype: np.dtype, verdict: Verdict
) -> Source:
    """Check one `Samples` against a model, and gather the arrays that the engine reads."""
    channels, aggregations = reads_of(plant, samples, name)
    _check_model_weights(
        plant, samples, name, lambda row: f"row {row} of {name}", lambda _: "the steps earlier"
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
    if not samples._windows.are_whole_steps:
        _check_points(plant, samples, aggregations, name, verdict)
    if samples.flow is not None:
        _check_flow(samples, aggregations, name, steps, verdict)
    columns = tuple(
        Column(samples._windows, channel, aggregation, plant.row_read(channel, aggregation))
        for channel, aggregation in zip(channels, aggregations, strict=True)
    )
    numbers = samples.values, samples._weights, samples.variance, samples.flow, samples._side
    values, weights, variance, flow, side = cast(all_to_host(numbers), dtype)
    side = side if side is None or is_traced(side) or side.any() else None
    weights = (weights,) * len(columns)
    source = Source(columns, values, weights, variance, flow, None, side, plant.weight_in_sums)
    is_own = samples._weights is not None
    return source if is_own else with_model_weights(plant, source, samples._windows)


def is_impossible_count(y: Any) -> Any:
    """Whether each value is one that no count can have: negative, or not whole."""
    return (y < 0) | (y != namespace(y).round(y))


def is_impossible_total(y: Any, is_limit: Any, has_added_noise: Any) -> Any:
    """Whether each value is one that no measured total of a positive quantity can have.

    Noise that is added may take a value to zero or below, but not a limit.
    """
    return (y <= 0) & (is_limit | ~has_added_noise)


def as_reported(source: Source, samples: Samples, steps: int) -> Source:
    """Adapt a source for filtering, where a value is missing unless reported by the last step."""
    if samples._known is None:
        return source
    known, values = Windows(samples.start, np.minimum(samples.reported, steps)), source.values
    values = namespace(values).where(samples.reported[:, None] > steps, np.nan, values)
    return source._replace(
        columns=tuple(c._replace(known=known) for c in source.columns), values=values
    )


def sensors_of(plant: Plant, sources: tuple[Source, ...]) -> list[Sensor]:
    """Estimate how precisely each column of each source can measure the state."""
    sensors = []
    for columns, _, weights, variance, flow, *_ in sources:
        least = [None] * len(columns)
        if variance is not None:
            least = (
                namespace(variance).where(variance >= 0, variance, np.inf).min(0, initial=np.inf)
            )
        for column, own, noise in zip(columns, weights, least, strict=True):
            factors = flow if own is None else own
            peak = 1.0 if factors is None else abs(factors).max(initial=0)
            longest = int(column.windows.lengths.max(initial=1))
            sensors.append(
                sensor_of(plant, column.channel, column.aggregation, longest, peak, noise)
            )
    return sensors


def reads_of(plant: Plant, samples: Samples, name: str) -> tuple[tuple[int, ...], tuple[str, ...]]:
    """The channel that each column of some samples measures, and how it aggregates it."""
    channels = _channels(plant, samples, name)
    return channels, tuple(
        aggregation_of(samples, c, plant.labels, plant.aggregation[c]) for c in channels
    )


def _channels(plant: Plant, samples: Samples, name: str) -> tuple[int, ...]:
    """Check the channels of some samples against a model, and return their numbers."""

    def number(key: Key) -> int:
        if isinstance(key, str):
            return number_of(key, plant.labels.channels, plant.ny, "channel")
        if key not in range(plant.ny):
            raise ValueError(
                f"The channels of {name} name the unknown channel {key!r}; "
                f"C has rows 0 to {plant.ny - 1}."
            )
        return key

    channels = tuple(map(number, channels_measured(samples, plant.labels.channels, plant.ny)))
    if not isinstance(samples._aggregation, str):
        by_number(f"The aggregation of {name}", dict(samples._aggregation), plant.labels, plant.ny)
    if len(set(channels)) < len(channels):
        raise ValueError(f"The channels of {name} must be distinct; got {samples.channels}.")
    if samples.values.shape[1:] != (len(channels),):
        raise ValueError(
            f"The values of {name} must have shape {(len(samples), len(channels))}; got "
            f"{samples.values.shape}. Say with channels= which rows of C they measure."
        )
    return channels


def _check_model_weights(
    plant: Plant,
    samples: Samples,
    name: str,
    place_of: Callable[[int], str],
    start_for: Callable[[int], str],
) -> None:
    """Insist that the model's explicit weights suit the windows, and the values that they have.

    For the messages, `place_of` describes a row, and `start_for` a start that includes a step.
    """
    if samples._weights is not None or "weights" not in plant.aggregation:
        return
    windows = samples._windows
    for j, (channel, aggregation) in enumerate(zip(*reads_of(plant, samples, name), strict=True)):
        if aggregation != "weights":
            continue
        count = plant.window_lengths[channel]
        subject = f"The model's {count} explicit weights for {plant.labels.channel(channel)}"
        for is_unfit, reason in _misfits(windows, count, plant.l):
            for row in np.flatnonzero(is_unfit)[:1].tolist():
                raise ValueError(
                    f"{subject} do not fit {place_of(row)}, whose period of "
                    f"{windows.widths[row]:g} steps {reason}. Take steps and periods that they "
                    'fit, or aggregation="mean" or "sum" for that channel, or srtm.Samples with '
                    "weights= for each row."
                )
        if is_traced(samples.values):
            continue  # Such a value is made infinite, and the call reports it.
        first = np.where(np.isnan(np.asarray(samples.values)[:, j]), 0, windows.stop - count)
        if first.min(initial=0) < 0:
            raise ValueError(
                f"{subject} reach before step 0 in {place_of(int(first.argmin()))}. Start "
                f"{start_for(int(first.min()))}, or make that value missing (NaN)."
            )


def _misfits(windows: Windows, count: int, l: int) -> list[tuple[Bool[np.ndarray, " rows"], str]]:
    """The ways in which periods can be unfit for `count` weights, and the rows that are so."""
    lengths, first = windows.lengths, windows.lengths[:1].sum()
    return [
        (windows.widths != np.maximum(lengths, 1), "does not start and end with a step"),
        (lengths != first, f"differs from the first, of {first}"),
        (lengths > max(count, l), "is longer than they are"),
        ((lengths % l > 0) & (lengths != count), f"is no multiple of the model's l={l}"),
    ]


def _check_points(
    plant: Plant, samples: Samples, aggregations: tuple[str, ...], name: str, verdict: Verdict
) -> None:
    if not plant.is_linear_sde:
        require_steps(samples._windows, verdict, f" of {name}")
    if samples.flow is not None or {"sum", "weights"}.intersection(aggregations):
        verdict.forbid(
            samples.start == samples.stop,
            f"The window{{row}} of {name} is an instant, which has no sum, flow or weights. Give "
            'point readings Samples of their own, with aggregation="last".',
        )


def _check_flow(
    samples: Samples, aggregations: tuple[str, ...], name: str, steps: int, verdict: Verdict
) -> None:
    flow = samples.flow
    assert flow is not None
    if ways := {"first", "last", "weights"}.intersection(aggregations):
        raise ValueError(f"The flow of {name} has no meaning for {min(ways)!r}.")
    if (shape := flow.shape) != (steps,):
        hint = forecast_hint(shape[0], steps)
        raise ValueError(f"The flow of {name} must have shape {(steps,)}; got {shape}.{hint}")
    if is_traced(samples.flow, samples.values):
        return  # Such a value is made infinite, and the call reports it.
    windows = samples._windows
    flowing = np.concatenate([[0], np.cumsum(np.asarray(samples.flow) > 0)])
    is_dry = flowing[windows.first_step + windows.lengths] == flowing[windows.first_step]
    means = np.asarray(samples.values)[:, np.array(aggregations) == "mean"]
    verdict.forbid(
        is_dry & ~np.isnan(means).all(axis=1),
        f"The window{{row}} of {name} is a mean over zero flow, which has no value. "
        "Mark it as missing (NaN).",
    )


def arguments_of(
    record: RecordLike, plant: Plant, u: Numbers | None
) -> tuple[list[Samples], Numbers | None, Labels]:
    """Match a record to a model, and return its samples, its inputs and the results' names."""
    for span in plant.labels.spans:
        record._check_dates(span)
    if u is None and not (plant.B is None and plant.labels.spans):  # A regression may use them.
        subject, names = "The record's table of inputs", plant.labels.inputs
        columns = positions_in(subject, record.input_names, names, may_rename=False)
        u = record.u if record.u is None or columns is None else record.u[:, columns]
    samples = samples_of(record, plant.labels.channels, is_linear_sde=plant.is_linear_sde)
    for i, one in enumerate(samples):
        place_of = functools.partial(record._place_of, i)
        _check_model_weights(plant, one, f"y[{i}]", place_of, record._origin_for)
    if record._instants is not None and set(plant.aggregation) > {"weights"}:
        _warn_of_unused_weights(plant, samples)
    return samples, u, labels_with(record, plant)


def _warn_of_unused_weights(plant: Plant, samples: list[Samples]) -> None:
    """Warn of a channel that has weights of its own, but only the sensors' point readings."""
    *labs, sensors = (set(_channels(plant, one, "the record")) for one in samples)
    for channel in sensors.difference(*labs):
        if plant.weights[channel] is not None:
            warnings.warn(
                f"The model's weights for {plant.labels.channel(channel)} go unused, since the "
                "record has it only in sensors, whose rows are point readings. If they are "
                "periods, pass their table as lab, or in a list with lab.",
                stacklevel=callers_level(),
            )


def labels_with(record: RecordLike, plant: Plant) -> Labels:
    """The model's labels, with the record's names for the channels if the model has none."""
    if plant.labels.channels is not None or len(record.channels) != plant.ny:
        return plant.labels
    own = (f"y{i}" if name is None else str(name) for i, name in enumerate(record.channels))
    return plant.labels._replace(channels=tuple(own))


def samples_of(
    record: RecordLike, channels: tuple[str, ...] | None, *, is_linear_sde: bool = False
) -> list[Samples]:
    """A record's samples, with their channels numbered as in the model's `channels`.

    If the model `is_linear_sde`, a sensor reads it at its own time, and not in a step.
    """
    names, samples = record.channels, record.samples
    if is_linear_sde and (instants := record._instants) is not None:
        samples = [*samples[:-1], over_windows(samples[-1], instants)]
    if channels is None or names == channels:
        return samples
    numbers = {
        i: _channel_number(str(name), channels) for i, name in enumerate(names) if name is not None
    }
    if len(set(numbers.values())) < len(numbers):
        raise ValueError(
            f"The record's channels {list(names)} name one of the model's twice; those are "
            f"{list(channels)}."
        )
    return [of_channels(one, [numbers[int(c)] for c in one.channels or numbers]) for one in samples]


def _channel_number(name: str, channels: tuple[str, ...]) -> int:
    if (number := find(name, channels)) is not None:
        return number
    raise ValueError(
        f"The record does not suit the model. {unknown_name(name, channels, 'channel')}"
    )
