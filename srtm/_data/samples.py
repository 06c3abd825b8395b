"""Measurements over windows of any shape."""

import abc
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self, TypedDict, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from srtm._arrays import (
    Numbers,
    SupportsArray,
    as_floats,
    as_rows,
    common_dtype,
    require_time_order,
)
from srtm._backend.arrays import AnyArray, all_to_host, is_traced, namespace
from srtm._checks import Verdict, describe
from srtm._labels import Key, Labels, Span, columns_of, has_names, in_order, positions_in
from srtm._typing import Count, Real
from srtm._windows import AGGREGATIONS, AggregationName, Windows, checked_windows, until_reported

Channels = Count | str | Sequence[Count | str] | SupportsArray
NamedAggregation = AggregationName | Mapping[int, AggregationName] | Mapping[str, AggregationName]


class _Keywords(TypedDict, total=False):
    channels: Channels | None
    aggregation: NamedAggregation | None
    variance: Numbers | None
    flow: Numbers | None
    weights: Numbers | None
    below: Numbers | None
    above: Numbers | None
    reported: Numbers | None


class Samples(eqx.Module):
    """Measurements that each aggregate their own window of steps.

    Row `j` covers the steps `start[j] <= t < stop[j]`. Windows may be unequal, unsorted,
    gapped or overlapping, and a fractional edge counts its step in part. For a model in continuous
    time any edges are exact, and `start == stop` is a point reading.

    Args:
        values: `(rows, channels)`, or `(rows,)` for one channel. NaN or a NumPy mask
            marks a missing entry.
        start: Where each window begins, in steps.
        stop: Where each window ends, exclusive.
        channels: The model's channel that each column measures, by name or by its row of `C`;
            by default all. A table's columns are matched to the channels' names.
        aggregation: `"mean"`, `"sum"`, `"first"` or `"last"`, or a dict of these by
            channel, in place of the model's.
        variance: The noise variance, in place of the model's `R` and its correlations:
            a scalar, one for each row, or one for each value.
        flow: A weight for each of the `T` steps, for flow-weighted means and sums. For a
            `Stream` it may instead cover the open steps, or just the span of the windows.
        weights: For each row, one weight for each step that its window touches, used
            exactly as given.
        below: True where a value is a limit, and the measurement lay below it: one flag for all,
            for each row, or for each value.
        above: Likewise, where it lay above.
        reported: When each row became known, counted like `stop`; NaN for no delay. A filter
            uses no row sooner, and none that comes after its last step. Smoothing ignores it.
    """

    values: Float[AnyArray, "rows channels"]
    variance: Float[AnyArray, "rows channels"] | None
    flow: Float[AnyArray, " T"] | None
    _weights: Float[AnyArray, " steps"] | None
    channels: tuple[Key, ...] | None = eqx.field(static=True)
    _aggregation: str | tuple[tuple[Key, str], ...] = eqx.field(static=True)
    _windows: Windows = eqx.field(static=True)
    _known: Windows | None = eqx.field(static=True, default=None, kw_only=True)
    # The labels of a table's columns, by which a model finds its channels.
    _columns: tuple[Any, ...] = eqx.field(static=True, default=(), kw_only=True)
    _side: Float[AnyArray, "rows channels"] | None = eqx.field(default=None, kw_only=True)

    def __init__(
        self,
        values: Numbers,
        start: Numbers,
        stop: Numbers,
        *,
        channels: Channels | None = None,
        aggregation: NamedAggregation | None = None,
        variance: Numbers | None = None,
        flow: Numbers | None = None,
        weights: Numbers | None = None,
        below: Numbers | None = None,
        above: Numbers | None = None,
        reported: Numbers | None = None,
    ) -> None:
        if weights is not None and not (aggregation is None and flow is None):
            raise ValueError(
                "weights are used exactly as given, so they take no aggregation or flow."
            )
        self._windows = checked_windows(start, stop)
        self.channels = None if channels is None else checked_channels(channels)
        beside = {"variance": variance, "below": below, "above": above}
        values, (variance, below, above) = _in_channel_order(values, beside, self.channels)
        self._columns = columns_of(values) if channels is None and has_names(values) else ()
        self._aggregation = _checked_aggregation(aggregation)
        self.values = _checked_values(values, len(self._windows.start), self.channels)
        self.variance = None if variance is None else _checked_variance(variance, self.values)
        self.flow = None if flow is None else _copied_floats("flow", as_rows("flow", flow))
        self._weights = None if weights is None else _checked_weights(weights, self._windows)
        self._known = None if reported is None else until_reported(self._windows, reported)
        self._side = _checked_side(below, above, self.values)

    def __check_init__(self) -> None:
        if self.flow is not None:
            if self.flow.ndim != 1:
                raise ValueError(f"flow must have shape (T,); got {self.flow.shape}.")
            if self._aggregation in ("first", "last"):
                raise ValueError(f"flow has no meaning for {self._aggregation!r}.")
        check_samples(self, Verdict())

    @classmethod
    def regular(
        cls, values: Numbers, every: Real, *, offset: Real = 0, **keywords: Unpack[_Keywords]
    ) -> Self:
        """Back-to-back windows of `every` steps, the first starting at `offset`.

        Other keywords are those of `Samples`.
        """
        if not every > 0:
            raise ValueError(f"every must be a positive number of steps; got {every}.")
        require_time_order("values", values)
        table: Any = values if has_names(values) else as_floats("values", values)
        edges = offset + float(every) * np.arange(len(table) + 1 if table.shape else 2)
        return cls(table, edges[:-1], edges[1:], **keywords)

    @property
    def start(self) -> Float[np.ndarray, " rows"]:
        """Where each window begins, in steps."""
        return self._windows.start

    @property
    def stop(self) -> Float[np.ndarray, " rows"]:
        """Where each window ends, exclusive."""
        return self._windows.stop

    @property
    def reported(self) -> Float[np.ndarray, " rows"]:
        """When each row became known, in steps."""
        return self.stop if self._known is None else self._known.stop

    @property
    def below(self) -> Bool[AnyArray, "rows channels"]:
        """True where a value is a limit that the measurement lay below."""
        return np.zeros(self.values.shape, bool) if self._side is None else self._side > 0

    @property
    def above(self) -> Bool[AnyArray, "rows channels"]:
        """True where a value is a limit that the measurement lay above."""
        return np.zeros(self.values.shape, bool) if self._side is None else self._side < 0

    def __len__(self) -> int:
        return len(self.start)

    def __repr__(self) -> str:
        span = f", steps {self.start.min():g} to {self.stop.max():g}" if len(self) else ""
        channels = "all" if self.channels is None else list(self.channels)
        return f"Samples({len(self)} rows{span}, channels {channels})"


