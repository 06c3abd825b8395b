"""What dynamax and cuthbert share: each job, given a smoother and a likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from accumulator import fast_model, timetable
from plants import Plant
from workloads import Job, Problem


def prepare_peer(
    job: Job,
    problem: Problem,
    *,
    build: Callable[..., Any],
    smooth: Callable[..., Any],
    likelihood: Callable[..., Any],
) -> Callable[[], dict[str, Any]]:
    """Return the call to be timed, with the model built beforehand where it can be.

    `build(plant, fast, seen)` makes the peer's parameters. `smooth(parameters, y)`
    gives means and covariances, and `likelihood(parameters, y)` a number.
    """
    table, nx = timetable(problem), len(problem.plant.A)
    plant, y = jax.device_put((problem.plant, table.y))
    first, seen = y[0], ~jnp.isnan(y[0])

    def parameters_of(plant: Plant, seen: jax.Array) -> Any:
        return build(plant, fast_model(plant, table, jnp), seen)

    @jax.jit
    def gradient(plant: Plant, y: jax.Array, seen: jax.Array) -> dict[str, Any]:
        value, slopes = jax.value_and_grad(lambda plant: likelihood(parameters_of(plant, seen), y))(
            plant
        )
        return {"log_likelihood": value, **slopes._asdict()}

    if job.task == "gradient":
        return lambda: gradient(plant, first, seen)

    @jax.jit
    def run(parameters: Any, y: jax.Array) -> dict[str, Any]:
        if job.task == "likelihood":
            return {"log_likelihood": likelihood(parameters, y)}
        if job.task == "means":
            return {"mean": jax.vmap(lambda y: smooth(parameters, y)[0][:, :nx])(y)}
        mean, cov = smooth(parameters, y)
        return {"mean": mean[:, :nx], "cov": cov[:, :nx, :nx]}

    parameters = jax.block_until_ready(parameters_of(plant, seen))
    return lambda: run(parameters, y if job.task == "means" else first)
