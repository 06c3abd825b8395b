"""Dense conditioning of the whole record at once, which overlapping windows do not slow."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg
from workloads import Job, Problem, Windows


def prepare(job: Job, problem: Problem, variant: str) -> Callable[[], dict[str, Any]]:
    """Return the call to be timed: `smooth`, for one state, one channel and no input or gaps."""
    a, c, q, r = (getattr(problem.plant, name).item() for name in "ACQR")
    (windows,) = problem.windows

    def smooth() -> dict[str, Any]:
        prior = _prior(a, q, len(problem.u))
        cross = _readings(prior, windows, c)
        observed = _readings(cross.T, windows, c)
        observed[np.diag_indices_from(observed)] += r
        root = linalg.cholesky(observed, lower=True, overwrite_a=True, check_finite=False)
        cross, y = (
            linalg.solve_triangular(root, side, lower=True, check_finite=False)
            for side in (cross, windows.values[0])
        )
        # The job needs only the diagonal of the posterior covariance.
        variance = prior.diagonal() - np.einsum("it,it->t", cross, cross)
        return {"mean": cross.T @ y, "cov": variance[:, None, None]}

    return smooth


def _prior(a: float, q: float, steps: int) -> np.ndarray:
    """The covariance of all steps, from a unit variance before the first."""
    powers, stationary = a ** np.arange(steps + 1), q / (1 - a**2)
    prior = np.outer((1 - stationary) * powers[1:], powers[1:])
    prior += linalg.toeplitz(stationary * powers[:-1])
    return prior


def _readings(rows: np.ndarray, windows: Windows, c: float) -> np.ndarray:
    """`c` times each window's mean of the rows. Running sums spare a matrix product."""
    sums = np.zeros((len(rows) + 1, rows.shape[1]))
    np.cumsum(rows, axis=0, out=sums[1:])
    means = sums[windows.stop]
    means -= sums[windows.start]
    means *= c / (windows.stop - windows.start)[:, None]
    return means
