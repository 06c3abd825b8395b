"""The moments of a normal belief about an aggregate, once one value's true law has tilted it."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, namespace, special_functions, stop_gradient
from srtm._backend.control import repeat
from srtm._backend.linalg import epsilon
from srtm._nonlinear.values import Mask, Values, Vector

Nodes = Float[AnyArray, "values _"]

_SCALES, _NODES = 96, 24
_SHIFTS, _SHIFTED = 11, 0.87  # A blur's pieces, and the share of its variance between them.
_NEGLIGIBLE = 25  # A fall in log-density.
_HALVINGS, _NARROW = 50, 1e-5  # The host stops at this share of the density's width.
_FAR, _TERMS = 4, 24  # Where a continued fraction takes over a normal tail, and its length.
_REACH = 8  # Standard deviations, for quadrature about a known posterior.
_MANY = 30  # The count from which Stirling's series serves.
_LOG_ROOT_TAU = math.log(2 * math.pi) / 2


class Tilted(NamedTuple):
    """The value's log-density under the belief, the new moments, and the mean scale of the
    precision of its noise.
    """

    log_density: Vector
    mean: Vector
    variance: Vector
    trust: Vector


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
        found = with_law(has_law & (values.counts > 0), _of_counts)
        has_law = has_law & (values.counts == 0)
    if values.side is not None and values.has_logs:
        is_blurred = has_law & (values.side != 0) & values.is_logged & ~values.is_lognormal
        found = with_law(is_blurred, functools.partial(_by_scales, are_blurred=True))
        has_law = has_law & ~is_blurred
    if values.side is not None or values.df is not None:
        found = with_law(has_law, _by_scales)
    return found


def log_moments(
    values: Values, mean: Vector, variance: Vector, centre: Vector, spread: Vector
) -> tuple[Vector, Vector]:
    """For a positive model, the logarithms of the first two moments of each tilted aggregate.

    The belief is about its logarithm, and the result has roughly the mean `centre` and the
    variance `spread`.
    """
    xp = namespace(mean, variance, *jax.tree.leaves(values))
    nodes = np.linspace(-_REACH, _REACH, _SCALES, dtype=mean.dtype)[None]
    moves = xp.sqrt(spread)[:, None] * nodes
    log_weights = ((mean - centre)[:, None] - moves / 2) * moves / variance[:, None]
    log_weights = log_weights - _added_noise_cost(values, centre[:, None] + moves)
    mass = [special_functions(xp).logsumexp(log_weights + j * moves, axis=1) for j in range(3)]
    found = [j * centre + mass[j] - mass[0] for j in (1, 2)]
    if values.side is None and values.counts is None:
        return found[0], found[1]
    # A factor `exp(j s)` only moves a normal belief, so the value's density gives these moments.
    mass = [tilted(values, mean + j * variance, variance).log_density for j in range(3)]
    first, second = (j * (mean + j * variance / 2) + mass[j] - mass[0] for j in (1, 2))
    return xp.where(values.is_logged, first, found[0]), xp.where(values.is_logged, second, found[1])


def _added_noise_cost(values: Values, logs: Nodes) -> Nodes:
    """Minus the log-density of each value, but for a constant, at some logs of its aggregate."""
    xp = namespace(logs, *jax.tree.leaves(values))
    noise = xp.where(values.is_logged, np.inf, values.noise)[:, None]
    logs = xp.minimum(logs, math.log(np.finfo(logs.dtype).max) / 3)
    misfit = (values.y[:, None] - xp.exp(logs)) ** 2 / noise
    if values.df is None:
        return misfit / 2
    df = xp.where(values.df > 0, values.df, 1)[:, None]
    return xp.where(values.df[:, None] > 0, (df + 1) * xp.log1p(misfit / df), misfit) / 2


def _mixed(xp: Any, log_weights: Nodes, means: Nodes, variances: Any, scales: Any) -> Tilted:
    top = stop_gradient(log_weights.max(1, keepdims=True))
    weights = xp.exp(log_weights - top)
    total = weights.sum(1, keepdims=True)

    def mean_of(nodes: Any) -> Vector:
        return (weights / total * nodes).sum(1)

    mean = mean_of(means)
    variance = mean_of(variances + (means - mean[:, None]) ** 2)
    return Tilted((top + xp.log(total))[:, 0], mean, variance, mean_of(scales))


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
    log_density, pull, kept = -(z**2) / 2 - _LOG_ROOT_TAU - xp.log(std), z, 0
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
    return _mixed(xp, *nodes)


def _truncated(xp: Any, z: Nodes) -> tuple[Nodes, Nodes, Nodes]:
    """For a standard normal below `z`: the log of its chance, minus its mean, and its variance."""
    log_chance, is_far = special_functions(xp).log_ndtr(z), z < -_FAR
    hazard = xp.exp(xp.where(is_far, 0, -(z**2) / 2 - _LOG_ROOT_TAU - log_chance))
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
    density = half * (logs - xp.expm1(logs)) + _peak(xp, half) + xp.log(half)
    return xp.exp(logs), density + xp.log(span / (_SCALES - 1))


def _peak(xp: Any, y: Nodes) -> Nodes:
    """`log(yʸ exp(-y) / y!)`, whose terms all but cancel if `y` is large."""
    few, many = xp.where((y > 0) & (y < _MANY), y, 1), xp.maximum(y, _MANY)
    direct = few * xp.log(few) - few - special_functions(xp).gammaln(few + 1)
    series = -xp.log(many) / 2 - _LOG_ROOT_TAU - (1 - (1 / many) ** 2 / 30) / (12 * many)
    return xp.where(y < _MANY, xp.where(y > 0, direct, 0), series)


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


@functools.cache
def _legendre_rule() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(_NODES)


def _of_counts(xp: Any, values: Values, mean: Vector, variance: Vector) -> Tilted:
    """The tilted density is log-concave, so halving finds its mode and its ends for quadrature."""
    y, mean = xp.where(values.has_site, values.y, 1)[:, None], xp.where(values.has_site, mean, 0)
    is_log, tiny = ((values.counts == 2) | values.is_logged)[:, None], np.finfo(mean.dtype).tiny

    def rate_at(s: AnyArray) -> AnyArray:
        return xp.where(is_log, xp.exp(xp.where(is_log, s, 0)), xp.maximum(s, tiny))

    def log_density(s: AnyArray, mean: AnyArray, variance: AnyArray) -> AnyArray:
        """Less `_peak`, so that a large count keeps its digits."""
        size = xp.maximum(y, 1)
        ratio = xp.where(is_log, s - xp.log(size), xp.log(xp.maximum(s / size, tiny)))
        fit = xp.where(y > 0, y * (ratio - xp.expm1(ratio)), -rate_at(s))
        return fit - (s - mean) ** 2 / (2 * variance)

    def crossing(is_inside: Any, inside: AnyArray, outside: AnyArray) -> AnyArray:
        def halved(ends: tuple) -> tuple:
            middle = (ends[0] + ends[1]) / 2
            is_in = is_inside(middle)
            return xp.where(is_in, middle, ends[0]), xp.where(is_in, ends[1], middle)

        def is_narrow(ends: tuple) -> bool:
            return bool(((ends[0] - ends[1]) ** 2 * (1 / v + y + 1) < _NARROW**2).all())

        return repeat(halved, tuple(xp.broadcast_arrays(inside, outside)), _HALVINGS, is_narrow)[0]

    def rises(s: AnyArray) -> AnyArray:
        rate = rate_at(s)
        return xp.where(is_log, y - rate, y / rate - (s > 0)) > (s - m) / v

    m, v = stop_gradient((mean[:, None], variance[:, None]))
    peak = xp.where(y > 0, xp.log(xp.maximum(y, 1)), xp.minimum(m - 1, -xp.log(v)))
    peak = xp.where(is_log, peak, y)
    mode = crossing(rises, xp.minimum(m, peak), xp.maximum(m, peak))
    floor = log_density(mode, m, v) - _NEGLIGIBLE
    reach = xp.sqrt(2 * _NEGLIGIBLE * v) * np.array([[-1, 1]], mean.dtype)
    is_possible = is_log | (y == 0)
    ends = crossing(
        lambda s: (log_density(s, m, v) > floor) & (is_possible | (s > 0)), mode, mode + reach
    )

    # A count of 0 has a kink where the rate reaches 0, and no rule should straddle that.
    bend = xp.clip(0 * mode, ends[:, :1], ends[:, 1:])
    edges = xp.concatenate(
        [ends[:, :1], xp.minimum(mode, bend), xp.maximum(mode, bend), ends[:, 1:]], 1
    )[..., None]
    nodes, weights = (a.astype(mean.dtype) for a in _legendre_rule())
    widths = (edges[:, 1:] - edges[:, :-1]) / 2
    s = (edges[:, :-1] + widths * (nodes[None, None] + 1)).reshape(len(y), 3 * _NODES)
    log_weights = xp.log(abs(widths) * weights[None, None] + tiny).reshape(s.shape)
    constant = xp.log(variance[:, None]) / 2 + _LOG_ROOT_TAU - _peak(xp, y)
    log_weights = log_weights + log_density(s, mean[:, None], variance[:, None]) - constant
    return _mixed(xp, log_weights, s, 0, 1)._replace(trust=xp.ones_like(mean))
