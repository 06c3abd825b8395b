"""The integrated measurement Kalman filter, sequential and parallel in time."""

import abc
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from srtm._arrays import Integer, Numbers
from srtm._checks import Verdict, describe, typechecked
from srtm._kernels import filtering
from srtm._kernels.condense import SlowProblem
from srtm._kernels.filtering import Forward
from srtm._kernels.health import tolerated_loss
from srtm._models.linear import DualRateLinearModel
from srtm._results import FilterResult, Gaussian
from srtm._scans.base import Scan
from srtm._scans.default import default_scan
from srtm._scans.loop import LoopScan
from srtm._scans.series import each
from srtm._strategies import dispatch, tasks
from srtm._strategies.jobs import Data, check_output_size, make_job

Form = Literal["stable", "paper"]


class Filter(eqx.Module):
    """Estimates each state from the data up to it.

    To write your own, define `recur`. Checks, schedules, diffuse starts, the likelihood
    and the fast-rate results all come with it.
    """

    @abc.abstractmethod
    def recur(self, problem: SlowProblem) -> Gaussian:
        """The state after each interval: means `(N, n)` and covariances `(N, n, n)`."""

    @typechecked
    def filter(
        self,
        model: DualRateLinearModel,
        y: Data,
        u: Numbers | None = None,
        *,
        steps: Integer | None = None,
        joint: bool = False,
    ) -> FilterResult:
        """Filter a record.

        Args:
            model: The plant.
            y: `(N, ny)` aggregates of back-to-back intervals, or `(N,)` for one channel,
                with NaN or a mask where missing. Or a `Samples`, or a list of them.
            u: The inputs: `(T, nu)`, `(T,)` for one input, or `(nu,)` held constant.
            steps: `T`, by default the end of the last window. A larger one forecasts.
            joint: Whether to return the covariances between an interval's steps.

        Raises:
            ValueError: If values are bad or the recursion breaks down. A traced call
                cannot raise, and gives `ok=False` and a log-likelihood of `-inf`.
        """
        job = make_job(model, y, u, steps, verdict := Verdict(), "even grid")
        check_output_size(job, joint)
        return dispatch.run(tasks.filtered, job, verdict, self, joint, **self._routing)

    @typechecked
    def log_likelihood(
        self,
        model: DualRateLinearModel,
        y: Data,
        u: Numbers | None = None,
        *,
        steps: Integer | None = None,
    ) -> Float[Array, ""]:
        """The log-density of the observed values, with no work at the fast rate.

        The arguments are those of `filter`. Its gradient costs one backward pass.
        """
        job = make_job(model, y, u, steps, verdict := Verdict(), "likelihood")
        return dispatch.run(tasks.log_likelihood, job, verdict, self, **self._routing)

    @property
    def _scan(self) -> Scan:
        """How to run the other recursions that a filter's results need."""
        return LoopScan()

    @property
    def _is_plain_loop(self) -> bool:
        """Whether shortcuts may stand in for `recur`. Any other was chosen for a reason."""
        return type(self).recur is SequentialIMKF.recur

    @property
    def _routing(self) -> dict[str, bool]:
        is_paper = isinstance(self, ParallelIMKF) and self.form == "paper"
        return {"shortcut": self._is_plain_loop, "paper_form": is_paper}

    def _forward(self, problem: SlowProblem) -> Forward:
        if self._is_plain_loop:
            return filtering.forward_by_loop(problem)
        filtered = self.recur(problem)
        shape = len(problem.intervals), len(problem.m0)
        if not isinstance(filtered, Gaussian) or filtered.mean.shape != shape:
            raise TypeError(
                f"{type(self).__name__}.recur must return a Gaussian whose mean has "
                f"shape {shape}; got {describe(filtered)}."
            )
        return filtering.forward_from(problem, filtered)


class SequentialIMKF(Filter):
    """The filter as a loop over intervals: the least work, and the fastest on a CPU."""

    def recur(self, problem: SlowProblem) -> Gaussian:
        """See `Filter.recur`."""
        return filtering.forward_by_loop(problem).after


class ParallelIMKF(Filter):
    """The filter as an associative scan, whose span is logarithmic in the intervals.

    Args:
        scan: How to run the scan; by default, the best for the platform.
        form: `"paper"` for the elements as printed, which refuse a singular `R_x`.
    """

    scan: Scan
    form: Form = eqx.field(static=True)

    @typechecked
    def __init__(self, scan: Scan | None = None, *, form: str = "stable") -> None:
        self.scan = default_scan() if scan is None else scan
        self.form = checked_form(form)

    def recur(self, problem: SlowProblem) -> Gaussian:
        """See `Filter.recur`."""
        prior = Gaussian(problem.m0, problem.P0)
        shift = jnp.diag(problem.scale) * (self.form == "stable")
        elements = each(
            lambda interval, is_first: filtering.element(interval, is_first, prior, shift),
            problem.intervals,
            jnp.arange(len(problem.intervals)) == 0,
        )
        identity = filtering.identity(len(shift), shift.dtype)
        prefixes = self.scan._over(filtering.combine, elements, identity)
        filtered = Gaussian(prefixes.d, prefixes.D + shift[None])
        if self.form == "paper":  # A nearly singular `R_x` would spoil it quietly.
            return filtering.verified(problem, filtered, tolerated_loss(shift) / 100)
        return filtered

    @property
    def _scan(self) -> Scan:
        return self.scan


def checked_form(form: str) -> Form:
    """Reject an unknown form."""
    if form not in ("stable", "paper"):
        raise ValueError(f'form must be "stable" or "paper"; got {form!r}.')
    return form
