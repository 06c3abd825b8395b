"""Large covariances that mostly repeat, which a compiled program leaves to NumPy.

Their cost is that of fresh memory. XLA gets a large array from the system one small page at a
time and NumPy in huge pages, which fill in a third of the time.
"""

import numpy as np

from srtm._backend.arrays import is_on_host, to_host
from srtm._backend.compiling import is_on_cpu
from srtm._kalman.diffuse.resolve import Estimate
from srtm._kalman.estimate import JobResult, Strategy
from srtm._kalman.expand import DeferredCovariances
from srtm._kalman.forms import Forms
from srtm._kalman.job import Job
from srtm._kalman.outputs import Outputs
from srtm._models.system import is_varying

_FRESH_PAGES = 2**25  # Bytes. glibc keeps no larger block for reuse.
_INTERVALS_FOR_EACH_GAP = 64  # With more gaps, the covariances seldom reach their steady state.


def is_worth_deferring(job: Job, strategy: Strategy, outputs: Outputs, forms: Forms) -> bool:
    """Whether a job's covariances are large and mostly repeat, and nothing else reads them."""
    system, plan, (weights, y, observed, variance, _) = job.system, job.plan, job.readings
    (N, m), l = observed.shape, weights.shape[1]
    size = N * (l * system.nx**2 * (l > 1) + m**2 * (plan.sample_rows is None)) * y.dtype.itemsize
    if size < _FRESH_PAGES or not (is_on_cpu() and is_on_host(job)):
        return False
    has_steady_state = forms == ("stable", "square-root") and "loop" in strategy._traversals
    is_final = not (outputs.are_filtered or "variances" in outputs.names)
    is_final &= not len(job.prior.information.precision)
    is_regular = len(weights) == 1 and l == system.l and variance is None and not is_varying(system)
    changes = int((observed[1:] != observed[:-1]).any(1).sum())
    return has_steady_state and is_final and is_regular and _INTERVALS_FOR_EACH_GAP * changes < N


def with_deferred_computed(estimates: JobResult, job: Job) -> JobResult:
    """The estimates, with arrays in place of any `DeferredCovariances`."""
    outputs = dict(estimates.outputs)
    for name, found in outputs.items():
        if isinstance(found, Estimate) and isinstance(found.cov, DeferredCovariances):
            with np.errstate(all="ignore"):
                cov = to_host(found.cov).compute(len(job.readings.y))
            outputs[name] = found._replace(
                cov=cov.reshape(-1, *found.mean.shape[1:], cov.shape[-1])
            )
    return estimates._replace(outputs=outputs)