class RecordLike(abc.ABC):
    """What a call needs of a `Record`, which lies in a higher layer and needs pandas."""

    samples: list[Samples]
    u: Float[np.ndarray, "T nu"] | None
    steps: int
    channels: tuple[str | None, ...]
    input_names: tuple[Hashable, ...]
    _instants: Windows | None  # The exact times of the last `samples`, if those are sensors'.

    @abc.abstractmethod
    def _place_of(self, source: int, row: int) -> str:
        """Describe a row of the samples by its label in the user's table."""

    @abc.abstractmethod
    def _origin_for(self, step: int) -> str:
        """Describe the start that would include a step before step 0."""

    @abc.abstractmethod
    def _check_dates(self, span: Span) -> None:
        """Refuse a part whose dated rows are not the record's steps."""


# These are not methods, since Equinox takes longer to bind one than they take to run.
def aggregation_of(samples: Samples, channel: int, labels: Labels, default: str) -> str:
    """How the samples aggregate a channel, where `default` is the model's aggregation."""
    if samples._weights is not None:
        return "weights"
    if isinstance(samples._aggregation, str):
        return samples._aggregation
    keys = channel, labels.channels and labels.channels[channel]
    return next((way for key, way in samples._aggregation if key in keys), default)


def channels_measured(samples: Samples, names: tuple[str, ...] | None, count: int) -> Sequence[Key]:
    """The channel that each column measures, for a model with `count` channels and these names."""
    if samples.channels or names is None:
        return samples.channels or range(count)
    positions = positions_in("values", samples._columns, names, may_rename=True)
    return names if positions is None else [names[i] for i in np.argsort(positions)]


def weights_of(samples: Samples, aggregation: str) -> Float[AnyArray, " entries"]:
    """The weight of each step of each window, end to end, for a channel that is so aggregated."""
    if samples._weights is not None:
        return samples._weights
    return samples._windows.weights(aggregation, samples.flow)


