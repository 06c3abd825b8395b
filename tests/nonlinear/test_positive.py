"""Positive models, and what else a user meets under limits, outliers and counts."""

import jax
import numpy as np
import pandas as pd
import pytest
from noise_cases import DISJOINT, OVERLAPPING, STEPS, T4, autoregression, overlaps
from numpy.testing import assert_allclose

import srtm

KEY = jax.random.key(0)
SPIKY = np.array([30, 0.3, 30, 2])
FLOW = np.array([1, 2, 0.5, 1, 0, 3, 1, 1, 0.2, 2, 1, 1])
TRUTH = np.array([1, 2, 6, 3, 1, 0.5, 0.3, 0.5, 1, 4, 2, 1])


def summed(**keywords):
    return autoregression(aggregation="sum", **keywords)


def positive(**keywords):
    return srtm.Positive(summed(**keywords))


def totals_of(truth, windows, flow=None):
    """Exact sums, and the matrix that makes them."""
    weights = overlaps(*windows, STEPS) * (1 if flow is None else flow)
    return srtm.Samples(weights @ truth, *windows, flow=flow), weights


TOTALS = {
    "spiky": (SPIKY.repeat(3) / 3, DISJOINT),
    "overlapping": (TRUTH, ((0, 2, 4, 7), (4, 6, 9, 12))),
    "fractional": (TRUTH, ((0, 2.5, 5.25, 9), (2.5, 5.25, 9, 12))),
    "flow": (TRUTH, OVERLAPPING, FLOW),
}


@pytest.mark.parametrize("name", TOTALS)
def test_exact_totals_hold_for_the_mean_and_for_every_draw(name):
    samples, weights = totals_of(*TOTALS[name])
    totals = weights @ TOTALS[name][0]

    result = srtm.smooth(positive(), samples)
    draws = np.exp(srtm.SequentialIMS().sample(KEY, positive(), samples, draws=20))[..., 0]

    assert result.converged
    assert_allclose(weights @ np.ravel(result.signal.mean), totals, rtol=1e-9)
    assert_allclose(np.ravel(result.aggregate.mean), totals, rtol=1e-9)
    assert_allclose(draws @ weights.T / totals, 1, rtol=1e-9)
    assert (np.log(draws).std(0) > 0.02).all()


def test_bands_are_positive_where_normal_ones_would_not_be():
    model, days = positive(q=1.0), pd.period_range("2024-01-29", periods=STEPS, freq="D")
    lab = pd.DataFrame({"start": days[::3].start_time, "load": SPIKY})
    lab["end"] = lab["start"] + pd.Timedelta("3D")
    record = srtm.Record.from_frames(lab, step="1D", channels=["load"], start="start", end="end")

    signal = srtm.smooth(model, SPIKY).signal
    windows = srtm.aggregate(model, SPIKY, start=[1, 4, 11], stop=[2, 5, 15])
    table = record.aggregate(model, "1D")

    for belief in signal, windows:
        low, high = belief.interval()
        assert (belief.mean < 1.96 * belief.std).any()
        assert ((low > 0) & (low < belief.mean) & (belief.mean < high)).all()
    assert_allclose(table["load"], np.ravel(signal.mean), rtol=1e-5)
    assert_allclose(table["load_low"], np.ravel(signal.interval()[0]), rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (positive(), [1, 0, 2], r"not above zero.*below="),
        (positive(), [1, -1, 2], "not above zero"),
        (positive(noise=srtm.Poisson()), [1, 0.5, 2], "must be whole"),
        (summed(noise=srtm.Poisson()), [1, -1, 2], "must be whole"),
        (summed(noise=srtm.Poisson()), srtm.Samples([1], [0], [3], below=True), "cannot be marked"),
        (summed(noise=T4), [1, 2], "R must be above 0"),
    ],
)
def test_values_that_cannot_be_are_refused(model, y, message):
    with pytest.raises(ValueError, match=message):
        srtm.smooth(model, y)


def test_heavy_tails_cannot_be_correlated():
    own = dict(A=0.9, C=[[1], [1]], Q=0.1, m0=0, P0=1, l=3, noise={0: T4})
    with pytest.raises(ValueError, match="R must not correlate"):
        srtm.smooth(srtm.DualRateLinearModel(R=[[1, 0.5], [0.5, 1]], **own), np.ones((2, 2)))


@pytest.mark.parametrize("build", [summed, positive])
def test_trust_singles_out_the_outlier(build):
    model = build(R=0.25, noise=T4)
    result, without = (srtm.smooth(model, [3, 2.5, third, 3]) for third in (400, np.nan))

    assert result.trust.shape == (4, 1)
    assert result.trust[2, 0] < 1e-3
    assert (np.delete(result.trust, 2) > 0.8).all()
    assert (abs(result.signal.mean - without.signal.mean) < 0.1 * without.signal.std).all()


