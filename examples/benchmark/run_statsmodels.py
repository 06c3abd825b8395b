"""statsmodels on the accumulator model, asked for no more than the job needs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from accumulator import Timetable, fast_model, timetable
from statsmodels.tsa.statespace import kalman_filter, kalman_smoother
from workloads import Job, Plant, Problem

_COMPLEX_STEP = 1e-20


def prepare(job: Job, problem: Problem, variant: str) -> Callable[[], dict[str, Any]]:
    """Build the model, and return the call to be timed.

    The variant `compiled` runs the Cython passes alone, on matrices already copied in.
    The variant `public` calls what a user calls.
    """
    table, nx = timetable(problem), len(problem.plant.A)
    if job.task == "gradient":
        return lambda: _gradient(problem.plant, table)
    model = smoother_of(problem.plant, table)
    if job.task == "means":
        model.smoother_output = kalman_smoother.SMOOTHER_STATE
    if job.task == "likelihood":
        model.conserve_memory = kalman_filter.MEMORY_CONSERVE ^ kalman_filter.MEMORY_NO_LIKELIHOOD
    run = _compiled_passes(model) if variant == "compiled" else model.smooth

    def likelihood() -> dict[str, Any]:
        if variant == "public":
            return {"log_likelihood": model.loglike()}
        return {"log_likelihood": np.sum(run(smooth=False).loglikelihood)}

    def smooth() -> dict[str, Any]:
        result = run()
        return {
            "mean": np.asarray(result.smoothed_state)[:nx].T,
            "cov": np.asarray(result.smoothed_state_cov)[:nx, :nx].T,
        }

    def means() -> dict[str, Any]:
        mean = np.empty((*table.y.shape[:2], nx))
        for series, y in enumerate(table.y):
            # The gaps are the same in each series, so only the values need replacing.
            model.endog[:] = model._representations["d"]["obs"][:] = y.T
            mean[series] = np.asarray(run().smoothed_state)[:nx].T
        return {"mean": mean}

    model._initialize_representation()
    return {"likelihood": likelihood, "smooth": smooth, "means": means}[job.task]


def smoother_of(plant: Plant, table: Timetable) -> kalman_smoother.KalmanSmoother:
    """The accumulator model, bound to the first series."""
    fast = fast_model(plant, table)
    model = kalman_smoother.KalmanSmoother(
        len(plant.C), len(fast.m), len(plant.A), dtype=fast.F.dtype, tolerance=0
    )
    model.bind(np.array(table.y[0], dtype=fast.F.dtype))
    # Time is its last axis, and its transition t leads out of step t.
    model["transition"] = np.moveaxis(np.roll(fast.F, -1, axis=0), 0, -1)
    model["state_intercept"] = np.roll(fast.c, -1, axis=0).T
    model["design"] = np.moveaxis(fast.H, 0, -1)
    model["selection"], model["state_cov"], model["obs_cov"] = fast.G, plant.Q, plant.R
    model.initialize_known(fast.m, fast.P)
    model.smoother_output = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
    return model


def _compiled_passes(model: kalman_smoother.KalmanSmoother) -> Callable[..., Any]:
    """Reach past the Python layer, which copies every matrix on each call."""
    model._initialize_filter()
    model._initialize_state()
    forward = model._kalman_filters["d"]
    if not model.conserve_memory:
        model._initialize_smoother()

    def run(smooth: bool = True) -> Any:
        forward()
        if not smooth:
            return forward
        backward = model._kalman_smoothers["d"]
        backward()
        return backward

    return run


def _gradient(plant: Plant, table: Timetable) -> dict[str, Any]:
    """Differentiate as statsmodels' `score` does: one complex step a parameter."""
    answer: dict[str, Any] = {"log_likelihood": smoother_of(plant, table).loglike()}
    plant = Plant(*(matrix.astype(complex) for matrix in plant))
    for name, matrix in plant._asdict().items():
        gradient = answer[name] = np.zeros(matrix.shape)
        for i, j in np.ndindex(matrix.shape):
            if name in "QR" and j < i:
                gradient[i, j] = gradient[j, i]
                continue
            step = np.zeros_like(matrix)
            step[i, j] = 1j * _COMPLEX_STEP
            if name in "QR":
                step = (step + step.T) / 2
            model = smoother_of(plant._replace(**{name: matrix + step}), table)
            value = model.loglike(
                complex_step=True,
                inversion_method=kalman_filter.INVERT_UNIVARIATE | kalman_filter.SOLVE_LU,
            )
            gradient[i, j] = value.imag / _COMPLEX_STEP
    return answer
