"""Expectation propagation: each value whose noise is not normal stands in as one whose noise is.

That stand-in is its site. It is set so that, beside all the others, it gives its aggregate the
mean and the variance that the true law would.
"""

import math
from typing import NamedTuple

import numpy as np

from srtm._backend.arrays import Scalar, namespace, stop_gradient
from srtm._backend.linalg import epsilon
from srtm._nonlinear.tilted import tilted
from srtm._nonlinear.values import Targets, Values, Vector

_WEAKEST = 1e-6  # Of the precision that the other values give. Negative sites break the loop.
_LEAST_STEP = 0.05


class Site(NamedTuple):
    mean: Vector
    precision: Vector


class Cavity(NamedTuple):
    """What the other values say of each aggregate, and its value's true log-density under that."""

    mean: Vector
    variance: Vector
    log_density: Vector


class Sites(NamedTuple):
    """The sites in use, and what their last review found.

    Attributes:
        proposed: The sites that would match the moments.
        step: The share of the way to those that each goes next.
        miss: By how many standard deviations each mean falls short.
        change: The largest such shortfall, in a mean or a standard deviation.
    """

    used: Site
    proposed: Site
    step: Vector
    miss: Vector
    trust: Vector
    change: Scalar
    cavity: Cavity


def sites_from(site: Site, trust: Vector | None = None, cavity: Cavity | None = None) -> Sites:
    """Sites that have had no review."""
    ones = namespace(*site).ones_like(site.mean)
    change, cavity = np.asarray(np.inf, ones.dtype), cavity or Cavity(site.mean, ones, ones)
    return Sites(site, site, ones, 0 * ones, ones if trust is None else trust, change, cavity)


def first_guess(values: Values) -> Site:
    """Each value as it stands, but with little weight on a limit."""
    xp, y, noise = namespace(values.y, values.noise, values.has_site), values.y, values.noise
    mean, variance = y, noise
    if values.has_added_noise:
        std = xp.sqrt(xp.where(values.is_noisy_total, noise, 1))
        size = xp.maximum(y, std / 2)
        mean = xp.where(values.is_noisy_total, xp.log(size), mean)
        variance = xp.where(values.is_noisy_total, (std / size) ** 2, variance)
    if values.side is not None:
        logs = xp.where(values.is_lognormal, y, xp.log(abs(y) + (y == 0)))
        bound = xp.where(values.is_logged, logs - values.side, y)
        mean = xp.where(values.side != 0, bound, mean)
        wide = xp.where(values.is_logged, 1, noise + y**2 + y.var())
        variance = xp.where(values.side != 0, wide, variance)
    if values.counts is not None:
        is_log, count = (values.counts == 2) | values.is_logged, abs(y) + 0.5
        mean = xp.where(values.is_count, xp.where(is_log, xp.log(count), count), mean)
        variance = xp.where(values.is_count, xp.where(is_log, 1 / count, count), variance)
    return Site(mean, 1 / xp.where(values.has_site & (variance > 0), variance, 1))


def targets_of(values: Values, sites: Sites | None) -> Targets:
    """The values, with its site in place of each that has one."""
    if sites is None:
        return Targets(values.y, values.own)
    where, (mean, precision) = namespace(*sites.used, values.has_site).where, sites.used
    return Targets(
        *(where(values.has_site, *pair) for pair in [(mean, values.y), (1 / precision, values.own)])
    )


def variances_of(values: Values, sites: Sites | None) -> Vector:
    """That of each value's noise in the linear job."""
    own = targets_of(values, sites).variance
    return namespace(own, values.noise).where(own < 0, values.noise, own)


def proper_moments(values: Values, mean: Vector, variance: Vector) -> tuple[Vector, Vector]:
    """The aggregates' moments, with no variance of zero, and ones for the values with no site."""
    xp = namespace(mean, variance, values.has_site)
    least = epsilon(mean) ** 1.3 * mean**2 + np.finfo(mean.dtype).tiny ** 0.25
    variance = xp.where(variance > 0, variance, least)
    return xp.where(values.has_site, mean, 1), xp.where(values.has_site, variance, 1)


def match_moments(values: Values, mean: Vector, variance: Vector) -> tuple[Site, Vector, Vector]:
    """The sites that suit some beliefs; each value's trust; and its true log-density."""
    xp, found = namespace(mean, variance, values.y), tilted(values, mean, variance)
    weakest = max(_WEAKEST, epsilon(mean) ** 0.5)
    precision = xp.maximum(1 / found.variance - 1 / variance, weakest / variance)
    site = Site(found.mean + (found.mean - mean) / (variance * precision), precision)
    site = Site(*(xp.where(values.has_site, a, 1) for a in site))
    return site, xp.where(values.has_site, found.trust, 1), found.log_density


def correction(values: Values, sites: Sites) -> Scalar:
    """What the values' true laws add to the log-likelihood of their sites."""
    site, (mean, variance, log_density) = sites.used, sites.cavity
    total = variance + 1 / site.precision
    xp = namespace(total, values.has_site, log_density)
    of_site = -((site.mean - mean) ** 2 / total + xp.log(2 * math.pi * total)) / 2
    return xp.where(values.has_site, log_density - of_site, 0).sum()


def cavity_of(values: Values, site: Site, mean: Vector, variance: Vector) -> tuple[Vector, Vector]:
    """The mean and the variance that all the other values give, from the posterior's."""
    xp = namespace(mean, variance, *site, values.y)
    # Rounding hides it where they say next to nothing.
    others = xp.maximum(1 / variance - site.precision, epsilon(mean) ** 0.7 * site.precision)
    others = xp.where(values.has_site, others, 1)
    shift = xp.where(values.has_site, site.precision / others * (mean - site.mean), 0)
    return mean + shift, 1 / others


def review(values: Values, sites: Sites, mean: Vector, variance: Vector) -> Sites:
    """Compare the sites with the posterior moments that they gave."""
    xp, used = namespace(mean, variance, *sites.used, values.y), sites.used
    can_move = values.has_site & (variance > 0)
    mean, variance = proper_moments(values, mean, variance)
    cavity = cavity_of(values, used, mean, variance)
    others = 1 / cavity[1]
    proposed, trust, log_density = match_moments(values, *cavity)

    precision = others + proposed.precision
    moved = (others * cavity[0] + proposed.precision * proposed.mean) / precision - mean
    rounding = 16 * epsilon(mean) * abs(mean)  # It can be much of a precise value's deviation.
    moved = moved - xp.clip(moved, -rounding, rounding)
    miss = stop_gradient(xp.where(can_move, moved * xp.sqrt(precision), 0))
    scaling = stop_gradient(xp.where(can_move, xp.sqrt(precision * variance) - 1, 0))
    swings = (miss * sites.miss < 0) & (abs(miss) > abs(sites.miss) / 2)
    step = xp.where(
        swings, xp.maximum(sites.step / 2, _LEAST_STEP), xp.minimum(1.2 * sites.step, 1)
    )
    change = xp.maximum(abs(miss), abs(scaling)).max(initial=0)
    return Sites(used, proposed, step, miss, trust, change, Cavity(*cavity, log_density))


def advance(sites: Sites) -> Sites:
    """With each site moved by its step."""
    old, new, step = sites.used, sites.proposed, sites.step
    precision = (1 - step) * old.precision + step * new.precision
    mean = old.mean + step * new.precision / precision * (new.mean - old.mean)
    return sites._replace(used=Site(mean, precision))
