"""Measurements over windows of any shape."""

from collections.abc import Mapping, Sequence
from typing import Any, Self, TypedDict, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from srtm._arrays import Numbers, SupportsArray, as_floats, as_rows
from srtm._backend.arrays import AnyArray, namespace, to_host
from srtm._checks import Verdict, describe
from srtm._typing import Count, Real
from srtm._windows import AGGREGATIONS, AggregationName, Windows, checked_windows

Channels = Count | Sequence[Count] | SupportsArray
NamedAggregation = AggregationName | Mapping[int, AggregationName]


class _Keywords(TypedDict, total=False):
    channels: Channels | None
    aggregation: NamedAggregation | None
    variance: Numbers | None
    flow: Numbers | None
    weights: Numbers | None


class Samples(eqx.Module):
    """Measurements that each aggregate their own window of steps.

    Row `j` covers the steps `start[j] <= t < stop[j]`. Windows may be unequal, unsorted,
    gapped or overlapping, and a fractional edge counts its step in part.

    Args:
        values: `(rows, channels)`, or `(rows,)` for one channel. NaN or a NumPy mask
            marks a missing entry.
        start: Where each window begins, in steps.
        stop: Where each window ends, exclusive.
        channels: The row of the model's `C` that each column measures; by default all.
        aggregation: `"mean"`, `"sum"`, `"first"` or `"last"`, or a dict of these by
            channel, in place of the model's.
        variance: The noise variance, in place of the model's `R` and its correlations:
            a scalar, one for each row, or one for each value.
        flow: A weight for each of the `T` steps, for flow-weighted means and sums. For a
            `Stream` it may instead cover the open steps, or just the span of the windows.
        weights: For each row, one weight for each step that its window touches, used
            exactly as given.
    """

    values: Float[AnyArray, "rows channels"]
    variance: Float[AnyArray, "rows channels"] | None
    flow: Float[AnyArray, " T"] | None
    _weights: Float[AnyArray, " steps"] | None
    channels: tuple[int, ...] | None = eqx.field(static=True)
    _aggregation: str | tuple[tuple[int, str], ...] = eqx.field(static=True)
    _windows: Windows = eqx.field(static=True)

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
    ) -> None:
        if weights is not None and not (aggregation is None and flow is None):
            raise ValueError(
                "weights are used exactly as given, so they take no aggregation or flow."
            )
        self._windows = checked_windows(start, stop)
        self.channels = None if channels is None else _channels(channels)
        self._aggregation = _aggregation(aggregation)
        self.values = _values(values, len(self._windows.start), self.channels)
        self.variance = None if variance is None else _variance(variance, self.values)
        self.flow = None if flow is None else _owned("flow", as_rows("flow", flow))
        self._weights = None if weights is None else _weights(weights, self._windows)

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
        values = as_rows("values", values)
        edges = offset + float(every) * np.arange(len(values) + 1 if values.ndim else 2)
        return cls(values, edges[:-1], edges[1:], **keywords)

    @property
    def start(self) -> Float[np.ndarray, " rows"]:
        """Where each window begins, in steps."""
        return self._windows.start

    @property
    def stop(self) -> Float[np.ndarray, " rows"]:
        """Where each window ends, exclusive."""
        return self._windows.stop

    def __len__(self) -> int:
        return len(self.start)

    def __repr__(self) -> str:
        span = f", steps {self.start.min():g} to {self.stop.max():g}" if len(self) else ""
        channels = "all" if self.channels is None else list(self.channels)
        return f"Samples({len(self)} rows{span}, channels {channels})"


# These are not methods, since Equinox takes longer to bind one than they take to run.
def aggregation_of(samples: Samples, channel: int, default: str) -> str:
    """How a channel is aggregated, if the model's way is `default`."""
    if samples._weights is not None:
        return "weights"
    if isinstance(samples._aggregation, str):
        return samples._aggregation
    return dict(samples._aggregation).get(channel, default)


def counted_from(samples: Samples, origin: int) -> Samples:
    """The same samples, on a clock whose step 0 is `origin`."""
    if not origin:
        return samples
    windows = Windows(samples.start - origin, samples.stop - origin)
    moved = object.__new__(Samples)
    vars(moved).update(vars(samples), _windows=windows)
    return moved


def check_samples(samples: Samples, verdict: Verdict) -> None:
    """Reject numbers that no samples can have."""
    numbers = samples.values, samples.variance, samples.flow, samples._weights
    values, variance, flow, weights = to_host(numbers)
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


def _owned(name: str, value: Numbers) -> AnyArray:
    """An array that later changes to the caller's own cannot reach."""
    array = as_floats(name, value)
    return np.array(array) if isinstance(array, np.ndarray) else array


def _channels(channels: Any) -> tuple[int, ...]:
    indices = np.atleast_1d(channels)
    if indices.ndim != 1 or indices.dtype.kind not in "iu":
        raise TypeError(f"channels must be row numbers of C; got {describe(channels)}.")
    if len(set(indices)) < len(indices):
        raise ValueError(f"channels must be distinct; got {indices.tolist()}.")
    return tuple(indices.tolist())


def _aggregation(aggregation: Any) -> str | tuple[tuple[int, str], ...]:
    aggregation = {} if aggregation is None else aggregation
    by_channel = isinstance(aggregation, Mapping)
    for name in aggregation.values() if by_channel else [aggregation]:
        if not isinstance(name, str) or name not in AGGREGATIONS:
            raise ValueError(
                f"aggregation must be one of {AGGREGATIONS}; got {name!r}. "
                "Pass explicit weights as weights=."
            )
    return tuple(aggregation.items()) if by_channel else aggregation


def _values(value: Numbers, rows: int, channels: tuple[int, ...] | None) -> AnyArray:
    values = _owned("values", value)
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


def _variance(value: Numbers, values: AnyArray) -> AnyArray:
    variance = _owned("variance", value)
    if variance.shape not in ((), values.shape[:1], values.shape):
        raise ValueError(
            f"variance must be a scalar or have shape {values.shape[:1]} or "
            f"{values.shape}; got {variance.shape}."
        )
    if not hasattr(value, "dtype") and variance.ndim == 0:
        variance = variance.astype(values.dtype)
    variance = variance[:, None] if variance.ndim == 1 else variance
    return namespace(variance).broadcast_to(variance, values.shape)


def _weights(weights: Any, windows: Windows) -> AnyArray:
    """The rows' weights, end to end."""
    if isinstance(weights, AnyArray) and weights.ndim == 2:
        lengths, flat = np.full(len(weights), weights.shape[1]), to_host(weights).ravel()
    else:
        try:
            rows = to_host(list(weights))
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
    return _owned("weights", flat)
