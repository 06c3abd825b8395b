"""With a measurement at every step, parts are the structural models of statsmodels."""

import numpy as np
import pytest
from by_hand import noise
from harness import assert_close, over
from oracles.dense import Moments
from scipy.linalg import solve_discrete_lyapunov
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import srtm
from srtm import parts

T, R = 30, 0.4
Y, X = noise(T).cumsum(), noise(T, 2, seed=1)
Y[[9, 17, 18]] = np.nan

SLOPED = {"level": True, "trend": True, "stochastic_trend": True}

# Each part, its keywords and parameters in statsmodels, and its number of states there.
LEVEL = parts.Level(0.3), {"level": True, "stochastic_level": True}, {"sigma2.level": 0.3}, 1
TREND = (
    parts.Trend(0.3, 0.02),
    SLOPED | {"stochastic_level": True},
    {"sigma2.level": 0.3, "sigma2.trend": 0.02},
    2,
)
SMOOTH = parts.Trend(0, 0.02), SLOPED, {"sigma2.trend": 0.02}, 2
SEASON = (
    parts.Seasonal(5, 0.05),
    {"freq_seasonal": [{"period": 5}]},
    {"sigma2.freq_seasonal_5(2)": 0.05},
    4,
)
WEEKS = (
    parts.Seasonal(6.4, 0.05, harmonics=2),
    {"freq_seasonal": [{"period": 6.4, "harmonics": 2}]},
    {"sigma2.freq_seasonal_6.4(2)": 0.05},
    4,
)
CYCLE = (
    parts.Cycle(7, 0.8, 0.2),
    {"cycle": True, "stochastic_cycle": True, "damped_cycle": True},
    {"sigma2.cycle": 0.2, "frequency.cycle": 2 * np.pi / 7, "damping.cycle": 0.8},
    2,
)
AR = (
    parts.ARMA([0.5, -0.3], variance=0.6),
    {"autoregressive": 2},
    {"sigma2.ar": 0.6, "ar.L1": 0.5, "ar.L2": -0.3},
    2,
)
REGRESSION = parts.Regression(X), {"exog": X, "mle_regression": False}, {}, 2

SUMS = {
    "level": [LEVEL],
    "trend": [TREND],
    "smooth trend": [SMOOTH],
    "season": [SEASON],
    "fractional season": [WEEKS],
    "cycle": [CYCLE],
    "level and regression": [LEVEL, REGRESSION],
    "all": [TREND, SEASON, CYCLE, AR, REGRESSION],
}


def share(fitted, states=slice(None)):
    """Of the signal, by statsmodels."""
    Z = np.broadcast_to(
        fitted.filter_results.design[0, states].T, fitted.smoothed_state[states].T.shape
    )
    mean = np.einsum("ti,it->t", Z, fitted.smoothed_state[states])
    var = np.einsum("ti,ijt,tj->t", Z, fitted.smoothed_state_cov[states, states], Z)
    return Moments(mean[:, None], var[:, None, None])


def structural(terms):
    """statsmodels would start a damped cycle diffuse, so each block is told its start."""
    options = {key: value for term in terms for key, value in term[1].items()}
    peer = UnobservedComponents(Y, irregular=True, use_exact_diffuse=True, **options)
    numbers = {key: value for term in terms for key, value in term[2].items()}
    values = [(numbers | {"sigma2.irregular": R})[name] for name in peer.param_names]
    peer.update(values)
    edges = np.cumsum([0, *(term[3] for term in terms)]).tolist()
    start = Initialization(peer.k_states)
    for term, *block in zip(terms, edges, edges[1:], strict=False):
        if term is CYCLE or term is AR:
            A, G = (
                peer["transition"][slice(*block), slice(*block)],
                peer["selection"][slice(*block)],
            )
            P0 = solve_discrete_lyapunov(A, G @ peer["state_cov"] @ G.T)
            start.set(tuple(block), "known", stationary_cov=P0)
        else:
            start.set(tuple(block), "diffuse")
    peer.ssm.initialization = start
    return peer.smooth(values), list(map(slice, edges, edges[1:]))


@over("terms", SUMS)
def test_sums_of_parts_are_unobserved_components(terms):
    fitted, blocks = structural(terms)
    result = srtm.smooth(srtm.compose(sum(term[0] for term in terms), R=R), Y)
    assert_close(result.log_likelihood, fitted.llf_obs.sum(), 1e-9)
    assert_close(result.signal, share(fitted), 1e-9)
    for (name, found), states in zip(result.decompose().items(), blocks, strict=True):
        assert_close(found, share(fitted, states), 1e-9, name)


@pytest.mark.parametrize(
    ("ar", "ma"),
    [([], []), ([0.8], []), ([], [0.4, -0.2]), ([0.5, 0.2, -0.3], [0.7]), ([-0.6], [1.5, 0.3])],
)
@pytest.mark.parametrize("error", [0.0, R])
def test_arma_is_sarimax(ar, ma, error):
    peer = SARIMAX(Y, order=(len(ar), 0, len(ma)), measurement_error=True)
    peer.ssm.tolerance = 0  # Or it would freeze its covariances early.
    fitted = peer.smooth([*ar, *ma, error, 0.7])
    result = srtm.smooth(srtm.compose(parts.ARMA(ar, ma, variance=0.7), R=error), Y)
    assert_close(result.log_likelihood, fitted.llf, 1e-9)
    assert_close(result.signal, share(fitted), 1e-9)


def test_a_drifting_regression_is_sarimax():
    options = {"time_varying_regression": True, "mle_regression": False}
    peer = SARIMAX(Y, X, order=(1, 0, 0), measurement_error=True, use_exact_diffuse=True, **options)
    numbers = {"ar.L1": 0.6, "var.measurement_error": R, "sigma2": 0.7}
    numbers |= {"var.x1": 0.1, "var.x2": 0.02}
    fitted = peer.smooth([numbers[name] for name in peer.param_names])
    model = srtm.compose(parts.ARMA(0.6, variance=0.7) + parts.Regression(X, [0.1, 0.02]), R=R)
    result = srtm.smooth(model, Y)
    assert_close(result.log_likelihood, fitted.llf_obs.sum(), 1e-9)
    assert_close(result.signal, share(fitted), 1e-9)
    assert_close(result.fast["regression"].mean, fitted.smoothed_state[1:].T, 1e-9)
