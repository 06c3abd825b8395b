"""A problem restated at the fast rate, as a general Kalman library needs it.

Each channel with windows longer than a step gets one more state, the sum of its
window's *earlier* steps:

    a[t] = keep[t] a[t-1] + C x[t-1]        y[t] = (a[t] + C x[t]) / length

This is the cheapest form for the peers. The noise enters `x` alone, so its matrices
stay constant, and no predicted covariance is singular, which gain-form smoothers need.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from plants import Plant
from workloads import Problem


class Timetable(NamedTuple):
    """The part of the fast-rate model that does not depend on the plant."""

    y: np.ndarray  # (series, T, ny), NaN between samples
    u: np.ndarray
    summed: np.ndarray  # The channels that have an accumulator.
    keep: np.ndarray  # (T, accumulators)
    scale: np.ndarray  # (T, ny), or (1, ny) if no channel's windows vary in length


class FastModel(NamedTuple):
    """z[t] = F[t] z[t-1] + c[t] + G w,  y[t] = H[t] z[t] + v,  z[0] ~ N(m, P)."""

    F: Any
    c: Any
    G: Any
    H: Any
    m: Any
    P: Any


def timetable(problem: Problem) -> Timetable:
    """Place each sample at its window's last step."""
    steps, ny = len(problem.u), len(problem.plant.C)
    y = np.full((len(problem.windows[0].values), steps, ny), np.nan)
    keep, scale = np.ones((2, steps, ny))
    for values, start, stop, channels in problem.windows:
        last = (stop - 1)[:, None]
        y[:, last, channels] = values
        scale[:, channels] = 1 / (stop - start)[0]
        scale[last, channels] = 1 / (stop - start)[:, None]
        keep[start[stop - start > 1, None] + 1, channels] = 0
    summed = np.flatnonzero(scale.min(axis=0) < 1)
    if (scale == scale[0]).all():
        scale = scale[:1]
    return Timetable(y, problem.u, summed, keep[:, summed], scale)


def fast_model(plant: Plant, table: Timetable, xp: ModuleType = np) -> FastModel:
    """Build the matrices with `xp`, which is NumPy or `jax.numpy`."""
    A, B, C, Q, _ = plant
    nx, sums = len(A), len(table.summed)
    identity = np.eye(nx + sums)
    G, into_sums = identity[:, :nx], identity[:, nx:]
    kept = xp.asarray(table.keep @ into_sums.T)[:, :, None] * identity[None]
    F = (xp.concatenate([A, C[table.summed]]) @ G.T)[None] + kept
    c = table.u @ (G @ B).T
    reads = xp.concatenate([C, np.eye(len(C))[:, table.summed]], axis=1)
    # The accumulators' prior is never read: each window's second step drops it.
    P = G @ (A @ A.T + Q) @ G.T + into_sums @ into_sums.T
    return FastModel(F, c, G, table.scale[:, :, None] * reads[None], c[0], P)
