"""The one form that all measurements take, and how a regular array takes it.

Each interval yields `p` readings: weighted sums of the states inside it. A route then
turns readings into `m` measurements, and into `a` accumulators that hold the unfinished
part of any window longer than an interval.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from srtm._arrays import AnyArray
from srtm._kernels.grid import Uneven
from srtm._models.aggregation import channel_taps, intervals_before
from srtm._models.plant import Plant, reading_row
from srtm._models.scales import sensor_noise
from srtm._results import Gaussian


class Route(NamedTuple):
    """Measurements, then accumulators: `gain * reading[source] + accumulator[held]`.

    `held` is -1 where no accumulator contributes.
    """

    source: Int[AnyArray, "*N m+a"]
    gain: Float[AnyArray, "*N m+a"]
    held: Int[AnyArray, "*N m+a"]


class Readings(NamedTuple):
    """Measurements on a grid of `N` intervals.

    Attributes:
        rows: The row of `Dynamics.C` that each reading reads.
        taps: Each reading's weights on the interval's steps.
        route: `None` if the readings are the measurements themselves.
        y: The measured values, NaN where missing.
        R: Their noise.
        defined: False where a value has no meaning, such as a mean over no flow.
        uneven: How the intervals differ in length, if they do.
    """

    rows: Int[np.ndarray, " p"]
    taps: Float[Array, "p l"]
    route: Route | None
    y: Float[Array, "N m"]
    R: Float[Array, "*N m m"]
    defined: Bool[Array, "N m"] | None
    uneven: Uneven | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Regular:
    """An array of back-to-back aggregates, one row for each of the model's intervals."""

    y: Float[AnyArray, "rows ny"]
    first_row: Int[AnyArray, ""] | np.int32  # In the whole record, if this is a chunk.

    def window(self, plant: Plant) -> int:
        """How many steps a measurement spans, roughly."""
        return plant.l

    def sensor_noise(self, plant: Plant) -> Float[AnyArray, " ny"]:
        """Each channel's noise variance, as if its weights summed to one."""
        return sensor_noise(plant)

    def readings(self, plant: Plant, steps: int) -> Readings:
        """The data on the grid, with missing rows added up to `steps`."""
        N, ny = -(-steps // plant.l), plant.ny
        y = jnp.pad(self.y, ((0, N - len(self.y)), (0, 0)), constant_values=jnp.nan)
        R = plant.R
        if R.ndim == 3:
            R = jnp.pad(R, ((0, N - len(R)), (0, 0), (0, 0)))

        before = intervals_before(plant)
        lanes = [(c, 0) for c in range(ny)]
        lanes += [(c, age + 1) for c in range(ny) for age in range(before[c])]
        by_channel = [channel_taps(plant, c) for c in range(ny)]
        taps = jnp.stack([by_channel[c][age] for c, age in lanes])
        rows = np.array([reading_row(c, plant.aggregation[c], ny) for c, _ in lanes])
        if not any(before):
            return Readings(rows, taps, None, y, R, None)

        # Weights that reach into earlier intervals make a shift register.
        accumulator = {lane: index for index, lane in enumerate(lanes[ny:])}
        held = np.array([accumulator.get((c, age + 1), -1) for c, age in lanes])
        route = Route(np.arange(len(lanes)), jnp.ones(len(lanes), y.dtype), held)
        defined = jnp.arange(N)[:, None] + self.first_row >= jnp.array([before])
        return Readings(rows, taps, route, y, R, defined)

    def values_of(self, slots: Float[Array, "N m"]) -> Float[Array, "rows ny"]:
        """Values on the grid, laid out like the data."""
        return slots[: len(self.y)]

    def gaussians_of(self, slots: Gaussian) -> Gaussian:
        """Distributions on the grid, laid out like the data."""
        return slots[: len(self.y)]

    def describe(self, place: int) -> str:
        """Where a place on the grid, counted row by row, is in the user's data."""
        row, channel = divmod(place, self.y.shape[1])
        return f"row {self.first_row + row}, channel {channel} of y"
