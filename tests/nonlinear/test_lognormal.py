"""Lognormal noise. On single steps it is a linear model of the values' logarithms."""

import inspect
import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srtm
from srtm import parts

EXAMPLE = Path(__file__).parents[2] / "examples" / "wastewater.py"
RNG = np.random.default_rng(0)
STEPS = np.arange(60)
LOGS = np.cumsum(RNG.normal(0, 0.3, 60)) + RNG.normal(0, 0.3, 60)
LIMIT = np.quantile(LOGS, 1 / 3)


def linear(q=0.09, R=0.09, **keywords):
    return srtm.compose(parts.Level(q), R=R, **keywords)


def positive(*numbers, **keywords):
    return srtm.Positive(linear(*numbers, noise=srtm.LogNormal(), **keywords))


def samples(has_limits, of=np.exp, l=1):
    below = has_limits & (LOGS < LIMIT)
    return srtm.Samples(of(np.where(below, LIMIT, LOGS)), l * STEPS, l * STEPS + l, below=below)


@pytest.mark.parametrize("has_limits", [False, True])
@pytest.mark.parametrize("call", [srtm.smooth, srtm.filter, srtm.ParallelIMS().smooth])
def test_it_is_the_linear_model_of_the_logarithms(call, has_limits):
    found, want = (
        call(positive(), samples(has_limits)),
        call(linear(), samples(has_limits, np.array)),
    )
    jacobian = LOGS[(LOGS >= LIMIT) | (not has_limits)].sum()

    assert_allclose(found.fast.mean[5:], want.fast.mean[5:], atol=1e-5)
    assert_allclose(found.signal[5:].interval(), np.exp(want.signal[5:].interval()), rtol=1e-5)
    if call is not srtm.filter:
        assert_allclose(found.log_likelihood, want.log_likelihood - jacobian, atol=1e-6)


def test_so_it_is_with_correlated_channels():
    level, R = parts.Level(0.09), [[0.09, 0.05], [0.05, 0.04]]
    channels, logs = {"a": level, "b": 2 * level + 1}, np.column_stack([LOGS, 2 * LOGS + 0.9])
    model = srtm.Positive(srtm.compose(channels, R=R, noise=srtm.LogNormal()))
    found, want = srtm.filter(model, np.exp(logs)), srtm.filter(srtm.compose(channels, R=R), logs)

    assert_allclose(found.innovations, want.innovations, atol=1e-9)
    assert_allclose(found.predicted[1:].interval(), np.exp(want.predicted[1:].interval()), 1e-9)
    assert_allclose(found.log_likelihood, want.log_likelihood - logs.sum(), atol=1e-9)


def test_a_fit_finds_the_same_variances():
    found = srtm.fit(lambda p: positive(*p), np.full(2, 0.3), samples(True))
    want = srtm.fit(lambda p: linear(*p), np.full(2, 0.3), samples(True, np.array))
    assert_allclose(found.params, want.params, rtol=1e-3)


def test_results_do_not_depend_on_units():
    small, large = (
        srtm.smooth(positive(l=3), samples(True, lambda a, unit=unit: unit * np.exp(a), 3)).signal
        for unit in (1e-9, 1e12)
    )
    assert_allclose(large.mean / 1e21, small.mean, rtol=1e-6)
    assert_allclose(large.std / 1e21, small.std, rtol=1e-6)


@pytest.mark.thorough
def test_it_runs_under_jit_and_has_a_gradient():
    def log_likelihood(p):
        return srtm.log_likelihood(positive(*p, l=3), samples(True, l=3))

    p, h = np.array([0.03, 0.1]), 1e-5
    slopes = [(log_likelihood(p + e) - log_likelihood(p - e)) / (2 * h) for e in h * np.eye(2)]
    value, gradient = jax.jit(jax.value_and_grad(log_likelihood))(p)

    assert_allclose(value, log_likelihood(p), atol=1e-6)
    assert_allclose(gradient, slopes, rtol=1e-3)


def test_simulated_values_and_draws_follow_the_law():
    logs = parts.ARMA([0.8], variance=0.2)
    model = srtm.Positive(srtm.compose(logs, R=0.09, l=3, noise=srtm.LogNormal()))
    x, y = model.simulate(jax.random.key(0), 2000)
    errors = np.log(np.ravel(y) / np.exp(x).reshape(-1, 3).mean(1))
    assert (errors.mean(), errors.std()) == pytest.approx((0, 0.3), abs=0.015)

    draws = np.exp(srtm.SequentialIMS().sample(jax.random.key(1), model, y[:4], draws=4000))
    signal = srtm.smooth(model, y[:4]).signal
    assert (abs(draws.mean(0) - signal.mean) < 0.1 * signal.std).all()
    assert_allclose(draws.std(0), signal.std, rtol=0.1)


def test_a_stream_is_saved_with_it_and_gates_by_ratio(tmp_path):
    model = positive(0.03, l=3)
    srtm.Stream(model, lag=180, gate=6).advance(180).save(tmp_path / "plant.npz")
    stream = srtm.Stream.load(tmp_path / "plant.npz").observe(samples(True, l=3))
    stream = stream.advance(3).observe(srtm.Samples([1e-4 * np.exp(LOGS[-1])], [180], [183]))

    assert len(stream.rejected) == 1
    want = srtm.smooth(model, samples(True, l=3), steps=183).signal[3:]
    assert_allclose(stream.signal.mean, want.mean, rtol=1e-4)
    assert_allclose(stream.signal.std, want.std, rtol=1e-4)


def test_what_it_cannot_have_is_refused():
    with pytest.raises(ValueError, match=r"row 1.*not above zero.*below="):
        srtm.smooth(positive(), [1, 0, 2])
    with pytest.raises(ValueError, match="not above zero"):
        srtm.Stream(positive(), lag=2).advance().observe(srtm.Samples([0], [0], [1]))
    model = positive().model
    for call in (
        lambda: srtm.smooth(model, [1, 2]),
        lambda: model.simulate(jax.random.key(0), 2),
        lambda: srtm.Stream(model, lag=2),
    ):
        with pytest.raises(ValueError, match=r"Use srtm.Positive\(model\)"):
            call()


def test_the_wastewater_example_takes_15_lines():
    lines = inspect.getsource(runpy.run_path(str(EXAMPLE))["virus_load"]).splitlines()
    assert len(lines) - 1 <= 15


@pytest.mark.thorough
def test_influenza_in_zurichs_wastewater(shared_data):
    lab, flows = (
        pd.read_csv(shared_data / f"zurich_{name}.csv", parse_dates=["date"])
        for name in ("influenza", "flows")
    )

    fitted, table = runpy.run_path(str(EXAMPLE))["virus_load"](lab, flows, limit=2.0)

    assert fitted.converged
    assert (table["load_low"] > 0).all()
    # The lab's variance is that between replicates, which the fit is not told of.
    pairs = np.log(lab[lab["concentration"] > 0].set_index("date")["concentration"])
    assert fitted.params["lab"] == pytest.approx(pairs.groupby("date").var().mean(), rel=0.5)
    assert table.loc["2022-11-20":"2022-12-05", "rising"].min() > 0.99
    assert table.loc["2022-12-25":"2023-01-05", "rising"].max() < 0.05
