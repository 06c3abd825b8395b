"""Aggregates over windows that no one measured, as samples whose values are missing."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from srtm._arrays import Integer, Numbers
from srtm._backend.arrays import is_traced
from srtm._backend.meshes import with_automatic_axes
from srtm._backend.precision import in_double_precision
from srtm._checks import Verdict, typechecked
from srtm._core.job import Wanted
from srtm._labels import Labels, by_number, number_of
from srtm._models.base import Model, inspection_of
from srtm._results import Gaussian
from srtm._results.questions import warn_unless_identified
from srtm._samples import Channels, NamedAggregation, RecordLike, Samples, checked_channels
from srtm._strategies.answers import beliefs_by_source, smoother_result
from srtm._strategies.approximation import linear_call
from srtm._strategies.arguments import Data
from srtm._strategies.filters import Form
from srtm._strategies.quickest import quickest_smoother
from srtm._strategies.records import labels_with
from srtm._strategies.running import checked_run
from srtm._strategies.sizes import Outputs
from srtm._typing import CheckedAs
from srtm._windows import checked_windows


@in_double_precision
@with_automatic_axes
@typechecked
def aggregate(
    model: Model,
    y: Data,
    u: Numbers | None = None,
    *,
    start: Numbers,
    stop: Numbers,
    channels: CheckedAs[Channels | None, object] = None,
    aggregation: CheckedAs[NamedAggregation | None, object] = None,
    flow: Numbers | None = None,
    steps: Integer | None = None,
    form: Form = "stable",
) -> Gaussian:
    """Estimate the channels' means or sums over any windows, given all the data.

    The uncertainty is exact: it counts the correlations between a window's steps, and no
    measurement noise. Windows may overlap, cut steps, and run past the data.

    Args:
        start: Where each window begins, in steps.
        stop: Where each window ends, exclusive.
        channels: Those to aggregate, by name or number; by default all.
        aggregation: As for `Samples`; by default the model's.
        flow: A weight for each step, for flow-weighted means and sums.

    The other arguments are those of `srtm.smooth`.

    Returns:
        A row for each window and a column for each channel. A traced call that breaks down
        cannot raise, and gives NaN.
    """
    inspection, windows = inspection_of(model), checked_windows(start, stop)
    labels = (
        labels_with(y, inspection.plant) if isinstance(y, RecordLike) else inspection.plant.labels
    )
    chosen = chosen_channels(channels, labels, model.ny)
    if isinstance(aggregation, Mapping):
        aggregation = by_number("aggregation", aggregation, labels, model.ny)
    asked = Samples(
        np.full((len(windows), len(chosen)), np.nan),
        windows.start,
        windows.stop,
        channels=chosen,
        aggregation=aggregation,
        variance=0 if inspection.plant.R.ndim == 3 else None,
        flow=flow,
    )
    strategy = quickest_smoother(form)
    call, corrections = linear_call(model, y, u, steps, Outputs(), strategy, asked=asked)
    if (defined := call.placement.sources[-1].defined()) is not None and not is_traced(defined):
        message = "The window{row} is a mean over zero flow, which has no value. Leave it out."
        Verdict().forbid(~defined, message)
    estimates = checked_run(call, strategy, Wanted.AGGREGATE if call.is_exact else Wanted.SMOOTHED)
    assert estimates.aggregate is not None
    found, ok = beliefs_by_source(call, estimates.aggregate)[-1], estimates.ok
    if not call.is_exact:
        whole: Any = corrections.smoothed(
            smoother_result(call._replace(y=[asked]), estimates), call.job
        )
        found, ok = whole.aggregate[-1], ok & whole.converged
    if is_traced(ok):
        return jax.tree.map(lambda a: jnp.where(ok, a, np.nan), found)
    if np.isinf(found.var).any():
        warn_unless_identified(smoother_result(call, checked_run(call, strategy, Wanted.SMOOTHED)))
    return found


def chosen_channels(channels: Channels | None, labels: Labels, ny: int) -> list[int]:
    """The numbers of some channels; by default, of all."""
    keys = range(ny) if channels is None else checked_channels(channels)
    numbers = [number_of(key, labels.channels, ny, "channel") for key in keys]
    if len(set(numbers)) < len(numbers):
        raise ValueError(f"channels must be distinct; got {list(keys)}.")
    return numbers
