"""Large covariances, which a compiled program leaves to NumPy.

XLA gets a large array from the system one small page at a time, and NumPy in huge ones.
"""

from typing import Any

import numpy as np

from srtm._backend.arrays import to_host
from srtm._core.covariances import Pending, end_to_end
from srtm._core.job import Estimates, Job, Wanted
from srtm._core.path import Strategy
from srtm._forms import Forms
from srtm._models.system import is_varying
from srtm._scans.base import take

_FRESH_PAGES = 2**25  # Bytes. glibc keeps no larger block for reuse.
_INTERVALS_FOR_EACH_GAP = 64


def suits_the_host(job: Job, strategy: Strategy, wanted: Wanted, forms: Forms) -> bool:
    """Whether a job's covariances are large and mostly repeat, and nothing else reads them."""
    system, plan, (taps, y, observed, variance, _) = job[:3]
    (N, m), l = observed.shape, taps.shape[1]
    size = N * (l * system.nx**2 * (l > 1) + m**2 * (plan.slots is None)) * y.dtype.itemsize
    if wanted != Wanted.SMOOTHED or size < _FRESH_PAGES or len(job.prior.evidence.precision):
        return False
    is_plain = strategy.runs_on_numpy and forms[0] == "stable" and "loop" in strategy._recursions
    is_regular = len(taps) == 1 and l == system.l and variance is None and not is_varying(system)
    changes = int((observed[1:] != observed[:-1]).any(1).sum())
    return is_plain and is_regular and _INTERVALS_FOR_EACH_GAP * changes < N


def finished(estimates: Estimates, job: Job) -> Estimates:
    """The estimates of a job, with whatever was `Pending` computed."""

    def computed(pending: Pending) -> Any:
        pending = to_host(pending)
        by_interval = {name: getattr(pending, name) for name in ("kinds", "repeats", "spreads")}
        unpadded = pending._replace(**take(by_interval, slice(len(job.readings.y))))
        with np.errstate(all="ignore"):
            return unpadded.computed()

    assert estimates.aggregate is not None and isinstance(estimates.aggregate.cov, Pending)
    aggregate = estimates.aggregate._replace(cov=computed(estimates.aggregate.cov))
    if isinstance(pending := estimates.covariances, Pending):
        estimates = estimates._replace(covariances=end_to_end(computed(pending)))
    return estimates._replace(aggregate=aggregate)
