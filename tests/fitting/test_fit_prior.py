"""`fit(prior=)` gives the mode of the posterior, on models with closed-form answers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import srtm

pytestmark = pytest.mark.filterwarnings("error::srtm.FitWarning")

COUNT = 12
Y = np.random.default_rng(0).normal(3, 2, COUNT)


def normal(mean, variance):
    """Independent readings of a constant."""
    return srtm.DualRateLinearModel(A=1, C=1, Q=0, R=variance, m0=mean, P0=0, l=1)


def inverse_gamma(variance, shape=3, scale=2):
    return -(shape + 1) * jnp.log(variance) - scale / variance


@pytest.mark.parametrize("x64", [True, False])
def test_a_normal_prior_on_a_mean(x64):
    with jax.enable_x64(x64):
        fitted = srtm.fit(lambda m: normal(m, 4.0), 1.0, Y, prior=lambda m: norm.logpdf(m, -1, 0.5))
    precision = COUNT / 4 + 4
    mode = (Y.sum() / 4 - 4) / precision
    assert fitted.converged
    assert_allclose(fitted.stderr, precision**-0.5, rtol=1e-6)
    assert_allclose(fitted.params, mode, atol=2e-5 * precision**-0.5)  # Where the search stops.
    plain = float(norm.logpdf(Y, float(fitted.params), 2).sum())
    assert_allclose([fitted.log_likelihood, fitted.aic], [plain, 2 - 2 * plain], rtol=1e-12)


def test_the_mode_is_that_in_the_users_parameters():
    fitted = srtm.fit(lambda v: normal(3.0, v), 1.0, Y, prior=inverse_gamma)
    power = COUNT / 2 + 4
    mode = (np.sum((Y - 3) ** 2) / 2 + 2) / power
    assert_allclose([fitted.params, fitted.stderr], [mode, mode / power**0.5], rtol=2e-4)


def test_the_bands_of_a_fit_allow_for_its_prior():
    fitted = srtm.fit(lambda m: normal(m, 4.0), 1.0, Y, prior=lambda m: norm.logpdf(m, -1, 0.5))
    signal = fitted.smooth(Y).signal
    # The posterior is normal. A few points stand for it, and the data's mean is 6 errors away.
    assert_allclose(signal.mean, float(fitted.params), atol=0.2 * float(fitted.stderr))
    assert_allclose(signal.std, float(fitted.stderr), rtol=0.05)


def test_a_prior_cures_only_the_weak_identification_that_it_covers():
    def build(p):
        return normal(p["a"] + p["b"], 4.0)

    with pytest.warns(srtm.FitWarning, match=r"Weakly identified: idle\."):
        fitted = srtm.fit(
            build, {"a": 1, "b": 1, "idle": 1}, Y, prior=lambda p: norm.logpdf(p["a"], 5, 2)
        )
    assert_allclose([fitted.params["a"], fitted.params["b"]], [5, Y.mean() - 5], rtol=1e-5)
    assert_allclose([fitted.stderr["a"], fitted.stderr["b"]], [2, (4 + 4 / COUNT) ** 0.5], 1e-5)


@pytest.mark.thorough
def test_only_a_prior_on_the_noise_bounds_the_likelihood():
    build, start, y = lambda p: normal(*p), np.ones(2), np.full(COUNT, 5.0)
    fitted = srtm.fit(build, start, y, prior=lambda p: inverse_gamma(p[1]))
    assert fitted.converged
    assert_allclose(fitted.params, [5, 2 / (COUNT / 2 + 4)], rtol=1e-5)
    with pytest.warns(srtm.FitWarning, match="unbounded"):
        srtm.fit(build, start, y, prior=lambda p: norm.logpdf(p[0], 5, 1))


def test_the_search_stays_within_the_support():
    def below_two(mean):
        return jnp.where(mean < 2, 0.0, -jnp.inf)

    with pytest.warns(srtm.FitWarning, match="stalled"):
        fitted = srtm.fit(lambda m: normal(m, 4.0), 1.0, Y, prior=below_two)
    assert 1.99 < fitted.params < 2


@pytest.mark.parametrize(
    ("prior", "error", "message"),
    [
        (lambda p: jnp.ones(2) * p["mean"], ValueError, r"one number; got shape \(2,\)"),
        (lambda p: jnp.log(p["mean"] - 1), ValueError, "prior is -inf at the starting values"),
        (lambda p: jnp.log(-p["mean"]), ValueError, "prior is nan at the starting values"),
        (lambda p: (p["mean"] - 1) ** 0.5, ValueError, "gradient of prior in mean"),
        (lambda p: None, TypeError, "prior must return a log-density"),
        (lambda p: math.log(p["mean"]), TypeError, "prior must treat its parameters with jax"),
        ({"mean": (0, 1)}, TypeError, "prior must be"),
    ],
)
def test_bad_priors(prior, error, message):
    with pytest.raises(error, match=message):
        srtm.fit(lambda p: normal(p["mean"], 4.0), {"mean": 1.0}, Y, prior=prior)
