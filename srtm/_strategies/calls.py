"""Calls that pick the strategy for the job and the hardware."""

import functools
from collections.abc import Mapping
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from srtm._arrays import Integer, Numbers
from srtm._backend.arrays import AnyArray, is_on_host, is_traced
from srtm._backend.devices import is_on_cpu
from srtm._backend.meshes import with_automatic_axes
from srtm._backend.precision import in_double_precision
from srtm._checks import Verdict, tolerated_error, typechecked
from srtm._data.call import Data, Several
from srtm._data.fleet import FleetLike
from srtm._data.samples import Channels, NamedAggregation, RecordLike, Samples, checked_channels
from srtm._data.sources import labels_with
from srtm._kalman.error import good_enough
from srtm._kalman.estimate import JobResult, Traversal
from srtm._kalman.forms import checked_form
from srtm._kalman.forms.types import BackwardPass, CondensedProblem, FormName, ForwardPass
from srtm._kalman.job import Job
from srtm._kalman.outputs import LIKELIHOOD_ONLY, Outputs
from srtm._labels import Labels, by_number, number_of
from srtm._models.base import Model, Models, inspection_of
from srtm._nonlinear.call import linear_call
from srtm._results import FilterResult, Gaussian, SmootherResult
from srtm._results.assembly import SMOOTHER_OUTPUTS, gaussians_by_source, smoother_result
from srtm._results.fleets import FleetResult
from srtm._results.results import warn_unless_identified
from srtm._runtime.costs import SlowSizes
from srtm._runtime.failures import checked_run
from srtm._runtime.run import attempt_on_numpy, with_fallback
from srtm._strategies.filters import Filter, Form, ParallelIMKF, SequentialIMKF
from srtm._strategies.smoothers import ParallelIMS, SequentialIMS, Smoother
from srtm._typing import CheckedAs
from srtm._windows import checked_windows

_PARALLEL = ParallelIMKF()


# fmt: off
@overload
def smooth(
    model: Models, y: FleetLike, u: Numbers | None = None,
    *, steps: Integer | None = None, at: Numbers | None = None,
    joint: bool = False, form: FormName = "stable",
) -> FleetResult[SmootherResult]: ...
@overload
def smooth(
    model: Model, y: Numbers | Samples | None, u: Numbers | None = None,
    *, steps: Integer | None = None, at: Numbers | None = None,
    joint: Literal[False] = False, form: FormName = "stable",
) -> SmootherResult[Gaussian, None]: ...
@overload
def smooth(
    model: Model, y: Numbers | None, u: Numbers | None = None,
    *, steps: Integer | None = None, joint: Literal[True], form: FormName = "stable",
) -> SmootherResult[Gaussian, Gaussian]: ...
@overload
def smooth(
    model: Model, y: Several, u: Numbers | None = None,
    *, steps: Integer | None = None, at: Numbers | None = None,
    joint: Literal[False] = False, form: FormName = "stable",
) -> SmootherResult[tuple[Gaussian, ...], None]: ...
@overload
def smooth(
    model: Model, y: Data, u: Numbers | None = None,
    *, steps: Integer | None = None, at: Numbers | None = None,
    joint: bool = False, form: FormName = "stable",
) -> SmootherResult: ...
# fmt: on
def smooth(
    model: Models,
    y: Data | FleetLike,
    u: Numbers | None = None,
    *,
    steps: Integer | None = None,
    at: Numbers | None = None,
    joint: bool = False,
    form: FormName = "stable",
) -> SmootherResult | FleetResult:
    """Estimate each state from all the data, by the quickest `Smoother`.

    The arguments and errors are those of `Filter.filter`, and `form` is as for `Smoother`.
    """
    smoother: Any = quickest_smoother(form)  # The overloads above give the result's type.
    return smoother.smooth(model, y, u, steps=steps, at=at, joint=joint)


# fmt: off
@overload
def filter(
    model: Models, y: FleetLike, u: Numbers | None = None,
    *, steps: Integer | None = None, at: Numbers | None = None,
    joint: bool = False, form: FormName = "stable",
) -> FleetResult[FilterResult]: ...
@overload
def filter(
    model: Model, y: Numbers | Samples | None, u: Numbers | None = None,
    *, steps: Integer | None = None, at: Numbers | None = None,
    joint: Literal[False] = False, form: FormName = "stable",
) -> FilterResult[AnyArray, None, Gaussian]: ...
@overload
def filter(
    model: Model, y: Numbers | None, u: Numbers | None = None,
    *, steps: Integer | None = None, joint: Literal[True], form: FormName = "stable",
) -> FilterResult[AnyArray, Gaussian, Gaussian]: ...
@overload
def filter(
    model: Model, y: Several, u: Numbers | None = None,
    *, steps: Integer | None = None, at: Numbers | None = None,
    joint: Literal[False] = False, form: FormName = "stable",
) -> FilterResult[tuple[AnyArray, ...], None, tuple[Gaussian, ...]]: ...
@overload
def filter(
    model: Model, y: Data, u: Numbers | None = None,
    *, steps: Integer | None = None, at: Numbers | None = None,
    joint: bool = False, form: FormName = "stable",
) -> FilterResult: ...
# fmt: on
def filter(
    model: Models,
    y: Data | FleetLike,
    u: Numbers | None = None,
    *,
    steps: Integer | None = None,
    at: Numbers | None = None,
    joint: bool = False,
    form: FormName = "stable",
) -> FilterResult | FleetResult:
    """Estimate each state from the data up to it, by the quickest `Filter`.

    The arguments and errors are those of `Filter.filter`, and `form` is as for `ParallelIMKF`.
    """
    strategy: Any = quickest_filter(form)
    return strategy.filter(model, y, u, steps=steps, at=at, joint=joint)


