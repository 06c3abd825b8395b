"""Seeded problems. A new shape compiles again, so the tests share a few."""

import numpy as np
from oracles.problem import Problem


def covariance(rng, n, *leading, rank=None):
    root = rng.normal(size=(*leading, n, n + 2 if rank is None else rank))
    return root @ root.swapaxes(-1, -2) / (n + 2)


def random_model(rng, l, nx=2, ny=2, nu=2):
    left, _, right = np.linalg.svd(rng.normal(size=(nx, nx)))
    return {
        "A": left @ np.diag(rng.uniform(0.6, 1.0, nx)) @ right,
        "B": rng.normal(size=(nx, nu)),
        "C": rng.normal(size=(ny, nx)),
        "Q": covariance(rng, nx),
        "R": covariance(rng, ny),
        "m0": rng.normal(size=nx),
        "P0": covariance(rng, nx),
        "l": l,
    }


def with_gaps(rng, shape, share=0.25):
    return np.where(rng.random(shape) < share, np.nan, 2 * rng.normal(size=shape))


def random_problem(seed, l=3, N=7, nx=2, ny=2):
    """Varying inputs, correlated noise and missing entries; the last row has one."""
    rng = np.random.default_rng(seed)
    y = with_gaps(rng, (N, ny))
    y[-1, 0] = rng.normal()
    if N > 1:
        y[rng.integers(N - 1), -1] = np.nan
    return Problem(random_model(rng, l, nx, ny), y, rng.normal(size=(N * l, 2)))


def time_varying(problem, seed, names="ABQCR"):
    """The problem with new values of the named matrices at every step."""
    rng = np.random.default_rng(seed)
    changes = {}
    for name in names:
        matrix = problem.matrix(name)
        rows = len(problem.y) if name == "R" else problem.T
        if name in "QR":
            changes[name] = covariance(rng, len(matrix), rows)
        else:
            changes[name] = matrix + 0.2 * rng.normal(size=(rows, *matrix.shape))
    return problem.with_model(**changes)


def random_windows(rng, rows, T, *, width=2, fractional=False):
    """Unsorted windows of one to five steps, which overlap and leave gaps."""
    start = rng.integers(0, T - 1, rows).astype(float)
    stop = np.minimum(start + rng.integers(1, 6, rows), T)
    if fractional:
        start += rng.choice([0, 0.25, 0.4], rows)
        stop -= rng.choice([0, 0.2, 0.5], rows)
    return {"values": with_gaps(rng, (rows, width)), "start": start, "stop": stop}


def rescaled(problem, states, channels):
    """The same problem with each state and each channel in other units."""
    s, c = np.asarray(states)[:, None], np.asarray(channels)[:, None]
    factors = {"A": s / s.T, "B": s, "C": c / s.T, "Q": s * s.T, "R": c * c.T}
    factors |= {"m0": s[:, 0], "P0": s * s.T}
    changes = {k: f * problem.model[k] for k, f in factors.items() if k in problem.model}
    return problem.with_model(**changes).with_data(problem.y * c.T)


def single(problem):
    """The problem in float32."""
    model = {k: np.float32(v) for k, v in problem.model.items() if k not in ("l", "diffuse")}
    u = None if problem.u is None else np.float32(problem.u)
    return problem.with_model(**model).with_data(np.float32(problem.y), u=u)


def simulated(model, intervals, seed=0, *, u=None, start=None):
    """A problem whose data come from its own time-invariant model."""
    rng = np.random.default_rng(seed)
    blank = Problem(model, np.empty(intervals), u)
    A, C, Q, R = map(blank.matrix, "ACQR")
    x = rng.multivariate_normal(*blank.prior()) if start is None else np.asarray(start)
    noise = rng.multivariate_normal(np.zeros(len(Q)), Q, blank.T)
    path = [x := A @ x + push for push in blank.forcing() + noise]
    means = np.reshape(path, (intervals, blank.l, -1)).mean(axis=1) @ C.T
    return blank.with_data(means + rng.multivariate_normal(0 * R[0], R, intervals))


# One state, with answers small enough to check by hand.
BASE = Problem({"A": 1.0, "C": 1.0, "Q": 1.0, "R": 1.0, "P0": 1.0, "l": 2}, np.array([1.0, 3.0]))

# The stirred tank reactor of Yaghoobi and Särkkä.
PLANT = {
    "A": [
        [0.8499, 0.0350, 0.0240, 0.0431],
        [1.2081, 0.0738, 0.0763, 0.4087],
        [0.7331, 0.0674, 0.0878, 0.8767],
        [0.0172, 0.0047, 0.0114, 0.9123],
    ],
    "B": [[0.0], [0.0], [0.0], [1.0]],
    "C": [[1.0, 0, 0, 0], [0, 0, 0, 1.0]],
    "Q": np.eye(4),
    "R": np.eye(2),
    "m0": np.zeros(4),
    "P0": np.eye(4),
    "l": 16,
}
