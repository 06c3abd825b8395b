"""Models that break textbook filters and smoothers.

Most have two states, one channel and 40 intervals of four steps, and so compile once.
"""

import numpy as np
from problems import PLANT, simulated

TREND = np.array([[1.0, 1.0], [0.0, 1.0]])
UNSTABLE = np.array([[1.05, 0.1], [0.0, 0.9]])
ZERO = np.zeros((2, 2))


def two_states(intervals=40, start=(1.0, -0.5), **changes):
    model = {"A": TREND, "C": np.array([[1.0, 0.0]]), "Q": np.eye(2), "R": np.eye(1)}
    model |= {"m0": np.array([1.0, -0.5]), "P0": np.eye(2), "l": 4}
    return simulated(model | changes, intervals, start=start)


def with_noise_for_data(problem):
    """An unstable model's own data would grow until rounding hid all else."""
    return problem.with_data(np.random.default_rng(0).normal(size=problem.y.shape))


SINGULAR = {
    "reactor": simulated(PLANT, 40, u=np.ones(1)),
    "reactor-without-noise": simulated(PLANT | {"Q": 0 * PLANT["Q"]}, 40, u=np.ones(1)),
    "state-known-exactly": two_states(
        A=np.array([[0.9, 1], [0, 1]]), Q=np.diag([1.0, 0]), P0=np.diag([1.0, 0])
    ),
    "one-noise-source": two_states(A=0.9 * np.eye(2), Q=np.array([[1, 2], [2, 4.0]])),
    "arma-read-exactly": two_states(
        A=np.array([[0.8, 1], [0, 0]]), Q=np.outer([1, 0.5], [1, 0.5]), R=0.0, l=1
    ),
    "smooth-trend-read-exactly": two_states(Q=np.diag([0, 1.0]), R=0.0, l=1),
    "known-start": two_states(P0=ZERO),
    "nilpotent": two_states(A=np.array([[0, 1.0], [0, 0]]), Q=np.diag([0, 1.0])),
    "exact-means": two_states(R=0.0),
    "pivoting": two_states(
        A=np.eye(2), C=np.ones((1, 2)), Q=ZERO, P0=np.array([[1, -2], [-2, 4.0]])
    ),
    "unstable-without-noise": with_noise_for_data(two_states(400, A=UNSTABLE, Q=ZERO)),
}

WIDE = {
    "trend-1e8": two_states(P0=1e8 * np.eye(2)),
    "trend-1e16": two_states(P0=1e16 * np.eye(2)),
    "one-wide-state": two_states(P0=np.diag([1.0, 1e16])),
    "correlated-1e16": two_states(P0=1e16 * np.array([[1, 0.5], [0.5, 1]])),
    "exact-means-1e16": two_states(P0=1e16 * np.eye(2), R=0.0),
    "noise-free-1e16": with_noise_for_data(two_states(A=UNSTABLE, Q=ZERO, P0=1e16 * np.eye(2))),
    "diffuse-trend": two_states(diffuse=True),
    "diffuse-smooth-trend-read-exactly": two_states(Q=np.diag([0, 1.0]), R=0.0, diffuse=True, l=1),
    "diffuse-smooth-trend-exact-means": two_states(Q=np.diag([0, 1.0]), R=0.0, diffuse=True),
    "diffuse-noise-free": with_noise_for_data(two_states(A=UNSTABLE, Q=ZERO, diffuse=True)),
}


def across_a_gap(intervals, l=1):
    """An integrated random walk with 20 readings on each side of a gap."""
    problem = two_states(intervals + 40, Q=np.diag([0, 1.0]), l=l)
    problem.y[20:-20] = np.nan
    return problem
