"""Factor models of many channels: the layouts that they take, and what their fits cost."""

import jax
import numpy as np
import pytest
from by_hand import noise
from harness import assert_close
from oracles.dense import Dense
from oracles.problem import Problem
from routing import attempts_made
from scipy.optimize import minimize
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor

import srtm
from srtm import parts

pytestmark = pytest.mark.filterwarnings("error::srtm.FitWarning")

MONTHS = np.arange(37)
MONTHLY = {"values": noise(36, 7), "start": MONTHS[:-1], "stop": MONTHS[1:], "channels": range(7)}
MONTHLY["values"][[0, 17, 35], [2, 4, 4]] = np.nan
STOPS = MONTHS[6::3]
QUARTERLY = {"values": noise(11, seed=1), "start": STOPS - 3, "stop": STOPS, "channels": [7]}


def panel(weights, states):
    return {
        "A": np.diag(np.linspace(0.8, -0.3, states)),
        "C": noise(8, states, seed=2),
        "Q": np.eye(states),
        "R": 0.3 * np.eye(8),
        "P0": "stationary",
        "l": 1,
        "aggregation": {7: weights},
    }


# With one state the months are intervals of a few kinds, and with seven they are joined.
@pytest.mark.parametrize("states", [1, 7])
def test_quarterly_weights_beside_many_monthly_series_match_the_oracle(states):
    weights = np.array([1.0, 2, 3, 0.5, -1])
    data = [srtm.Samples(**MONTHLY), srtm.Samples(**QUARTERLY)]
    result = srtm.smooth(srtm.DualRateLinearModel(**panel(weights, states)), data)
    expected = Dense(Problem(panel(weights, states), [MONTHLY, QUARTERLY])).smoothed()
    for name in ("log_likelihood", "fast"):
        assert_close(getattr(result, name), expected[name], 1e-9, name)


@pytest.mark.thorough
@pytest.mark.parametrize("states", [1, 7])
def test_weights_that_start_equal_are_fitted_apart(states):
    def loss(weights):
        return -Dense(Problem(panel(weights, states), [MONTHLY, QUARTERLY])).log_likelihood

    def build(weights):
        return srtm.DualRateLinearModel(**panel(weights, states))

    data = [srtm.Samples(**MONTHLY), srtm.Samples(**QUARTERLY)]
    fitted = srtm.fit(build, np.full(4, 0.1), data)
    found = minimize(loss, np.asarray(fitted.params), options={"maxiter": 2})
    assert fitted.log_likelihood == pytest.approx(-found.fun, abs=1e-6)


@pytest.mark.thorough
def test_a_factor_model_takes_a_few_evaluations_for_each_parameter():
    def build(p):
        factor = parts.ARMA(p["pole"], variance=1.0)
        channels = {f"y{i}": loading * factor for i, loading in enumerate(p["loadings"])}
        return srtm.compose(channels, R=p["noise"][None] * np.eye(20))

    true = {"pole": 0.8, "loadings": noise(20), "noise": np.linspace(0.3, 2, 20)}
    _, y = build(true).simulate(jax.random.key(0), 200)
    with attempts_made() as attempts:
        fitted = srtm.fit(build, {"pole": 0.5, "loadings": np.ones(20), "noise": np.ones(20)}, y)
    assert fitted.converged
    assert len(attempts) < 5 * len(fitted.names)

    peer = DynamicFactor(np.asarray(y), k_factors=1, factor_order=1)
    estimate = np.hstack([fitted.params[name] for name in ("loadings", "noise", "pole")])
    assert fitted.log_likelihood == pytest.approx(peer.loglike(estimate), abs=1e-5)
    assert abs(peer.score(estimate)).max() < 1e-2
