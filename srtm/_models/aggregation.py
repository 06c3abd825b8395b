"""How a model's channels combine the steps of an interval."""

from collections.abc import Mapping
from typing import Any

from srtm._arrays import Numbers, as_floats
from srtm._backend.arrays import AnyArray
from srtm._labels import Labels, by_number
from srtm._windows import AGGREGATIONS, AggregationName

Aggregation = (
    AggregationName
    | Numbers
    | Mapping[int, AggregationName | Numbers]
    | Mapping[str, AggregationName | Numbers]
)


def parse_aggregation(
    aggregation: Aggregation, ny: int, names: tuple[str, ...] | None
) -> tuple[tuple[str, ...], tuple[AnyArray | None, ...]]:
    """Each channel's aggregation by name, and its weights where they are explicit."""
    if not isinstance(aggregation, Mapping):
        aggregation = dict.fromkeys(range(ny), aggregation)
    given = by_number("aggregation", aggregation, Labels(channels=names), ny)
    parsed = [_parse_channel(given.get(channel, "mean")) for channel in range(ny)]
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
