"""Random paths and measurements of a plant."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from srtm._compiling import quick_jit
from srtm._linalg import dot, einsum, square_root
from srtm._models.aggregation import channel_taps
from srtm._models.plant import Plant, dynamics_of, reading_row
from srtm._scans.loop import recurrence
from srtm._scans.series import along, together


def draw_noise(
    key: PRNGKeyArray, cov: Float[Array, "*#batch n n"], batch: tuple[int, ...] = ()
) -> Float[Array, "*batch n"]:
    """Zero-mean normal draws; `cov` may be singular."""
    white = jax.random.normal(key, (*batch, cov.shape[-1]), cov.dtype)
    return transform(square_root(cov), white)


def transform(
    matrix: Float[Array, "*#batch m n"], vectors: Float[Array, "*#batch n"]
) -> Float[Array, "*batch m"]:
    """Multiply vectors by one matrix, or each by its own."""
    if matrix.ndim == 2:
        return einsum("ij,...j->...i", matrix, vectors)
    vectors = jnp.broadcast_to(vectors, (*matrix.shape[:-2], matrix.shape[-1]))
    return einsum("...ij,...j->...i", matrix, vectors)


@functools.partial(quick_jit, static_argnums=2)
def simulate(
    plant: Plant, key: PRNGKeyArray, intervals: int, u: Float[Array, "*time nu"] | None
) -> tuple[Float[Array, "T nx"], Float[Array, "N ny"]]:
    """One path of the states, and its measurements."""
    A, B, C, Q, m0, P0 = dynamics_of(plant, u)
    steps = intervals * plant.l
    start_key, process_key, sensor_key = jax.random.split(key, 3)
    drive = draw_noise(process_key, Q, (steps,))
    if B is not None and u is not None:
        drive += jnp.broadcast_to(transform(B, u), drive.shape).astype(drive.dtype)
    x = recurrence(
        lambda x, step: dot(step[0], x) + step[1],
        m0 + draw_noise(start_key, P0),
        together(along(A, 2, steps), drive),
    )

    readings = transform(C, x).reshape(intervals, plant.l, -1)
    channels = []
    for channel, name in enumerate(plant.aggregation):
        reading = readings[..., reading_row(channel, name, plant.ny)]
        parts = einsum("ai,ki->ak", channel_taps(plant, channel), reading)
        # A row whose weights reach before step 0 does not exist.
        delayed = (
            jnp.pad(part, (age, 0), constant_values=jnp.nan)[:intervals]
            for age, part in enumerate(parts)
        )
        channels.append(sum(delayed))
    y = jnp.stack(channels, axis=1) + draw_noise(sensor_key, plant.R, (intervals,))
    return x[:, : plant.nx], y
