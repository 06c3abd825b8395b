"""statsmodels on the accumulator model, asked for no more than the job needs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from accumulator import Timetable, fast_model, timetable
from plants import Plant
from statsmodels.tsa.statespace import kalman_filter, kalman_smoother
from workloads import Job, Problem

_COMPLEX_STEP = 1e-20
_FILTER_METHODS = {
    "public": kalman_filter.FILTER_CONVENTIONAL,
    "compiled": kalman_filter.FILTER_CONVENTIONAL,
    "univariate": kalman_filter.FILTER_UNIVARIATE,
    "collapsed": kalman_filter.FILTER_COLLAPSED | kalman_filter.FILTER_CONVENTIONAL,
    "collapsed-univariate": kalman_filter.FILTER_COLLAPSED | kalman_filter.FILTER_UNIVARIATE,
}


def prepare(job: Job, problem: Problem, variant: str) -> Callable[[], dict[str, Any]]:
    """Build the model, and return the call to be timed.

    The variant `public` calls what a user calls. The others run the Cython passes alone,
    on matrices already copied in: `compiled` the conventional filter, the rest as named.
    """
    table, nx = timetable(problem), len(problem.plant.A)
    if job.task == "gradient":
        return lambda: _gradient(problem.plant, table)
    model = smoother_of(problem.plant, table)
    model.filter_method = _FILTER_METHODS[variant]
    if job.diffuse:
        model.initialize_diffuse()
    if job.task == "means":
        model.smoother_output = kalman_smoother.SMOOTHER_STATE
    if job.task == "likelihood":
        model.conserve_memory = kalman_filter.MEMORY_CONSERVE ^ kalman_filter.MEMORY_NO_LIKELIHOOD
    run = model.smooth if variant == "public" else _compiled_passes(model)

    def likelihood() -> dict[str, Any]:
        if variant == "public":
            return {"log_likelihood": model.loglike()}
        return {"log_likelihood": np.sum(run(smooth=False).loglikelihood)}

    def filter_() -> dict[str, Any]:
        result = model.filter() if variant == "public" else run(smooth=False)
        return {
            "mean": np.asarray(result.filtered_state)[:nx].T,
            "cov": np.asarray(result.filtered_state_cov)[:nx, :nx].T,
        }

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
    return {"likelihood": likelihood, "filter": filter_, "smooth": smooth, "means": means}[job.task]


def smoother_of(plant: Plant, table: Timetable) -> kalman_smoother.KalmanSmoother:
    """The accumulator model, bound to the first series."""
    fast = fast_model(plant, table)
    model = kalman_smoother.KalmanSmoother(
        len(plant.C), len(fast.m), len(plant.A), dtype=fast.F.dtype
    )
    model.bind(np.array(table.y[0], dtype=fast.F.dtype))
    # Its transition t leads out of step t.
    model["transition"] = _over_time(np.roll(fast.F, -1, axis=0))
    model["state_intercept"] = _over_time(np.roll(fast.c, -1, axis=0))
    model["design"] = _over_time(fast.H)
    model["selection"], model["state_cov"], model["obs_cov"] = fast.G, plant.Q, plant.R
    model.initialize_known(fast.m, fast.P)
    model.smoother_output = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
    return model


def _over_time(stack: np.ndarray) -> np.ndarray:
    """Time last, and a constant only once: a time-invariant filter stops when it settles."""
    return np.moveaxis(stack[:1] if (stack == stack[0]).all() else stack, 0, -1)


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
