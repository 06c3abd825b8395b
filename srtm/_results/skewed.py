"""Estimates of positive quantities and counts, whose bands are not symmetric."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, Scalar, namespace, to_host, to_jax
from srtm._backend.linalg import diagonal, with_infinite
from srtm._results.gaussian import Gaussian, assembled, gaussian_of, standardised, std_of

Table = Float[AnyArray, "*time n"]


class Quantiles(NamedTuple):
    """A shifted lognormal law for each entry: `median + scale * expm1(skew * z) / skew`.

    It is normal where `skew` is 0, and lognormal where `scale` is `median * skew`.

    Attributes:
        is_count: 1 where the quantiles are rounded to whole numbers from 0 up, and otherwise 0.
    """

    median: Table
    scale: Table
    skew: Table
    is_count: Table

    @classmethod
    def of_logarithms(cls, mean: Table, variance: Table) -> "Quantiles":
        """A lognormal law, from the moments of its logarithm."""
        xp, std = namespace(mean, variance), std_of(variance)
        median = xp.where(xp.isinf(variance), 1, xp.exp(mean))
        return cls(median, median * std, std, xp.zeros_like(median))

    @classmethod
    def of_moments(cls, mean: Table, std: Table, variation: Table) -> "Quantiles":
        """`variation` is the ratio of `std` to the mean's height above the law's bound.

        It is 0 for a normal law, and negative if the bound is an upper one.
        """
        xp, stretch = namespace(mean, std, variation), (1 + variation**2) ** 0.5
        skew = xp.sign(variation) * std_of(xp.log1p(variation**2))
        scale = std * _ratio(skew, variation, 1) / stretch
        median = mean - std * variation / (stretch**2 + stretch)
        return cls(median, scale, skew, xp.zeros_like(median))

    def where(self, condition: Bool[AnyArray, "*time n"], other: "Quantiles") -> "Quantiles":
        """These where a condition holds, and the `other` ones elsewhere."""
        xp = namespace(condition, *self, *other)
        return jax.tree.map(lambda a, b: xp.where(condition, a, b), self, other)

    def at(self, z: Scalar) -> Table:
        """Those that go with a quantile of the standard normal law."""
        xp = namespace(z, *self)
        # Measured from the bound, a lognormal quantile keeps its digits however small it is.
        is_lognormal = self.scale == self.median * self.skew
        shifted = self.median + self.scale * _ratio(xp.expm1(self.skew * z), self.skew, z)
        found = xp.where(is_lognormal, self.median * xp.exp(self.skew * z), shifted)
        return xp.where(self.is_count > 0, xp.maximum(xp.round(found), 0), found)

    def scores(self, limit: Table, side: int) -> Table:
        """The inverse of `at`, for a limit that is to be passed on the `side` 1 or -1."""
        xp = namespace(limit, *self)
        edge = side * (xp.floor(side * limit) + 0.5)  # Halfway to the next count on that side.
        limit = xp.where(self.is_count > 0, xp.where(edge < 0, -np.inf, edge), limit)
        linear = standardised(limit - self.median, self.scale, side)
        is_inside = xp.isfinite(linear) & (self.skew * linear > -1)
        inside = xp.where(is_inside, linear, 0)
        scores = _ratio(xp.log1p(self.skew * inside), self.skew, inside)
        beyond = xp.where(linear > 0, np.inf, xp.where(linear < 0, -np.inf, np.nan))
        return xp.where(is_inside, scores, beyond.astype(scores.dtype))


class Skewed(Gaussian):
    """An estimate with a mean and a covariance as a `Gaussian` has, but a law that is skewed."""

    _quantiles: Quantiles

    @np.errstate(all="ignore")
    def _quantile(self, z: Scalar) -> Table:
        return to_host(self._quantiles).at(z)

    def _scores(self, limit: Table, side: int) -> Table:
        return to_host(self._quantiles).scores(limit, side)

    def _selected(self, found: Gaussian, select: Callable[[Table], Table]) -> Gaussian:
        return skewed(found, jax.tree.map(select, to_host(self._quantiles)))

    @np.errstate(all="ignore")
    def _projected(self, found: Gaussian, weights: Float[AnyArray, "*#time k n"]) -> Gaussian:
        """A multiple of one entry keeps its law. A sum of positive entries is taken as lognormal,
        and a difference as normal.
        """
        own = jax.tree.map(lambda a: a[..., None, :], to_host(self._quantiles))
        mean, std = to_host((found.mean, found.std))
        xp, weights = namespace(weights, mean, *own), weights.astype(mean.dtype)
        is_used, sign = weights != 0, xp.sign(weights)

        factors = Quantiles(weights, abs(weights), sign, is_used)
        multiple = jax.tree.map(lambda f, a: xp.where(is_used, f * a, 0).sum(-1), factors, own)
        is_positive = (own.skew > 0) | (own.scale == 0)
        agreeing = abs(xp.where(is_positive, sign, 0).sum(-1)) == is_used.sum(-1)
        has_bound = agreeing & xp.isfinite(std) & (mean != 0)
        variation = xp.where(has_bound, std / xp.where(has_bound, mean, 1), 0)
        summed = Quantiles.of_moments(mean, xp.where(xp.isinf(std), 0, std), variation)
        summed = summed._replace(scale=xp.where(xp.isinf(std), std, summed.scale))
        is_scaled_count = ((own.is_count > 0) & is_used & (weights != 1)).any(-1)
        is_multiple = xp.broadcast_to((is_used.sum(-1) == 1) & ~is_scaled_count, mean.shape)
        return skewed(found, multiple.where(is_multiple, summed))


def skewed(moments: Gaussian, quantiles: Quantiles) -> Skewed:
    """An estimate with these moments and quantiles."""
    is_void = namespace(mean := to_host(moments.mean)).isnan(mean)
    quantiles = jax.tree.map(lambda a: namespace(a, mean).where(is_void, np.nan, a), quantiles)
    return assembled(Skewed, **vars(moments), _quantiles=to_jax(quantiles))


def lognormal_moments(
    mean: Table, cov: Float[AnyArray, "*time n n"]
) -> tuple[Table, Float[AnyArray, "*time n n"]]:
    """From those of the logarithms. An entry that is too uncertain for floats is unidentified."""
    xp, variance = namespace(mean, cov), diagonal(cov)
    is_unknown = 2 * (xp.maximum(mean, 0) + variance) > np.log(np.finfo(cov.dtype).max)
    cov = xp.where(is_unknown[..., None] | is_unknown[..., None, :], 0, cov)
    mean = xp.exp(mean + diagonal(cov) / 2)
    return mean, with_infinite(mean[..., None] * mean[..., None, :] * xp.expm1(cov), is_unknown)


class Tilt(NamedTuple):
    """What to add to the mean and the variance of a logarithm that is not quite normal, so that
    the formulas of the lognormal law give the true moments of the quantity itself.
    """

    mean: Table
    variance: Table


@np.errstate(all="ignore")
def exponential_of(
    mean: Table,
    cov: Float[AnyArray, "*time n n"],
    names: tuple[str, ...] | None,
    tilt: Tilt | None = None,
) -> Skewed:
    """Positive quantities, from the moments of their logarithms, which also give the quantiles."""
    variance = diagonal(cov)
    quantiles = Quantiles.of_logarithms(mean, variance)
    if tilt is not None:
        mean, cov = mean + tilt.mean, with_variances(cov, variance + tilt.variance)
    return skewed(gaussian_of(*lognormal_moments(mean, cov), names), quantiles)


def with_variances(cov: Float[AnyArray, "*time n n"], variances: Table) -> AnyArray:
    """A covariance with the same correlations and another diagonal."""
    xp, old = namespace(cov, variances), diagonal(cov)
    is_regular = (old > 0) & (old < np.inf) & (variances < np.inf)
    factors = std_of(xp.where(is_regular, variances / xp.where(is_regular, old, 1), 0))
    cov = xp.where(xp.isinf(cov), 0, cov) * factors[..., None] * factors[..., None, :]
    on_diagonal = np.eye(cov.shape[-1], dtype=bool)[(None,) * (cov.ndim - 2)]
    return xp.where(on_diagonal, variances[..., None], cov)


def _ratio(top: Table, bottom: Table, limit: Table | Scalar) -> Table:
    """`top / bottom`, or its `limit` where both are zero."""
    xp = namespace(top, bottom, limit)
    return xp.where(bottom == 0, limit, top / xp.where(bottom == 0, 1, bottom))
