"""The moments of a normal belief about an aggregate, once one value's true law has tilted it."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from srtm._backend.arrays import namespace, special_functions, stop_gradient
from srtm._backend.linalg import epsilon
from srtm._nonlinear.quadrature import (
    LOG_ROOT_TAU,
    Nodes,
    Tilted,
    log_peak,
    mixed,
    of_added_noise,
    of_counts,
)
from srtm._nonlinear.values import Mask, Values, Vector

_SCALES = 96
_SHIFTS, _SHIFTED = 11, 0.87  # A blur's pieces, and the share of its variance between them.
_FAR, _TERMS = 4, 24  # Where a continued fraction takes over a normal tail, and its length.


def tilted(values: Values, mean: Vector, variance: Vector) -> Tilted:
    """Those of each value. Where it has no site they mean nothing, but are finite."""
    xp = namespace(mean, variance, *jax.tree.leaves(values))
    ones = xp.ones_like(mean)
    found, has_law = Tilted(0 * ones, ones, ones, ones), values.has_site

    def with_law(chosen: Mask, law: Callable[..., Tilted]) -> Tilted:
        """NumPy works out only the values that have the law. JAX cannot pick them."""
        if xp is not np:
            own = law(xp, dataclasses.replace(values, has_site=chosen), mean, variance)
            return jax.tree.map(lambda a, b: xp.where(chosen, a, b), own, found)
        if not chosen.any():
            return found
        given = jax.tree.map(lambda a: a[chosen] if a.ndim else a, (values, mean, variance))
        place = np.maximum(chosen.cumsum() - 1, 0)
        return jax.tree.map(lambda a, b: np.where(chosen, a[place], b), law(xp, *given), found)

    if values.counts is not None:
        found = with_law(has_law & values.is_count, of_counts)
        has_law = has_law & (values.counts == 0)
    if values.has_added_noise:
        found = with_law(values.is_noisy_total, of_added_noise)
        has_law = has_law & ~values.is_noisy_total
    if values.side is not None and values.has_logs:
        is_blurred = has_law & (values.side != 0) & values.is_logged & ~values.is_lognormal
        found = with_law(is_blurred, functools.partial(_by_scales, are_blurred=True))
        has_law = has_law & ~is_blurred
    if values.side is not None or (values.df is not None and not values.has_logs):
        found = with_law(has_law, _by_scales)
    return found


def log_moments(values: Values, mean: Vector, variance: Vector) -> tuple[Vector, Vector]:
    """For a belief about logarithms, those of the first two moments of each tilted aggregate.

    A factor `exp(j s)` only moves a normal belief, so the value's density gives them.
    """
    mass = [tilted(values, mean + j * variance, variance).log_density for j in range(3)]
    first, second = (j * (mean + j * variance / 2) + mass[j] - mass[0] for j in (1, 2))
    return first, second


def _by_scales(
    xp: Any, values: Values, mean: Vector, variance: Vector, are_blurred: bool = False
) -> Tilted:
    """Given the scale of its precision, noise is normal, which has closed forms.

    Values that `are_blurred` are limits with noise added, of which the belief is about the logs.
    """
    scales, log_weights = _scales_of(xp, values, mean)
    y, noise, passed = values.y[:, None], values.noise[:, None] / scales, None
    if are_blurred:
        y, noise, log_chance, passed = _logged_limits(xp, values, noise)
        scales, log_weights = (a.repeat(_SHIFTS, axis=1) for a in (scales, log_weights))
        log_weights, passed = log_weights + log_chance, log_weights + passed

    centre, prior = mean[:, None], variance[:, None]
    std = xp.sqrt(prior + noise)
    z = (y - centre) / std
    log_density, pull, kept = -(z**2) / 2 - LOG_ROOT_TAU - xp.log(std), z, 0
    if values.side is not None:
        side = values.side[:, None]
        log_chance, hazard, kept = _truncated(xp, side * z)
        log_density = xp.where(side == 0, log_density, log_chance)
        pull, kept = xp.where(side == 0, pull, -side * hazard), xp.where(side == 0, 0, kept)
    left = (noise + kept * prior) / std**2
    nodes = log_weights + log_density, centre + prior / std * pull, prior * left, scales
    if passed is not None:  # The noise alone passed the limit, which leaves the belief as it was.
        pairs = zip(nodes, (passed, centre, prior, scales), strict=True)
        nodes = [xp.concatenate([xp.broadcast_to(a, z.shape) for a in pair], 1) for pair in pairs]
    return mixed(xp, *nodes)


def _truncated(xp: Any, z: Nodes) -> tuple[Nodes, Nodes, Nodes]:
    """For a standard normal below `z`: the log of its chance, minus its mean, and its variance."""
    log_chance, is_far = special_functions(xp).log_ndtr(z), z < -_FAR
    hazard = xp.exp(xp.where(is_far, 0, -(z**2) / 2 - LOG_ROOT_TAU - log_chance))
    # Far out those terms cancel, but Laplace's continued fraction gives what they leave.
    far = xp.where(is_far, -z, _FAR)
    rest = xp.zeros_like(far)
    for term in range(_TERMS, 1, -1):
        rest = term / (far + rest)
    excess = 1 / (far + rest)
    variance = xp.where(is_far, excess * (rest - excess), 1 - hazard * (z + hazard))
    variance = xp.clip(variance, epsilon(z) ** 0.5, 1)
    return log_chance, xp.where(is_far, far + excess, hazard), variance


def _scales_of(xp: Any, values: Values, mean: Vector) -> tuple[Nodes, Nodes]:
    """The scales that each value's precision may have, and the logarithms of their weights."""
    if values.df is None:
        return xp.ones_like(mean)[:, None], xp.zeros_like(mean)[:, None]
    is_heavy = (values.df > 0) & values.has_site
    if values.has_logs:
        most = math.log(np.finfo(mean.dtype).max) / 4
        mean = xp.where(values.is_logged, xp.exp(xp.minimum(mean, most)), mean)
    misfit = (values.y - mean) ** 2 / xp.where(is_heavy, values.noise, 1)
    scales, weights = _scales(xp, xp.where(is_heavy, values.df, 1)[:, None], misfit[:, None])
    is_heavy = is_heavy[:, None]
    return xp.where(is_heavy, scales, 1), xp.where(is_heavy, weights, -math.log(_SCALES))


