"""A Kalman filter and smoother in 150-digit arithmetic, for ill-conditioned models.

It takes one fast step at a time, on the state with a running total for each channel,
and serves time-invariant models with regular means. A diffuse state gets a variance so
large that the distance from the limit is far below float64's rounding.
"""

import decimal
from decimal import Decimal

import numpy as np

from oracles.dense import Moments

DIGITS = 150
DIFFUSE_VARIANCE = 1e40
TWO_PI = Decimal("6.2831853071795864769252867665590057683943")  # It enters only the last sum.

_exact = np.vectorize(Decimal, otypes=[object])


def precise(problem):
    """The fields of a filter's result and of a smoother's, rounded to float64."""
    nx, l = problem.nx, problem.l
    with decimal.localcontext(prec=DIGITS):
        steps, log_likelihood = _forward(problem)
        smoothed = _rounded(_backward(steps, nx))
        fast = realtime = _rounded([(step["mean"][:nx], step["cov"][:nx, :nx]) for step in steps])
        if l > 1:
            intervals = (steps[t : t + l] for t in range(0, problem.T, l))
            fast = _rounded([moments for one in intervals for moments in _backward(one, nx)])
    return (
        {"fast": fast, "realtime": realtime, "log_likelihood": log_likelihood},
        {"fast": smoothed, "log_likelihood": log_likelihood},
    )


def _forward(problem):
    nx, ny, l = problem.nx, problem.ny, problem.l
    A, C, Q, R = (_exact(problem.matrix(name)) for name in "ACQR")
    y, forcing = np.reshape(problem.y, (-1, ny)).astype(float), _exact(problem.forcing())

    enter = np.vstack([np.eye(nx, dtype=int), C / l])
    restart = np.hstack([enter @ A, np.zeros((nx + ny, ny), int)])
    carry = restart + np.diag([0] * nx + [1] * ny)
    noise = enter @ Q @ enter.T

    m0, P0 = problem.prior()
    mean = _exact(np.pad(m0, (0, ny)))
    cov = _exact(np.pad(P0 + np.diag(DIFFUSE_VARIANCE * problem.diffuse), (0, ny)))
    steps, misfit = [], 0
    volume = Decimal(DIFFUSE_VARIANCE) ** -int(problem.diffuse.sum())
    for t in range(problem.T):
        F = carry if t % l else restart
        mean, cov = F @ mean + enter @ forcing[t], F @ cov @ F.T + noise
        step = {"F": F}
        seen = np.flatnonzero(~np.isnan(y[t // l])) if t % l == l - 1 else []
        if len(seen):
            H = np.eye(nx + ny, dtype=int)[nx + seen]
            error = _exact(y[t // l, seen]) - H @ mean
            precision, determinant = _inverse(H @ cov @ H.T + R[np.ix_(seen, seen)])
            volume *= TWO_PI ** len(seen) * determinant
            misfit += error @ precision @ error
            gain = cov @ H.T @ precision
            mean, cov = mean + gain @ error, cov - gain @ (H @ cov)
            step |= {
                "kept": np.eye(nx + ny, dtype=int) - gain @ H,
                "score": H.T @ precision @ error,
                "information": H.T @ precision @ H,
            }
        cov = (cov + cov.T) / 2
        steps.append(step | {"mean": mean, "cov": cov})
    return steps, float(-(volume.ln() + misfit) / 2)


def _inverse(S):
    """The inverse and the determinant of a positive definite matrix, by Gauss and Jordan."""
    n, determinant = len(S), 1
    rows = np.hstack([S, np.eye(n, dtype=int)])
    for k in range(n):
        determinant *= rows[k, k]
        pivot = rows[k] / rows[k, k]
        rows -= np.outer(rows[:, k], pivot)
        rows[k] = pivot
    return rows[:, n:], determinant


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
    return moments[::-1]


def _rounded(moments):
    mean, cov = (np.array(part).astype(float) for part in zip(*moments, strict=True))
    return Moments(mean, np.where(np.abs(cov) > DIFFUSE_VARIANCE**0.75, np.inf, cov))
