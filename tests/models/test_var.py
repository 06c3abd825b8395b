"""A vector autoregression as a part: against statsmodels and the dense oracle, and under `fit`."""

import jax
import numpy as np
import pytest
from by_hand import noise
from harness import assert_close, over
from oracles.dense import Dense
from oracles.problem import Problem
from statsmodels.tsa.statespace.varmax import VARMAX

import srtm
from srtm import parts

COEFFICIENTS = np.array([[[0.5, 0.3], [-0.2, 0.4]], [[0.1, -0.1], [0.2, 0.15]]])
COV = np.array([[1, 0.4], [0.4, 2]])


def model_of(coefficients=COEFFICIENTS, cov=COV, error=0.0, **options):
    gdp, ip = parts.VAR(coefficients, cov)
    return srtm.compose({"gdp": gdp, "ip": ip}, R=error * np.eye(2), **options)


@pytest.mark.parametrize("lags", [1, 2])
@pytest.mark.parametrize("error", [0.0, 0.3])
def test_it_is_varmax(lags, error):
    y = noise(30, 2)
    y[[4, 11], 0] = y[[11, 20], 1] = np.nan
    peer = VARMAX(y, order=(lags, 0), trend="n", measurement_error=True)
    peer.ssm.tolerance = 0  # Or it would freeze its covariances early.
    root = np.linalg.cholesky(COV)[np.tril_indices(2)]
    expected = peer.smooth([*np.hstack(COEFFICIENTS[:lags]).ravel(), *root, error, error])
    result = srtm.smooth(model_of(COEFFICIENTS[:lags], error=error), y)
    assert_close(result.log_likelihood, expected.llf, 1e-9)
    assert_close(result.fast.mean, expected.smoothed_state.T, 1e-9)
    assert_close(result.fast.cov, expected.smoothed_state_cov.transpose(2, 0, 1), 1e-9)


def test_quarterly_sums_beside_monthly_values_match_the_oracle():
    var, months = parts.VAR(COEFFICIENTS, COV), np.arange(25)
    channels = {"gdp": var[0], "ip": var[-1], "mix": 0.5 * var[0] + var[1]}
    model = srtm.compose(channels, R={"gdp": 0, "ip": 0.1, "mix": 0.2})
    assert model.state_names == ("var.0", "var.1", "var.0.lag1", "var.1.lag1")
    quarterly = {"values": noise(8), "start": months[:-1:3], "stop": months[3::3]}
    monthly = {"values": noise(24, 2, seed=1), "start": months[:-1], "stop": months[1:]}
    data = [quarterly | {"channels": [0], "aggregation": "sum"}, monthly | {"channels": [1, 2]}]
    matrices = {
        "A": np.block([[*COEFFICIENTS], [np.eye(2), np.zeros((2, 2))]]),
        "C": [[1, 0, 0, 0], [0, 1, 0, 0], [0.5, 1, 0, 0]],
        "Q": np.pad(COV, (0, 2)),
        "R": np.diag([0, 0.1, 0.2]),
    }
    expected = Dense(Problem(matrices | {"P0": "stationary", "l": 1}, data)).smoothed()
    result = srtm.smooth(model, [srtm.Samples(**source) for source in data])
    for name in ("log_likelihood", "fast"):
        assert_close(getattr(result, name), expected[name], 1e-9, name)


def test_each_var_has_its_own_states_and_keeps_them_as_a_pytree():
    first, second = (parts.VAR(COEFFICIENTS[:1], COV) for _ in range(2))
    named = parts.VAR([[[0.5]]], [[1]], name="factor")
    channels = {"a": sum(first) + named[0], "b": first[1] - second[0]}
    model = srtm.compose(jax.tree.map(np.copy, channels), R=np.eye(2))
    assert model.state_names == ("var.0", "var.1", "factor.0", "var_2.0", "var_2.1")
    assert_close(model.C, np.array([[1, 1, 1, 0, 0], [0, 1, 0, -1, 0]]), 0)


