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
from srtm._workflows.news.records import edge_in_steps, on_one_grid, read_period
from srtm._workflows.news.result import News

if TYPE_CHECKING:
    import pandas as pd
    from pandas.api.typing import NaTType

    from srtm._tables.record import Instant

Edge: TypeAlias = CheckedAs["Real | Instant", object]
Period: TypeAlias = CheckedAs["str | pd.Period | NaTType", object]


# fmt: off
@overload
def news(
    model: Model, old: Record, new: Record, u: Numbers | None = None, *,
    period: Period | None = None, start: Edge | None = None, stop: Edge | None = None,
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
    period: Period | None = None,
    start: Edge | None = None,
    stop: Edge | None = None,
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
        new: The later data. Values are matched by their channel and window. Two `Record`s may span
            different dates, and steps then count from the earlier start.
        u: The inputs of both. By default those of the `Record`s.
        period: The target's window, for `Record`s: a `pandas.Period`, or text such as `"2016Q3"`.
            It may lie beyond the data.
        start: In place of that, where the window begins: in steps, or for a `Record` as a time.
        stop: Where it ends, exclusive.
        channel: Its name or number; needed only if there are several.
        aggregation: As for `Samples`; by default the model's.
        weights: In place of that, one for each step of the window.

    The other arguments are those of `srtm.smooth`.
    """
    inspection, strategy = inspection_of(model), quickest_smoother(form)
    plant, record = inspection.plant, None
    labels = labels_with(new, plant) if isinstance(new, Record) else plant.labels
    names, number = labels.channels or range(plant.ny), _target_channel(plant, labels, channel)
    if any((edge is None) == (period is None) for edge in (start, stop)):
        raise TypeError("Give the target's window either as period=, or as start= and stop=.")
    if isinstance(new, Record):
        old, new = on_one_grid(old, new, needs_inputs=u is None and plant.B is not None)
        record = new
        if period is not None:
            start = stop = period = read_period(new, period, str(names[number]))
        start, stop = edge_in_steps(new, "start", start), edge_in_steps(new, "stop", stop)
    elif period is not None:
        raise TypeError(
            "period= needs dates. Read both vintages with srtm.Record.from_frames, or give "
            "start= and stop= in steps."
        )
    _require_same_rows(old, new)
    target = _target_sample(number, start, stop, aggregation, weights)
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
    if calls[0].sources[-1].exists is not None:
        raise ValueError(
            "The model's weights for the target reach before step 0. Take a later target, or "
            "start the data earlier, as with a Record's origin=."
        )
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
    changes = [change._replace(channel=names[change.channel]) for change in changes]
    if record is None:
        impacts = impacts_like_data(later, new, changes, places)
    else:
        changes, impacts = impacts_by_time(record, later, changes, names)
    changes.sort(key=lambda change: change.start)
    subject = None if period is None else f"{names[number]} in {period}"
    return News(after - before, impacts, before, after, *std, _changes=changes, _target=subject)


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


def _target_channel(plant: Plant, labels: Labels, channel: Key | None) -> int:
    if channel is None and plant.ny > 1:
        names = list(labels.channels or range(plant.ny))
        raise ValueError(f"Say with channel= which of {names} is the target.")
    return number_of(0 if channel is None else channel, labels.channels, plant.ny, "channel")


def _target_sample(channel: int, start: Any, stop: Any, way: Any, weights: Any) -> Samples:
    """The target, as one noise-free sample whose value is missing."""
    if np.ndim(start) or np.ndim(stop):
        raise ValueError("news takes one target, so start and stop are single numbers.")
    own = None if weights is None else [weights]
    return Samples(
        [np.nan], start, stop, channels=[channel], aggregation=way, variance=0, weights=own
    )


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
