"""Regressors with fixed coefficients, taken out of `C` so that all intervals can share their work.

Such a coefficient is a diffuse state that never moves, so it equals its own unknown in `δ`. Its
regressor then acts as an input does, but on the values directly, and in the columns of `δ`.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from srtm._backend.arrays import AnyArray, concatenate, namespace, pad, pick, sums_by
from srtm._backend.linalg import diagonal, dot, einsum, sandwich
from srtm._kalman.job import Job, Readings, by_interval
from srtm._models.system import System

_MOST_CHANNELS = 8  # More gain more from being collapsed, which would drop the regressors' effects.
_SINGULAR = 1e-6  # An eigenvalue of a correlation matrix.


def fixed_coefficients(system: System, has_own_variances: bool) -> Int[np.ndarray, " k"] | None:
    """The states whose loadings vary, if they are fixed coefficients and nothing else varies.

    `C` must have a time axis. The rest must leave every value some noise, since the coefficients
    will no longer do so.
    """
    A, B, C, Q, R = system.A, system.B, system.C, system.Q, system.R
    if A.ndim + Q.ndim + R.ndim > 6 or not len(R) == C.shape[1] <= _MOST_CHANNELS:
        return None
    states, identity = np.flatnonzero((C[0] != C).any((0, 1))), np.eye(system.n)
    moves = (identity != A)[states].any() or (identity != A)[:, states].any() or Q[states].any()
    is_driven = B is not None and (B.ndim == 3 or B[states].any())
    if moves or is_driven or not (len(states) and np.array(system.diffuse)[states].all()):
        return None
    noise = sandwich(C[0], Q) + (0 if has_own_variances else R)
    if not (std := np.sqrt(diagonal(noise))).all():
        return None
    return states if np.linalg.eigvalsh(noise / np.outer(std, std))[0] > _SINGULAR else None


def with_regressors_as_data(job: Job, states: Int[np.ndarray, " k"]) -> Job:
    """The same problem, with a constant `C` that does not read the `fixed_coefficients`."""
    C, belief, is_kept = job.system.C, job.prior.belief, ~np.isin(np.arange(job.system.n), states)
    return job._replace(
        system=dataclasses.replace(job.system, C=C[0] * is_kept),
        readings=job.readings._replace(regressors=C[..., states]),
        prior=job.prior._replace(belief=belief._replace(cov=belief.cov * is_kept)),
        coefficients=states,
    )


def regression_of(job: Job) -> tuple[Float[AnyArray, "N z c"], Float[AnyArray, "N m c"]]:
    """What the regressors add to each outcome, and the size of their terms in each measurement."""
    X, weights, kind = job.readings.regressors, job.readings.weights, job.plan.kind
    assert X is not None and job.coefficients is not None
    weights, m = weights if kind is None else pick(weights, kind), job.readings.y.shape[1]
    read = weights[..., None] * pick(X.reshape(-1, X.shape[-1]), _entries_read(job))
    mean = pick(job.prior.belief.mean, job.coefficients)
    rows = einsum("Nrk,kc->Nrc", read.sum(1), mean)
    outcomes = concatenate([pad(rows[:, :m], (0, job.system.n), (0, 0)), rows[:, m:]], -2)
    return outcomes, einsum("Nrk,kc->Nrc", abs(read[:, :, :m]).sum(1), abs(mean))


def gradient_in_regressors(
    job: Job, with_states: Float[AnyArray, "N rows n"]
) -> Float[AnyArray, "T ny k"]:
    """From the moments of each row's adjoint with the states before its interval."""
    X, weights, kind = job.readings.regressors, job.readings.weights, job.plan.kind
    assert X is not None and job.coefficients is not None
    weights = weights if kind is None else pick(weights, kind)
    selection = (job.coefficients[None] == np.arange(job.system.n)[:, None]).astype(X.dtype)
    terms = weights[..., None] * dot(with_states, selection[None])[:, None]
    entries, (T, ny, k) = _entries_read(job).ravel(), X.shape
    return sums_by(entries, terms.reshape(-1, k), T * ny).reshape(X.shape)


def gradient_in_loadings(job: Job, system: System, readings: Readings) -> System:
    """A job's gradient in its system, with that in `C` as if the regressors were still in it.

    The other loadings count once, at step 0. So this holds for changes that keep them constant.
    """
    if job.coefficients is None or readings.regressors is None:
        return system
    C = np.zeros((len(readings.regressors), *system.C.shape))
    C[0] = system.C
    C[..., job.coefficients] = readings.regressors
    return dataclasses.replace(system, C=C)


def _entries_read(job: Job) -> Int[AnyArray, "N l rows"]:
    X, plan = job.readings.regressors, job.plan
    N, l = len(job.readings.y), job.readings.weights.shape[1]
    assert X is not None
    row = plan.row if plan.kind is None else pick(plan.row, plan.kind)
    return (
        by_interval(plan, namespace(X).arange(len(X)), N, l)[..., None] * X.shape[1] + row[:, None]
    )
