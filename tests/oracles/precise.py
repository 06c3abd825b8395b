"""A Kalman filter and smoother in 150-digit arithmetic, for ill-conditioned models.

It takes one fast step at a time, on the state with a running total for each channel,
and serves time-invariant models with regular means. A diffuse state gets a variance so
large that the distance from the limit is far below float64's rounding.
"""

import mpmath
import numpy as np

from oracles.dense import Moments

DIGITS = 150
DIFFUSE_VARIANCE = 1e40

_exact = np.vectorize(mpmath.mpf, otypes=[object])


@mpmath.workdps(DIGITS)
def precise(problem):
    """The fields of a filter's result and of a smoother's, rounded to float64."""
    nx, l = problem.nx, problem.l
    steps, log_likelihood = _forward(problem)
    smoothed = _backward(steps, nx)
    within = [_backward(steps[t : t + l], nx) for t in range(0, problem.T, l)]
    fast = Moments(*map(np.concatenate, zip(*within, strict=True)))
    realtime = _rounded([(step["mean"][:nx], step["cov"][:nx, :nx]) for step in steps])
    return (
        {"fast": fast, "realtime": realtime, "log_likelihood": log_likelihood},
        {"fast": smoothed, "log_likelihood": log_likelihood},
    )


def _forward(problem):
    nx, ny, l = problem.nx, problem.ny, problem.l
    A, C, Q, R = (_exact(problem.matrix(name)) for name in "ACQR")
    y, forcing = np.reshape(problem.y, (-1, ny)), _exact(problem.forcing())

    enter = np.vstack([np.eye(nx, dtype=int), C / l])
    restart = np.hstack([enter @ A, np.zeros((nx + ny, ny), int)])
    carry = restart + np.diag([0] * nx + [1] * ny)
    noise = enter @ Q @ enter.T

    m0, P0 = problem.prior()
    mean = _exact(np.pad(m0, (0, ny)))
    cov = _exact(np.pad(P0 + np.diag(DIFFUSE_VARIANCE * problem.diffuse), (0, ny)))
    steps, log_likelihood = [], problem.diffuse.sum() * mpmath.log(DIFFUSE_VARIANCE) / 2
    for t in range(problem.T):
        F = carry if t % l else restart
        mean, cov = F @ mean + enter @ forcing[t], F @ cov @ F.T + noise
        step = {"F": F}
        seen = np.flatnonzero(~np.isnan(y[t // l])) if t % l == l - 1 else []
        if len(seen):
            H = np.eye(nx + ny, dtype=int)[nx + seen]
            error = _exact(y[t // l, seen]) - H @ mean
            S = mpmath.matrix((H @ cov @ H.T + R[np.ix_(seen, seen)]).tolist())
            precision = np.array((S**-1).tolist())
            log_likelihood -= mpmath.log(mpmath.det(2 * mpmath.pi * S)) / 2
            log_likelihood -= error @ precision @ error / 2
            gain = cov @ H.T @ precision
            mean, cov = mean + gain @ error, cov - gain @ (H @ cov)
            step |= {
                "kept": np.eye(nx + ny, dtype=int) - gain @ H,
                "score": H.T @ precision @ error,
                "information": H.T @ precision @ H,
            }
        cov = (cov + cov.T) / 2
        steps.append(step | {"mean": mean, "cov": cov})
    return steps, float(log_likelihood)


def _backward(steps, nx):
    """The Bryson-Frazier smoother, which needs no state covariance to be invertible."""
    score, information = 0 * steps[-1]["mean"], 0 * steps[-1]["cov"]
    moments = []
    for step in reversed(steps):
        rows, F = step["cov"][:nx], step["F"]
        cov = rows[:, :nx] - rows @ information @ rows.T
        moments.append((step["mean"][:nx] + rows @ score, cov))
        if (kept := step.get("kept")) is not None:
            score = kept.T @ score + step["score"]
            information = kept.T @ information @ kept + step["information"]
        score, information = F.T @ score, F.T @ information @ F
    return _rounded(moments[::-1])


def _rounded(moments):
    mean, cov = (np.array(part).astype(float) for part in zip(*moments, strict=True))
    return Moments(mean, np.where(np.abs(cov) > DIFFUSE_VARIANCE**0.75, np.inf, cov))