def log_likelihood(
    model: Models,
    y: Data | FleetLike,
    u: Numbers | None = None,
    *,
    steps: Integer | None = None,
    form: FormName = "stable",
) -> Float[AnyArray, ""]:
    """The log-density of the observed values, by the quickest `Filter`.

    The arguments are those of `srtm.filter`. Its gradient costs one backward pass.
    """
    return quickest_filter(form).log_likelihood(model, y, u, steps=steps)


class QuickestFilter(SequentialIMKF):
    """A loop when it is compiled for a CPU, and a scan for an accelerator.

    On NumPy, where each call has a cost, it takes whichever should be quicker.
    """

    def forward(self, problem: CondensedProblem) -> ForwardPass:
        if not is_on_host(problem.prior):
            return (super() if is_on_cpu() else _PARALLEL).forward(problem)
        if _suits_a_scan(problem):
            forward = _PARALLEL.forward(problem)
            # A scan multiplies long runs of transitions, which can overflow where a loop does not.
            tolerance = good_enough(problem.scale.dtype)
            if forward.drift is not None and forward.drift.max() <= tolerance:
                return forward
        return super().forward(problem)

    def backward(self, problem: CondensedProblem, forward: ForwardPass) -> BackwardPass:
        was_scanned = forward.drift is not None
        return (_PARALLEL if was_scanned else super()).backward(problem, forward)

    @property
    def _traversals(self) -> tuple[Traversal, ...]:
        return "loop", "scan"


class QuickestSmoother(SequentialIMS):
    """The smoother that goes with a `QuickestFilter`."""

    def backward(self, problem: CondensedProblem, forward: ForwardPass) -> BackwardPass:
        return self.filter.backward(problem, forward)

    @property
    def _traversals(self) -> tuple[Traversal, ...]:
        return self.filter._traversals


def _suits_a_scan(problem: CondensedProblem) -> bool:
    N, (s, columns) = len(problem.intervals), problem.prior.mean.shape
    sizes = SlowSizes(N, problem.m, s, columns, is_factored=problem.form == "square-root")
    return sizes.pass_seconds("scan") < sizes.pass_seconds("loop")


def run_on_host(
    job: Job, outputs: Outputs, form: FormName = "stable", *, is_fallback_slow: bool = False
) -> JobResult:
    """Run a job on NumPy, however large it is. If the fallback is slow, any error that draws no
    warning will do.
    """
    smoother = _quickest(form)
    tolerance = tolerated_error(job.system.A.dtype) if is_fallback_slow else 0
    attempt = functools.partial(attempt_on_numpy, job, smoother, outputs, tolerance=tolerance)
    return with_fallback(attempt, smoother.forms)


def quickest_filter(form: FormName = "stable") -> Filter:
    """The filter for any job. The paper's loop is the default's, so only its scan differs."""
    return quickest_smoother(form).filter


def quickest_smoother(form: FormName = "stable") -> Smoother:
    """The smoother for any job."""
    return _quickest(checked_form(form))


@functools.cache
def _quickest(form: FormName) -> Smoother:
    if form == "paper":
        return ParallelIMS(form=form)
    return QuickestSmoother(QuickestFilter(form=form), form=form)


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

    The uncertainty counts the correlations between a window's steps, and no measurement noise.
    Windows may overlap, cut steps, and run past the data.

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
    call, corrections = linear_call(model, y, u, steps, LIKELIHOOD_ONLY, strategy, asked=asked)
    defined = None if flow is None else call.placement.sources[-1].defined()
    if defined is not None and not is_traced(defined):
        message = "The window{row} is a mean over zero flow, which has no value. Leave it out."
        Verdict().forbid(~defined, message)
    outputs = Outputs.of("aggregate") if call.is_exact else SMOOTHER_OUTPUTS
    estimates = checked_run(call, strategy, outputs)
    found, ok = gaussians_by_source(call, estimates.outputs["aggregate"])[-1], estimates.ok
    if not call.is_exact:
        whole: Any = corrections.smoothed(smoother_result(call._replace(y=[asked]), estimates))
        found, ok = whole.aggregate[-1], ok & whole.converged
    if is_traced(ok):
        return jax.tree.map(lambda a: jnp.where(ok, a, np.nan), found)
    if np.isinf(found.var).any():
        warn_unless_identified(smoother_result(call, checked_run(call, strategy, SMOOTHER_OUTPUTS)))
    return found


def chosen_channels(channels: Channels | None, labels: Labels, ny: int) -> list[int]:
    """The numbers of some channels; by default, of all."""
    keys = range(ny) if channels is None else checked_channels(channels)
    numbers = [number_of(key, labels.channels, ny, "channel") for key in keys]
    if len(set(numbers)) < len(numbers):
        raise ValueError(f"channels must be distinct; got {list(keys)}.")
    return numbers
