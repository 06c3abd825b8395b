"""dynamax on the accumulator model."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from accumulator import FastModel
from dynamax.linear_gaussian_ssm import inference
from jax import Array
from jax_peers import prepare_peer
from plants import Plant
from workloads import Job, Problem


def prepare(job: Job, problem: Problem, variant: str) -> Callable[[], dict[str, Any]]:
    """Return the call to be timed."""
    return prepare_peer(job, problem, build=_build, smooth=_smooth, likelihood=_likelihood)


def _build(plant: Plant, fast: FastModel, seen: Array) -> inference.ParamsLGSSM:
    # It has no missing values, so a gap becomes a reading of 0 from pure unit noise.
    both_seen = seen[:, :, None] & seen[:, None, :]
    return inference.make_lgssm_params(
        initial_mean=fast.m,
        initial_cov=fast.P,
        dynamics_weights=fast.F,
        dynamics_bias=fast.c,
        dynamics_cov=fast.G @ plant.Q @ fast.G.T,
        emissions_weights=seen[:, :, None] * fast.H,
        emissions_cov=jnp.where(both_seen, plant.R[None], jnp.eye(len(plant.R))[None]),
    )


def _smooth(parameters: inference.ParamsLGSSM, y: Array) -> tuple[Array, Array]:
    result = inference.lgssm_smoother(parameters, jnp.nan_to_num(y))
    return result.smoothed_means, result.smoothed_covariances


def _likelihood(parameters: inference.ParamsLGSSM, y: Array) -> Array:
    result = inference.lgssm_filter(parameters, jnp.nan_to_num(y))
    return result.marginal_loglik + jnp.isnan(y).sum() * jnp.log(2 * jnp.pi) / 2
