"""Calls that pick the strategy for the job and the hardware."""

import functools
from typing import Literal, overload

from jaxtyping import Float

from srtm._arrays import Integer, Numbers
from srtm._backend.arrays import AnyArray, is_on_host
from srtm._backend.compiling import is_on_cpu
from srtm._core.job import Estimates, Job, Wanted
from srtm._core.path import Recursion
from srtm._forms import FormName, checked_form
from srtm._forms.types import Backward, Condensed, Forward
from srtm._models.base import Model
from srtm._results import FilterResult, Gaussian, SmootherResult
from srtm._samples import Samples
from srtm._scans.default import CPU_SCAN
from srtm._strategies.arguments import Data, Several
from srtm._strategies.costs import SlowSizes
from srtm._strategies.filters import Filter, ParallelIMKF, SequentialIMKF
from srtm._strategies.routes import attempt_on_numpy, with_fallback
from srtm._strategies.smoothers import ParallelIMS, SequentialIMS, Smoother

_PARALLEL = ParallelIMKF(CPU_SCAN)


# fmt: off
@overload
def smooth(
    model: Model, y: Numbers | Samples | None, u: Numbers | None = None,
    *, steps: Integer | None = None, joint: Literal[False] = False, form: FormName = "stable",
) -> SmootherResult[Gaussian, None]: ...
@overload
def smooth(
    model: Model, y: Numbers | None, u: Numbers | None = None,
    *, steps: Integer | None = None, joint: Literal[True], form: FormName = "stable",
) -> SmootherResult[Gaussian, Gaussian]: ...
@overload
def smooth(
    model: Model, y: Several, u: Numbers | None = None,
    *, steps: Integer | None = None, joint: Literal[False] = False, form: FormName = "stable",
) -> SmootherResult[tuple[Gaussian, ...], None]: ...
@overload
def smooth(
    model: Model, y: Data, u: Numbers | None = None,
    *, steps: Integer | None = None, joint: bool = False, form: FormName = "stable",
) -> SmootherResult: ...
# fmt: on
def smooth(
    model: Model,
    y: Data,
    u: Numbers | None = None,
    *,
    steps: Integer | None = None,
    joint: bool = False,
    form: FormName = "stable",
) -> SmootherResult:
    """Estimate each state from all the data, by the quickest `Smoother`.

    The arguments and errors are those of `Filter.filter`, and `form` is as for `Smoother`.
    """
    return quickest_smoother(form).smooth(model, y, u, steps=steps, joint=joint)


# fmt: off
@overload
def filter(
    model: Model, y: Numbers | Samples | None, u: Numbers | None = None,
    *, steps: Integer | None = None, joint: Literal[False] = False, form: FormName = "stable",
) -> FilterResult[AnyArray, None, Gaussian]: ...
@overload
def filter(
    model: Model, y: Numbers | None, u: Numbers | None = None,
    *, steps: Integer | None = None, joint: Literal[True], form: FormName = "stable",
) -> FilterResult[AnyArray, Gaussian, Gaussian]: ...
@overload
def filter(
    model: Model, y: Several, u: Numbers | None = None,
    *, steps: Integer | None = None, joint: Literal[False] = False, form: FormName = "stable",
) -> FilterResult[tuple[AnyArray, ...], None, tuple[Gaussian, ...]]: ...
@overload
def filter(
    model: Model, y: Data, u: Numbers | None = None,
    *, steps: Integer | None = None, joint: bool = False, form: FormName = "stable",
) -> FilterResult: ...
# fmt: on
def filter(
    model: Model,
    y: Data,
    u: Numbers | None = None,
    *,
    steps: Integer | None = None,
    joint: bool = False,
    form: FormName = "stable",
) -> FilterResult:
    """Estimate each state from the data up to it, by the quickest `Filter`.

    The arguments and errors are those of `Filter.filter`, and `form` is as for `ParallelIMKF`.
    """
    return quickest_filter(form).filter(model, y, u, steps=steps, joint=joint)


def log_likelihood(
    model: Model,
    y: Data,
    u: Numbers | None = None,
    *,
    steps: Integer | None = None,
    form: FormName = "stable",
) -> Float[AnyArray, ""]:
    """The log-density of the observed values, by the quickest `Filter`.

    The arguments are those of `srtm.filter`. Its gradient costs one backward pass.
    """
    return quickest_filter(form).log_likelihood(model, y, u, steps=steps)


class CpuFilter(SequentialIMKF):
    """A loop when it is compiled. On NumPy, where each call has a cost, a scan may be quicker."""

    def forward(self, problem: Condensed) -> Forward:
        return _PARALLEL.forward(problem) if _suits_a_scan(problem) else super().forward(problem)

    def backward(self, problem: Condensed, forward: Forward) -> Backward:
        if _suits_a_scan(problem):
            return _PARALLEL.backward(problem, forward)
        return super().backward(problem, forward)

    @property
    def _recursions(self) -> tuple[Recursion, ...]:
        return "loop", "scan"


class CpuSmoother(SequentialIMS):
    """The smoother that goes with a `CpuFilter`."""

    def backward(self, problem: Condensed, forward: Forward) -> Backward:
        return self.filter.backward(problem, forward)


def _suits_a_scan(problem: Condensed) -> bool:
    N, is_factored = len(problem.intervals), problem.form == "square-root"
    sizes = SlowSizes(N, problem.slots, *problem.prior.mean.shape, is_factored)
    return is_on_host(problem.prior) and sizes.pass_seconds("scan") < sizes.pass_seconds("loop")


def run_on_host(
    job: Job, wanted: Wanted, form: FormName = "stable", *, is_costly: bool = False
) -> Estimates:
    """The estimates of a job on NumPy, however large. `is_costly` is as for `is_accurate`."""
    smoother = _cpu(form)[1]
    attempt = functools.partial(attempt_on_numpy, job, smoother, wanted, is_costly=is_costly)
    return with_fallback(attempt, smoother.forms)


def quickest_filter(form: FormName = "stable") -> Filter:
    """The filter for the platform. The paper's loop is the default's, so only its scan differs."""
    return (
        _cpu(form)[0] if checked_form(form) != "paper" and is_on_cpu() else ParallelIMKF(form=form)
    )


def quickest_smoother(form: FormName = "stable") -> Smoother:
    """The smoother for the platform."""
    return (
        _cpu(form)[1] if checked_form(form) != "paper" and is_on_cpu() else ParallelIMS(form=form)
    )


@functools.cache
def _cpu(form: FormName) -> tuple[Filter, Smoother]:
    return CpuFilter(form=form), CpuSmoother(CpuFilter(form=form), form=form)
