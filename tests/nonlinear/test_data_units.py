"""A positive model's moments and bands in the units of its data, against their true values."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import srtm
from srtm import parts


def walk(**changes):
    return srtm.Positive(srtm.DualRateLinearModel(**dict(A=1, C=1, R=0, m0=0, l=1) | changes))


def counted(part, l):
    return srtm.Positive(srtm.compose(part, R=0.0, l=l, aggregation="sum", noise=srtm.Poisson()))


def moments_of_sum(mean, cov, weights=1):
    """The mean and the standard deviation of a weighted sum of lognormals."""
    terms = weights * np.exp(mean + cov.diagonal() / 2)
    return terms.sum(), np.sqrt(terms @ np.expm1(cov) @ terms)


@pytest.mark.parametrize(("q", "std"), [(1, 41.3), (2, 131.3)])
def test_a_year_of_independent_days(q, std):
    model = walk(A=0, Q=q, R=0.01, P0=1)
    year = srtm.aggregate(model, [1.0], start=[1], stop=[366], aggregation="sum")

    exact = moments_of_sum(np.zeros(365), q * np.eye(365))
    assert (year.mean.item(), year.std.item()) == pytest.approx(exact, rel=1e-9)
    assert exact[1] == pytest.approx(std, abs=0.05)
    totals = np.random.default_rng(0).lognormal(0, q**0.5, (20_000, 365)).sum(1)
    low, high = (edge.item() for edge in year.interval())
    assert np.mean((low < totals) & (totals < high)) == pytest.approx(0.95, abs=0.015)


def grab_samples(form="stable", steps=400):
    """Exact values of single days leave the logarithms exactly normal."""
    rng, t = np.random.default_rng(0), np.arange(steps)
    days, flow = np.sort(rng.choice(steps, 12, replace=False)), rng.uniform(0, 2, steps)
    y = rng.lognormal(1, 1, len(days))
    prior = 1.5 * 0.9 ** abs(t[:, None] - t[None]) + 1e-3 * np.minimum(t[:, None], t[None]) + 1e8
    gain = np.linalg.solve(prior[np.ix_(days, days)], prior[days]).T
    mean, cov = gain @ np.log(y), prior - gain @ prior[days]
    start, stop = [0, 5, 30], [steps, 25, steps - 50]
    spans = map(slice, start, stop)
    exact = np.transpose([moments_of_sum(mean[s], cov[s, s], flow[s]) for s in spans])

    def totals(y):
        logs = parts.Level(1e-3) + parts.ARMA([0.9], variance=1.5 * (1 - 0.9**2))
        model, samples = srtm.Positive(srtm.compose(logs, R=0.0)), srtm.Samples(y, days, days + 1)
        own = dict(start=start, stop=stop, aggregation="sum", flow=flow, form=form)
        return srtm.aggregate(model, samples, **own)

    return totals, y, exact


@pytest.mark.parametrize("form", ["stable", "square-root"])
def test_loads_over_correlated_days_and_an_unknown_level(form):
    totals, y, (mean, std) = grab_samples(form)
    found = totals(y)
    assert_allclose(found.mean[:, 0], mean, rtol=1e-5)
    assert_allclose(found.std[1, 0], std[1], rtol=1e-5)
    assert_allclose(found.std[:, 0], std, rtol=1e-3)  # Lags over 32 are sampled.


@pytest.mark.thorough
def test_those_loads_under_jit():
    totals, y, exact = grab_samples(steps=100)
    found = jax.jit(totals)(y)
    assert_allclose([found.mean[:, 0], found.std[:, 0]], exact, rtol=1e-3)


def test_a_sum_of_exact_totals_is_exact_and_a_missing_one_is_not():
    model, y = walk(A=0, Q=1, P0=1, l=7, aggregation="sum"), [9.0, 14, np.nan, 8]
    found = srtm.aggregate(model, y, start=[0, 0], stop=[14, 28])
    mean, std = moments_of_sum(np.zeros(7), np.eye(7))

    assert_allclose(found.mean[:, 0], [23, 31 + mean], rtol=1e-6)
    assert_allclose(found.std[:, 0], [0, std], atol=1e-3)
    assert_allclose(srtm.smooth(model, y).aggregate.std[:, 0], [0, 0, std, 0], atol=1e-6)


def test_a_multiple_of_a_signal_has_its_band():
    signal = srtm.smooth(walk(A=0, Q=1, R=0.01, P0=1), [1.0], steps=2).signal[1]
    band = np.exp(stats.norm.ppf([0.025, 0.975]))

    assert_allclose(np.ravel(signal.project([1.0]).interval()), band, rtol=1e-9)
    assert_allclose(np.ravel(signal.project([-2.0]).interval()), -2 * band[::-1], rtol=1e-9)
    traced = jax.jit(lambda c: signal.project(c))(np.ones(1))
    assert_allclose(np.ravel(traced.interval()), band, rtol=1e-9)


def test_a_sum_of_channels_is_positive_and_a_difference_is_not():
    own = dict(
        A=np.zeros((2, 2)), C=np.eye(2), Q=[[0.5, 0.2], [0.2, 0.4]], R=np.eye(2), P0=np.eye(2)
    )
    signal = srtm.smooth(walk(**own, m0=[0, 0], channels=["a", "b"]), None, steps=3).signal
    draws = np.exp(np.random.default_rng(0).multivariate_normal([0, 0], own["Q"], 200_000))

    both = signal.project([[1, 2], [1, -1]])
    low, high = (edge[0] for edge in both.interval())

    assert_allclose([low[0], high[0]], np.quantile(draws @ [1, 2], [0.025, 0.975]), rtol=0.03)
    assert low[1] < 0
    assert low[1] + high[1] == pytest.approx(2 * float(both.mean[0, 1]))
    assert_allclose(signal["b"][1:].interval(), np.array(signal.interval())[:, 1:, 1:])


@pytest.mark.parametrize(
    ("part", "l", "y", "error_in_std"),
    [
        (parts.ARMA(variance=1.0), 1, np.tile([0.0, 1, 0, 3, 0, 0, 2, 0, 6, 1], 20), 0.01),
        (0, 7, np.array([0.0, 0, 0, 1, 0, 0, 0]), 0.2),
        (0, 1, np.array([4.0]), 1e-3),
        (0, 1, np.array([3e7]), 1e-3),
    ],
    ids=["small counts", "one event", "one count", "one large count"],
)
def test_counts_come_back_whole(part, l, y, error_in_std):
    """Under a flat prior on the level's logarithm, the summed rate is Gamma(sum of counts, 1)."""
    model = counted(parts.Level(0.0) + part, l)
    whole = srtm.aggregate(model, y, start=[0], stop=[l * len(y)])

    assert float(srtm.smooth(model, y).signal.mean.sum()) == pytest.approx(y.sum(), rel=1e-3)
    assert whole.mean.item() == pytest.approx(y.sum(), rel=1e-3)
    assert whole.std.item() == pytest.approx(y.sum() ** 0.5, rel=error_in_std)
    low, high = stats.gamma(y.sum()).cdf(np.ravel(whole.interval()))
    assert 0.9 < high - low < 0.98


