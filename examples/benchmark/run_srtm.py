"""srtm, through its public calls, validation included."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from plants import Plant
from workloads import Job, Problem

import srtm

_PARALLEL = srtm.ParallelIMKF, srtm.ParallelIMS
_SEQUENTIAL = srtm.SequentialIMKF, srtm.SequentialIMS
_STRATEGIES = {
    "sequential": (_SEQUENTIAL, {}),
    "square-root": (_SEQUENTIAL, {"form": "square-root"}),
    "parallel": (_PARALLEL, {}),
    "tree": (_PARALLEL, {"scan": srtm.TreeScan()}),
}


def prepare(job: Job, problem: Problem, variant: str) -> Callable[[], dict[str, Any]]:
    """Put the model and data on the device, and return the call to be timed."""
    kinds, options = _STRATEGIES[variant]
    filter_, smoother = (kind(**options) for kind in kinds)
    plant, u = jax.device_put((problem.plant, problem.u))
    series, steps = jnp.asarray(problem.windows[0].values), len(u)
    if not u.size:
        plant, u = plant._replace(B=None), None
    y = series[0]
    if job.schedule != "regular":
        y = [
            srtm.Samples(values[0], start, stop, channels=channels)
            for values, start, stop, channels in problem.windows
        ]

    def model_of(plant: Plant) -> srtm.DualRateLinearModel:
        prior = {"diffuse": True} if job.diffuse else {"P0": jnp.eye(len(plant.A))}
        return srtm.DualRateLinearModel(**plant._asdict(), **prior, l=job.l)

    def loss(plant: Plant) -> jax.Array:
        return filter_.log_likelihood(model_of(plant), y, u)

    model = model_of(plant)
    value, value_and_gradient = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    means = jax.jit(jax.vmap(lambda y: smoother.smooth(model, y, u).fast.mean))

    def estimate() -> dict[str, Any]:
        method = smoother.smooth if job.task == "smooth" else filter_.filter
        result = method(model, y, u, steps=steps)
        return {"mean": result.fast.mean, "cov": result.fast.cov, "whole": result}

    def gradient() -> dict[str, Any]:
        log_likelihood, slopes = value_and_gradient(plant)
        return {"log_likelihood": log_likelihood, **slopes._asdict()}

    return {
        "smooth": estimate,
        "filter": estimate,
        "means": lambda: {"mean": means(series)},
        "likelihood": lambda: {"log_likelihood": filter_.log_likelihood(model, y, u)},
        "loss": lambda: {"log_likelihood": value(plant)},
        "gradient": gradient,
    }[job.task]