def test_stationarity_does_not_depend_on_units():
    units = np.array([1e-9, 1e9])
    model = model_of(COEFFICIENTS * units[:, None] / units[None], COV * np.outer(units, units))
    units = np.tile(units, 2)
    assert_close(model.P0 / np.outer(units, units), model_of().P0, 1e-12)


VAR = parts.VAR(COEFFICIENTS, COV)
SLIPS = {
    "whole": (lambda: srtm.compose(VAR, R=1), ValueError, r"holds 2 series.*var\[0\]"),
    "whole in a sum": (lambda: srtm.compose(VAR[0] + 2 * VAR, R=1), ValueError, "holds 2 series"),
    "index": (lambda: VAR[2], IndexError, "has 2 series, so it has no series 2"),
    "slice": (lambda: VAR[:1], TypeError, "chosen by its number"),
    "one matrix": (lambda: parts.VAR(COEFFICIENTS[0], COV), ValueError, "matrix in a list"),
    "lags last": (lambda: parts.VAR(np.zeros((2, 2, 3)), COV), ValueError, r"\(lags, k, k\)"),
    "variances": (lambda: parts.VAR(COEFFICIENTS, [1, 2]), ValueError, r"cov .* shape \(2, 2\)"),
    "gap": (lambda: parts.VAR(COEFFICIENTS * np.nan, COV), ValueError, "must be finite"),
    "a root": (lambda: parts.VAR(COEFFICIENTS, np.tril(COV)), ValueError, "not symmetric"),
    "indefinite": (lambda: parts.VAR(COEFFICIENTS, -COV), ValueError, "not positive semidefinite"),
    "explosive": (lambda: parts.VAR([[[0.5, 1], [1, 0.5]]], COV), ValueError, "factor of 1.5 a"),
    "unit root": (lambda: parts.VAR([[[0.7, 0.3], [0.1, 0.9]]], COV), ValueError, "not stationary"),
    "dt": (lambda: model_of(dt=1.0), ValueError, r"VAR\(\)\[0\] has no form in continuous time"),
}


@over(("slip", "error", "message"), SLIPS)
def test_slips_are_named(slip, error, message):
    with pytest.raises(error, match=message):
        slip()


def build(p):
    return model_of(p["coefficients"], p["cov"])


GUESS = {"coefficients": np.zeros((1, 2, 2)), "cov": np.eye(2)}


@pytest.mark.thorough
@pytest.mark.parametrize("units", [[1, 1], [1e4, 1e-3]])
def test_a_plain_guess_reaches_the_optimum_of_varmax(units):
    _, y = model_of(COEFFICIENTS[:1]).simulate(jax.random.key(0), 150)
    peer = VARMAX(np.asarray(y), order=(1, 0), trend="n").fit(disp=False, pgtol=1e-9, factr=10)
    fitted = srtm.fit(build, GUESS, y * np.array([units]))
    assert fitted.converged
    assert fitted.names[4:] == ("cov[0, 0]", "cov[1, 0]", "cov[1, 1]")
    assert_close(fitted.aic - 2 * len(y) * np.log(units).sum(), peer.aic, 1e-7)
    assert_close(fitted.params["cov"] / np.outer(units, units), peer.model["state_cov"], 1e-3)
    assert_close(fitted.stderr["cov"], fitted.stderr["cov"].T, 0)
    assert f"{fitted.params['cov'][1, 1]:.6g}" in fitted.summary().splitlines()[-2]


@pytest.mark.thorough
def test_each_unit_keeps_its_own_covariance_symmetric():
    data = {"a": noise(40, 2), "b": noise(30, 2, seed=1) @ COV}

    def white(p):
        return model_of(GUESS["coefficients"], p["cov"])

    fitted = srtm.fit(white, {"cov": np.eye(2)}, srtm.Fleet(data), each=["cov"])
    assert fitted.names[:2] == ("cov['a'][0, 0]", "cov['a'][1, 0]")
    assert_close(fitted.params["cov"], np.stack([y.T @ y / len(y) for y in data.values()]), 1e-4)
    again = srtm.fit(white, fitted.params, srtm.Fleet(data), each=["cov"])
    assert_close(again.params["cov"], fitted.params["cov"], 1e-4)
