"""A model's numbers, apart from its class, and their exact discrete-time form."""

import dataclasses
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from srtm._linalg import dot, sandwich, symmetrise
from srtm._scans.loop import loop
from srtm._scans.series import constant


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plant:
    """What the core reads of a model, so that all subclasses share compiled code.

    `m0` or `P0` is `None` where it is stationary, and `dt` where time is discrete.
    """

    A: Float[Array, "*time nx nx"]
    B: Float[Array, "*time nx nu"] | None
    C: Float[Array, "*time ny nx"]
    Q: Float[Array, "*time nx nx"]
    R: Float[Array, "*rows ny ny"]
    m0: Float[Array, " nx"] | None
    P0: Float[Array, "nx nx"] | None
    dt: Float[Array, ""] | None
    weights: tuple[Float[Array, " _"] | None, ...]
    aggregation: tuple[str, ...] = field(metadata={"static": True})
    diffuse: tuple[bool, ...] = field(metadata={"static": True})
    l: int = field(metadata={"static": True})

    @property
    def nx(self) -> int:
        return len(self.diffuse)

    @property
    def ny(self) -> int:
        return len(self.aggregation)


class Dynamics(NamedTuple):
    """A plant in discrete time, with its prior in numbers.

    The user's states come first. `C` has `ny` rows for a channel's average over a step,
    then `ny` rows for its value at the step's end; in discrete time they are the same.
    """

    A: Float[Array, "*time n n"]
    B: Float[Array, "*time n nu"] | None
    C: Float[Array, "*time 2*ny n"]
    Q: Float[Array, "*time n n"]
    m0: Float[Array, " n"]
    P0: Float[Array, "n n"]


def reading_row(channel: int, aggregation: str, ny: int) -> int:
    """The row of `Dynamics.C` that an aggregation of a channel reads."""
    return channel + ny * (aggregation in ("first", "last"))


def dynamics_of(plant: Plant, u: Float[Array, "*time nu"] | None) -> Dynamics:
    """Discretise a plant and resolve its prior; `u` serves a stationary mean."""
    plant = dataclasses.replace(plant, Q=symmetrise(plant.Q))
    if plant.dt is None:
        A, B, Q = plant.A, plant.B, plant.Q
        C = jnp.concatenate([plant.C, plant.C], axis=-2)
    else:
        A, B, C, Q = _discretise(plant, plant.dt)

    nx, known = plant.nx, ~np.array(plant.diffuse)
    both_known = np.outer(known, known)
    m0, P0 = plant.m0, plant.P0
    if m0 is None or P0 is None:
        drive = jnp.zeros(A.shape[-1], A.dtype)
        if B is not None and u is not None:
            drive = dot(_first(B, 2), _first(u, 1))
        rest_mean, rest_cov = _stationary(
            jnp.where(both_known, _first(A, 2)[:nx, :nx], 0),
            jnp.where(known, drive[:nx], 0),
            _first(Q, 2)[:nx, :nx],
        )
        m0, P0 = rest_mean if m0 is None else m0, rest_cov if P0 is None else P0
    hidden = (0, A.shape[-1] - nx)
    P0 = symmetrise(jnp.where(both_known, P0, 0))
    return Dynamics(A, B, C, Q, jnp.pad(m0, hidden), jnp.pad(P0, hidden))


def _first(array: Array, item_ndim: int) -> Array:
    return array[0] if array.ndim > item_ndim else array


def _stationary(
    A: Float[Array, "nx nx"], drive: Float[Array, " nx"], Q: Float[Array, "nx nx"]
) -> tuple[Float[Array, " nx"], Float[Array, "nx nx"]]:
    """The mean and covariance at rest, by doubling the horizon; NaN if `A` is unstable."""

    def double(horizon: tuple[Array, Array, Array], _: None) -> tuple[tuple, None]:
        power, mean, cov = horizon
        mean, cov = mean + dot(power, mean), symmetrise(cov + sandwich(power, cov))
        return (dot(power, power), mean, cov), None

    rounds = constant(None, jnp.finfo(A.dtype).nmant + 4)
    (power, mean, cov), _ = loop(double, (A, drive, Q), rounds)
    settled = jnp.all(jnp.abs(power) < jnp.finfo(A.dtype).eps)
    return jnp.where(settled, mean, jnp.nan), jnp.where(settled, cov, jnp.nan)


def _discretise(plant: Plant, dt: Float[Array, ""]) -> tuple[Array, Array | None, Array, Array]:
    """`A, B, C, Q` of one step, with each channel's average over it as a further state.

    A vanishing step is doubled up to `dt`. Carrying `exp(F h) - I` keeps slow modes
    exact, and no `exp(-F h)` appears for stiff ones to overflow, as in Van Loan's method.
    """
    nx, ny = plant.nx, plant.ny
    n, nu = nx + ny, 0 if plant.B is None else plant.B.shape[1]
    generator = jnp.zeros((n + nu, n + nu), dt.dtype)
    generator = generator.at[:nx, :nx].set(plant.A * dt).at[nx:n, :nx].set(plant.C)
    if plant.B is not None:
        generator = generator.at[:nx, n:].set(plant.B * dt)

    doublings = jnp.finfo(dt.dtype).nmant + 12
    F = generator * 0.5**doublings
    noise = jnp.pad(plant.Q * dt * 0.5**doublings, (0, ny + nu))

    def double(step: tuple[Array, Array], _: None) -> tuple[tuple, None]:
        change, cov = step
        moved = cov + dot(change, cov)
        cov = symmetrise(cov + moved + dot(moved, change.T))
        return (2 * change + dot(change, change), cov), None

    start = (F + dot(F, F) / 2, noise + symmetrise(dot(F, noise)))
    (change, cov), _ = loop(double, start, constant(None, doublings))
    # The averages restart at every step, so nothing depends on their old values.
    A = jnp.pad(change[:n, :nx] + jnp.eye(n, nx, dtype=dt.dtype), ((0, 0), (0, ny)))
    averages = jnp.eye(ny, n, nx, dtype=dt.dtype)
    C = lax.concatenate([averages, jnp.pad(plant.C, ((0, 0), (0, ny)))], 0)
    return A, None if plant.B is None else change[:n, n:], C, cov[:n, :n]
