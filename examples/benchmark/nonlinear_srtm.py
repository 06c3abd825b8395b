"""The Arrhenius reactor of the examples, and the linear model that matches it at its optimum."""

import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from workloads import Job

import srtm


def prepare(job: Job) -> Callable[[], dict[str, Any]]:
    """Simulate the plant, since the number of passes depends on the data."""
    example = runpy.run_path(str(Path(__file__).parents[1] / "arrhenius.py"))
    model, u = example["ArrheniusReactor"](), example["coolant"](job.intervals * job.l)[:, None]
    _, y = example["run_plant"](model, u, seed=0)
    smoother = srtm.SequentialIMS()
    if job.task == "linearised":
        found = smoother.smooth(model, y, u)
        before = np.vstack([found.initial.mean, found.fast.mean[:-1]])
        A = jax.vmap(jax.jacfwd(model.f))(before, u)
        u = jax.vmap(model.f)(before, u) - np.einsum("tij,tj->ti", A, before)
        shared = {name: getattr(model, name) for name in ("Q", "R", "m0", "P0", "l")}
        model = srtm.DualRateLinearModel(
            A=A, B=np.eye(2), C=np.eye(2), channels=model.channel_names, **shared
        )

    def estimate() -> dict[str, Any]:
        result = smoother.smooth(model, y, u)
        if not result.converged:
            raise RuntimeError(f"No convergence in {result.iterations} passes.")
        return {"mean": result.fast.mean, "cov": result.fast.cov, "whole": result}

    return estimate
