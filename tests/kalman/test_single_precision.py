"""Float32: accuracy over long records, and the warnings where it has too few digits."""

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
from srtm import parts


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
@pytest.mark.thorough
def test_a_hundred_thousand_intervals(route, name, long_record):
    problem, in_double = long_record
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
    cov = np.asarray(run(strategy, single(problem)).fast.cov)
    np.testing.assert_array_equal(cov, cov.swapaxes(1, 2))
    assert np.linalg.eigvalsh(cov).min() > 0
    want = expected_precisely(strategy, problem)["fast"].cov
    assert np.abs(cov - want).max() < 1e-4 * want.max()


def test_float64_data_cut_to_float32_draws_one_warning():
    problem = single(BASE).with_data(np.array([0.1, 0.3]))
    with jax.enable_x64(False), pytest.warns(srtm.AccuracyWarning) as caught:
        jax.eval_shape(lambda: run(srtm.SequentialIMS(), problem))
    assert len(caught) == 1
    assert "jax_enable_x64" in str(caught[0].message)


def regression_beside_a_level(offset, wrap=lambda model: model, repeats=1, dtype=np.float32):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(40, 1))
    y = np.float32(5 + z[:, 0] + 0.1 * rng.normal(size=40))
    channel = parts.Level(0.01) + parts.Regression(np.tile(offset + z, repeats), name="heat")
    model = jax.tree.map(lambda a: a.astype(dtype), srtm.compose(channel, R=0.01))
    return srtm.smooth(wrap(model), y)


@pytest.mark.parametrize("offset", [1e5, 1e6, 1e7])
def test_a_regressor_that_passes_for_a_constant_is_named(offset):
    message = r"Centre the regressors.*\['heat'\] barely move.*float64"
    with pytest.warns(srtm.AccuracyWarning, match=message):
        assert regression_beside_a_level(offset).rounding > 0.1


def test_so_it_is_in_a_positive_model():
    with pytest.warns(srtm.AccuracyWarning, match="'heat'"):
        regression_beside_a_level(1e6, srtm.Positive)


def test_a_regressor_that_is_cut_draws_a_warning():
    with jax.enable_x64(False), pytest.warns(srtm.AccuracyWarning, match="cuts the regressors"):
        jax.eval_shape(lambda: regression_beside_a_level(1e9, dtype=np.float64))


def test_a_smaller_offset_costs_only_the_signals_variance():
    result = regression_beside_a_level(3e3)
    with pytest.warns(srtm.AccuracyWarning, match="centre their regressors"):
        _ = result.signal


def test_regressors_that_truly_repeat_or_have_digits_enough_draw_no_warning(recwarn):
    assert np.isinf(regression_beside_a_level(10, repeats=2).fast.var[:, 1:]).all()
    slopes = [regression_beside_a_level(o, dtype=float).fast.mean[:, 1] for o in (0, 1e6)]
    np.testing.assert_allclose(*slopes, 1e-8)
    assert not recwarn.list


def test_importing_changes_no_setting():
    code = (
        "import jax; before = dict(jax.config.values); import srtm;"
        "assert all(jax.config.values[name] == before[name] for name in before)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
