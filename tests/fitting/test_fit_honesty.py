"""`fit` gives the same optimum in any units, and says when there is none."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.sarimax import SARIMAX

import srtm

pytestmark = pytest.mark.filterwarnings("error::srtm.FitWarning")

COUNT = 40
NOISE = np.random.default_rng(1).normal(size=(4, COUNT))
WALK = NOISE[0].cumsum()
INPUT = NOISE[1, :, None]
STATE = np.convolve(NOISE[0] + 2 * NOISE[1], 0.8 ** np.arange(COUNT))[:COUNT]


def level(variances):
    q, r = variances
    return srtm.DualRateLinearModel(A=1, C=1, Q=q, R=r, diffuse=True, l=1)


def trend(p):
    A, Q = [[1, 1], [0, 1]], jnp.diag(p[:2])
    return srtm.DualRateLinearModel(A=A, C=[[1, 0]], Q=Q, R=p[2], diffuse=True, l=1)


def driven(p):
    pole, gain, q, r = p
    return srtm.DualRateLinearModel(A=pole, B=gain, C=1, Q=q, R=r, P0="stationary", l=1)


def two_sensors(p):
    C, R = [[1], [p[1]]], jnp.diag(p[3:])
    return srtm.DualRateLinearModel(A=p[0], C=C, Q=p[2], R=R, P0="stationary", l=1)


def assert_rescaled(fitted, natural, units):
    assert fitted.converged
    assert_allclose(fitted.params / units, natural.params, rtol=1e-4)
    assert_allclose(fitted.stderr / units, natural.stderr, rtol=1e-3)


@pytest.fixture(scope="module")
def by_statsmodels():
    reference = SARIMAX(
        WALK + NOISE[2], order=(0, 1, 0), measurement_error=True, use_exact_diffuse=True
    )
    return reference.fit(disp=False, cov_type="approx", pgtol=1e-10, factr=10)


@pytest.mark.parametrize(
    ("form", "unit"),
    [("variance", 1e-12), ("variance", 7e11), ("deviation", 3e-4), ("logarithm", 7e11)],
)
def test_variances_in_any_form_and_units_agree_with_statsmodels(by_statsmodels, form, unit):
    to_variance, slope = {
        "variance": (lambda p: p, lambda p: 1),
        "deviation": (jnp.square, lambda p: 2 * abs(p)),
        "logarithm": (jnp.exp, jnp.exp),
    }[form]
    fitted = srtm.fit(lambda p: level(to_variance(p)), np.ones(2), unit * (WALK + NOISE[2]))
    assert fitted.converged
    assert_allclose(to_variance(fitted.params) / unit**2, by_statsmodels.params[::-1], rtol=1e-3)
    stderr = slope(fitted.params) * fitted.stderr
    assert_allclose(stderr / unit**2, by_statsmodels.bse[::-1], rtol=1e-3)


def test_the_units_of_an_input_do_not_matter():
    start, y = np.array([0.5, 1, 1, 1]), STATE + NOISE[2]
    natural = srtm.fit(driven, start, y, INPUT)
    for out, into in [(1e-9, 1e9), (1, 1e-12)]:
        fitted = srtm.fit(driven, start, out * y, into * INPUT)
        assert_rescaled(fitted, natural, np.array([1, out / into, out**2, out**2]))


def test_each_channel_may_have_its_own_units():
    start = np.array([0.5, 1, 1, 1, 1])
    y = np.column_stack([STATE + 2 * NOISE[2], 4 * NOISE[3] - 3 * STATE])
    natural = srtm.fit(two_sensors, start, y)
    for a, b in [(1e12, 1e-12), (1e-6, 1e3)]:
        fitted = srtm.fit(two_sensors, start, y * [a, b])
        assert_rescaled(fitted, natural, np.array([1, b / a, a**2, a**2, b**2]))


@pytest.mark.parametrize(
    ("build", "start", "y"),
    [
        (level, [1, 1], np.full(COUNT, 5.0)),
        (level, [1, 1], np.zeros(COUNT)),
        (level, [1, 1], srtm.Samples.regular([0.3, np.nan, 0.3, 0.3, 0.3], 3)),
        (lambda p: level(jnp.exp(p)), [1, 1], np.full(COUNT, 0.3)),
        (trend, [1, 1, 1], 3 + 0.1 * np.arange(COUNT)),
        (two_sensors, [0.5, 1, 1, 1, 1], np.outer(STATE[:15], [1, 1.8])),
    ],
    ids=["constant", "zeros", "samples", "logarithms", "line", "duplicates"],
)
def test_an_unbounded_likelihood_has_not_converged(build, start, y):
    with pytest.warns(srtm.FitWarning, match="the likelihood is unbounded"):
        fitted = srtm.fit(build, np.array(start), y)
    assert not fitted.converged
    assert np.isnan(fitted.stderr).all()


def test_a_floor_under_the_noise_bounds_the_likelihood():
    with pytest.warns(srtm.FitWarning, match="at its bound, 1e-06"):
        fitted = srtm.fit(
            lambda p: level(p["v"]), {"v": np.ones(2)}, np.ones(COUNT), bounds={"v": (1e-6, None)}
        )
    assert fitted.converged
    assert_allclose(fitted.params["v"], 1e-6)


def test_a_variance_whose_optimum_is_zero_has_converged():
    y = 1e-12 * WALK[:15].cumsum()  # Smoother than a walk, so no noise is the best there is.
    with pytest.warns(srtm.FitWarning, match=r"params\[1\] is at its bound, 0"):
        fitted = srtm.fit(level, np.ones(2), y)
    assert fitted.converged
    assert_allclose(fitted.params, [np.mean(np.diff(y) ** 2), 0], rtol=1e-5)


def test_little_noise_is_not_taken_for_none(by_statsmodels):
    fitted = srtm.fit(level, np.ones(2), 1 + 1e-9 * (WALK + NOISE[2]))
    assert not any("unbounded" in warning for warning in fitted.warnings)
    assert_allclose(1e18 * fitted.params, by_statsmodels.params[::-1], rtol=1e-2)