def by_quadrature(likelihood, variance):
    """The mean and the standard deviation of a lognormal quantity, given one value."""
    logs = np.linspace(-12, 14, 400_001) * variance**0.5
    weights = stats.norm.pdf(logs, 0, variance**0.5) * likelihood(np.exp(logs))
    mean = np.average(np.exp(logs), weights=weights)
    return mean, np.average((np.exp(logs) - mean) ** 2, weights=weights) ** 0.5


@pytest.mark.parametrize(("limit", "side"), [(20.0, "above"), (0.5, "above"), (0.5, "below")])
def test_one_limit_in_every_call(limit, side):
    model, samples = walk(Q=0, R=1e-4, P0=4), srtm.Samples([limit], [0], [1], **{side: True})
    sign = 1 if side == "above" else -1
    exact = by_quadrature(lambda s: special.ndtr(sign * (s - limit) / 0.01), 4)

    smoothed = srtm.smooth(model, samples, steps=3)
    for found in (
        smoothed.signal[0],
        smoothed.signal[2],  # The level is constant, so a forecast is the same.
        smoothed.aggregate,
        srtm.aggregate(model, samples, start=[1], stop=[4]),
        srtm.filter(model, samples).signal,
        srtm.Stream(model, lag=4).advance().observe(samples).signal,
    ):
        assert (found.mean.item(), found.std.item()) == pytest.approx(exact, rel=2e-3)
        assert found.interval()[0].item() > 0


