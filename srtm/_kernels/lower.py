"""Lower: restate any model and data as a problem on a grid of equal intervals."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from srtm._arrays import AnyArray
from srtm._kernels.readings import Regular, Route
from srtm._kernels.scheduled import Scheduled
from srtm._kernels.wide_prior import Offsets, split_prior
from srtm._linalg import diagonal, symmetrise
from srtm._models.plant import Plant, dynamics_of
from srtm._models.scales import information, reach, typical, typical_variance

# The prior counts for little in a state's scale, since data soon shrink it.
_PRIOR_SHARE = 1e-3


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Job:
    """The checked arguments of one call.

    `wide` lists the states whose prior is too wide to pass through the recursion.
    """

    plant: Plant
    data: Regular | Scheduled
    u: Float[AnyArray, "*T nu"] | None
    steps: int = field(metadata={"static": True})
    wide: tuple[int, ...] = field(metadata={"static": True})


class Lowered(NamedTuple):
    """`N` intervals of `l` steps. Arrays that never change have no axes for them.

    The slow state is the `n` fast states and then the `a` accumulators. `scale` is a
    variance of the size that is natural for each. The other fields are described in
    `Readings`; here `y` is zero where it is missing.
    """

    A: Float[Array, "*steps n n"]
    B: Float[Array, "*steps n nu"] | None
    C: Float[Array, "*steps p n"]
    Q: Float[Array, "*steps n n"]
    u: Float[Array, "*N l nu"] | None
    taps: Float[Array, "p l"]
    route: Route | None
    y: Float[Array, "N m"]
    R: Float[Array, "*N m m"]
    observed: Bool[Array, "N m"]
    defined: Bool[Array, "N m"] | None
    m0: Float[Array, " n+a"]
    P0: Float[Array, "n+a n+a"]
    scale: Float[Array, " n+a"]

    @property
    def N(self) -> int:
        return len(self.y)

    @property
    def l(self) -> int:
        return self.taps.shape[1]

    @property
    def n(self) -> int:
        return self.A.shape[-1]


def lower(job: Job) -> tuple[Lowered, Offsets | None]:
    """The problem on its grid, and the part of the prior that is kept out of it."""
    plant, data = job.plant, job.data
    u = None if job.u is None else jnp.asarray(job.u)
    A, B, C, Q, m0, P0 = dynamics_of(plant, u)
    rows, taps, route, y, R, defined = data.readings(plant, job.steps)
    (N, m), l = y.shape, taps.shape[1]
    accumulators = (0, 0 if route is None else route.gain.shape[-1] - m)

    offsets = None
    if job.wide:
        noise = jnp.tile(data.sensor_noise(plant), 2)
        informed = information(*lax.stop_gradient((A, C, Q, noise)), data.window(plant))
        P0, offsets = split_prior(P0, job.wide, plant.diffuse, jnp.asarray(informed))
        columns = jnp.pad(offsets.columns, ((0, 0), accumulators))
        offsets = offsets._replace(columns=columns)
    C = C[..., rows, :]
    scale = _scale(*lax.stop_gradient((A, C, Q, P0, route)), m)

    def on_grid(array: Array, item_ndim: int) -> Array:
        if array.ndim == item_ndim:
            return array
        padding = [(0, N * l - len(array))] + [(0, 0)] * item_ndim
        return jnp.pad(array, padding).reshape(N, l, *array.shape[1:])

    if B is not None and u is not None:
        B = on_grid(B, 2)
        u = on_grid(u, 1) if u.ndim == 2 else jnp.broadcast_to(u, (l, len(u)))
    observed = ~jnp.isnan(y)
    # Missing values go before any arithmetic, or their NaN would reach the gradients.
    y = jnp.where(observed, y, 0)
    if defined is not None:
        y = jnp.where(observed & ~defined, jnp.nan, y)
    return Lowered(
        on_grid(A, 2), B, on_grid(C, 2), on_grid(Q, 2), u, taps, route,
        y, symmetrise(R), observed, defined,
        jnp.pad(m0, accumulators), jnp.pad(P0, accumulators), scale,
    ), offsets  # fmt: skip


def _scale(
    A: Array, C: Array, Q: Array, P0: Array, route: Route | None, m: int
) -> Float[Array, " n+a"]:
    states = jnp.asarray(reach(A, typical_variance(Q) + _PRIOR_SHARE * diagonal(P0)))
    if route is None or route.gain.shape[-1] == m:
        return states
    readings = (C**2 if C.ndim == 2 else typical(C**2)) @ states
    source, gain = (jnp.atleast_2d(array)[:, m:] for array in route[:2])
    return jnp.concatenate([states, typical(gain**2) * readings[source.max(0)]])
