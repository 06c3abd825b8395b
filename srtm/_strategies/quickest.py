"""Calls that pick the strategy for the job and the hardware."""

import functools
from typing import Literal, overload

from jaxtyping import Float

from srtm._arrays import Integer, Numbers
from srtm._backend.arrays import AnyArray
from srtm._backend.compiling import is_on_cpu
from srtm._core.path import Recursion
from srtm._forms import FORMS, FormName, checked_form
from srtm._models.base import Model
from srtm._results import FilterResult, Gaussian, SmootherResult
from srtm._samples import Samples
from srtm._strategies.arguments import Data, Several
from srtm._strategies.filters import Filter, ParallelIMKF, SequentialIMKF
from srtm._strategies.recursions import LOOP_OR_TREE
from srtm._strategies.smoothers import ParallelIMS, SequentialIMS, Smoother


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
    """The filter for a user who leaves the choice to srtm."""

    @property
    def _recursion(self) -> Recursion:
        return LOOP_OR_TREE._replace(form=FORMS[self.form])


class CpuSmoother(SequentialIMS):
    """As `CpuFilter`."""

    @property
    def _recursion(self) -> Recursion:
        return LOOP_OR_TREE._replace(form=FORMS[self.form])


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
