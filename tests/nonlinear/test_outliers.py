"""Student's t where values conflict: first spikes, true shifts, and posteriors with two peaks."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import srtm
from srtm import parts

NOISE = 0.1 * np.random.default_rng(0).normal(size=200)


def robust(q=0.01, **changes):
    own = dict(A=1, C=1, Q=q, R=0.01, P0=100, l=1, noise=srtm.StudentT(4))
    return srtm.DualRateLinearModel(**own | changes)


def noisy(*runs):
    y = np.concatenate([np.full(length, level) for level, length in runs])
    return y + NOISE[: len(y)]


def by_quadrature(y, q):
    """The last state's mean and standard deviation, by the exact filter on a grid."""
    grid = np.linspace(-3, 13, 3201)
    belief, kernel = stats.norm.pdf(grid, 0, 10), stats.norm.pdf(grid - 5, 0, q**0.5 + 1e-9)
    for value in y:
        belief = np.convolve(belief, kernel, "same") * stats.t.pdf(value, 4, grid, 0.1)
        belief /= belief.sum()
    mean = belief @ grid
    return mean, (belief @ (grid - mean) ** 2) ** 0.5


@pytest.mark.parametrize(
    ("q", "y"),
    [
        (0.01, noisy((10, 1), (0, 30))),
        (0, noisy((10, 1), (0, 30))),
        (0.01, noisy((10, 3), (0, 30))),
        (0.01, noisy((0, 20), (10, 40))),
        (0, noisy((0, 10), (10, 80))),
        (0.01, noisy((0, 30), (10, 4))),
        (1e-4, noisy((0, 30), (10, 4))),
        (1e-4, noisy((0, 30), (10, 8), (0, 10))),
    ],
    ids=[
        "spike",
        "spike, constant",
        "3 spikes",
        "shift",
        "shift, constant",
        "burst",
        "burst, slow",
        "burst, over",
    ],
)
def test_the_filter_and_the_smoother_end_where_the_exact_filter_does(q, y):
    mean, std = by_quadrature(y, q)
    for result in srtm.filter(robust(q), y), srtm.smooth(robust(q), y):
        assert abs(result.fast.mean[-1, 0] - mean) < std  # A filter that starts over loses values.
        assert result.fast.std[-1, 0] == pytest.approx(std, rel=0.15)


@pytest.mark.parametrize(
    "model",
    [
        srtm.compose(parts.Trend(0.01, 1e-4), R=0.01, l=3, noise=srtm.StudentT(4)),
        srtm.compose(parts.Level(1e-3) + parts.Seasonal(4), R=0.01, noise=srtm.StudentT(4)),
        srtm.Positive(robust(1e-3, l=3, P0=4)),
        srtm.NonlinearModel(
            f=lambda x, u: x, h=lambda x: x + x**3 / 500, Q=0.01, R=0.01, m0=0, P0=100, l=2,
            noise=srtm.StudentT(4),
        ),
    ],
    ids=["trend", "season", "positive", "nonlinear"],
)  # fmt: skip
def test_other_models_recover_too(model):
    y = noisy((12, 1), (2, 60))
    filtered, smoothed = (call(model, y).signal[-1] for call in (srtm.filter, srtm.smooth))
    assert abs(filtered.mean - smoothed.mean) < 0.3 * smoothed.std


@pytest.mark.parametrize("l", [1, 3])
@pytest.mark.parametrize(("at", "value"), [(0, 0.01), (0, 1000), (30, 1000), (30, -50)])
def test_a_positive_filter_is_not_moved_by_one_value(at, value, l):
    model = srtm.Positive(srtm.compose(parts.Level(1e-4), R=0.01, l=l, noise=srtm.StudentT(4)))
    y = noisy((5, 60))
    y[at] = value
    assert abs(srtm.filter(model, y).signal.mean[5 * l :] - 5).max() < 0.3


def test_starting_over_does_not_look_ahead():
    y = noisy((10, 1), (0, 12))
    whole, first = srtm.filter(robust(), y), srtm.filter(robust(), y[:3])
    assert_allclose(whole.realtime.mean[:3], first.realtime.mean, atol=1e-12)


@pytest.mark.thorough
def test_the_filter_recovers_under_jit():
    y = noisy((10, 1), (0, 30))
    traced = jax.jit(lambda y: srtm.filter(robust(), y).fast.mean)(y)
    assert_allclose(traced, srtm.filter(robust(), y).fast.mean, atol=1e-9)


def test_a_stuck_sensor_does_not_outvote_a_sound_one():
    y = np.column_stack([NOISE, NOISE[::-1]])
    y[20:, 1] = 2
    result = srtm.filter(robust(C=[[1], [1]], R=0.01 * np.eye(2)), y)
    assert abs(result.fast.mean).max() < 0.4


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (robust(0), [0, 0.1, 10, 10.1]),
        (robust(0), [0, 10]),
        (robust(0, C=[[1], [1]], R=0.01 * np.eye(2)), [[0, 10], [0.1, 10.1]]),
        (srtm.Positive(robust(0)), [5, 5.1, 10, 10.1]),
    ],
    ids=["two pairs", "two values", "two sensors", "positive"],
)
def test_two_peaks_draw_a_warning(model, y):
    with pytest.warns(srtm.ConvergenceWarning, match="two peaks.*row"):
        srtm.smooth(model, y)


def test_so_they_do_among_many_plain_outliers():
    """After a long gap, two pairs conflict. The other outliers have only one explanation."""
    y = noisy((0, 100))
    y[5::10] += 8
    y = np.concatenate([y, np.full(5000, np.nan), [-4, -4.1, 4, 4.1]])

    assert srtm.smooth(robust(2e-3), y[:100]).converged
    with pytest.warns(srtm.ConvergenceWarning, match=r"two peaks.*row 510\d"):
        srtm.smooth(robust(2e-3), y)


def test_a_clear_majority_draws_none():
    y = np.array([0, 0.1, -0.1, 10, 10.1])
    result, (mean, _) = srtm.smooth(robust(0), y), by_quadrature(y, 0)
    assert result.fast.mean[0, 0] == pytest.approx(mean, abs=0.01)