@pytest.mark.parametrize("y", [0, -1, 2, 30])
def test_one_noisy_value(y):
    found = srtm.smooth(walk(Q=0, R=25, P0=2), [y]).signal
    exact = by_quadrature(lambda s: stats.norm.pdf(y, s, 5), 2)
    assert (found.mean.item(), found.std.item()) == pytest.approx(exact, rel=0.01)


def test_a_noisy_zero_is_a_value():
    model = srtm.Positive(srtm.compose(parts.Level(0.03), R=25.0))
    zero, tiny = (srtm.smooth(model, [6.5, value, 2.1, 12]).signal for value in (0, 1e-9))
    samples = srtm.Samples.regular([6.5, 0, 2.1, 12], 1)
    streamed = srtm.Stream(model, lag=4).advance(4).observe(samples).signal

    assert_allclose(zero.mean, tiny.mean, rtol=1e-6)
    assert_allclose(streamed.mean, tiny.mean, rtol=1e-4)


def test_a_signal_that_is_no_larger_than_its_noise():
    """Against the exact filter and smoother on a grid."""
    model = walk(A=0.9, Q=0.2, R=4, P0=0.2 / 0.19)
    y, grid = np.ravel(model.simulate(jax.random.key(0), 100)[1]), np.linspace(-6, 6, 601)
    move = stats.norm.pdf(grid[None], 0.9 * grid[:, None], 0.2**0.5) * 0.02
    fits = stats.norm.pdf(y[:, None], np.exp(grid), 2)
    filtered, later = [stats.norm.pdf(grid, 0, (0.2 / 0.19) ** 0.5) * 0.02], [np.ones(len(grid))]
    for first, last in zip(fits, fits[::-1], strict=True):
        filtered.append(filtered[-1] @ move * first)
        later.append(move @ (last * later[-1]))

    for call, weights in [(srtm.filter, 1), (srtm.smooth, np.array(later[-2::-1]))]:
        result, weights = call(model, y), np.array(filtered[1:]) * weights
        mean, square = (weights @ np.exp(k * grid) / weights.sum(1) for k in (1, 2))
        errors = (np.ravel(result.signal.mean) - mean) / np.sqrt(square - mean**2)
        assert abs(errors.mean()) < 0.05
        assert abs(errors).max() < 0.3
        assert result.log_likelihood == pytest.approx(np.log(filtered[-1].sum()), abs=0.6)


@pytest.mark.parametrize("R", [1, [[1, 0.3], [0.3, 1]]], ids=["alone", "correlated"])
@pytest.mark.parametrize("first", [-1, 0])
def test_a_filter_may_begin_below_zero(first, R):
    level, y = parts.Level(0.01), np.array([first] + [3.0] * 20)
    channels = dict.fromkeys("ab"[: len(np.atleast_1d(R))], level)
    model, y = srtm.Positive(srtm.compose(channels, R=R)), np.tile(y[:, None], len(channels))
    filtered, smoothed = srtm.filter(model, y).signal, srtm.smooth(model, y).signal

    assert (filtered.std[1:] > 0.1).all()
    assert (abs(filtered.mean[-1] - smoothed.mean[-1]) < 0.5 * smoothed.std[-1]).all()


