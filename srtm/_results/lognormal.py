"""The estimates of a positive model."""

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, namespace, to_host
from srtm._backend.linalg import diagonal, with_infinite
from srtm._backend.transfer import to_device
from srtm._results.gaussian import Gaussian, gaussian_of
from srtm._typing import Real


class LogNormal(Gaussian):
    """Positive quantities whose logarithms are normal. `mean` and `cov` are their own moments."""

    def interval(
        self, level: Real | Float[AnyArray, ""] = 0.95
    ) -> tuple[Float[AnyArray, "*time n"], Float[AnyArray, "*time n"]]:
        """The low and high ends of the central interval with probability `level`."""
        mean, variance = to_host((self.mean, self.var))
        xp = namespace(mean, variance)
        with np.errstate(all="ignore"):
            spread = xp.log1p(variance / mean / mean)
            centre = xp.where(xp.isinf(variance), 0, xp.log(mean) - spread / 2)
            logs = gaussian_of(centre[..., None], spread[..., None, None])
            low, high = to_host(logs.interval(level))
            return to_device((xp.exp(low[..., 0]), xp.exp(high[..., 0])))

    @property
    def _kind(self) -> type[Gaussian]:
        return LogNormal


def lognormal_of(
    mean: Float[AnyArray, "*time n"],
    cov: Float[AnyArray, "*time n n"],
    names: tuple[str, ...] | None,
) -> Gaussian:
    """From the moments of the logarithms. One that is too uncertain for floats is unidentified."""
    xp, variance = namespace(mean, cov), diagonal(cov)
    is_unknown = 2 * (mean + variance) > np.log(np.finfo(cov.dtype).max)
    cov = xp.where(is_unknown[..., None] | is_unknown[..., None, :], 0, cov)
    with np.errstate(all="ignore"):
        mean = xp.exp(mean + diagonal(cov) / 2)
        cov = with_infinite(mean[..., None] * mean[..., None, :] * xp.expm1(cov), is_unknown)
    return gaussian_of(mean, cov, names, LogNormal)
