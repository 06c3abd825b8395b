"""`news`: from two vintages of the data to the revision of a target and its causes."""

import dataclasses
import math
import warnings
from typing import TYPE_CHECKING, Any, TypeAlias, overload

import equinox as eqx
import numpy as np

from srtm._arrays import Integer, Numbers
from srtm._backend.compiling import is_concrete
from srtm._backend.precision import in_double_precision
from srtm._checks import AccuracyWarning, callers_level, tolerated_error
from srtm._data.call import Data, checked_call
from srtm._data.samples import Samples
from srtm._data.sources import labels_with
from srtm._labels import Key, Labels, number_of
from srtm._models.base import Model, inspection_of
from srtm._models.plant import Plant
from srtm._strategies.calls import quickest_smoother
from srtm._strategies.filters import Form
from srtm._tables.record import Record
from srtm._typing import CheckedAs, Real
from srtm._windows import AggregationName
from srtm._workflows.news.impacts import (
    Vintage,
    changes_between,
    impacts_by_time,
    impacts_like_data,
)
from srtm._workflows.news.result import News

if TYPE_CHECKING:
    import pandas as pd

    from srtm._tables.record import Instant

Edge: TypeAlias = CheckedAs["Real | Instant", object]


# fmt: off
@overload
def news(
    model: Model, old: Record, new: Record, u: Numbers | None = None, *, start: Edge, stop: Edge,
    channel: Key | None = None, aggregation: AggregationName | None = None,
    weights: Numbers | None = None, steps: Integer | None = None, form: Form = "stable",
) -> "News[pd.DataFrame]": ...
@overload
def news(
    model: Model, old: Data, new: Data, u: Numbers | None = None, *, start: Real, stop: Real,
    channel: Key | None = None, aggregation: AggregationName | None = None,
    weights: Numbers | None = None, steps: Integer | None = None, form: Form = "stable",
) -> News: ...
# fmt: on
@in_double_precision
def news(
    model: Model,
    old: Data,
    new: Data,
    u: Numbers | None = None,
    *,
    start: Edge,
    stop: Edge,
    channel: Key | None = None,
    aggregation: AggregationName | None = None,
    weights: Numbers | None = None,
    steps: Integer | None = None,
    form: Form = "stable",
) -> News:
    """Split the revision of a target into the impact of each new, revised or withdrawn value.

    The target is a channel's noise-free aggregate over a window. Revised values count first, by
    their weights among the old data; new ones then count by how far they lie from what was
    expected. It takes six passes, however many values changed, and cannot be traced.

    Args:
        model: Any linear model with Gaussian noise.
        old: The earlier data, in any form that `srtm.smooth` takes.
        new: The later data. Values are matched by their channel and window.
        u: The inputs of both. By default those of a `Record` that is `new`.
        start: Where the target's window begins: in steps, or for a `Record` as a time.
        stop: Where it ends, exclusive.
        channel: Its name or number; needed only if there are several.
        aggregation: As for `Samples`; by default the model's.
        weights: In place of that, one for each step of the window.

    The other arguments are those of `srtm.smooth`.
    """
    inspection, strategy = inspection_of(model), quickest_smoother(form)
    plant, record = inspection.plant, new if isinstance(new, Record) else None
    labels = plant.labels if record is None else labels_with(record, plant)
    if record is not None:
        start, stop = _edge_in_steps(record, "start", start), _edge_in_steps(record, "stop", stop)
        old = _with_new_inputs(record, old, has_inputs=u is not None or plant.B is None)
    _require_same_rows(old, new)
    target = _target_sample(plant, labels, start, stop, channel, aggregation, weights)
    calls = [
        checked_call(inspection, y, u, steps, asked=target, keeps_regressors=True)
        for y in _pad_flows(old, new, target)
    ]
    if not all(call.is_exact for call in calls):
        raise ValueError(
            "Impacts add up only for a linear model with Gaussian noise, and values that are not "
            "limits. For any other, compare srtm.aggregate of the two vintages."
        )
    if not is_concrete([call.job for call in calls]):
        raise TypeError("news looks at which values changed, so it cannot be traced.")
    earlier, later = (Vintage(call, strategy) for call in calls)

    (before, var_before), (after, var_after) = earlier.target(), later.target()
    if math.isinf(var_before + var_after):
        raise ValueError(
            f"The {'old' if math.isinf(var_before) else 'new'} data do not identify the target, "
            "so it has no revision. Give its diffuse states a prior, or more data."
        )
    changes, places = changes_between(earlier, later)
    std = math.sqrt(max(var_before, 0)), math.sqrt(max(var_after, 0))
    _check_sum(before, after, std[0], [change.impact for change in changes], later.values.dtype)
    names = labels.channels or range(plant.ny)
    changes = [change._replace(channel=names[change.channel]) for change in changes]
    if record is None:
        impacts = impacts_like_data(later, new, changes, places)
    else:
        changes, impacts = impacts_by_time(record, later, changes, names)
    changes.sort(key=lambda change: change.start)
    return News(after - before, impacts, before, after, *std, _changes=changes)


