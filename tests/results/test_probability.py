"""The chance that an estimate is beyond a limit, against SciPy's distributions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import srtm

MEAN, STD = np.array([[0.0, 1], [2, -1], [30, 0]]), np.array([[1.0, 2], [0.5, 1], [1, 3]])
ESTIMATE = srtm.Gaussian(MEAN, STD[..., None] ** 2 * np.eye(2)[None], names=["a", "b"])
LAW = stats.norm(MEAN, STD)


@pytest.mark.parametrize("limit", [0, [0.5, -1], MEAN[::-1], [[1], [2], [3]], np.inf])
def test_it_is_the_normal_laws_in_either_tail(limit):
    assert_allclose(ESTIMATE.probability(above=limit), LAW.sf(limit), rtol=1e-12)
    assert_allclose(ESTIMATE.probability(below=limit), LAW.cdf(limit), rtol=1e-12)


def test_two_limits_give_the_chance_between_them():
    assert_allclose(ESTIMATE.probability(above=-1, below=2), LAW.cdf(2) - LAW.cdf(-1), rtol=1e-12)
    assert_allclose(ESTIMATE.probability(above=40, below=41), LAW.sf(40) - LAW.sf(41), rtol=1e-9)


def test_a_lone_entry_takes_a_limit_for_each_time():
    found = ESTIMATE["b"].probability(above=[1, 2, 3])
    assert_allclose(found, LAW.sf([[1], [2], [3]])[:, 1:], rtol=1e-12)


def test_it_is_0_or_1_if_certain_and_nan_if_unidentified():
    estimate = srtm.Gaussian(np.ones(4), np.diag([0, 0, 0, np.inf]))
    assert_array_equal(estimate.probability(above=[0, 1, 2, 0]), [1, 0, 0, np.nan])
    assert_array_equal(estimate.probability(below=[0, 1, 2, 0]), [0, 0, 1, np.nan])


def positive_signal():
    model = srtm.DualRateLinearModel(A=0, C=1, Q=0.5, R=0, P0=1, l=1)
    return srtm.smooth(srtm.Positive(model), [3.0], steps=2).signal


def test_a_positive_signals_is_lognormal_and_agrees_with_its_band():
    signal, law = positive_signal(), stats.lognorm(0.5**0.5)
    for limit in -1, 0, 0.3, 4:
        assert_allclose(signal.probability(above=limit)[:, 0], [limit < 3, law.sf(limit)], 1e-9)
        assert_allclose(signal.probability(below=limit)[:, 0], [limit > 3, law.cdf(limit)], 1e-9)
    low, high = signal[1].interval(0.8)
    assert_allclose(signal[1].probability(above=low, below=high), 0.8)


def test_a_predicted_count_is_a_whole_number():
    model = srtm.DualRateLinearModel(A=1, C=1, Q=0, R=0, m0=4, P0=1e-9, l=1, noise=srtm.Poisson())
    predicted, law = srtm.filter(model, [np.nan]).predicted, stats.poisson(4)

    assert_array_equal(np.ravel(predicted.interval()), law.interval(0.95))
    for limit in -1, 0, 2, 2.5, 6:
        assert predicted.probability(above=limit).item() == pytest.approx(law.sf(limit), abs=0.015)
    assert predicted.probability(below=0).item() == 0
    assert predicted.probability(below=3).item() == pytest.approx(law.cdf(2), abs=0.015)


@pytest.mark.parametrize("is_positive", [False, True])
def test_it_has_a_gradient_in_the_limit(is_positive):
    estimate = positive_signal()[1] if is_positive else ESTIMATE[0]["a"]
    slope = jax.jit(jax.grad(lambda limit: estimate.probability(below=limit)[0]))(1.5)
    assert slope == pytest.approx((stats.lognorm(0.5**0.5) if is_positive else stats.norm).pdf(1.5))


@pytest.mark.parametrize(
    ("limits", "error", "message"),
    [
        ({}, TypeError, "needs a limit"),
        ({"above": 2, "below": 1}, ValueError, "No value is both"),
        ({"above": np.nan}, ValueError, "above must not be NaN"),
        ({"below": [1, 2, 3]}, ValueError, r"shape \(2,\) or \(3, 2\); got \(3,\)"),
    ],
)
def test_bad_limits_are_refused(limits, error, message):
    with pytest.raises(error, match=message):
        ESTIMATE.probability(**limits)
