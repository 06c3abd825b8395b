"""Rough natural sizes of a system's states, so that no threshold depends on units.

Only orders of magnitude matter: they steer rounding, and never the exact result.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, Scalar, namespace
from srtm._backend.control import numpy_or_jit
from srtm._backend.linalg import diagonal, dot, on_diagonal, sandwich
from srtm._models.plant import Plant
from srtm._models.system import System

_LONGEST_HORIZON = 4096  # Steps. It bounds the cost of looking for a state's effect on a reading.
_MOST_GROWTH, _MOST_STEPS = 50, 128
_PRIOR_SHARE = 1e-3  # The prior counts for little in a scale, since data soon shrink it.


class Sensor(NamedTuple):
    """Measurements of one row of `System.C`, over windows of about `steps`.

    `noise` is their variance, as if their weights summed to one.
    """

    row: int
    steps: int
    noise: Scalar


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sensors:
    """Several `Sensor`s as one pytree, with the longest of their windows."""

    rows: tuple[int, ...] = field(metadata={"static": True})
    steps: int = field(metadata={"static": True})
    noise: Float[AnyArray, " sensors"]

    @classmethod
    def of(cls, sensors: Iterable[Sensor], dtype: np.dtype) -> "Sensors":
        rows, steps, noises = zip(*sensors, strict=True)
        return cls(rows, max(steps), namespace(*noises).asarray(noises, dtype))


def sensor_of(
    plant: Plant, channel: int, aggregation: str, steps: int, peak: Scalar, variance: Scalar | None
) -> Sensor:
    """A sensor whose largest flow or weight is `peak`, and whose noise is `R`'s by default."""
    variance = typical_variance(plant.R)[channel] if variance is None else variance
    if aggregation in ("sum", "weights"):
        variance = variance / (steps * namespace(peak).where(peak > 0, peak, 1)) ** 2
    return Sensor(plant.row_read(channel, aggregation), steps, variance)


def own_sensors(plant: Plant) -> list[Sensor]:
    """The sensors of an array of data."""
    channels = zip(plant.aggregation, plant.window_lengths, plant.weights, strict=True)
    return [
        sensor_of(plant, channel, name, steps, 1.0 if w is None else abs(w).max(), None)
        for channel, (name, steps, w) in enumerate(channels)
    ]


def typical(values: Float[AnyArray, "time ..."]) -> Float[AnyArray, "..."]:
    """The geometric mean over time of the positive values; zero if there are none."""
    if len(values) == 1:
        return values[0]
    xp, positive = namespace(values), values > 0
    count = positive.sum(0).astype(values.dtype)
    logs = xp.log(xp.where(positive, values, 1)).sum(0)
    return xp.where(count > 0, xp.exp(logs / xp.maximum(count, 1)), 0)


def typical_variance(cov: Float[AnyArray, "*time n n"]) -> Float[AnyArray, " n"]:
    """The diagonal of a covariance, typical of all times if it varies."""
    return typical(diagonal(cov)) if cov.ndim == 3 else diagonal(cov)


@numpy_or_jit
def natural_variances(
    A: Float[AnyArray, "... n n"], Q: Float[AnyArray, "... n n"], P0: Float[AnyArray, "n n"]
) -> tuple[Float[AnyArray, " n"], Float[AnyArray, " n"]]:
    """What the noise builds up until it reaches every state: alone, and with the prior's share."""
    noise, squares = typical_variance(Q), (A * A).mean(0) if A.ndim == 3 else A * A
    start = dot(squares, diagonal(P0)[:, None])[:, 0]  # What `A` wipes out at once sets no scale.
    noises = on_diagonal(namespace(noise, start).stack([noise, noise + _PRIOR_SHARE * start]))
    A = A.mean(0) if A.ndim == 3 else A
    total, power = noises, A
    for digit in f"{len(A):b}"[1:]:  # The sum over as many steps as there are states, by doubling.
        total, power = total + sandwich(power, total), dot(power, power)
        if digit == "1":
            total, power = noises + sandwich(A, total), dot(A, power)
    driven, whole = diagonal(total)
    return driven, whole


@np.errstate(all="ignore")
def variance_limit_of(A: Float[AnyArray, "n n"], scale: Float[AnyArray, " n"]) -> int:
    """For how many steps, as a power of 2, no variance of natural size grows by two digits.

    A trend's grows as a square, which its eigenvalues do not show.
    """

    def growth(power: Float[AnyArray, "n n"]) -> float:
        return float((power**2 @ scale / np.where(scale > 0, scale, np.inf)).max())

    steps, most = 1, _MOST_GROWTH * max(growth(A), 1)
    while steps < _MOST_STEPS and growth(A := A @ A) <= most:
        steps *= 2
    return steps


def early_information(system: System, sensors: Sensors) -> Float[AnyArray, " n"]:
    """Each starting state's largest squared effect on an early reading, over its noise."""
    A, C, Q = system.A, system.C[..., np.array(sensors.rows), :], system.Q
    xp = namespace(A, C, Q, sensors.noise)
    if C.ndim == 3:
        C = xp.where(C.max(0) >= -C.min(0), C.max(0), C.min(0))
    horizon = min(system.n * max(sensors.steps, system.l), _LONGEST_HORIZON)
    with np.errstate(all="ignore"):  # Late horizons may overflow; they are ignored.
        power, responses = A.mean(0) if A.ndim == 3 else A, C[None]
        while len(responses) <= horizon:
            later = dot(responses, power)
            responses, power = xp.concatenate([responses, later]), dot(power, power)
        squares = responses[: horizon + 1] ** 2
        gathered = xp.cumsum((squares[:-1] * typical_variance(Q)[None, None]).sum(-1), 0)
        noise = gathered + sensors.noise[None]
        ratio = squares[1:] / noise[..., None]
    return xp.where(xp.isfinite(ratio), ratio, 0).max((0, 1))
