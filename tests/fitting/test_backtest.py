"""A backtest uses nothing from after its origins, and scores each value by its true law."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles.dense import Dense
from oracles.problem import Problem
from scipy import integrate, signal, stats

import srtm
from srtm import parts
from srtm._runtime.router import routing

pytestmark = pytest.mark.filterwarnings("ignore::srtm.FitWarning")

GUESS = {"q": 1.0, "r": 1.0}
PREDICTED = ["mean", "low", "high", "naive"]


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def autoregression(p, **keywords):
    given = {"A": 0.8, "C": 1, "Q": p["q"], "R": p["r"], "P0": "stationary", "l": 2}
    return srtm.DualRateLinearModel(**given | keywords)


def driven(p):
    return autoregression(p, B=0.5)


def plain(*arguments, **keywords):
    """A backtest that takes each estimate as known, which is several times as quick."""
    return srtm.backtest(*arguments, **keywords, full=False)


def of_known(model, y, u=None, **keywords):
    """The backtest of a model that its parameter does not change."""
    return plain(lambda p: model, {"idle": 1.0}, y, u, **keywords)


def simulated(rows, drive=0):
    """Values of the `autoregression`, with both variances at 0.5."""
    x = signal.lfilter([1], [1, -0.8], drive + 0.5**0.5 * normal(2 * rows, seed=3))
    return x.reshape(rows, 2).mean(1) + 0.5**0.5 * normal(rows, seed=4)


def assert_same_at(origin, first, second):
    """Of two backtests, which run alike only if neither knows what the other compiled."""
    found = []
    for run in (first, second):
        with routing():
            report = run()
        values = report.to_frame("value")
        found.append((report.params[report.origins.index(origin)], values[values.origin == origin]))
    (params, before), (other_params, after) = found
    assert params == other_params
    assert np.isfinite(before[PREDICTED]).all(axis=None)
    assert_array_equal(before[PREDICTED], after[PREDICTED])
    assert (before.value.to_numpy() != after.value.to_numpy()).all()


# Nothing after an origin reaches it.


@pytest.mark.parametrize(
    "backtest", [plain, pytest.param(srtm.backtest, marks=pytest.mark.thorough)]
)
def test_later_rows_of_an_array_change_nothing(backtest):
    u = normal(80)
    y = simulated(40, 0.5 * u)

    def run(y, u):
        return lambda: backtest(driven, GUESS, y, u, origins=[51], horizon=9)

    later = np.where(np.arange(40) < 25, y, 1e3 * y)  # Row 25 straddles the origin.
    assert_same_at(51, run(y, u), run(later, np.where(np.arange(80) < 60, u, 7)))


def test_later_samples_change_nothing_nor_do_those_reported_later():
    start = np.arange(0.0, 60, 2)
    stop, reported = start + 3.5, start + 4 + 20 * (start == 30)
    y, variance, flow = normal(30), 0.1 + normal(30, seed=1) ** 2, 1 + normal(62, seed=2) ** 2
    is_later = reported > 41

    def run(y, variance, flow, below):
        lab = srtm.Samples(
            y, start, stop, variance=variance, flow=flow, below=below, reported=reported
        )
        return lambda: plain(
            lambda p: autoregression(p | {"r": 0}), {"q": 1.0}, [lab], origins=[41], horizon=9
        )

    changed = y + 50 * is_later, variance + 9 * is_later, flow + 5 * (np.arange(62) >= 50), is_later
    assert_same_at(41, run(y, variance, flow, False), run(*changed))


def test_later_rows_of_a_record_change_nothing():
    hours = pd.date_range("2024-10-26", periods=60, freq="h", tz="Europe/Oslo")
    origin, end = hours[40], hours[48]

    def run(shift):
        lab = pd.DataFrame({"start": hours[:-3:2], "end": hours[3::2], "lab": normal(29)})
        lab.loc[lab.end + pd.Timedelta("2h") > origin, "lab"] += shift
        probe = pd.DataFrame({"probe": normal(60, seed=1) + shift * (hours >= origin)}, hours)
        feed = pd.DataFrame({"feed": normal(60, seed=2) + shift * (hours >= end)}, hours)
        record = srtm.Record.from_frames(
            lab, probe, feed, step="1h", channels=["lab", "probe"], reported="2h"
        )

        def build(p):
            return autoregression(p, B=1, C=np.ones((2, 1)), R=p["r"] * np.eye(2))

        inside = origin + pd.Timedelta("30min")
        return lambda: plain(build, GUESS, record, origins=inside, horizon="8h")

    assert_same_at(origin, run(0), run(100))


def test_a_window_that_ends_after_the_origin_is_unknown_though_its_flow_stopped_before():
    hours = pd.date_range("2024-01-01", periods=14, freq="h")
    edges = hours.insert(11, hours[10] + pd.Timedelta("20min")).delete(10)
    flow = pd.Series([1.0, 0, 1], [hours[0], hours[10], hours[10] + pd.Timedelta("40min")])
    y = np.where(np.arange(13) == 9, 1e3, normal(13))
    lab = pd.DataFrame({"start": edges[:-1], "end": edges[1:], "y": y})
    record = srtm.Record.from_frames(lab, step="1h", channels=["y"], flow=flow, hold="forever")
    report = of_known(autoregression(GUESS), record, origins=hours[10], horizon="1h")
    assert report.to_frame("value").naive.tolist() == [y[8]]


@pytest.mark.parametrize(
    "kind", ["regression", pytest.param("matrices", marks=pytest.mark.thorough)]
)
def test_later_inputs_and_regressors_reach_the_prediction_but_not_the_fit(kind):
    y, x, is_later = (
        normal(40).cumsum() + normal(40, seed=2),
        normal(40, seed=1),
        np.arange(40) >= 30,
    )

    def run(x):
        def build(p):
            if kind == "regression":
                return srtm.compose(parts.Level(p["q"]) + parts.Regression(x), R=p["r"])
            varying = x[:, None, None]
            return autoregression(p, B=1, C=1 + varying**2, R=p["r"] * (1 + varying**2), l=1)

        with routing():
            u = None if kind == "regression" else x
            return plain(build, GUESS, y, u, origins=[30], horizon=5)

    first, second = run(x), run(x + 30 * is_later)
    assert first.params == second.params
    assert (first.to_frame("value")["mean"] != second.to_frame("value")["mean"]).all()


# Predictions and scores against references.


def test_the_first_fit_is_that_of_the_data_before_it_and_origins_are_sorted():
    y = simulated(60)
    report = plain(autoregression, GUESS, y, origins=[100, 61], horizon=4)
    assert report.origins == (61, 100)
    for params, rows in zip(report.params, [30, 50], strict=True):
        expected = srtm.fit(autoregression, GUESS, y[:rows]).params
        assert_allclose(list(params.values()), list(expected.values()), rtol=1e-3)


@pytest.mark.parametrize("time", [{}, {"dt": 0.5, "A": -0.3 * np.eye(2)}], ids=["steps", "dt"])
def test_predictions_and_scores_are_those_of_the_dense_oracle(time):
    keywords = {
        "A": [[0.9, 0.1], [0, 0.7]], "B": [[1.0], [0]], "C": [[1, 0], [1, 1.0]], "Q": np.eye(2),
        "R": np.array([[0.3, 0.1], [0.1, 0.6]]), "P0": np.eye(2), "diffuse": [True, False], "l": 1,
        "aggregation": {1: "sum"},
    } | time  # fmt: skip
    model = (srtm.ContinuousTimeModel if time else srtm.DualRateLinearModel)(**keywords)
    start, y, u = np.arange(0, 20, 1.5), 3 * normal(14, 2), normal(23, 1, seed=1)
    stop = start + np.tile([2.5, 3], 7)
    reported = stop + 6 * (start == 6)
    samples = srtm.Samples(y, start, stop, reported=reported)
    report = of_known(model, samples, u, origins=[11], horizon=7, level=0.8)

    known = {"values": np.where(reported[:, None] <= 11, y, np.nan), "start": start, "stop": stop}
    (aggregate,) = Dense(Problem(keywords, [known], u)).smoothed()["aggregate"]
    ahead = (stop > 11) & (stop <= 18)
    law = stats.norm(aggregate.mean[ahead], (aggregate.var[ahead] + [[0.3, 0.6]]) ** 0.5)
    (low, high), y, values = law.interval(0.8), y[ahead], report.to_frame("value")
    expected = np.column_stack([a.ravel() for a in (law.mean(), low, high, law.logpdf(y))])
    assert_allclose(values[["mean", "low", "high", "log_score"]], expected, rtol=1e-7)
    scores = {
        "rmse": ((law.mean() - y) ** 2).mean(0) ** 0.5,
        "bias": (law.mean() - y).mean(0),
        "coverage": ((low < y) & (y < high)).mean(0),
        "log_score": law.logpdf(y).mean(0),
    }
    for name, score in scores.items():
        assert_allclose(list(getattr(report, name).values()), score, rtol=1e-7)
    by_horizon = report.to_frame().loc["y1"]
    assert by_horizon.index.tolist() == (np.ceil(stop[ahead]) - 11).tolist()
    assert_allclose(by_horizon.log_score, law.logpdf(y)[:, 1], rtol=1e-7)


@pytest.mark.thorough
def test_predictions_are_a_mixture_over_the_parameters():
    y = simulated(14)
    report = srtm.backtest(autoregression, GUESS, y, origins=[24], horizon=4)
    weights, models = zip(*srtm.fit(autoregression, GUESS, y[:12])._draws(), strict=True)
    hidden, means, stds = np.append(y[:12], [np.nan] * 2), [], []
    for model in models:
        keywords = {"A": 0.8, "C": 1, "Q": model.Q, "R": model.R, "P0": "stationary", "l": 2}
        aggregate = Dense(Problem(keywords, hidden)).smoothed()["aggregate"]
        means.append(aggregate.mean[12:, 0])
        stds.append(np.sqrt(aggregate.var[12:, 0] + model.R[0, 0]))
    laws, values = stats.norm(np.array(means), np.array(stds)), report.to_frame("value")
    assert len(models) > 1
    assert_allclose(values["mean"], weights @ laws.mean(), rtol=1e-6)
    assert_allclose(values.log_score, np.log(weights @ laws.pdf(y[12:])), rtol=1e-6)
    assert_allclose(weights @ laws.cdf(values.high), 0.975, rtol=1e-6)


def test_a_values_own_variance_is_predicted_by_the_mean_of_those_known():
    samples = srtm.Samples.regular(normal(4), 1, variance=[1.0, 2, 6, 500])
    report = of_known(autoregression(GUESS, A=0), samples, origins=[3], horizon=1)
    assert_allclose(report.to_frame("value").high, stats.norm.ppf(0.975) * (1 + 3) ** 0.5)


def test_the_naive_forecast_scales_a_sum_to_its_window():
    edges = np.array([0, 1, 3, 7, 9, 14])
    y = np.array([2.0, 1, 4, 3, 9])
    samples = srtm.Samples(y, edges[:-1], edges[1:], aggregation="sum")
    report = of_known(autoregression(GUESS), samples, origins=[8], horizon=6)
    variance = (1.5**2 + 0.5**2) / 6  # The rates were 2, 0.5 and 1, over six steps.
    law = stats.norm([2, 5], np.sqrt(variance * np.array([2, 7])) * [2, 5])
    assert_allclose(report.to_frame("value").naive, [2, 5])
    assert_allclose(report.naive.rmse["y0"], np.sqrt((1 + 16) / 2))
    assert_allclose(report.naive.log_score["y0"], law.logpdf(y[3:]).mean())


# With `A=0` the past says nothing of a value, so its law is an integral over one normal state.
LAWS = {
    "student": (srtm.StudentT(3), False, lambda s: stats.t(3, s, 0.3)),
    "counts": (srtm.Poisson(), False, lambda s: stats.poisson(np.maximum(s, 0))),
    "log counts": (srtm.Poisson("log"), False, lambda s: stats.poisson(np.exp(s))),
    "positive counts": (srtm.Poisson(), True, lambda s: stats.poisson(np.exp(s))),
    "lognormal": (srtm.LogNormal(), True, lambda s: stats.lognorm(0.3, scale=np.exp(s))),
    "positive": (None, True, lambda s: stats.norm(np.exp(s), 0.3)),
    "positive student": (srtm.StudentT(3), True, lambda s: stats.t(3, np.exp(s), 0.3)),
    "limits": (None, False, lambda s: stats.norm(s, 0.3)),
}


@pytest.mark.parametrize("name", LAWS)
def test_each_noise_is_scored_by_its_own_law(name):
    noise, is_positive, given = LAWS[name]
    is_count = isinstance(noise, srtm.Poisson)
    model = autoregression({"q": 0.64, "r": 0.09}, A=0, B=1, l=1, noise=noise)
    y = np.array([2.0, 1, 3, 0 if is_count else 0.2, 2, 9, 1, 3])
    below, above = (np.arange(8) == (-1 if is_count else row) for row in (6, 7))
    samples = srtm.Samples.regular(y, 1, below=below, above=above)
    model = srtm.Positive(model) if is_positive else model
    report = of_known(model, samples, [1.0], origins=[3], horizon=5)
    values = report.to_frame("value")
    errors = (values["mean"] - values.value)[~values.is_limit]
    assert_allclose(report.rmse["y0"], np.sqrt((errors**2).mean()))
    assert_allclose(report.bias["y0"], errors.mean() if is_count else np.nan)

    s = np.linspace(-9, 13, 4401)

    def mixed(method, *at):
        found = getattr(given(s[:, None]), method)(*(np.asarray(x)[None] for x in at))
        return integrate.simpson(found * stats.norm.pdf(s, 1, 0.8)[:, None], x=s, axis=0)

    y, below, above = y[3:], below[3:], above[3:]
    chance = mixed("pmf" if is_count else "pdf", y)
    chance = np.select([below, above], [mixed("cdf", y), mixed("sf", y)], chance)
    assert_allclose(values.log_score, np.log(chance), atol=1e-5)
    assert_allclose(values["mean"], mixed("mean")[0], rtol=1e-5)
    for end, tail in [(values.low, 0.025), (values.high, 0.975)]:
        if is_count:
            assert (mixed("cdf", end - 1) < tail).all() and (mixed("cdf", end) >= tail).all()
        else:
            assert_allclose(mixed("cdf", end), tail, atol=1e-6)
    first = np.where(below, 0, mixed("cdf", y - is_count))
    transforms = np.linspace(first, np.where(above, 1, mixed("cdf", y)), 10_001)
    assert_allclose(values.covered, (abs(transforms - 0.5) < 0.475).mean(0), atol=1e-3)


@pytest.mark.thorough
def test_a_nonlinear_model_that_is_linear_gives_the_same():
    def nonlinear(p):
        return srtm.NonlinearModel(
            f=lambda x, u: 0.8 * x, h=lambda x: x, Q=p["q"], R=0.5, m0=0, P0=1, l=2
        )

    y = simulated(40)
    first, second = (
        plain(build, {"q": 1.0}, y, origins=[60], horizon=8).to_frame("value")
        for build in (nonlinear, lambda p: autoregression(p | {"r": 0.5}, P0=1))
    )
    assert_allclose(first[[*PREDICTED, "log_score"]], second[[*PREDICTED, "log_score"]], atol=1e-3)


def test_an_unidentified_prediction_is_left_out():
    holiday = 1.0 * (np.arange(12) == 9)
    model = srtm.compose(parts.Level(0.1) + parts.Regression(holiday), R=0.1)
    y = np.where(np.arange(12) == 8, 50, 0.1 * normal(12))
    report = of_known(model, y, origins=[8], horizon=2)
    assert report.coverage == {"y": 0}
    assert report.to_frame("channel")["count"].tolist() == [1]
    assert report.to_frame("value").iloc[1][["mean", "covered", "log_score"]].isna().all()
    assert "do not identify them: 1" in report.summary()


def test_an_origin_whose_likelihood_is_unbounded_predicts_nothing():
    def level(p):
        return srtm.compose(parts.Level(0), R=p["r"])

    y = np.append(np.ones(5), normal(10))
    report = srtm.backtest(level, {"r": 1.0}, y, origins=[5, 12], horizon=2)
    assert report.to_frame("origin")["count"].tolist() == [0, 2]
    assert report.warnings[0].startswith("At the origin 5") and "unbounded" in report.warnings[0]


def test_a_forecast_with_no_spread_has_no_log_score():
    model = srtm.DualRateLinearModel(A=1, C=1, Q=0, R=0, diffuse=True, l=1)
    report = of_known(model, [2.0, 3.0], origins=[1], horizon=1)
    assert report.coverage == {"y0": 0} and np.isnan(report.log_score["y0"])
    assert "no log score: 1" in report.summary() and "no band" in report.summary()


# What it shows.


@pytest.mark.thorough
def test_a_right_model_holds_95_percent_and_a_wrong_one_shows_up():
    def level(p):
        return srtm.compose(parts.Level(p.get("q", 0)), R=p["r"], l=2)

    y = (0.02**0.5 * normal(2400).cumsum()).reshape(-1, 2).mean(1) + normal(1200, seed=1)
    span = {"origins": range(1400, 2400, 50), "horizon": 50}
    right = srtm.backtest(level, GUESS, y, **span)
    print(right)
    assert 0.93 < right.coverage["y"] < 0.97
    assert right.rmse["y"] < 0.9 * right.naive.rmse["y"]
    assert right.log_score["y"] > right.naive.log_score["y"]

    # A fixed level takes the drift for noise, or if the noise is known, has too narrow a band.
    vague, narrow = plain(level, {"r": 1.0}, y, **span), of_known(level({"r": 1.0}), y, **span)
    print(vague, narrow, sep="\n")
    assert not vague.warnings
    assert vague.rmse["y"] > 1.3 * vague.naive.rmse["y"]
    assert vague.log_score["y"] < right.log_score["y"] - 0.5
    assert narrow.coverage["y"] < 0.7


def test_a_variance_at_zero_is_no_start_for_the_next_fit_and_warns_once():
    def level(p):
        return srtm.compose(parts.Level(p["q"]), R=p["r"])

    y = np.append(np.tile([1.0, -1.0], 15), 3 * normal(30).cumsum())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        report = plain(level, GUESS, y, origins=[20, 30, 55], horizon=5)
    assert [float(p["q"]) for p in report.params[:2]] == [0, 0]
    assert_allclose(report.params[2]["q"], srtm.fit(level, GUESS, y[:55]).params["q"], rtol=1e-3)
    (warning,) = (w for w in caught if "q is at its bound" in str(w.message))
    assert str(warning.message).startswith("At 2 of 3 origins, first 20: q is at its bound")
    assert warning.category is srtm.FitWarning and warning.filename == __file__
    assert str(warning.message) in report.warnings


def test_options_reach_each_fit_and_progress_shows(capsys):
    y, bounds = simulated(30), {"q": (5, 9)}
    report = plain(
        autoregression,
        {"q": 6, "r": 1},
        y,
        origins=[40, 50],
        horizon=4,
        bounds=bounds,
        progress=True,
    )
    assert [float(p["q"]) for p in report.params] == [5, 5]
    assert "2/2 origins" in capsys.readouterr().err


def test_a_prior_reaches_each_fit():
    def prior(p):
        return -(((p["q"] - 3) / 0.01) ** 2) / 2

    report = plain(autoregression, GUESS, simulated(30), origins=[40, 50], horizon=4, prior=prior)
    assert_allclose([p["q"] for p in report.params], 3, atol=0.01)


@pytest.mark.parametrize(
    ("step", "origin", "horizon", "last"),
    [
        ("daily", "2024-10-26", "3D", "2024-10-29"),  # One of these days has 25 hours.
        ("daily", "2024-10-26 13:00", pd.Timedelta(days=3), "2024-10-29"),
        ("daily", pd.Timestamp("2024-09-30 22:00Z"), "MS", "2024-11-01"),
        ("daily", np.datetime64("2024-10-26"), np.timedelta64(72, "h"), "2024-10-29"),
        ("daily", "2024-10-26", 2, "2024-10-28"),
        ("1h", "2024-10-26", "72h", "2024-10-28"),
    ],
)
def test_a_records_horizon_follows_its_calendar(step, origin, horizon, last):
    days = pd.date_range("2024-09-25", "2024-11-05", tz="Europe/Oslo")
    lab = pd.DataFrame({"start": days[:-1], "end": days[1:], "y": normal(41)})
    record = srtm.Record.from_frames(lab, step=step, channels=["y"])
    report = of_known(autoregression(GUESS), record, origins=[origin], horizon=horizon)
    values = report.to_frame("value")
    assert values.start.min() == report.origins[0] == report.to_frame("origin").index[0][1]
    assert values.stop.max() == pd.Timestamp(last, tz="Europe/Oslo")


def test_the_table_stays_short_and_the_plot_shows_the_scores():
    name = "<b>$x$"
    model = srtm.compose({name: (level := parts.Level(0.1)), "few": level}, R=np.eye(2))
    stop = np.sort(np.random.default_rng(0).uniform(1, 300, 200))
    y = [
        srtm.Samples(normal(200), stop - 1, stop, channels=name),
        srtm.Samples.regular(normal(6), 50, channels="few"),
    ]
    report = of_known(model, y, origins=[100, 150], horizon=150)
    assert len(report.summary().splitlines()) == 2 + 6 + 4 + len(report.warnings)
    assert "&lt;b&gt;$x$" in report._repr_html_()

    plt.switch_backend("agg")
    axes = srtm.plot.backtest(report)
    axes[0, 0].figure.canvas.draw()
    assert axes.shape == (2, 3) and len(axes[0, 0].lines[0].get_xdata()) <= 20
    few = report.to_frame().loc["few"]
    for ax, score in zip(axes[1], ["rmse", "coverage", "log_score"], strict=True):
        assert_allclose(ax.lines[0].get_xydata(), np.column_stack([few.index, few[score]]))
        assert_allclose(ax.lines[1].get_ydata(), few[f"naive_{score}"])
    assert srtm.plot.backtest(report, select="few").shape == (1, 3)
    plt.close("all")


Y = np.where(np.arange(20) // 5 == 2, np.nan, normal(20))
DAYS = pd.DataFrame({"y": Y}, pd.period_range("2024-01-01", periods=20, freq="D"))
RECORD = srtm.Record.from_frames(DAYS, step="1D", channels=["y"])


@pytest.mark.parametrize(
    ("y", "keywords", "error", "message"),
    [
        (Y, {"origins": []}, ValueError, "origins is empty"),
        (Y, {"origins": [10, 40]}, ValueError, "origin 40 is not inside.*from 1 to 39"),
        (Y, {"origins": [-3]}, ValueError, "origin -3 is not inside"),
        (Y, {"origins": [10, 12, 10]}, ValueError, "holds 10 twice"),
        (Y, {"origins": [1]}, ValueError, "No value is known at the origin 1"),
        (Y, {"origins": [10, 20]}, ValueError, "origin 20, so there is nothing to predict"),
        (Y, {"origins": [10.5]}, ValueError, "whole steps"),
        (Y, {"origins": [np.nan]}, ValueError, "whole steps"),
        (Y, {"origins": "2024-01-05"}, TypeError, "unless y is a Record"),
        (Y, {"horizon": 0}, ValueError, "horizon must be a positive integer"),
        (Y, {"horizon": "3h"}, TypeError, "horizon must be a positive integer"),
        (Y, {"level": 95}, ValueError, "level must lie between"),
        (Y, {"starts": 0}, ValueError, "At the origin 10: starts must be"),
        (RECORD, {}, TypeError, "origins of a Record are times"),
        (RECORD, {"origins": "2025-01-05"}, ValueError, "not inside.*to 2024-01-20"),
        (RECORD, {"origins": ["2024-01-05", "2024-01-05 12:00"]}, ValueError, "twice"),
        (RECORD, {"origins": "2024-01-05", "horizon": "soon"}, ValueError, "horizon"),
        (srtm.Fleet([Y, Y]), {}, TypeError, "not a Fleet"),
    ],
)
def test_bad_arguments_are_named(y, keywords, error, message):
    with pytest.raises(error, match=message):
        srtm.backtest(autoregression, GUESS, y, **{"origins": [10], "horizon": 4} | keywords)
