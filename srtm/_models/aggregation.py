"""How a model's channels combine the steps of an interval."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from srtm._arrays import AnyArray, Numbers, as_floats
from srtm._models.plant import Plant
from srtm._samples import AGGREGATIONS

Aggregation = str | Numbers | Mapping[int, str | Numbers]


def parse_aggregation(
    aggregation: Aggregation, ny: int
) -> tuple[tuple[str, ...], tuple[AnyArray | None, ...]]:
    """Each channel's aggregation by name, and its weights where they are explicit."""
    if not isinstance(aggregation, Mapping):
        aggregation = dict.fromkeys(range(ny), aggregation)
    if unknown := [channel for channel in aggregation if channel not in range(ny)]:
        raise ValueError(f"aggregation names channel {unknown[0]!r}, but C has rows 0 to {ny - 1}.")
    parsed = [_parse_channel(aggregation.get(channel, "mean")) for channel in range(ny)]
    return tuple(name for name, _ in parsed), tuple(weights for _, weights in parsed)


def _parse_channel(aggregation: Any) -> tuple[str, AnyArray | None]:
    if isinstance(aggregation, str):
        if aggregation not in AGGREGATIONS:
            raise ValueError(
                f"aggregation must be one of {AGGREGATIONS}, or weights; got {aggregation!r}."
            )
        return aggregation, None
    weights = as_floats("aggregation", aggregation)
    if weights.ndim != 1 or not weights.size:
        raise ValueError(
            f"aggregation weights must be a non-empty vector; got shape {weights.shape}. "
            "Use a dict to give each channel its own."
        )
    return "weights", weights


def named_taps(aggregation: str, l: int) -> Float[np.ndarray, " l"]:
    """The weights of an interval's steps under a named aggregation."""
    taps = np.zeros(l)
    where = {"first": 0, "last": -1}.get(aggregation, slice(None))
    taps[where] = 1 / l if aggregation == "mean" else 1
    return taps


def intervals_before(plant: Plant) -> list[int]:
    """For each channel, how many earlier intervals its weights reach into."""
    return [0 if w is None else (len(w) - 1) // plant.l for w in plant.weights]


def channel_taps(plant: Plant, channel: int) -> Float[Array, "intervals l"]:
    """A channel's weights on its own interval, then on each earlier one."""
    name, weights = plant.aggregation[channel], plant.weights[channel]
    if weights is None:
        weights = jnp.asarray(named_taps(name, plant.l), plant.A.dtype)
    if name == "sum" and plant.dt is not None:
        weights = weights * plant.dt
    return jnp.pad(weights, (-len(weights) % plant.l, 0)).reshape(-1, plant.l)[::-1]
