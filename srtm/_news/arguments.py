"""The target as a missing sample, and two vintages made to differ in their values alone."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from srtm._frames import Record
from srtm._labels import Labels, number_of
from srtm._models.plant import Plant
from srtm._samples import Samples
from srtm._strategies.arguments import Data


def target_of(
    plant: Plant, labels: Labels, start: Any, stop: Any, channel: Any, way: Any, weights: Any
) -> Samples:
    if np.ndim(start) or np.ndim(stop):
        raise ValueError("news takes one target, so start and stop are single numbers.")
    if channel is None and plant.ny > 1:
        names = list(labels.channels or range(plant.ny))
        raise ValueError(f"Say with channel= which of {names} is the target.")
    number = number_of(0 if channel is None else channel, labels.channels, plant.ny, "channel")
    if way is None and weights is None:
        weights = plant.weights[number]
    own = None if weights is None else [weights]
    return Samples(
        [np.nan], start, stop, channels=[number], aggregation=way, variance=0, weights=own
    )


def step_at(record: Record, name: str, edge: Any) -> Any:
    from srtm._frames.periods import position_at

    is_step = np.asarray(edge).dtype.kind in "fiu"
    return edge if is_step else position_at(record.step, record.origin, name, edge)


def on_the_steps_of(new: Record, old: Data, has_inputs: bool) -> Data:
    """Both vintages are judged under the same inputs, so that only values differ."""
    if not isinstance(old, Record):
        raise TypeError(f"new is a Record, so old must be one too; got {type(old).__name__}.")
    if (old.origin, old.step) != (new.origin, new.step):
        raise ValueError(
            f"old has steps of {old.step} from {old.origin}, and new of {new.step} from "
            f"{new.origin}. Read both with the same step= and origin=."
        )
    if not has_inputs and old.u is not None and new.u is not None:
        shared = min(len(old.u), len(new.u))
        if not np.array_equal(old.u[:shared], new.u[:shared]):
            raise ValueError("The records' inputs differ. Say with u= which to use for both.")
    steps = new.steps if new.u is not None else old.steps
    return dataclasses.replace(old, u=new.u, input_names=new.input_names, steps=steps)


def require_same_rows(old: Any, new: Any) -> None:
    """The rows of pandas objects count by position, so their labels must not say otherwise."""
    if hasattr(old, "iloc") and hasattr(new, "iloc"):
        for row, (was, now) in enumerate(zip(old.index, new.index, strict=False)):
            if was != now:
                raise ValueError(
                    f"Row {row} is labelled {was} in old and {now} in new, but rows count by "
                    "position. Give both the same rows, with .reindex(), or make them Records."
                )


def with_flows(old: Any, new: Any, target: Samples) -> list[Any]:
    """With flows that reach the target. No value reads the steps that they gain."""

    def samples_in(y: Any) -> Any:
        return y.samples if isinstance(y, Record) else y if isinstance(y, list | tuple) else [y]

    flows = [s.flow for y in (old, new) for s in samples_in(y) if isinstance(s, Samples)]
    if not (lengths := [len(flow) for flow in flows if flow is not None]):
        return [old, new]
    steps = max(target._windows.end, *lengths)

    def lengthened(one: Any) -> Any:
        if not isinstance(one, Samples) or one.flow is None:
            return one
        return eqx.tree_at(lambda s: s.flow, one, np.pad(one.flow, (0, steps - len(one.flow))))

    def whole(y: Any) -> Any:
        samples = list(map(lengthened, samples_in(y)))
        if isinstance(y, Record):
            return dataclasses.replace(y, samples=samples)
        return samples if isinstance(y, list | tuple) else samples[0]

    return [whole(old), whole(new)]