@pytest.mark.parametrize(
    ("unit", "dtype"), [(1e12, np.float64), (1e-12, np.float64), (1e13, np.float32)]
)
def test_added_noise_does_not_depend_on_units(unit, dtype):
    def moments(unit, dtype):
        numbers = dict(A=0.8 * np.eye(2) + [[0, 0], [0, 0.2]], C=[[1, 1]], R=0.3 * unit**2)
        numbers |= dict(Q=np.diag([0.2, 0]), P0=np.diag([0.5, 0]), m0=[0, np.log(unit)])
        own = {name: np.asarray(a, dtype) for name, a in numbers.items()}
        model, y = (
            walk(**own, l=3, aggregation="sum"),
            (np.array([2, np.nan, 3]) * unit).astype(dtype),
        )
        found = srtm.filter(model, y).predicted, srtm.aggregate(model, y, start=[0], stop=[9])
        return np.concatenate([np.ravel([g.mean, g.std]) for g in found]) / unit

    assert_allclose(
        moments(unit, dtype), moments(1, np.float64), rtol=5e-3 if dtype is np.float32 else 1e-6
    )


def first_day_of_fourth_month(y, draws=200_000):
    """By importance sampling: draw each month's shape, and weigh the jumps that its total needs."""
    rng, weights, last = np.random.default_rng(0), np.ones(draws), 0
    for month, total in enumerate(y):
        shape = np.cumsum(rng.normal(0, 0.3**0.5, (30, draws)), 0)
        path = shape - special.logsumexp(shape, 0, keepdims=True) + np.log(total)
        weights *= stats.norm.pdf(path[0], last, (0.3 if month else 4.3) ** 0.5)
        last = path[-1]
        if month == 3:
            day = np.exp(path[0])
    mean = np.average(day, weights=weights)
    return mean, np.average((day - mean) ** 2, weights=weights) ** 0.5


def test_a_streams_oldest_open_step_is_the_batchs():
    model, y = walk(Q=0.3, P0=4, l=30, aggregation="sum"), [30.0, 3, 30, 60, 10]
    stream = srtm.Stream(model, lag=60)
    for k, total in enumerate(y):
        stream = stream.advance(30).observe(srtm.Samples([total], [30 * k], [30 * k + 30]))
    signal, (mean, std) = stream.signal, first_day_of_fourth_month(y)

    assert_allclose(signal.mean, srtm.smooth(model, y).signal.mean[90:], rtol=0.01)
    assert_allclose(signal.mean.reshape(2, 30).sum(1), y[3:], rtol=1e-5)
    assert abs(signal.mean[0, 0] - mean) < 0.1 * std


def test_a_stream_holds_a_long_window_whole_while_any_of_it_is_open():
    model, y = walk(A=0, Q=0.5, P0=1, l=100, aggregation="sum"), [90.0, 170, 120]
    stream = srtm.Stream(model, lag=130)
    for k, total in enumerate(y):
        stream = stream.advance(100).observe(srtm.Samples([total], [100 * k], [100 * k + 100]))
    want = srtm.smooth(model, y).signal[170:]
    assert_allclose([stream.signal.mean, stream.signal.std], [want.mean, want.std], rtol=1e-5)


@pytest.mark.parametrize(("R", "noise"), [(0, None), (0.1, None), (0.1, srtm.LogNormal())], ids=str)
def test_a_streams_likelihood_is_the_batchs_past_its_lag(R, noise):
    model = walk(A=0.8, Q=0.2, R=R, P0=1, l=10, noise=noise)
    y, stream = np.random.default_rng(0).lognormal(0, 0.6, 16), srtm.Stream(model, lag=30)
    for k, value in enumerate(y):
        stream = stream.advance(10).observe(srtm.Samples([value], [10 * k], [10 * k + 10]))
    assert stream.log_likelihood == pytest.approx(float(srtm.log_likelihood(model, y)), abs=0.02)


def test_a_rate_that_is_known_needs_no_iteration():
    result = srtm.smooth(counted(parts.Known([1.0, 2]), 1), [1, 3])
    assert result.converged
    assert result.log_likelihood == pytest.approx(
        stats.poisson.logpmf([1, 3], np.exp([1, 2])).sum()
    )


def test_a_sum_over_no_flow_is_zero():
    model, own = counted(parts.Level(0.1), 2), dict(start=[0, 2], stop=[2, 4], flow=[1, 1, 0, 0])
    assert_allclose(
        srtm.smooth(model, srtm.Samples([3, 0], **own)).aggregate.mean[:, 0], [3, 0], 1e-3
    )
    with pytest.raises(ValueError, match=r"row 1.*sum over no flow"):
        srtm.smooth(model, srtm.Samples([3, 1], **own))


