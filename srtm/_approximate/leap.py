"""Skipping the slow end of a positive model's passes.

Gauss-Newton lacks the curvature that says which step of a window should hold its peak. Where two
are all but tied, each pass then repeats the last one's stride, a little shorter.
"""

import jax
import numpy as np

from srtm._approximate.merit import Point
from srtm._approximate.tangent import ByChannel, Problem, apply
from srtm._backend.arrays import namespace

_ALIGNED = 0.995  # The cosine between two strides.
_SLOW = 0.6, 1.2  # The ratio of their lengths.
_MOST_STRIDES, _FARTHEST = 100, 0.2


def leapt(problem: Problem, old: Point, new: Point, last: ByChannel) -> tuple[Point, ByChannel]:
    """Where the strides lead, if this one repeats the `last`; and the one to compare with next."""
    stride = apply(problem.job.system.C, (new.path - old.path)[1:])
    xp, tiny = namespace(stride, last), np.finfo(stride.dtype).tiny
    shared, before, now = (stride * last).sum(), (last**2).sum(), (stride**2).sum()
    ratio = shared / (before + tiny)
    repeats = (ratio > _SLOW[0]) & (ratio < _SLOW[1]) & (ratio * shared > _ALIGNED**2 * now)
    to_come = ratio / xp.maximum(1 - ratio, 1 / _MOST_STRIDES)
    more = xp.where(repeats, xp.minimum(to_come, _FARTHEST / (abs(stride).max() + tiny)), 0)
    return jax.tree.map(lambda a, b: b + more * (b - a), old, new), xp.where(repeats, 0, stride)
