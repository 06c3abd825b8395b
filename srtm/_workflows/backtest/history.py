"""A record as it stood at an origin. Every rule for what was known by then is here."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._arrays import Integer, Numbers
from srtm._checks import Verdict
from srtm._data.call import Data, checked_call
from srtm._data.placement import Source, source_in_full
from srtm._data.samples import RecordLike, Samples
from srtm._data.sources import arguments_of
from srtm._models.base import Model, inspection_of
from srtm._models.noise import Poisson
from srtm._models.plant import Plant
from srtm._models.validation import checked_inputs, time_axes
from srtm._results import assembled

Mask = Bool[np.ndarray, " values"]

_CANCELLED = 1e-9  # Weights whose sum is this share of their size are a difference.


class Values(NamedTuple):
    """Every value of a record, missing ones too: row by row, and one `Samples` after another.

    Attributes:
        side: 1 for a limit that the measurement lay below, -1 for one above, and otherwise 0.
        size: What it would be if its channel were 1 throughout, such as the length of a sum.
    """

    y: Float[np.ndarray, " values"]
    side: Float[np.ndarray, " values"]
    size: Float[np.ndarray, " values"]
    start: Float[np.ndarray, " values"]
    stop: Float[np.ndarray, " values"]
    reported: Float[np.ndarray, " values"]
    channel: Int[np.ndarray, " values"]
    source: Int[np.ndarray, " values"]
    row: Int[np.ndarray, " values"]

    def select(self, which: np.ndarray) -> "Values":
        return Values(*(column[which] for column in self))


class History:
    """The data of a backtest, checked against a model.

    Attributes:
        channels: The name of each of the model's channels.
        steps: The length of the record.
    """

    def __init__(self, model: Model, y: Data, u: Numbers | None, steps: Integer | None) -> None:
        call = checked_call(inspection_of(model), y, u, steps)
        plant, sources = call.model.plant, call.sources
        if isinstance(y, RecordLike):
            y, u, _ = arguments_of(y, plant, u)
        self.channels = call.labels.channels or tuple(f"y{i}" for i in range(plant.ny))
        self.steps = (call.cuts or call).steps
        self._u, self._l = checked_inputs(plant, u, self.steps, Verdict()), plant.l
        given = y if isinstance(y, list | tuple) else [y]
        self._array, self._samples = None, [one for one in given if isinstance(one, Samples)]
        if call.is_array:
            self._array = np.asarray(sources[0].values)
            sources = [source_in_full(plant, self._array)]
            reported = [sources[0].columns[0].windows.stop]
        else:
            reported = [samples.reported for samples in self._samples]
        tables = [_values_of(plant, i, sources[i], when) for i, when in enumerate(reported)]
        self.values = Values(*map(np.concatenate, zip(*tables, strict=True)))

    def known(self, origin: int) -> Mask:
        """The values whose windows had ended, and which had been reported."""
        return (self.values.reported <= origin) & ~np.isnan(self.values.y)

    def ahead(self, origin: int, end: float) -> Mask:
        """The values to predict."""
        return _between(self.values.stop, origin, end) & ~np.isnan(self.values.y)

    def rows_shown(self, origin: int, end: float) -> Mask:
        """The values that the data `as_of` an origin have a place for."""
        return _is_shown(self.values.stop, self.values.reported, origin, end)

    def as_of(self, origin: int, end: float) -> tuple[Data, Numbers | None, int]:
        """The `y`, `u` and `steps` known at an origin, with empty rows for windows up to `end`."""
        steps = max(int(np.ceil(self.values.stop[self.rows_shown(origin, end)].max())), 1)
        u = self._u if self._u is None or self._u.ndim == 1 else self._u[:steps]
        if self._array is None:
            parts = (_samples_as_of(samples, origin, end, steps) for samples in self._samples)
            return [samples for samples in parts if len(samples)], u, steps
        y = self._array[: steps // self._l].copy()
        y[origin // self._l :] = np.nan
        return y, u, steps

    def own_variances(self, origin: int) -> Float[np.ndarray, " values"]:
        """What was expected at an origin of each value's own variance; NaN if it has none."""
        if self._array is not None:
            return np.full(self._array.size, np.nan)
        tables = [
            np.broadcast_to(_expected_variances(samples, origin), samples.values.shape).ravel()
            for samples in self._samples
        ]
        return np.concatenate(tables)


