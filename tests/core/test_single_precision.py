"""Float32: accuracy over long records, and the warning when JAX cuts float64 data."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from harness import STRATEGIES, every_strategy, expected_precisely, run, scaled_error
from oracles.problem import Problem
from problems import BASE, PLANT, single
from routing import COMPILED, NUMPY

import srtm


@pytest.fixture(scope="module")
def long_record():
    _, y = srtm.CSTR().simulate(jax.random.key(0), 100_000, np.ones(1))
    problem = Problem(PLANT, np.asarray(y), np.ones(1))
    references = srtm.ParallelIMKF(), srtm.ParallelIMS()
    results = [run(strategy, problem, route=NUMPY) for strategy in references]
    return problem, {type(r): (r.fast, r.log_likelihood) for r in results}


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("route", "name"),
    [(NUMPY if name == "ParallelIMKF" else COMPILED, name) for name in STRATEGIES],
)
def test_a_hundred_thousand_intervals(route, name, long_record):
    problem, in_double = long_record
    with jax.enable_x64(False):
        result = run(STRATEGIES[name], single(problem), route=route)
    assert result.fast.mean.dtype == result.fast.cov.dtype == np.float32
    fast, log_likelihood = in_double[type(result)]
    drift = abs(float(result.log_likelihood) / log_likelihood - 1)
    error = max(scaled_error(result.fast, fast), drift)
    print(f"error {error:.0e}")
    assert error < 4e-6


@every_strategy
def test_covariances_of_an_unstable_model_do_not_drift(strategy):
    model = {"A": [[1.2, 1], [0, 1.1]], "C": [[1, 0]], "Q": np.eye(2), "P0": np.eye(2)}
    problem = BASE.with_model(**model).with_data(np.zeros(200))
    with jax.enable_x64(False):
        cov = np.asarray(run(strategy, single(problem)).fast.cov)
    np.testing.assert_array_equal(cov, cov.swapaxes(1, 2))
    assert np.linalg.eigvalsh(cov).min() > 0
    want = expected_precisely(strategy, problem)["fast"].cov
    assert np.abs(cov - want).max() < 1e-4 * want.max()


def test_float64_data_cut_to_float32_draws_one_warning():
    problem = single(BASE).with_data(np.array([0.1, 0.3]))
    with jax.enable_x64(False), pytest.warns(srtm.AccuracyWarning) as caught:
        run(srtm.SequentialIMS(), problem)
    assert len(caught) == 1
    assert "jax_enable_x64" in str(caught[0].message)


def test_importing_changes_no_setting():
    code = (
        "import jax; before = dict(jax.config.values); import srtm;"
        "assert all(jax.config.values[name] == before[name] for name in before)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
