"""Lower: restate any model and data as a problem on a grid of intervals."""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from srtm._arrays import AnyArray
from srtm._kernels.grid import Uneven
from srtm._kernels.readings import Regular, Route
from srtm._kernels.scheduled import Scheduled
from srtm._kernels.wide_prior import Offsets, split_prior
from srtm._linalg import pick, symmetrise
from srtm._models.plant import Plant, dynamics_of
from srtm._models.scales import information, natural_variance, typical
from srtm._scans.series import Series, along, each


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Job:
    """The checked arguments of one call.

    `wide` lists the states whose prior is too wide to pass through the recursion.
    `is_tame` says that the state is small, and known to grow little over an interval.
    """

    plant: Plant
    data: Regular | Scheduled
    u: Float[AnyArray, "*T nu"] | None
    steps: int = field(metadata={"static": True})
    wide: tuple[int, ...] = field(metadata={"static": True})
    is_tame: bool = field(metadata={"static": True})


class Lowered(NamedTuple):
    """`N` intervals of `l` steps. Arrays that never change have no axes for them.

    Matrices that change have a row for each kind of interval: each of the `N`, or if the grid
    is `uneven`, each length.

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
    uneven: Uneven | None
    m0: Float[Array, " n+a"]
    P0: Float[Array, "n+a n+a"]
    scale: Float[Array, " n+a"]
    is_tame: bool

    @property
    def N(self) -> int:
        return len(self.y)

    @property
    def l(self) -> int:
        return self.taps.shape[1]

    @property
    def n(self) -> int:
        return self.A.shape[-1]

    def by_kind(self, array: Array, item_ndim: int) -> Series[Array]:
        """An array's item for each kind of interval."""
        return along(array, item_ndim, self.N if self.uneven is None else len(self.uneven.active))

    def by_interval(self, array: Array, item_ndim: int) -> Series[Array]:
        """An array's item for each interval, from those for each kind."""
        if self.uneven is None or array.ndim == item_ndim:
            return along(array, item_ndim, self.N)
        return each(functools.partial(pick, array), self.uneven.kind)

    def longest(self, array: Array) -> Array:
        """On an uneven grid, an array's row for the length that has no idle step."""
        return array if self.uneven is None else array[-1]

    def as_given(self, matrix: Array) -> Array:
        """`A`, `C` or `Q` without the idle steps that an uneven grid gave it."""
        return matrix if self.uneven is None else matrix[-1, -1]

    def while_active(self, drive: Float[Array, "N l d"]) -> Float[Array, "N l d"]:
        """Inputs, with none at an idle step."""
        return drive if self.uneven is None else _while_active(drive, self.uneven)


def lower(job: Job) -> tuple[Lowered, Offsets | None]:
    """The problem on its grid, and the part of the prior that is kept out of it."""
    plant, data = job.plant, job.data
    u = None if job.u is None else jnp.asarray(job.u)
    A, B, C, Q, m0, P0 = dynamics_of(plant, u)
    rows, taps, route, y, R, defined, uneven = data.readings(plant, job.steps)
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

    if uneven is None:
        A, B, C, Q, u = _on_even_grid(A, B, C, Q, u, N, l)
    else:
        A, C, Q, u = _on_uneven_grid(A, C, Q, u, uneven)
    observed = ~jnp.isnan(y)
    # Missing values go before any arithmetic, or their NaN would reach the gradients.
    y = jnp.where(observed, y, 0)
    if defined is not None:
        y = jnp.where(observed & ~defined, jnp.nan, y)
    m0, P0 = jnp.pad(m0, accumulators), jnp.pad(P0, accumulators)
    measurements = taps, route, y, symmetrise(R), observed, defined, uneven
    return Lowered(A, B, C, Q, u, *measurements, m0, P0, scale, job.is_tame), offsets


def _on_even_grid(
    A: Array, B: Array | None, C: Array, Q: Array, u: Array | None, N: int, l: int
) -> tuple[Array, Array | None, Array, Array, Array | None]:
    def cut(array: Array, item_ndim: int) -> Array:
        if array.ndim == item_ndim:
            return array
        padding = [(0, N * l - len(array))] + [(0, 0)] * item_ndim
        return jnp.pad(array, padding).reshape(N, l, *array.shape[1:])

    if B is not None and u is not None:
        B, u = cut(B, 2), cut(u, 1) if u.ndim == 2 else jnp.broadcast_to(u, (l, len(u)))
    return cut(A, 2), B, cut(C, 2), cut(Q, 2), u


def _on_uneven_grid(
    A: Array, C: Array, Q: Array, u: Array | None, uneven: Uneven
) -> tuple[Array, Array, Array, Array | None]:
    """An idle step keeps the state, and is neither driven nor read."""
    active = jnp.asarray(uneven.active)[:, :, None, None]
    if u is not None:
        u = _while_active(pick(u, uneven.step) if u.ndim == 2 else u[None, None], uneven)
    A = jnp.where(active, A[None, None], jnp.eye(len(A), dtype=A.dtype)[None, None])
    return A, jnp.where(active, C[None, None], 0), jnp.where(active, Q[None, None], 0), u


def _while_active(drive: Float[Array, "#N #l d"], uneven: Uneven) -> Float[Array, "N l d"]:
    return jnp.where(pick(uneven.active, uneven.kind)[:, :, None], drive, 0)


def _scale(
    A: Array, C: Array, Q: Array, P0: Array, route: Route | None, m: int
) -> Float[Array, " n+a"]:
    states = natural_variance(A, Q, P0)
    if route is None or route.gain.shape[-1] == m:
        return states
    readings = (C**2 if C.ndim == 2 else typical(C**2)) @ states
    source, gain = (jnp.atleast_2d(array)[:, m:] for array in route[:2])
    return jnp.concatenate([states, typical(gain**2) * readings[source.max(0)]])
