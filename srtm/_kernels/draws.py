"""Posterior draws as smoothed means.

Draw all the model's noise, and hand it to the smoother as known inputs. The mean that
comes back is an exact draw from the posterior. No path is simulated on the way, so an
unstable model cannot overflow, and the span is the smoother's own.
"""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from srtm._kernels.lower import Lowered
from srtm._models.simulation import draw_noise, transform


def perturbed(key: PRNGKeyArray, lowered: Lowered) -> Lowered:
    """The problem with a draw of its noise added to the start, the steps and the data."""
    start_key, process_key, sensor_key = jax.random.split(key, 3)
    drive = draw_noise(process_key, lowered.as_given(lowered.Q), (lowered.N, lowered.l))
    if lowered.B is not None and lowered.u is not None:
        drive += jnp.broadcast_to(transform(lowered.B, lowered.u), drive.shape)
    return lowered._replace(
        m0=lowered.m0 + draw_noise(start_key, lowered.P0),
        B=jnp.eye(lowered.n, dtype=drive.dtype),
        u=lowered.while_active(drive),
        y=lowered.y + draw_noise(sensor_key, lowered.R, (lowered.N,)),
    )