def simulated(**keywords):
    x, y = positive(**keywords).simulate(KEY, 2000)
    return np.exp(x).reshape(-1, 3).sum(1), np.ravel(y)


def test_simulated_totals_are_those_of_the_exponentials():
    assert_allclose(*simulated(), rtol=1e-12)


@pytest.mark.thorough
def test_simulated_values_follow_their_laws():
    rate, counts = simulated(noise=srtm.Poisson())
    errors = (counts - rate) / np.sqrt(rate)
    assert (counts == counts.round()).all() and counts.min() == 0
    assert (errors.mean(), errors.var()) == pytest.approx((0, 1), abs=0.1)
    total, y = simulated(R=0.25, noise=T4)
    assert np.mean(abs(y - total) > 0.5 * 2.776) == pytest.approx(0.05, abs=0.015)


@pytest.mark.parametrize("own", [{}, dict(R=0.25, noise=T4)], ids=["exact", "t"])
def test_the_filter_does_not_look_ahead(own):
    one, other = (srtm.filter(positive(**own), [3, 2, 4, last]) for last in (3, 9))

    assert_allclose(one.realtime.mean[:11], other.realtime.mean[:11], atol=1e-12)
    assert_allclose(one.realtime.std[:11], other.realtime.std[:11], rtol=1e-12)
    assert_allclose(one.signal.mean[:9], other.signal.mean[:9], rtol=1e-12)
    assert_allclose(one.predicted.mean[:3], other.predicted.mean[:3], rtol=1e-12)
    assert one.signal.mean[11, 0] < other.signal.mean[11, 0]


TRIANGLE = np.array([1.0, 2, 3, 2, 1])
WITH_GAPS = np.array([np.nan, 10, 14, np.nan, 9, 10])


@pytest.mark.parametrize("own", [{}, dict(R=0.01), dict(R=0.01, noise=srtm.LogNormal())])
def test_an_empty_row_changes_nothing_in_a_filter_of_overlapping_windows(own):
    model, is_seen = srtm.Positive(autoregression(aggregation=TRIANGLE, **own)), WITH_GAPS > 0
    stop = 3 * (1 + np.flatnonzero(is_seen))
    seen = srtm.Samples(WITH_GAPS[is_seen], stop - 5, stop, weights=np.tile(TRIANGLE, (4, 1)))

    found, expected = srtm.filter(model, WITH_GAPS), srtm.filter(model, seen)

    assert_allclose(found.signal.mean, expected.signal.mean, rtol=1e-9)
    assert_allclose(found.signal.std, expected.signal.std, rtol=1e-9)
    assert_allclose(found.predicted.mean[is_seen], expected.predicted.mean, rtol=1e-9)
    assert_allclose(found.log_likelihood, expected.log_likelihood, rtol=1e-9)


@pytest.mark.parametrize("channel", [0, 1])
@pytest.mark.parametrize("variance", [1e4, 1.0])
def test_a_filter_meets_its_totals_beside_a_weak_sensor_of_single_steps(channel, variance):
    check_filter_beside_a_sensor(channel, variance, width=1)


@pytest.mark.parametrize("variance", [1e4, 1.0])
def test_a_filter_meets_its_totals_beside_a_channel_with_shorter_windows(variance):
    check_filter_beside_a_sensor(1, variance, width=2)


