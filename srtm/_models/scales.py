"""Rough natural sizes of a plant's states, so that no threshold depends on units.

Only orders of magnitude matter: they steer rounding, and never the exact result. The
functions work on the host for concrete arrays, since they also choose what to compile.
"""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from srtm._arrays import AnyArray, is_traced, namespace
from srtm._linalg import diagonal, epsilon, sandwich
from srtm._models.plant import Plant
from srtm._scans.loop import loop
from srtm._scans.series import constant

PriorWidth = Literal["narrow", "wide", "unknown"]

_LONGEST_HORIZON = 4096
_LARGEST_TAME = 8
_PRIOR_SHARE = 1e-3  # The prior counts for little in a scale, since data soon shrink it.
_TYPED_AS_WIDE = 1e3  # Where the noise is traced, a variance this large is meant as wide.


def typical(values: Float[AnyArray, "time ..."]) -> Float[AnyArray, "..."]:
    """The geometric mean over time of the positive values; zero if there are none."""
    xp = namespace(values)
    positive = values > 0
    count = positive.sum(0).astype(values.dtype)
    logs = xp.log(xp.where(positive, values, 1)).sum(0)
    return xp.where(count > 0, xp.exp(logs / xp.maximum(count, 1)), 0)


def typical_variance(cov: Float[AnyArray, "*time n n"]) -> Float[AnyArray, " n"]:
    """The diagonal of a covariance, typical of all times if it varies."""
    variance = (
        diagonal(jnp.asarray(cov)) if is_traced(cov) else np.diagonal(cov, axis1=-2, axis2=-1)
    )
    return typical(variance) if cov.ndim == 3 else variance


def _responses(
    rows: Float[AnyArray, "m n"], A: Float[AnyArray, "*time n n"], horizon: int
) -> Float[AnyArray, "steps m n"]:
    """`rows @ A**h` for `h` from 0 to at least `horizon`."""
    xp = namespace(rows, A)
    power, responses = A.mean(0) if A.ndim == 3 else A, rows[None]
    while len(responses) <= horizon:
        responses = xp.concatenate([responses, responses @ power])
        power = power @ power
    return responses


def natural_variance(
    A: Float[AnyArray, "*time n n"], Q: Float[AnyArray, "*time n n"], P0: Float[AnyArray, "n n"]
) -> Float[Array, " n"]:
    """The variance that the noise builds up by the time that it has reached every state."""
    variance = typical_variance(Q) + _PRIOR_SHARE * typical_variance(P0)
    A, n = A.mean(0) if A.ndim == 3 else A, len(variance)

    def step(total: Array, _: None) -> tuple[Array, None]:
        return sandwich(jnp.asarray(A), total) + noise, None

    noise = np.eye(n, dtype=A.dtype) * variance[None]
    return diagonal(loop(step, jnp.zeros_like(noise), constant(None, n))[0])


def information(
    A: Float[AnyArray, "*time n n"],
    C: Float[AnyArray, "*time ny n"],
    Q: Float[AnyArray, "*time n n"],
    sensor_noise: Float[AnyArray, " ny"],
    window: int,
) -> Float[AnyArray, " n"]:
    """Each starting state's largest squared effect on an early reading, over its noise."""
    xp = namespace(A, C, Q, sensor_noise)
    if C.ndim == 3:
        C = xp.where(C.max(0) >= -C.min(0), C.max(0), C.min(0))
    horizon = min(C.shape[1] * window, _LONGEST_HORIZON)
    with np.errstate(all="ignore"):  # Late horizons may overflow; they are ignored.
        squares = _responses(C, A, horizon)[: horizon + 1] ** 2
        noise = xp.cumsum(squares[:-1] @ typical_variance(Q), 0) + sensor_noise[None]
        ratio = squares[1:] / noise[..., None]
    return xp.where(xp.isfinite(ratio), ratio, 0).max((0, 1))


def sensor_noise(plant: Plant) -> Float[AnyArray, " ny"]:
    """Each channel's noise variance, as if its weights summed to one."""
    xp = namespace(plant)
    span = plant.l * (1 if plant.dt is None else xp.asarray(plant.dt))
    gains = [
        xp.abs(xp.asarray(weights)).sum() if weights is not None else span ** (name == "sum")
        for name, weights in zip(plant.aggregation, plant.weights, strict=True)
    ]
    gain = xp.asarray(gains, plant.R.dtype)
    return typical_variance(xp.asarray(plant.R)) / xp.where(gain > 0, gain, 1) ** 2


def prior_width(plant: Plant, noise: Float[AnyArray, " ny"], window: int) -> PriorWidth:
    """Whether `P0` is so wide beside the noise that it needs separate handling."""
    known = ~np.array(plant.diffuse)
    if not known.any():
        return "narrow"
    if is_traced(plant.P0):
        return "wide"
    variance = None if plant.P0 is None else np.diagonal(np.asarray(plant.P0))[known]
    if is_traced(plant.A, plant.C, plant.Q, plant.dt, noise):
        is_large = variance is not None and variance.max() >= _TYPED_AS_WIDE
        return "wide" if is_large else "unknown"

    A, C, Q = (np.asarray(matrix, float) for matrix in (plant.A, plant.C, plant.Q))
    if plant.dt is not None:
        from scipy.linalg import expm

        A, Q = expm(A * float(plant.dt)), Q * float(plant.dt)
    if variance is None:
        variance = _stationary_variance(A * np.outer(known, known), Q)[known]
    width = np.max(variance * information(A, C, Q, np.asarray(noise), window)[known])
    # A smoother loses about epsilon * width**2; allow it the loss of a third of its digits.
    return "narrow" if width < epsilon(plant.A) ** -0.19 else "wide"


def is_tame(plant: Plant) -> bool:
    """Whether the state is small, and known to at most double over an interval, trends aside."""
    if is_traced(plant.A, plant.dt) or plant.A.ndim == 3 or plant.nx > _LARGEST_TAME:
        return False
    eigenvalues = np.linalg.eigvals(np.asarray(plant.A))
    if plant.dt is not None:
        return bool(eigenvalues.real.max() * float(plant.dt) * plant.l < np.log(2))
    return bool(np.abs(eigenvalues).max() < 2 ** (1 / plant.l))


def _stationary_variance(A: np.ndarray, Q: np.ndarray) -> np.ndarray:
    power, cov = (m[0] if m.ndim == 3 else m for m in (A, Q))
    for _ in range(40):
        power, cov = power @ power, cov + power @ cov @ power.T
    return np.diagonal(cov)