@pytest.mark.parametrize("noise", [None, srtm.LogNormal(), srtm.Poisson()], ids=str)
def test_a_prediction_is_that_of_the_prior(noise):
    model = walk(A=0.9, Q=0.2, R=0.04, m0=0.5, P0=0.3, l=7, aggregation="sum", noise=noise)
    t = np.arange(1, 8)
    variance = 0.3 * 0.81**t + 0.2 * (1 - 0.81**t) / 0.19
    cov = np.minimum.outer(variance, variance) * 0.9 ** abs(t[:, None] - t[None])
    mean, std = moments_of_sum(0.5 * 0.9**t, cov)
    if isinstance(noise, srtm.LogNormal):
        mean, variance = (
            mean * np.exp(0.02),
            (std**2 + mean**2) * np.exp(0.08) - mean**2 * np.exp(0.04),
        )
    else:
        variance = std**2 + (0.04 if noise is None else mean)

    for first in 3, 40, np.nan:
        predicted = srtm.filter(model, [first, 9]).predicted
        assert (predicted.mean[0, 0], predicted.var[0, 0]) == pytest.approx((mean, variance), 1e-9)
        assert predicted.interval()[0][0, 0] > 0


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("noise", "level", "R"),
    [(None, 1, 0), (None, 0, 9), (srtm.LogNormal(), 0, 0.09), (srtm.Poisson(), -2, 0)],
    ids=["exact", "noisy", "lognormal", "counts"],
)
def test_predictions_hold_the_values_as_often_as_they_say(noise, level, R):
    logs = parts.ARMA([0.8], variance=0.3) + level
    model = srtm.Positive(srtm.compose(logs, R=R, l=7, aggregation="sum", noise=noise))
    y = np.asarray(model.simulate(jax.random.key(0), 1000)[1])

    result = srtm.filter(model, y)

    low, high = result.predicted.interval()
    assert 0.93 < np.mean((low <= y) & (y <= high)) < 0.99  # A count's band is of whole numbers.
    assert abs(np.mean((y - result.predicted.mean) / result.predicted.std)) < 0.1
    chance = result.predicted.probability(above=np.median(y))
    assert float(chance.mean()) == pytest.approx(np.mean(y > np.median(y)), abs=0.05)


def test_a_season_that_the_windows_sum_away_leaves_the_totals_finite():
    y = np.array([64.0, 79, 72, 66, 75, 70, 81, 62, 69, 73, 77, 68, np.nan])
    plain, model = (counted(parts.Level(1e-3) + part, 7) for part in (0, parts.Seasonal(7)))
    want, result = srtm.smooth(plain, y).aggregate, srtm.smooth(model, y)

    assert result.converged
    assert_allclose(result.aggregate.mean, want.mean, rtol=2e-3)
    assert_allclose(result.aggregate.std, want.std, rtol=0.01)
    assert_allclose(result.aggregate.mean[:3, 0], [69.7, 71.5, 71.3], atol=0.3)
    predicted = (srtm.filter(each, y).predicted[1:].mean for each in (model, plain))
    assert_allclose(*predicted, rtol=5e-3)
    with pytest.warns(srtm.IdentificationWarning, match="the part 'seasonal'"):
        assert np.isinf(result.signal.std).all()


def test_a_filter_follows_totals_that_overlap():
    rng, start = np.random.default_rng(0), 2 * np.arange(40)
    truth = np.exp(np.convolve(rng.normal(size=104), 0.7 * 0.8 ** np.arange(20), "valid"))
    samples = srtm.Samples([truth[s : s + 7].sum() for s in start], start, start + 7)
    logs = parts.Level(0.0) + parts.ARMA([0.8], variance=0.5)

    found = srtm.filter(srtm.Positive(srtm.compose(logs, R=0.0, aggregation="sum")), samples)

    low, high = (np.ravel(edge)[8::2] for edge in found.signal.interval())
    assert np.mean((low < truth[8::2]) & (truth[8::2] < high)) > 0.85
    assert np.mean(found.innovations**2) < 2
