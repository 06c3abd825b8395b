"""The errors that come from holding a problem in float32 at all, which no form can mend."""

import numpy as np

from srtm._backend.arrays import AnyArray, Scalar, namespace, stop_gradient
from srtm._backend.linalg import diagonal, dot
from srtm._backend.precision import is_float32_by_default
from srtm._core.bases import Basis
from srtm._core.diffuse import resolve
from srtm._core.evidence import posterior_from
from srtm._core.job import Evidence
from srtm._forms.types import Interval
from srtm._scans.base import take
from srtm._scans.series import each

_ROUNDING = float(np.finfo(np.float32).eps) / 2
# float32 spans 1e-38 to 3e38. Small variances need room for their digits, and large ones to grow.
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-32, 1e36
# A mean that is off by a thirtieth of its std counts as off by 1e-3, however large it is.
_LEAST_SHARE = 0.03


def loss_of_float32(basis: Basis, evidence: Evidence) -> Scalar:
    """A relative error. Numbers that the user gave in float32 by choice count as exact."""
    innovation = basis.forward.innovation
    if innovation.dtype != np.float32:
        return 0.0
    xp, loss = namespace(innovation), _is_out_of_range(basis).astype(np.float32)
    if is_float32_by_default(innovation):
        loss = xp.maximum(loss, xp.maximum(_of_data(basis, evidence), _of_slow_poles(basis)))
    return loss


def _is_out_of_range(basis: Basis) -> Scalar:
    job, whitener = basis.lowered.job, stop_gradient(basis.forward.gain.whitener)
    scale, P0 = stop_gradient((job.prior.scale, job.system.P0))
    is_small = ((scale > 0) & (scale < _LEAST_VARIANCE)).any()
    is_small |= (diagonal(whitener) ** 2 > 1 / _LEAST_VARIANCE).any()
    return is_small | (scale.max() > _MOST_VARIANCE) | (P0.max() > _MOST_VARIANCE)


def _of_data(basis: Basis, evidence: Evidence) -> Scalar:
    """The data's rounding shifts the whitened innovations, and each mean by as many of its stds.

    That counts against the size of the mean. In the log-likelihood the shifts average out.
    """
    forward, evidence = stop_gradient((basis.forward, evidence))
    xp, nx = namespace(forward.innovation), basis.nx

    def size(interval: Interval, whitener: AnyArray, mean: AnyArray) -> AnyArray:
        terms = abs(interval.y[..., :1]) + dot(abs(interval.C), abs(mean[..., :1]))
        return dot(abs(whitener), terms).max((-2, -1))

    sizes = each(size, basis.condensed.intervals, forward.gain.whitener, forward.before.mean)
    shift = 2 * _ROUNDING * stop_gradient(sizes.stack()).max()  # Once cut, and once computed with.

    last = resolve(take(forward.after, -1), posterior_from(evidence))
    mean, std = abs(last.mean[:nx, 0]), xp.sqrt(abs(diagonal(last.cov)[:nx]))
    of_means = (std / xp.where(std > 0, mean + std, 1)).max()
    count = xp.maximum(basis.lowered.job.readings.observed.sum(), 1).astype(np.float32)
    return shift * xp.maximum(xp.maximum(of_means, count**-0.5), _LEAST_SHARE)


def _of_slow_poles(basis: Basis) -> Scalar:
    """The rounding of a pole near 1 builds up over its time constant, or over the record."""
    lowered = basis.lowered
    distance = abs(1 - abs(diagonal(stop_gradient(lowered.job.system.A))))
    xp, steps = namespace(distance), lowered.N * lowered.l
    memory = xp.where(distance > 0, 1 / xp.maximum(distance, 1 / steps), 0)
    return _ROUNDING * memory.max()
