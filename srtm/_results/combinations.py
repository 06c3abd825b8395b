"""Linear combinations of states, some of which the data may not identify."""

import functools
import warnings

import numpy as np
from jaxtyping import Bool, Float

from srtm._arrays import cast
from srtm._backend.arrays import AnyArray, is_on_host, is_traced, namespace, to_host
from srtm._backend.compiling import is_concrete
from srtm._backend.control import numpy_or_jit
from srtm._backend.factorisations import negligible
from srtm._backend.linalg import clip_variances, diagonal, dot, epsilon, symmetrise, with_infinite
from srtm._backend.precision import is_float32_by_default
from srtm._checks import AccuracyWarning, callers_level, tolerated_error
from srtm._kalman.diffuse.resolve import Estimate
from srtm._results.lazy import LazyCovariances

Moments = tuple[Float[AnyArray, "*time k"], Float[AnyArray, "*time k k"]]

_SMALL = 1e-2  # Of the variance of a mean over time: a band a tenth as wide as its movements.


def combined(
    weights: Float[AnyArray, "*#time k n"],
    mean: Float[AnyArray, "*time n"],
    cov: Float[AnyArray, "*time n n"] | LazyCovariances,
    unidentified: Float[AnyArray, "*time n q"] | None = None,
) -> Moments:
    """The moments of `weights @ x`.

    The data say nothing of `x` along the columns of `unidentified`, if `cov` is finite; or else of
    the states whose variance is infinite.
    """
    if isinstance(cov, LazyCovariances):
        if not is_traced(weights):
            return _combined_lazily(np.asarray(weights, cov.dtype), np.asarray(mean), cov)
        cov = cov.whole()
    arrays = to_host((weights, mean, cov, unidentified))
    can_warn = is_on_host(arrays) or is_concrete(arrays)
    # As in a traced call, what cannot warn must fail.
    moments, is_lost = _combined(not can_warn and is_float32_by_default(cov), *arrays)
    if can_warn:
        _warn_of_lost_digits(np.asarray(is_lost))
    return moments


def combined_estimate(weights: Float[AnyArray, "*#time k n"], states: Estimate) -> Moments:
    """Likewise for an iteration's estimates, which only steer it, and so draw no warning."""
    cov = states.cov if states.finite is None else states.finite
    return _combined(False, weights, states.mean, cov, states.unidentified)[0]


@functools.partial(numpy_or_jit, static_argnums=0)
def _combined(
    fails_if_lost: bool,
    weights: AnyArray,
    mean: AnyArray,
    cov: AnyArray,
    unidentified: AnyArray | None,
) -> tuple[Moments, Bool[AnyArray, "*time k"]]:
    """The moments, and which have lost their digits."""
    xp, weights = namespace(weights, cov), cast(weights, cov.dtype)
    # The NaN of an undefined entry must not reach the combinations that give it no weight.
    is_undefined, is_void = namespace(mean).isnan(mean), None
    if is_traced(is_undefined) or is_undefined.any():
        is_void = ((weights != 0) & is_undefined[..., None, :]).any(-1)
        either = is_undefined[..., :, None] | is_undefined[..., None, :]
        mean, cov = xp.where(is_undefined, 0, mean), xp.where(either, 0, cov)
    if unidentified is None:
        is_lost = xp.isinf(diagonal(cov))[..., None, :]
        is_unknown = ((weights != 0) & is_lost).any(-1)
        cov = cov if xp is np and not is_lost.any() else xp.where(xp.isinf(cov), 0, cov)
    else:
        left, terms = dot(weights, unidentified), dot(abs(weights), abs(unidentified))
        is_unknown = (left**2).sum(-1) > (terms**2).sum(-1) * negligible(cov) ** 2
    found = (
        dot(weights, mean[..., None])[..., 0],
        clip_variances(symmetrise(dot(weights, cov, weights.mT))),
    )
    has_lost_digits = ~is_unknown & _has_lost_digits(weights, diagonal(cov), found)
    if fails_if_lost:
        is_void = has_lost_digits if is_void is None else is_void | has_lost_digits
    mean, cov = found[0], with_infinite(found[1], is_unknown)
    if is_void is not None:
        either = is_void[..., :, None] | is_void[..., None, :]
        mean, cov = xp.where(is_void, np.nan, mean), xp.where(either, np.nan, cov)
    return (mean, cov), has_lost_digits


def _combined_lazily(weights: np.ndarray, mean: np.ndarray, cov: LazyCovariances) -> Moments:
    """Such states are all defined and identified."""
    found = dot(weights, mean[..., None])[..., 0], cov.combined(weights)
    _warn_of_lost_digits(_has_lost_digits(weights, cov.rough_variances, found))
    return found


def _has_lost_digits(
    weights: AnyArray, of_states: AnyArray, found: Moments
) -> Bool[AnyArray, "*time k"]:
    """A variance that is small beside the movements of its mean may be zero, and needs none."""
    mean, variance = found[0], diagonal(found[1])
    terms = dot(abs(weights), of_states[..., None] ** 0.5)[..., 0] ** 2
    if mean.ndim > 1 and mean.size:
        variance = variance + _SMALL * mean.var(-2, keepdims=True)
    return epsilon(variance) * terms > tolerated_error(variance.dtype) * variance


def _warn_of_lost_digits(is_lost: Bool[AnyArray, "*time k"]) -> None:
    if is_lost.any():
        warnings.warn(
            "Rounding may have cost this combination its variance: the states in it are far less "
            "certain than it is. If their prior is very wide, make them diffuse instead; if they "
            "are coefficients, centre their regressors.",
            AccuracyWarning,
            stacklevel=callers_level(),
        )
