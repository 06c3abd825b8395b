"""cuthbert on the accumulator model, as a loop or parallel in time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cuthbert
import jax.numpy as jnp
from accumulator import FastModel
from cuthbert.gaussian import kalman
from jax import Array
from jax_peers import prepare_peer
from plants import Plant
from workloads import Job, Problem


class _Parameters(NamedTuple):
    fast: FastModel
    chol_Q: Array
    chol_R: Array

    def dynamics(self, t: Array) -> tuple[Array, Array, Array]:
        return self.fast.F[t], self.fast.c[t], self.chol_Q


def prepare(job: Job, problem: Problem, variant: str) -> Callable[[], dict[str, Any]]:
    """Return the call to be timed; the variant is `sequential` or `parallel`."""
    parallel = variant == "parallel"
    return prepare_peer(
        job,
        problem,
        build=_build,
        smooth=partial(_smooth, parallel=parallel),
        likelihood=lambda *data: _filter(*data, parallel).log_normalizing_constant[-1],
    )


def _build(plant: Plant, fast: FastModel, seen: Array) -> _Parameters:
    chol_Q = fast.G @ jnp.linalg.cholesky(plant.Q) @ fast.G.T
    fast = fast._replace(H=jnp.asarray(fast.H))
    return _Parameters(fast, chol_Q, jnp.linalg.cholesky(plant.R))


def _filter(parameters: _Parameters, y: Array, parallel: bool) -> Any:
    H, size = parameters.fast.H, len(parameters.chol_Q)

    def observation(t: Array) -> tuple[Array, Array, Array, Array]:
        return H[t % len(H)], jnp.zeros(y.shape[1]), parameters.chol_R, y[t]

    # Its prior is on the state before step 0, as srtm's is.
    method = kalman.build_filter(jnp.zeros(size), jnp.eye(size), parameters.dynamics, observation)
    steps = jnp.arange(len(y))
    return cuthbert.filter(method, steps, method.init_prepare(), parallel=parallel)


def _smooth(parameters: _Parameters, y: Array, parallel: bool) -> tuple[Array, Array]:
    method = kalman.build_smoother(parameters.dynamics)
    result = cuthbert.smoother(method, _filter(parameters, y, parallel), parallel=parallel)
    factor = result.chol_cov[1:]
    return result.mean[1:], factor @ factor.mT