def _scales(xp: Any, df: Nodes, misfit: Nodes) -> tuple[Nodes, Nodes]:
    """Nodes of a gamma law, even in their logarithm, that reach the scale of a gross outlier."""
    fixed, misfit = stop_gradient((df, misfit))
    width = 7 * xp.sqrt(2 / fixed)
    low = xp.log(xp.minimum((fixed + 1) / (fixed + misfit), 1)) - width - 20 / fixed
    low = xp.maximum(low, math.log(np.finfo(df.dtype).tiny) / 2)
    span = xp.log1p(width + 40 / fixed) - low
    logs = low + span * np.linspace(0, 1, _SCALES, dtype=df.dtype)[None]
    half = df / 2
    density = half * (logs - xp.expm1(logs)) + log_peak(xp, half) + xp.log(half)
    return xp.exp(logs), density + xp.log(span / (_SCALES - 1))


def _logged_limits(xp: Any, values: Values, noise: Nodes) -> tuple[Nodes, Nodes, Nodes, Nodes]:
    """Noise blurs a limit. Take the logarithm of the blurred one, where positive, as normal.

    Returns:
        Its mean and variance; the log-chance that it is positive; and for a value above it, the
        log-chance that it is not.
    """
    assert values.side is not None
    special, y, side = special_functions(xp), values.y[:, None], values.side[:, None]
    is_limit = values.has_site[:, None]
    limit, is_blurred = xp.where(is_limit, y, 1), is_limit & (noise > 0)
    std = xp.sqrt(xp.where(is_blurred, noise, 1)).repeat(_SHIFTS, axis=1)
    # Narrower blurs side by side are nearer to lognormal.
    shifts, weights = np.polynomial.hermite_e.hermegauss(_SHIFTS)
    shifts, log_weights = (
        np.tile(a, noise.shape[1])[None].astype(y.dtype)
        for a in (_SHIFTED**0.5 * shifts, np.log(weights / weights.sum()))
    )
    is_blurred, noise = is_blurred.repeat(_SHIFTS, axis=1), noise.repeat(_SHIFTS, axis=1)
    limit, std = limit + is_blurred * std * shifts, std * (1 - _SHIFTED) ** 0.5
    chance = xp.where(is_blurred, special.ndtr(limit / std), 1)
    low, middle, high = (
        xp.log(limit - xp.where(is_blurred, std * special.ndtri(chance * beyond), 0))
        for beyond in (0.8413, 0.5, 0.1587)
    )
    noise = xp.where(is_limit, ((high - low) / 2) ** 2, noise)
    passed = xp.where(is_blurred & (side < 0), special.log_ndtr(-limit / std), -np.inf)
    return xp.where(is_limit, middle, y), noise, log_weights + xp.log(chance), log_weights + passed