class FirstSteps(Model):
    """A model whose time-varying matrices end after some `steps`, and `R` with their rows."""

    model: Model
    steps: int = eqx.field(static=True)

    @property
    def _plant(self) -> Plant:
        plant, steps = self.model._plant, self.steps
        varying = {name: getattr(plant, name)[:steps] for name in time_axes(plant)}
        R = plant.R if plant.R.ndim == 2 else plant.R[: max(steps // plant.l, 1)]
        # `regressors` holds a value of each, which may come from any step.
        labels = plant.labels._replace(regressors=())
        return dataclasses.replace(plant, **varying, R=R, labels=labels)

    @property
    def _functions(self) -> tuple[Callable[..., Any], Callable[..., Any]] | None:
        return self.model._functions


def first_steps(model: Model, steps: int) -> Model:
    """The model of the first steps of its record: itself, unless it varies with time."""
    model = model.model if isinstance(model, FirstSteps) else model
    plant = model._plant
    return FirstSteps(model, steps) if time_axes(plant) or plant.R.ndim == 3 else model


def _between(stop: np.ndarray, origin: int, end: float) -> np.ndarray:
    return (stop > origin) & (stop <= end)


def _is_shown(stop: np.ndarray, reported: np.ndarray, origin: int, end: float) -> np.ndarray:
    return (reported <= origin) | _between(stop, origin, end)


def _samples_as_of(samples: Samples, origin: int, end: float, steps: int) -> Samples:
    rows = _is_shown(samples.stop, samples.reported, origin, end)
    is_known = samples.reported[rows, None] <= origin

    def hidden(table: Any, otherwise: Any) -> np.ndarray | None:
        if table is None:
            return None
        return np.where(is_known, np.asarray(table)[rows], otherwise).astype(table.dtype)

    weights, flow, expected = samples._weights, samples.flow, _expected_variances(samples, origin)
    if weights is not None:
        weights = np.asarray(weights)[rows.repeat(samples._windows.lengths)]
    fields = {
        "values": hidden(samples.values, np.nan),
        "variance": hidden(samples.variance, np.nan_to_num(expected, posinf=0)),
        "flow": None if flow is None else np.asarray(flow)[:steps],
        "_side": hidden(samples._side, 0),
        "_weights": weights,
        "_windows": samples._windows.take(rows),
        "_known": None,
    }
    return assembled(Samples, **vars(samples) | fields)


def _expected_variances(samples: Samples, origin: int) -> Float[np.ndarray, " columns"]:
    """A value's own variance arrives with it, so the mean of those known stands in for it.

    It is NaN where the model's `R` applies. If none was known, it is infinite.
    """
    if samples.variance is None:
        return np.full(samples.values.shape[1], np.nan)
    is_known = (samples.reported[:, None] <= origin) & ~np.isnan(samples.values)
    columns = zip(np.asarray(samples.variance).T, is_known.T, strict=True)
    return np.array([column[known].mean() if known.any() else np.inf for column, known in columns])


def _values_of(
    plant: Plant, number: int, source: Source, reported: Float[np.ndarray, " rows"]
) -> Values:
    def by_column(entries: list) -> np.ndarray:
        return np.stack([np.broadcast_to(entry, len(reported)) for entry in entries], 1).ravel()

    def by_value(table: Any, default: float) -> np.ndarray:
        table = np.asarray(default if table is None else table, float)
        return np.broadcast_to(table, source.values.shape).ravel()

    columns = source.columns
    return Values(
        y=by_value(source.values, np.nan),
        side=by_value(source.side, 0),
        size=by_column(_sizes(plant, source)),
        start=by_column([(source.periods or column.windows).start for column in columns]),
        stop=by_column([column.windows.stop for column in columns]),
        reported=reported.repeat(len(columns)),
        channel=by_column([column.channel for column in columns]),
        source=np.full(source.values.size, number),
        row=np.arange(len(reported)).repeat(len(columns)),
    )


def _sizes(plant: Plant, source: Source) -> list[Any]:
    """Each column's `Values.size`. It is 1 for what does not grow in proportion to its weights."""
    sizes = []
    for (windows, channel, aggregation, *_), weights in zip(
        source.columns, source.weights, strict=True
    ):
        law = plant.laws and plant.laws[channel]
        if aggregation == "sum":
            weights = windows.weights("sum", source.flow) * (1 if plant.dt is None else plant.dt)
        if weights is None or (isinstance(law, Poisson) and law.link == "log"):
            sizes.append(1.0)
            continue
        row = windows.entries()[0]
        total, gross = (np.bincount(row, w, len(windows)) for w in (weights, abs(weights)))
        sizes.append(np.where(abs(total) < _CANCELLED * gross, 1, total))
    return sizes
