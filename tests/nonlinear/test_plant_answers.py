"""Truly nonlinear plants, against references, SciPy's optimiser and a textbook's filter."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plant_references import Pendulum, Y, example, scalar

import srtm

pytestmark = pytest.mark.filterwarnings("error::srtm.ConvergenceWarning")


@pytest.fixture(scope="module")
def pendulum():
    return Pendulum()


@pytest.fixture(scope="module")
def smoothed(pendulum):
    return srtm.smooth(pendulum.model(), pendulum.y)


@pytest.mark.parametrize("smoother", [srtm.SequentialIMS, srtm.ParallelIMS])
def test_the_reference_reactor(shared_data, smoother):
    cases = json.loads((shared_data / "nonlinear_cases.json").read_text("utf-8"))["cases"]
    (case,) = (case for case in cases if case["name"] == "cstr_ignition")
    given, gold, recommended = case["model"], case["gold"], case["recommended"]
    constants, options = given["parameters"], {name: given[name] for name in ("Q", "m0", "P0")}
    model = example()["ArrheniusReactor"](
        rate=constants["k0"] * np.exp(-constants["E"] / 350),
        activation=constants["E"],
        heating=209.2,
        cooling=2.092,
        R=np.diag([given["noise"]["R"], 1]),
        **options,
    )
    lab = srtm.Samples(case["y"], *np.transpose(case["windows"]), channels=["lab"])
    result = smoother().smooth(model, lab, [constants["u"]])

    assert result.converged and result.iterations <= 2 * recommended["passes"]
    assert_allclose(result.fast.mean, case["map"]["path"], rtol=0, atol=1e-5)
    assert_allclose(result.fast.std, recommended["sd"], rtol=1e-5)
    assert result.log_likelihood == pytest.approx(recommended["log_likelihood"], abs=1e-5)
    ours, theirs = (
        np.max(abs(np.asarray(mean) - gold["mean"]) / gold["sd"])
        for mean in (result.fast.mean, recommended["mean"])
    )
    assert ours < 1.001 * theirs


def test_the_smoother_finds_scipys_optimum(pendulum, smoothed):
    path, variances, log_likelihood = pendulum.optimum()
    assert_allclose(smoothed.fast.mean, path, rtol=0, atol=1e-7)
    assert_allclose(smoothed.fast.var, variances, rtol=1e-6)
    assert smoothed.log_likelihood == pytest.approx(log_likelihood, abs=1e-6)
    assert_allclose(smoothed.signal.mean[:, 0], np.sin(path[:, 0]), atol=1e-7)
    means = np.sin(path[:, 0]).reshape(-1, pendulum.l).mean(1)
    assert_allclose(smoothed.aggregate.mean[:, 0], means, atol=1e-7)


def test_the_filter_is_the_textbooks(pendulum):
    means, covs, innovations, log_likelihood = pendulum.extended_filter()
    result = srtm.filter(pendulum.model(), pendulum.y)
    assert_allclose(result.realtime.mean, means, rtol=0, atol=1e-9)
    assert_allclose(result.realtime.cov, covs, rtol=0, atol=1e-9)
    assert_allclose(result.innovations[:, 0], innovations, rtol=0, atol=1e-9)
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=1e-9)


def test_diagnose_tells_a_right_plant_from_a_wrong_one(pendulum):
    assert srtm.diagnose(srtm.filter(pendulum.model(), pendulum.y)).passed
    with pytest.warns(srtm.ConvergenceWarning, match="lost its plant"):
        assert not srtm.diagnose(srtm.filter(pendulum.model(), pendulum.y + 0.4)).passed


def test_a_start_at_rest_loses_the_pendulum_and_says_so(pendulum):
    with pytest.warns(srtm.ConvergenceWarning, match="poor optimum.*start="):
        lost = srtm.Iterated(start=[7.0, 0.0], tolerance=0.1).smooth(pendulum.model(), pendulum.y)
    assert abs(lost.fast.mean - pendulum.x).max() > 1


def test_single_precision(pendulum, smoothed):
    result = srtm.smooth(pendulum.model(np.float32), pendulum.y.astype(np.float32))
    assert result.converged and result.fast.mean.dtype == np.float32
    assert np.max(abs(np.asarray(result.fast.mean) - smoothed.fast.mean) / smoothed.fast.std) < 1e-2
    assert_allclose(result.fast.std, smoothed.fast.std, rtol=1e-3)


def test_exact_values_of_a_curved_channel_are_met():
    result = srtm.smooth(scalar(R=0.0), Y)
    assert_allclose((result.fast.mean**2).reshape(5, 2).mean(1), Y, rtol=1e-12)


def test_steps_that_overshoot_still_settle():
    """No square is negative, so the residuals stay large and whole steps would diverge."""
    y = np.full(5, -0.1)
    result = srtm.smooth(scalar(), y)

    def cost(x):
        steps, misses = x[1:] - 0.9 * x[:-1], (x[1:] ** 2).reshape(5, 2).mean(1) - y
        return (x[0] - 1) ** 2 + (steps @ steps + misses @ misses) / 0.1

    path = np.append(result.initial.mean, result.fast.mean)
    slopes = [cost(path + 1e-20j * unit).imag / 1e-20 for unit in np.eye(11)]
    assert result.converged and np.abs(slopes).max() < 1e-5