def unchecked_samples(
    values: Float[np.ndarray, "rows channels"],
    windows: Windows,
    aggregation: Mapping[int, str],
    *,
    variance: Float[np.ndarray, "rows channels"] | None,
    side: Float[np.ndarray, "rows channels"],
    flow: Float[np.ndarray, " T"] | None,
    weights: Float[np.ndarray, " entries"] | None,
) -> Samples:
    """Build samples from numbers that were checked when they came, as a stream's were.

    The keys of `aggregation` are the channels. `side` is 1 below a limit, and -1 above.
    """
    return _with_fields(
        values=values,
        variance=variance,
        flow=flow,
        _weights=weights,
        channels=tuple(aggregation),
        _aggregation=tuple(aggregation.items()) if weights is None else (),
        _windows=windows,
        _known=None,
        _columns=(),
        _side=side,
    )


def counted_from(samples: Samples, origin: int) -> Samples:
    """Shift the samples' windows, so that the step `origin` becomes step 0."""
    if not origin:
        return samples
    return over_windows(samples, Windows(samples.start - origin, samples.stop - origin))


def over_windows(samples: Samples, windows: Windows) -> Samples:
    """Give the samples other windows."""
    return _with_fields(**vars(samples) | {"_windows": windows})


def of_channels(samples: Samples, channels: Sequence[Key]) -> Samples:
    """Relabel the samples' columns as other channels."""
    return _with_fields(**vars(samples) | {"channels": tuple(channels)})


def _with_fields(**fields: Any) -> Samples:
    """Build samples without the constructor, whose checks take longer than a stream's update."""
    samples = object.__new__(Samples)
    vars(samples).update(fields)
    return samples


def check_samples(samples: Samples, verdict: Verdict) -> None:
    """Reject numbers that no samples can have."""
    numbers = samples.values, samples.variance, samples.flow, samples._weights
    values, variance, flow, weights = all_to_host(numbers)
    verdict.measured("values", values)
    if variance is not None:
        xp = namespace(values, variance)
        verdict.finite("variance", xp.where(xp.isnan(values), 0, variance))
        verdict.forbid(variance < 0, "variance is negative{row}.")
    if flow is not None:
        verdict.finite("flow", flow)
        verdict.forbid(flow < 0, "flow is negative{row}.")
    if weights is not None:
        xp = namespace(weights)
        starts = np.cumsum(samples._windows.lengths) - samples._windows.lengths
        bad = ~xp.isfinite(weights)
        if xp is np and bad.any():
            bad = np.logical_or.reduceat(bad, starts)
        verdict.forbid(bad, "weights must be finite; there is NaN or infinity{row}.")


def _copied_floats(name: str, value: Numbers) -> AnyArray:
    """Convert an argument to floats that later changes to the caller's array cannot reach."""
    array = as_floats(name, value)
    return np.array(array) if isinstance(array, np.ndarray) else array


def checked_channels(channels: Any) -> tuple[Key, ...]:
    """Check that the argument `channels` holds distinct names or numbers."""
    given = np.atleast_1d(np.asarray(channels, object)).tolist()
    keys = [key.item() if getattr(key, "shape", None) == () else key for key in given]
    if not keys or not all(type(key) in (int, str) for key in keys):
        raise TypeError(f"channels must be names, or row numbers of C; got {describe(channels)}.")
    if len(set(keys)) < len(keys):
        raise ValueError(f"channels must be distinct; got {keys}.")
    return tuple(keys)


def _checked_aggregation(aggregation: Any) -> str | tuple[tuple[Key, str], ...]:
    aggregation = {} if aggregation is None else aggregation
    by_channel = isinstance(aggregation, Mapping)
    for name in aggregation.values() if by_channel else [aggregation]:
        if not isinstance(name, str) or name not in AGGREGATIONS:
            raise ValueError(
                f"aggregation must be one of {AGGREGATIONS}; got {name!r}. "
                "Pass explicit weights as weights=."
            )
    return tuple(aggregation.items()) if by_channel else aggregation