def _check_sum(before: float, after: float, std: float, impacts: list[float], dtype: Any) -> None:
    """Warn if rounding keeps the impacts from adding up to the revision."""
    rest, size = after - before - sum(impacts), std + sum(map(abs, impacts))
    if not abs(rest) <= max(tolerated_error(dtype) * size, 8 * np.finfo(dtype).eps * abs(before)):
        warnings.warn(
            f"Rounding leaves the impacts {rest:.3g} short of the revision, {after - before:.3g}. "
            "Subtract a constant from data that lie far from zero, and keep them in float64.",
            AccuracyWarning,
            stacklevel=callers_level(),
        )


def _target_sample(
    plant: Plant, labels: Labels, start: Any, stop: Any, channel: Any, way: Any, weights: Any
) -> Samples:
    """The target, as one noise-free sample whose value is missing."""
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


def _edge_in_steps(record: Record, name: str, edge: Any) -> Any:
    """An edge of the target's window in steps, whether it was given in steps or as a time."""
    from srtm._tables.record_periods import position_at

    is_step = np.asarray(edge).dtype.kind in "fiu"
    return edge if is_step else position_at(record.step, record.origin, name, edge)


def _with_new_inputs(new: Record, old: Data, has_inputs: bool) -> Data:
    """The old record with the new one's inputs, so that only their values differ."""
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


def _require_same_rows(old: Any, new: Any) -> None:
    """The rows of pandas objects count by position, so their labels must not say otherwise."""
    if hasattr(old, "iloc") and hasattr(new, "iloc"):
        for row, (was, now) in enumerate(zip(old.index, new.index, strict=False)):
            if was != now:
                raise ValueError(
                    f"Row {row} is labelled {was} in old and {now} in new, but rows count by "
                    "position. Give both the same rows, with .reindex(), or make them Records."
                )


def _pad_flows(old: Any, new: Any, target: Samples) -> list[Any]:
    """Both vintages, with any flows padded to reach the target. No value uses the padding."""

    def samples_in(y: Any) -> Any:
        return y.samples if isinstance(y, Record) else y if isinstance(y, list | tuple) else [y]

    flows = [s.flow for y in (old, new) for s in samples_in(y) if isinstance(s, Samples)]
    if not (lengths := [len(flow) for flow in flows if flow is not None]):
        return [old, new]
    steps = max(target._windows.end, *lengths)

    def pad_samples(one: Any) -> Any:
        if not isinstance(one, Samples) or one.flow is None:
            return one
        return eqx.tree_at(lambda s: s.flow, one, np.pad(one.flow, (0, steps - len(one.flow))))

    def pad_vintage(y: Any) -> Any:
        samples = list(map(pad_samples, samples_in(y)))
        if isinstance(y, Record):
            return dataclasses.replace(y, samples=samples)
        return samples if isinstance(y, list | tuple) else samples[0]

    return [pad_vintage(old), pad_vintage(new)]
