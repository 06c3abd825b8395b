"""`fit` finds the optimum from far away, and knows how sure it is."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from statsmodels.tsa.statespace.sarimax import SARIMAX

import srtm
from srtm._runtime.router import Route, routing
from srtm._workflows.fitting import building

pytestmark = pytest.mark.filterwarnings("error::srtm.FitWarning")


@pytest.fixture(autouse=True)
def compile_at_once():
    """These fits share a few programs. Those of the other files start on NumPy."""
    with routing(Route.COMPILED):
        yield


PROGRAMS = {}


@pytest.fixture
def trace_build_once(request, monkeypatch):
    """All of a test's fits have the same `build`, and tracing it is half of each one's time."""
    compiled, name = building.program_in_double, request.node.originalname

    def remembered(*arguments):
        if name not in PROGRAMS:
            PROGRAMS[name] = compiled(*arguments)
        return PROGRAMS[name]

    monkeypatch.setattr(building, "program_in_double", remembered)


def example(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))


def wrong_by_100(params, corner):
    """Each parameter times or over 100, by the bits of `corner`."""
    return {
        name: value * (100 if corner >> bit & 1 else 0.01)
        for bit, (name, value) in enumerate(params.items())
    }


def simplex_optimum(build, params, y, u=None):
    """The nearest peak, by a search that shares nothing with `fit`: no gradients."""

    def loss(logs):
        model = build(dict(zip(params, np.exp(logs), strict=True)))
        return -float(srtm.SequentialIMKF().log_likelihood(model, y, u))

    start = np.log(list(params.values()))
    options = {"xatol": 1e-4, "fatol": 1e-7}
    return -minimize(loss, start, method="Nelder-Mead", options=options).fun


@pytest.fixture(scope="module")
def tanks():
    plant = example("fit_plant")
    y, u = plant["simulate"](seed=0)
    best = simplex_optimum(plant["build"], plant["TRUTH"], y, u)
    return plant, y, u, best


@pytest.mark.thorough
@pytest.mark.usefixtures("trace_build_once")
@pytest.mark.parametrize("corner", range(32))
def test_two_tanks_from_every_corner(tanks, corner):
    plant, y, u, best = tanks
    start = wrong_by_100(plant["TRUTH"], corner)
    fitted = srtm.fit(plant["build"], start, y, u, bounds=dict.fromkeys(start, (0, None)))
    assert fitted.converged
    assert fitted.log_likelihood == pytest.approx(best, abs=1e-5)


@pytest.mark.thorough
@pytest.mark.usefixtures("trace_build_once")
def test_intervals_cover_the_truth(tanks):
    plant, *_ = tanks
    truth, covered = plant["TRUTH"], []
    for seed in range(100):
        fitted = srtm.fit(plant["build"], truth, *plant["simulate"](seed))
        covered += [
            abs(fitted.params[name] - truth[name]) < 1.96 * fitted.stderr[name] for name in truth
        ]
    assert np.mean(covered) == pytest.approx(0.95, abs=0.025)


@pytest.fixture(scope="module")
def co2():
    script = example("co2")

    def build(params):
        return script["TrendAndSeason"](**params)

    _, means = script["load"]()
    scales = script["NOISE_SCALES"]
    return build, scales, means, simplex_optimum(build, scales, means)


@pytest.mark.thorough
@pytest.mark.usefixtures("trace_build_once")
@pytest.mark.parametrize("corner", range(8))
def test_co2_from_every_corner_with_no_bounds(co2, corner):
    build, scales, means, best = co2
    fitted = srtm.fit(build, wrong_by_100(scales, corner), means)
    assert fitted.converged
    assert fitted.log_likelihood == pytest.approx(best, abs=1e-5)
    assert fitted.observed == np.isfinite(means).sum()


def test_chow_lin_as_a_model_from_a_naive_start(shared_data):
    def read(name, column):
        path = shared_data / f"swisspharma_{name}.csv"
        return np.genfromtxt(path, delimiter=",", names=True)[column]

    sales, exports = read("annual", "sales"), read("quarterly", "exports")[12:156]

    def build(p):
        # The states are the residual and the regression line, which the inputs drive.
        return srtm.DualRateLinearModel(
            A=[[p["rho"], 0], [0, 0]],
            B=jnp.stack([jnp.zeros(2), p["beta"]]),
            C=[[1, 1]],
            Q=[[p["variance"], 0], [0, 0]],
            R=0,
            P0="stationary",
            l=4,
            aggregation="sum",
        )

    start = {"rho": 0.5, "beta": np.zeros(2), "variance": 1}
    regressors = np.column_stack([np.ones(144), exports])
    fitted = srtm.fit(build, start, sales, regressors, bounds={"rho": (-1, 1)})
    # The values are tempdisagg's.
    assert fitted.log_likelihood == pytest.approx(-159.34438248, abs=1e-6)
    assert fitted.params["rho"] == pytest.approx(-0.306953, abs=1e-4)
    assert_allclose(fitted.params["beta"], [12.315786, 0.01341047], rtol=1e-5)
    assert "beta[1]" in fitted.summary()


def test_estimates_errors_and_criteria_agree_with_statsmodels():
    def build(params):
        phi, q, r = params
        return srtm.DualRateLinearModel(A=phi, C=1, Q=q, R=r, P0="stationary", l=1)

    _, y = build((0.9, 1.0, 2.0)).simulate(jax.random.key(0), 500)
    fitted = srtm.fit(build, np.array([0.1, 50, 0.1]), y)

    reference = SARIMAX(np.asarray(y), order=(1, 0, 0), measurement_error=True)
    reference.ssm.tolerance = 0
    order = [0, 2, 1]
    expected = reference.fit(disp=False, cov_type="approx", pgtol=1e-9, factr=10)
    assert_allclose(fitted.params, expected.params[order], rtol=1e-3)
    assert_allclose(fitted.stderr, expected.bse[order], rtol=1e-3)
    assert_allclose(
        [fitted.log_likelihood, fitted.aic, fitted.bic],
        [expected.llf, expected.aic, expected.bic],
        atol=1e-5,
    )
