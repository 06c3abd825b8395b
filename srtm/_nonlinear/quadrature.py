"""The tilted moments that have no closed form: of counts, and of noise added to an exponential."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, namespace, special_functions, stop_gradient
from srtm._backend.control import repeat
from srtm._nonlinear.values import Values, Vector

Nodes = Float[AnyArray, "values _"]

LOG_ROOT_TAU = math.log(2 * math.pi) / 2
_NODES = 24
_NEGLIGIBLE = 25  # A fall in log-density.
_HALVINGS, _NARROW = 50, 1e-5  # The host stops at this share of the density's width.
_MANY = 30  # The count from which Stirling's series serves.
_VAGUEST = 16  # The variance of a logarithm, about that of its own noisy value.
_EDGES = np.array([[-8, -4, -2, 0, 2, 4, 8]])  # Of panels about a peak, in its widths.
_TAILS = np.array([[-81, -27, -9, -3, 3, 9, 27, 81]])  # Likewise, for the noise's heavy tails.


class Tilted(NamedTuple):
    """The value's log-density under the belief, the new moments, and the mean scale of the
    precision of its noise.
    """

    log_density: Vector
    mean: Vector
    variance: Vector
    trust: Vector


def mixed(xp: Any, log_weights: Nodes, means: Nodes, variances: Any, scales: Any) -> Tilted:
    """The moments of a mixture, with a column for each of its pieces."""
    top = stop_gradient(log_weights.max(1, keepdims=True))
    weights = xp.exp(log_weights - top)
    total = weights.sum(1, keepdims=True)

    def mean_of(nodes: Any) -> Vector:
        return (weights / total * nodes).sum(1)

    mean = mean_of(means)
    variance = mean_of(variances + (means - mean[:, None]) ** 2)
    return Tilted((top + xp.log(total))[:, 0], mean, variance, mean_of(scales))


def log_peak(xp: Any, y: Nodes) -> Nodes:
    """`log(yʸ exp(-y) / y!)`, whose terms all but cancel if `y` is large."""
    few, many = xp.where((y > 0) & (y < _MANY), y, 1), xp.maximum(y, _MANY)
    direct = few * xp.log(few) - few - special_functions(xp).gammaln(few + 1)
    series = -xp.log(many) / 2 - LOG_ROOT_TAU - (1 - (1 / many) ** 2 / 30) / (12 * many)
    return xp.where(y < _MANY, xp.where(y > 0, direct, 0), series)


def of_counts(xp: Any, values: Values, mean: Vector, variance: Vector) -> Tilted:
    """The tilted density is log-concave, so halving finds its mode and its ends for quadrature."""
    y, mean = xp.where(values.has_site, values.y, 1)[:, None], xp.where(values.has_site, mean, 0)
    is_log, tiny = ((values.counts == 2) | values.is_logged)[:, None], np.finfo(mean.dtype).tiny

    def rate_at(s: AnyArray) -> AnyArray:
        return xp.where(is_log, xp.exp(xp.where(is_log, s, 0)), xp.maximum(s, tiny))

    def log_density(s: AnyArray, mean: AnyArray, variance: AnyArray) -> AnyArray:
        """Less `log_peak`, so that a large count keeps its digits."""
        size = xp.maximum(y, 1)
        ratio = xp.where(is_log, s - xp.log(size), xp.log(xp.maximum(s / size, tiny)))
        fit = xp.where(y > 0, y * (ratio - xp.expm1(ratio)), -rate_at(s))
        return fit - (s - mean) ** 2 / (2 * variance)

    def crossing(is_inside: Callable, inside: Nodes, outside: Nodes) -> Nodes:
        return _crossing(is_inside, inside, outside, 1 / v + y + 1)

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
    edges = [ends[:, :1], xp.minimum(mode, bend), xp.maximum(mode, bend), ends[:, 1:]]
    s, log_weights = _panels(xp.concatenate(edges, 1), _NODES)
    constant = xp.log(variance[:, None]) / 2 + LOG_ROOT_TAU - log_peak(xp, y)
    log_weights = log_weights + log_density(s, mean[:, None], variance[:, None]) - constant
    return mixed(xp, log_weights, s, 0, 1)._replace(trust=xp.ones_like(mean))


def of_added_noise(xp: Any, values: Values, mean: Vector, variance: Vector) -> Tilted:
    """For a belief about the logarithm of an aggregate to which the value adds normal or t noise.

    Noise can explain a value however small the aggregate is, so a vague belief would run off
    towards zero. It is therefore first narrowed to `_VAGUEST`. The density may then have a peak
    near the belief and one near the value, and panels are laid about both.
    """
    std = xp.sqrt(xp.where(values.has_site, values.noise, 1))[:, None]
    y = xp.where(values.has_site, values.y, 1)[:, None] / std
    # The nodes are measured from this size, or a precise value would leave them no digits.
    size = stop_gradient(xp.maximum(y, 1))
    origin = xp.log(size * std)
    m, v = xp.where(values.has_site[:, None], mean[:, None] - origin, 0), variance[:, None]
    precision = xp.maximum(1 / v, 1 / _VAGUEST)
    centre, most = m / (v * precision), math.log(np.finfo(mean.dtype).max) / 4
    df = xp.zeros_like(y) if values.df is None else values.df[:, None]
    is_heavy, df = df > 0, xp.where(df > 0, df, 1)

    def error_and_trust(s: Nodes) -> tuple[Nodes, Nodes]:
        error = (y - size) - size * xp.expm1(xp.minimum(s, most))
        return error, xp.where(is_heavy, (df + 1) / (df + error**2), 1)

    def rises(s: Nodes) -> AnyArray:
        error, trust = error_and_trust(s)
        return trust * error * size * xp.exp(xp.minimum(s, most)) > precision * (s - centre)

    # Above half the value the normal law's density is log-concave, so each side has one peak.
    half = np.full(y.shape, math.log(0.5), mean.dtype)
    low, high = xp.minimum(centre, 0) - _NEGLIGIBLE, xp.maximum(centre, 0)
    sides = stop_gradient([xp.concatenate(ends, 1) for ends in ([low, half], [half, high])])
    peaks = _crossing(rises, sides[0], sides[1], precision + size**2)
    slopes = size * xp.exp(xp.minimum(peaks, most))
    widths = (precision + error_and_trust(peaks)[1] * slopes**2) ** -0.5
    steps, tails = _EDGES.astype(mean.dtype), _TAILS.astype(mean.dtype)
    edges = [peaks[:, i, None] + widths[:, i, None] * steps for i in range(2)]
    edges += [centre + steps / precision**0.5, xp.log(xp.maximum(y + tails, 1 / abs(tails)) / size)]
    s, log_weights = _panels(xp.sort(stop_gradient(xp.concatenate(edges, 1)), axis=1), _NODES // 4)

    error, trust = error_and_trust(s)
    gammaln, fit = special_functions(xp).gammaln, -(error**2) / 2 - LOG_ROOT_TAU
    if values.df is not None:
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - xp.log(df * math.pi) / 2
        fit = xp.where(is_heavy, constant - (df + 1) / 2 * xp.log1p(error**2 / df), fit)
    found = mixed(xp, log_weights + fit - precision * (s - centre) ** 2 / 2, s, 0, trust)
    constant = m * (m / v - centre / v) / 2 + xp.log(v) / 2 + LOG_ROOT_TAU + xp.log(std)
    return found._replace(
        log_density=found.log_density - constant[:, 0], mean=found.mean + origin[:, 0]
    )


def _crossing(is_inside: Callable, inside: Nodes, outside: Nodes, precision: Nodes) -> Nodes:
    """Where a condition stops holding, by halving, for a density of at most some `precision`."""
    xp = namespace(inside, outside, precision)

    def halved(ends: tuple) -> tuple:
        middle = (ends[0] + ends[1]) / 2
        is_in = is_inside(middle)
        return xp.where(is_in, middle, ends[0]), xp.where(is_in, ends[1], middle)

    def is_narrow(ends: tuple) -> bool:
        return bool(((ends[0] - ends[1]) ** 2 * precision < _NARROW**2).all())

    ends = xp.broadcast_arrays(xp.asarray(inside), xp.asarray(outside))
    return repeat(halved, tuple(ends), _HALVINGS, is_narrow)[0]


def _panels(edges: Nodes, count: int) -> tuple[Nodes, Nodes]:
    """Gauss-Legendre nodes between each edge and the next, and the logarithms of their weights."""
    xp, edges = namespace(edges), edges[..., None]
    nodes, weights = (a.astype(edges.dtype)[None, None] for a in _legendre_rule(count))
    widths = (edges[:, 1:] - edges[:, :-1]) / 2
    log_weights = xp.log(abs(widths) * weights + np.finfo(edges.dtype).tiny)
    shape = len(edges), widths.shape[1] * count
    return (edges[:, :-1] + widths * (nodes + 1)).reshape(shape), log_weights.reshape(shape)


_legendre_rule = functools.cache(np.polynomial.legendre.leggauss)
