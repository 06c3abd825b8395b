"""Which smoothing jobs leave their covariances in factors, to be computed when they are read."""

from srtm._backend.arrays import is_on_host
from srtm._backend.compiling import is_concrete
from srtm._backend.linalg import is_small
from srtm._kalman.estimate import Strategy
from srtm._kalman.job import Job
from srtm._kalman.outputs import Outputs
from srtm._models.system import is_varying

_LARGE = 2**25  # Bytes. glibc keeps no larger block for reuse.
_INTERVALS_FOR_EACH_GAP = 64  # With more gaps, the covariances seldom reach their steady state.


def is_worth_deferring(job: Job, strategy: Strategy) -> bool:
    """Whether a job's covariances are large, and NumPy computes them as quickly as XLA.

    It does for a large state, where both call BLAS. It does too if they mostly repeat, for their
    cost is then that of fresh memory, which XLA gets in small pages and NumPy in huge ones.
    """
    system, plan, (weights, y, observed, variance, *_) = job.system, job.plan, job.readings
    (N, m), l = observed.shape, weights.shape[1]
    size = N * (l * system.nx**2 * (l > 1) + m**2 * (plan.sample_rows is None)) * y.dtype.itemsize
    if size < _LARGE or not (is_on_host(job) and is_concrete(strategy)):
        return False
    if l > 1 and not is_small(system.nx):
        return True
    has_steady_state = strategy.forms[0] == "stable" and "loop" in strategy._traversals
    is_regular = len(weights) == 1 and variance is None and not is_varying(system)
    has_unknowns = len(job.prior.information.precision) > 0
    changes = int((observed[1:] != observed[:-1]).any(1).sum())
    return (
        has_steady_state
        and is_regular
        and not has_unknowns
        and _INTERVALS_FOR_EACH_GAP * changes < N
    )


def outputs_on_accelerator(job: Job, outputs: Outputs) -> Outputs:
    """The outputs, with a small state's covariances no longer deferred.

    NumPy expands those quickly only in a steady state, which a scan does not detect.
    """
    return outputs._replace(are_deferred=outputs.are_deferred and not is_small(job.system.nx))
