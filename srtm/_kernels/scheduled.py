"""How the numbers of some `Samples` become readings, along their schedule."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from srtm._arrays import AnyArray, namespace
from srtm._kernels.readings import Readings, Route
from srtm._kernels.schedule import Pieces, Schedule
from srtm._models.aggregation import named_taps
from srtm._models.plant import Plant
from srtm._models.scales import typical_variance
from srtm._results import Gaussian


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SampleArrays:
    """One `Samples` without its edges, so that equal shapes share compiled code."""

    values: Float[AnyArray, "rows columns"]
    variance: Float[AnyArray, "rows columns"] | None
    flow: Float[AnyArray, " T"] | None
    weights: Float[AnyArray, " pieces"] | None
    channels: tuple[int, ...] = field(metadata={"static": True})
    aggregations: tuple[str, ...] = field(metadata={"static": True})


class _Weighted(NamedTuple):
    weights: Float[Array, " pieces"]
    defined: Bool[Array, " rows"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scheduled:
    """A `Samples`, or a list of them. Its methods are those of `Regular`."""

    samples: tuple[SampleArrays, ...]
    schedule: Schedule
    is_list: bool = field(metadata={"static": True})

    def window(self, plant: Plant) -> int:
        return max(self.schedule.longest, plant.l)

    def sensor_noise(self, plant: Plant) -> Float[AnyArray, " ny"]:
        xp = namespace(plant.R, plant.dt, [_scales(s) for s in self.samples])
        by_model = typical_variance(xp.asarray(plant.R))
        dt = 1 if plant.dt is None else xp.asarray(plant.dt)
        noises: list[list] = [[np.inf] for _ in range(plant.ny)]
        for samples in self.samples:
            variance, *factors = _scales(samples)
            peak = next((xp.abs(f).max(initial=0) for f in factors if f is not None), 1)
            total = self.schedule.longest * xp.where(peak > 0, peak, 1)
            for j, channel in enumerate(samples.channels):
                noise = by_model[channel]
                if variance is not None:
                    column = xp.asarray(variance)[:, j]
                    noise = xp.where(column >= 0, column, np.inf).min(initial=np.inf)
                gain = {"sum": total * dt, "weights": total}.get(samples.aggregations[j], 1)
                noises[channel].append(noise / gain**2)
        return xp.stack([xp.asarray(n, plant.R.dtype).min() for n in noises])

    def readings(self, plant: Plant, steps: int) -> Readings:
        schedule, dtype = self.schedule, plant.A.dtype
        columns = [
            [_weigh(samples, pieces, name, plant.dt) for pieces, name in columns]
            for samples, columns in self._columns()
        ]
        weights = [column.weights for group in columns for column in group]
        route = Route(schedule.source, _lookup(weights, schedule.piece, 0), schedule.held)
        defined = None
        if any(samples.flow is not None for samples in self.samples):
            flags = [jnp.stack([c.defined for c in group], axis=1) for group in columns]
            defined = _lookup(flags, schedule.value, True)
        taps = [named_taps(name, schedule.unit) for _, name in schedule.sources]
        return Readings(
            rows=np.array([row for row, _ in schedule.sources]),
            taps=jnp.asarray(np.stack(taps), dtype),
            route=route,
            y=_lookup([s.values for s in self.samples], schedule.value, jnp.nan),
            R=self._noise(plant.R if plant.R.ndim == 2 else plant.R[0]),
            defined=defined,
            uneven=schedule.uneven,
        )

    def values_of(self, slots: Float[Array, "N m"]) -> Array | tuple[Array, ...]:
        values = tuple(slots[k[:, None], j] for k, j in self.schedule.places)
        return values if self.is_list else values[0]

    def gaussians_of(self, slots: Gaussian) -> Gaussian | tuple[Gaussian, ...]:
        gaussians = tuple(
            Gaussian(
                slots.mean[k[:, None], j], slots.cov[k[:, None, None], j[:, :, None], j[:, None, :]]
            )
            for k, j in self.schedule.places
        )
        return gaussians if self.is_list else gaussians[0]

    def describe(self, place: int) -> str:
        value = int(self.schedule.value.ravel()[place])
        sizes = np.array([samples.values.size for samples in self.samples])
        position = int(np.searchsorted(np.cumsum(sizes), value, side="right"))
        channels = self.samples[position].channels
        row, column = divmod(value - sizes[:position].sum(), len(channels))
        name = f"y[{position}]" if self.is_list else "y"
        return f"row {row}, channel {channels[column]} of {name}"

    def _columns(self) -> list[tuple[SampleArrays, list[tuple[Pieces, str]]]]:
        return [
            (samples, list(zip(pieces, samples.aggregations, strict=True)))
            for samples, pieces in zip(self.samples, self.schedule.pieces, strict=True)
        ]

    def _noise(self, R: Float[Array, "ny ny"]) -> Float[Array, "N m m"]:
        """The model's `R` within a row, unless the value has a variance of its own."""
        row, channel = self.schedule.row, self.schedule.channel
        same_row = row[:, :, None] == row[:, None, :]
        noise = jnp.where(same_row, R[channel[:, :, None], channel[:, None, :]], 0)
        if all(samples.variance is None for samples in self.samples):
            return noise
        variances = [
            jnp.full_like(s.values, -1)
            if s.variance is None
            else jnp.where(jnp.isnan(s.values), 0, s.variance)
            for s in self.samples
        ]
        own = _lookup(variances, self.schedule.value, -1)[:, :, None]
        return jnp.where(own < 0, noise, own * jnp.eye(row.shape[1], dtype=R.dtype)[None])


def _scales(samples: SampleArrays) -> tuple[AnyArray | None, ...]:
    return samples.variance, samples.flow, samples.weights


def _lookup(parts: list, index: AnyArray, after_last: float) -> Array:
    flat = jnp.concatenate([jnp.ravel(part) for part in parts])
    return jnp.pad(flat, (0, 1), constant_values=after_last)[index]


def _weigh(
    samples: SampleArrays, pieces: Pieces, aggregation: str, dt: Float[Array, ""] | None
) -> _Weighted:
    """The weight of each piece of one column."""
    rows = len(samples.values)
    defined = jnp.ones(rows, bool)
    if samples.weights is not None:
        return _Weighted(jnp.asarray(samples.weights), defined)
    weights = jnp.asarray(pieces.weight)
    if aggregation == "sum" and dt is not None:
        weights = weights * dt
    if samples.flow is not None:
        weights = weights * jnp.asarray(samples.flow)[pieces.interval]
        if aggregation == "mean":
            totals = jax.ops.segment_sum(weights, pieces.row, rows, True)
            defined = totals > 0
            weights = weights / jnp.where(defined, totals, 1)[pieces.row]
    return _Weighted(weights, defined)