def check_filter_beside_a_sensor(channel, variance, width):
    """Each interval's estimates are near the smoother's, given the data until it ends."""
    matrices = dict(A=0.9, C=[[1], [1]], Q=0.1, R=np.zeros((2, 2)), P0=0.5, l=4)
    model = srtm.Positive(
        srtm.DualRateLinearModel(**matrices, aggregation="sum", noise=srtm.LogNormal())
    )
    totals = np.array([10, 30, 12, 4.0])

    def until(count):
        slow, fast = 4 * np.arange(count), np.arange(0, 4 * count, width)
        readings, noise = totals[fast // 4] * width / 4, np.full(len(fast), variance)
        return [
            srtm.Samples(totals[:count], slow, slow + 4, channels=[0]),
            srtm.Samples(readings, fast, fast + width, channels=[channel], variance=noise),
        ]

    found = srtm.filter(model, until(4)).signal.mean[:, 0].reshape(4, 4)

    assert_allclose(found.sum(1), totals, rtol=1e-3)
    for count, means in enumerate(found, 1):
        expected = srtm.smooth(model, until(count)).signal
        assert (abs(means - expected.mean[-4:, 0]) < 0.2 * expected.std[-4:, 0]).all()


def test_the_prediction_of_an_empty_row_does_not_look_ahead():
    model = srtm.Positive(autoregression(aggregation=TRIANGLE, R=0.01))

    one, other = (srtm.filter(model, WITH_GAPS * [1, 1, 1, 1, k, 1]).predicted for k in (1, 3))

    assert_allclose(one.mean[3], other.mean[3], rtol=1e-12)
    assert_allclose(one.std[3], other.std[3], rtol=1e-12)


@pytest.mark.thorough
def test_a_filter_mapped_over_records_takes_the_gaps_of_each():
    model = srtm.Positive(autoregression(aggregation=TRIANGLE))
    records = np.stack([WITH_GAPS, WITH_GAPS[[0, 1, 3, 2, 4, 5]]])

    found = jax.jit(jax.vmap(lambda y: srtm.filter(model, y).signal.mean))(records)

    assert_allclose(found, [srtm.filter(model, y).signal.mean for y in records], rtol=1e-8)


def test_a_diffuse_start_makes_no_outlier_of_a_large_value():
    model, y = summed(a=1.0, R=0.25, noise=T4, diffuse=True), np.array([1.0, 2, 3, 1])
    near, far = srtm.filter(model, y), srtm.filter(model, y + 1e7)

    assert (far.trust > 0.8).all()
    assert_allclose(far.trust, near.trust, atol=1e-5)
    assert_allclose(far.signal.mean[2:] - 1e7 / 3, near.signal.mean[2:], atol=1e-5)


@pytest.mark.parametrize(
    ("model", "below"),
    [
        (summed(a=1.0, diffuse=True, noise=srtm.Poisson("log")), None),
        (positive(a=1.0, diffuse=True, R=0.01), [True, False, False, False]),
    ],
    ids=["zero count", "limit"],
)
def test_a_diffuse_filter_may_begin_with_a_mere_bound(model, below, recwarn):
    samples = srtm.Samples([1 if below else 0, 2, 3, 1], *DISJOINT, below=below)

    filtered, smoothed = srtm.filter(model, samples), srtm.smooth(model, samples)

    assert not recwarn.list
    assert np.isfinite(filtered.innovations[1:]).all()
    assert abs(filtered.slow.mean - smoothed.slow.mean)[-1] < 0.2 * smoothed.slow.std[-1]
    assert abs(filtered.slow.mean).max() < 3


def diverging_draws(key):
    rng = np.random.default_rng(3)
    flow = rng.lognormal(0, 1, STEPS)
    samples, _ = totals_of(rng.lognormal(0, 2.5, STEPS), OVERLAPPING, flow)
    model = srtm.DualRateLinearModel(A=1, C=1, Q=16, R=0, m0=0, P0=4, l=3, aggregation="sum")
    return srtm.SequentialIMS().sample(key, srtm.Positive(model), samples, draws=100)


def test_draws_that_diverge_are_an_error():
    with pytest.raises(ValueError, match=r"of the 100 draws diverged.*less process noise"):
        diverging_draws(KEY)


@pytest.mark.thorough
def test_under_jit_they_are_all_nan():
    assert np.isnan(jax.jit(diverging_draws)(KEY)).all()


def test_impossible_totals_get_one_warning():
    with pytest.warns(srtm.ConvergenceWarning, match="did not converge") as caught:
        result = srtm.smooth(positive(), srtm.Samples([1, 5], [0, 0], [6, 3]))
    assert len(caught) == 1
    assert not result.converged


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["spiky", "t"])
def test_the_gradient_under_jit_is_that_of_finite_differences(name):
    def log_likelihood(p, tolerance=1e-10):
        own = dict(A=p[0], C=1, Q=p[1], m0=p[2], P0=1, l=3, aggregation="sum")
        if name == "spiky":
            model, y = srtm.Positive(srtm.DualRateLinearModel(R=0, **own)), SPIKY * p[3]
        else:
            model, y = srtm.DualRateLinearModel(R=p[3], noise=T4, **own), np.array([1, 0.5, 30, -1])
        return srtm.Iterated(tolerance=tolerance).log_likelihood(model, y)

    p, h = np.array([0.9, 0.3, 0.2, 0.5]), 1e-5
    slopes = [(log_likelihood(p + e) - log_likelihood(p - e)) / (2 * h) for e in h * np.eye(4)]

    gradient = jax.jit(jax.grad(lambda p: log_likelihood(p, tolerance=None)))(p)

    assert_allclose(gradient, slopes, rtol=5e-4 if name == "spiky" else 1e-5)
