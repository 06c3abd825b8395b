"""The regression's residual as a state-space model, run through srtm's own path.

Every method takes its residual `e` to be a second-order autoregression,

    e[t] = a e[t-1] + s[t],    s[t] = b s[t-1] + w[t],    w ~ N(0, 1).

Both passes are linear in the data. Running them over the regressors as well as the slow
values gives generalised least squares without ever forming the covariance `V` of the
residual's totals. They run on NumPy, since a search would be over before a compilation.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._core.job import Estimates, Job, Wanted
from srtm._core.plan import Column, schedule_of
from srtm._core.prior import for_columns, prior_of
from srtm._core.readings import Placement, Source
from srtm._models.system import System
from srtm._strategies.routes import run_on_host
from srtm._windows import Windows

_MOST_STEPS_AT_ONCE = 2**14


class Process(NamedTuple):
    """The roots `a` and `b`, and whether `e` starts stationary or from zero."""

    a: float
    b: float
    is_stationary: bool = False


class Residual:
    """The residual `scale[t] * e[t]`, seen only through its totals over `windows`.

    Args:
        scale: The residual's size at each fast step.
        windows: Where its totals are taken.
        columns: The sets of totals to work on.
    """

    def __init__(
        self,
        scale: Float[np.ndarray, " fast"],
        windows: Windows,
        columns: Float[np.ndarray, "slow columns"],
    ) -> None:
        self._scale, self._windows, self._columns = scale, windows, columns

    def whiten(
        self, processes: list[Process]
    ) -> tuple[Float[np.ndarray, "processes slow columns"], Float[np.ndarray, " processes"]]:
        """Return `V^(-1/2) columns` and `log det V`, for each process."""
        at_once, whitened, peaks = max(_MOST_STEPS_AT_ONCE // len(self._scale), 1), [], []
        for first in range(0, len(processes), at_once):
            job, placement = self._job(group := processes[first : first + at_once])
            lessons = _run(job, Wanted.FORWARD, group[-1]).lessons
            assert lessons is not None
            whitened += placement.values_of(lessons.innovation)
            peaks += placement.values_of(lessons.log_peaks)
        log_peak = np.concatenate(peaks).reshape(len(processes), -1) + np.log(2 * np.pi) / 2
        return np.concatenate(whitened).reshape(-1, *self._columns.shape), -2 * log_peak.sum(1)

    def distribute(
        self, process: Process
    ) -> tuple[Float[np.ndarray, "fast columns"], Float[np.ndarray, " fast"]]:
        """Return the residual's mean for each column of totals, and its variance."""
        (job, _), scale = self._job([process]), self._scale
        found = _run(job, Wanted.MEANS | Wanted.VARIANCES, process)
        means, variances = (np.asarray(a)[: len(scale), 0] for a in (found.means, found.variances))
        return scale[:, None] * means, scale**2 * variances

    def _job(self, processes: list[Process]) -> tuple[Job, Placement]:
        """One record, in which each process has a turn and then is forgotten."""
        count, steps = len(processes), len(self._scale)
        a, b, is_stationary = np.array(processes, float).T
        A, Q = np.zeros((count, steps, 2, 2)), np.ones((count, steps, 2, 2))
        A[:, 1:, 0, 0], A[:, 1:, :, 1] = a[:, None], b[:, None, None]
        Q[:, 0, 0, 0] = 1 / (1 - is_stationary * a**2)  # A stationary one has no `b`.
        C = np.tile(self._scale, count)[:, None, None] * np.array([[[1.0, 0.0]]])
        matrices = A.reshape(-1, 2, 2), None, C, Q.reshape(-1, 2, 2), np.zeros((1, 1))
        system = System(*matrices, np.zeros(2), np.zeros((2, 2)), (False, False), 1)

        shifts = steps * np.arange(count)[:, None]
        windows = Windows(
            *((shifts + edge[None]).ravel() for edge in (self._windows.start, self._windows.stop))
        )
        source = Source(
            (Column(windows, 0, "sum", 0),), np.tile(self._columns, (count, 1))[:, None], (None,)
        )
        options = {"is_for_filter": False, "is_weighted": False, "is_varying": True}
        placement = Placement(
            (source,), schedule_of((source.columns,), count * steps, 1, **options)
        )
        prior = for_columns(prior_of(system, (), False), self._columns.shape[1])
        return Job(
            system, placement.schedule.plan, placement.readings(None, C.dtype), prior
        ), placement


def _run(job: Job, wanted: Wanted, process: Process) -> Estimates:
    if not (estimates := run_on_host(job, wanted)).ok:
        raise ValueError(
            f"The smoother broke down on a residual with roots {process.a:g} and "
            f"{process.b:g}. Try a smaller rho or h, or a shorter span of indicators."
        )
    return estimates
