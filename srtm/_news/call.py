"""`news`: the revision of a target between two vintages, and the check that its parts add up."""

import math
import warnings
from typing import TYPE_CHECKING, Any, TypeAlias, overload

import numpy as np

from srtm._arrays import Integer, Numbers
from srtm._backend.precision import in_double_precision
from srtm._backend.settle import is_concrete
from srtm._checks import AccuracyWarning, callers_level, tolerated_loss
from srtm._frames import Record
from srtm._labels import Key
from srtm._models.base import Model, inspection_of
from srtm._news.arguments import on_the_steps_of, require_same_rows, step_at, target_of, with_flows
from srtm._news.impacts import changes_between, dated, laid_out
from srtm._news.result import News
from srtm._news.vintage import Vintage
from srtm._strategies.arguments import Data, checked_call
from srtm._strategies.filters import Form
from srtm._strategies.quickest import quickest_smoother
from srtm._strategies.records import labels_with
from srtm._typing import CheckedAs, Real
from srtm._windows import AggregationName

if TYPE_CHECKING:
    import pandas as pd

    from srtm._frames.record import Instant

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
    inspection, strategy = inspection_of(model), quickest_smoother(form)._strategy
    plant, record = inspection.plant, new if isinstance(new, Record) else None
    labels = plant.labels if record is None else labels_with(record, plant)
    if record is not None:
        start, stop = step_at(record, "start", start), step_at(record, "stop", stop)
        old = on_the_steps_of(record, old, has_inputs=u is not None or plant.B is None)
    require_same_rows(old, new)
    target = target_of(plant, labels, start, stop, channel, aggregation, weights)
    calls = [
        checked_call(inspection, y, u, steps, asked=target) for y in with_flows(old, new, target)
    ]
    if not all(call.is_exact for call in calls):
        raise ValueError(
            "Impacts add up only for a linear model with Gaussian noise, and values that are not "
            "limits. For any other, compare srtm.aggregate of the two vintages."
        )
    if not is_concrete([call.job for call in calls]):
        raise TypeError("news looks at which values changed, so it cannot be traced.")
    earlier, later = (Vintage(call, strategy) for call in calls)

    (before, of_before), (after, of_after) = earlier.target(), later.target()
    if math.isinf(of_before + of_after):
        raise ValueError(
            f"The {'old' if math.isinf(of_before) else 'new'} data do not identify the target, "
            "so it has no revision. Give its diffuse states a prior, or more data."
        )
    changes, places = changes_between(earlier, later)
    std = math.sqrt(max(of_before, 0)), math.sqrt(max(of_after, 0))
    _check_sum(before, after, std[0], [change.impact for change in changes], later.values.dtype)
    names = labels.channels or range(plant.ny)
    changes = [change._replace(channel=names[change.channel]) for change in changes]
    if record is None:
        impacts = laid_out(later, new, changes, places)
    else:
        changes, impacts = dated(record, later, changes, names)
    changes.sort(key=lambda change: change.start)
    return News(after - before, impacts, before, after, *std, _changes=changes)


def _check_sum(before: float, after: float, std: float, impacts: list[float], dtype: Any) -> None:
    rest, size = after - before - sum(impacts), std + sum(map(abs, impacts))
    if not abs(rest) <= max(tolerated_loss(dtype) * size, 8 * np.finfo(dtype).eps * abs(before)):
        warnings.warn(
            f"Rounding leaves the impacts {rest:.3g} short of the revision, {after - before:.3g}. "
            "Subtract a constant from data that lie far from zero, and keep them in float64.",
            AccuracyWarning,
            stacklevel=callers_level(),
        )