def _in_channel_order(
    values: Any, beside: dict[str, Any], channels: tuple[Key, ...] | None
) -> tuple[Any, list[Any]]:
    """Put a table's columns in the order of the channels, and those of the tables `beside` it."""
    names = [channel for channel in channels or () if isinstance(channel, str)]
    ordered = in_order(values, names if tuple(names) == channels else None, "values")
    columns = columns_of(ordered)
    is_moved = columns != columns_of(values)
    own = columns if columns and all(isinstance(column, str) for column in columns) else None
    for name, given in beside.items() if is_moved else ():
        if np.ndim(given) == 2 and not positions_in(name, columns_of(given), own, may_rename=True):
            raise ValueError(
                f"The columns of values are not in the order of channels, so {name} could follow "
                "either. Give it as a table with the same columns, or put them in that order."
            )
    return ordered, [in_order(given, own, name) for name, given in beside.items()]


def _checked_values(value: Numbers, rows: int, channels: tuple[Key, ...] | None) -> AnyArray:
    values = _copied_floats("values", value)
    given = values.shape
    if values.ndim < 2:
        values = values.reshape(values.size, 1)
    columns = values.shape[-1] if channels is None else len(channels)
    if values.shape != (rows, columns):
        raise ValueError(
            f"values must have a row for each window and a column for each of the channels, "
            f"shape {(rows, columns)}; got {given}."
        )
    return values


def _checked_variance(value: Numbers, values: AnyArray) -> AnyArray:
    variance = _copied_floats("variance", value)
    if variance.shape not in ((), values.shape[:1], values.shape):
        raise ValueError(
            f"variance must be a scalar or have shape {values.shape[:1]} or "
            f"{values.shape}; got {variance.shape}."
        )
    if not hasattr(value, "dtype") and variance.ndim == 0:
        variance = variance.astype(common_dtype(values))
    variance = variance[:, None] if variance.ndim == 1 else variance
    return namespace(variance).broadcast_to(variance, values.shape)


def _checked_side(
    below: Numbers | None, above: Numbers | None, values: AnyArray
) -> AnyArray | None:
    """Join the flags: 1 for a value below its limit, -1 above, and NaN if a traced one has both."""
    if below is None and above is None:
        return None
    low, high = _checked_flags("below", below, values), _checked_flags("above", above, values)
    Verdict().forbid(low & high, "A value{row} is marked as both below and above its limit.")
    return namespace(low, high).where(low & high, np.nan, 1.0 * low - high).astype(values.dtype)


def _checked_flags(name: str, given: Numbers | None, values: AnyArray) -> AnyArray:
    flags = as_floats(name, False if given is None else given)
    if flags.shape not in ((), values.shape[:1], values.shape):
        raise ValueError(
            f"{name} must be one flag, or have shape {values.shape[:1]} or {values.shape}; "
            f"got {flags.shape}."
        )
    xp = namespace(flags)
    flags = xp.broadcast_to(flags[:, None] if flags.ndim == 1 else flags, values.shape)
    if not is_traced(values):
        Verdict().forbid(
            (flags != 0) & (flags != 1) & ~np.isnan(values),
            f"{name} must hold True or False, with the limits as values; it does not{{row}}.",
        )
        Verdict().forbid(
            (flags == 1) & np.isnan(values),
            f"A value{{row}} is marked as {name} its limit, but is missing. Give the limit there.",
        )
    return flags == 1


def _checked_weights(weights: Any, windows: Windows) -> AnyArray:
    """Check that each row has a weight for each of its steps, and join them end to end."""
    if isinstance(weights, AnyArray) and weights.ndim == 2:
        lengths, flat = np.full(len(weights), weights.shape[1]), all_to_host(weights).ravel()
    else:
        try:
            rows = all_to_host(list(weights))
            lengths = np.fromiter(map(len, rows), int)
        except TypeError:
            raise TypeError(
                f"weights must hold one array for each row; got {describe(weights)}."
            ) from None
        try:
            flat = np.concatenate(rows or [[]])
        except TypeError:  # NumPy refuses tracers.
            flat = jnp.concatenate([as_floats("weights", row) for row in rows])
    if len(lengths) != len(windows.lengths):
        raise ValueError(
            f"weights must hold one array for each of the {len(windows.lengths)} rows; "
            f"got {len(lengths)}."
        )
    if len(wrong := np.flatnonzero(lengths != windows.lengths)):
        row = wrong[0]
        raise ValueError(
            f"weights has {lengths[row]} entries in row {row}, whose window touches "
            f"{windows.lengths[row]} steps."
        )
    return _copied_floats("weights", flat)
