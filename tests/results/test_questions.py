"""Signals, shares, projections, predictions and aggregates, against the dense oracle."""

import by_hand
import jax
import numpy as np
import pytest
from by_hand import keywords, noise, windows
from harness import ALL_FORMS, arguments, assert_close, estimator, over
from oracles.dense import Dense, Moments
from oracles.problem import Problem

import srtm
from srtm import parts

T = 12
PIECES = [by_hand.trend(0.2, 0.05), by_hand.stationary(0.6, 0.5)]
R = np.array([[0.2, 0.05], [0.05, 0.1]])
MODEL = keywords(PIECES, [[1, 0, 1], [0.5, 0, -1]], R=R, l=3)
Y, FLOW = noise(4, 2), np.exp(noise(T, seed=4))
Y[1, 0] = np.nan
LAB = windows([0, 1.5, 5, 6], [3, 6, 9.25, 12], channels=[0])
SENSOR = windows([1, 4, 10], [2, 5, 11], seed=1, channels=[1], aggregation="last")
ASKED = {"start": np.array([4, 0, 2.5, 7.25, 0, 4]), "stop": np.array([9, 12, 3.5, 7.75, 1, 9])}
LONG = np.where(np.arange(4)[:, None] < 1, np.nan, Y)
CONTINUOUS = {"A": [[0, 1, 0], [0, 0, 0], [0, 0, -0.7]], "dt": 0.5}
# Two levels, of which the first channel sees only the sum.
TWINS = keywords([by_hand.walk(0.2, 0.1)], [[1, 1], [1, 0]], R=R, l=3)

PROBLEMS = {
    "array": Problem(MODEL, Y),
    "samples": Problem(MODEL, [LAB, SENSOR]),
    "flow-weighted samples": Problem(MODEL, [LAB | {"flow": FLOW}, SENSOR]),
    "inputs": Problem(MODEL | {"B": noise(3, 2)}, Y, noise(T, 2, seed=2)),
    "long weights": Problem(MODEL | {"aggregation": [1, 2, 3, 2, 1]}, LONG),
    "varying R": Problem(MODEL | {"R": R * np.arange(1, 5)[:, None, None]}, Y),
    "varying C": Problem(MODEL | {"C": noise(T, 2, 3)}, [LAB, SENSOR]),
    "forecast": Problem(MODEL, Y[:3], steps=T),
    "continuous": Problem(MODEL | CONTINUOUS, [LAB, SENSOR]),
    "continuous array": Problem(MODEL | CONTINUOUS, Y),
    "unidentified": Problem(TWINS, [LAB]),
}
QUESTIONS = {
    "mean": {"aggregation": "mean"},
    "mixed": {"aggregation": {0: "sum", 1: "last"}, "channels": [1, 0]},
    "first": {"aggregation": "first", "channels": [1]},
    "flow": {"aggregation": {0: "mean", 1: "sum"}, "flow": FLOW},
}


def aggregated(problem, question):
    """By the oracle, as samples that are missing."""
    sources = problem.y
    if not problem.has_samples:
        edges = problem.l * np.arange(len(problem.y) + 1)
        sources = [{"values": problem.y, "start": edges[:-1], "stop": edges[1:]}]
    shape = len(question["start"]), len(question.get("channels", range(problem.ny)))
    asked = question | {"values": np.full(shape, np.nan), "variance": 0}
    return Dense(problem.with_data([*sources, asked]))._aggregate()[-1]


@over("problem", PROBLEMS)
@over("question", QUESTIONS)
def test_aggregates_over_any_windows(problem, question):
    found = srtm.aggregate(*arguments(problem), **ASKED, **question)
    assert_close(found, aggregated(problem, ASKED | question), 1e-9)


@over("problem", PROBLEMS)
def test_aggregates_in_the_square_root_form(problem):
    question = ASKED | QUESTIONS["flow"]
    found = srtm.aggregate(*arguments(problem), **question, form="square-root")
    assert_close(found, aggregated(problem, question), 1e-9)


@over(
    "problem", {name: PROBLEMS[name] for name in ("array", "samples", "long weights", "varying R")}
)
def test_a_window_past_the_data_is_forecast(problem):
    question = {"start": np.array([10, 15.5]), "stop": np.array([14, 19.5]), "aggregation": "sum"}
    found = srtm.aggregate(*arguments(problem), **question)
    assert_close(found, aggregated(problem, question), 1e-9)


def test_a_window_may_end_before_the_data():
    question = {"start": np.array([1]), "stop": np.array([2.5])}
    for problem in PROBLEMS["array"], PROBLEMS["inputs"], PROBLEMS["varying C"]:
        assert_close(
            srtm.aggregate(*arguments(problem), **question), aggregated(problem, question), 1e-9
        )


def test_with_no_data_an_aggregate_is_the_priors():
    problem = Problem(MODEL | {"diffuse": False, "P0": np.eye(3), "m0": [1, 2, 3]}, [])
    found = srtm.aggregate(srtm.DualRateLinearModel(**problem.model), None, **ASKED)
    assert_close(found, aggregated(problem, ASKED), 1e-9)


def test_no_windows_have_no_aggregates():
    found = srtm.aggregate(*arguments(PROBLEMS["array"]), start=[], stop=[])
    assert (found.mean.shape, found.cov.shape) == ((0, 2), (0, 2, 2))


BAD_QUESTIONS = {
    "dry": ({"flow": FLOW * (np.arange(T) != 7)}, "row 3.* mean over zero flow"),
    "short flow": ({"flow": FLOW[:-1]}, r"flow of the aggregate must have shape \(12,\)"),
    "flow of a point": ({"flow": FLOW, "aggregation": "last"}, "flow has no meaning"),
    "too few steps": ({"stop": ASKED["stop"] + 1, "steps": T}, "aggregate runs past steps=12"),
    "channel": ({"channels": 2}, "no channel 2"),
}


@over(("options", "message"), BAD_QUESTIONS)
def test_a_bad_question_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        srtm.aggregate(*arguments(PROBLEMS["array"]), **ASKED | options)


@over("problem", PROBLEMS)
def test_signals_shares_and_predictions(problem):
    oracle, l = Dense(problem), problem.l
    untils = {True: lambda t: (t // l + 1) * l, False: lambda t: np.inf}
    signals = {key: oracle.signal(until) for key, until in untils.items()}
    shares = {key: oracle.signal(until, slice(0, 1)) for key, until in untils.items()}
    for name, strategy in ALL_FORMS.items():
        is_filter = isinstance(strategy, srtm.Filter)
        result = estimator(strategy)(*arguments(problem), steps=problem.steps)
        assert_close(result.signal, signals[is_filter], 1e-9, name)
        mean, cov = shares[is_filter]
        assert_close(result.decompose(1)["x0"], Moments(mean[:, 1:], cov[:, 1:, 1:]), 1e-9, name)
        if is_filter:
            assert_close(result.predicted, oracle._predicted(), 1e-9, name)


@over("c", {"row": noise(3), "rows": noise(2, 3), "for each step": noise(T, 2, 3)})
def test_projections(c):
    problem = PROBLEMS["samples"]
    C = np.atleast_2d(c)
    (mean, cov), fast = Dense(problem).smoothed()["fast"], srtm.smooth(*arguments(problem)).fast
    expected = Moments((C @ mean[..., None])[..., 0], C @ cov @ C.mT)
    assert_close(fast.project(c), expected, 1e-9)
    assert_close(
        fast[5].project(C[5] if C.ndim == 3 else c), Moments(*(a[5] for a in expected)), 1e-9
    )


def test_a_projection_leaves_out_an_undefined_entry_with_no_weight():
    problem = Problem(MODEL | {"aggregation": {1: [1, 2, 3, 2, 1]}}, LONG)
    whole = srtm.smooth(*arguments(problem)).aggregate
    assert np.isnan(whole.mean[0, 1])
    first, both = whole.project([1, 0]), whole.project([1, 1])
    assert_close(first, Moments(whole.mean[:, :1], whole.cov[:, :1, :1]), 1e-12)
    assert np.isnan(both.mean[0]).all() and np.isnan(both.cov[0]).all()


@pytest.mark.parametrize("c", [1, [1, 2], np.ones((5, 1, 3)), [1, np.nan, 0]])
def test_a_bad_projection_is_refused(c):
    with pytest.raises(ValueError, match=r"^c must"):
        srtm.smooth(*arguments(PROBLEMS["array"])).fast.project(c)


@pytest.mark.parametrize("units", [1, 1e-6, 1e6])
def test_an_identified_sum_of_unidentified_states_is_finite(units):
    lab, twins = srtm.Samples(**LAB), parts.Level(0.2) + units * parts.Level(0.1 / units**2)
    result = srtm.smooth(srtm.compose(twins, R=0.2, l=3), lab)
    expected = Dense(Problem(keywords([by_hand.walk(0.3)], [[1]], R=0.2, l=3), [LAB])).signal()
    assert_close(result.signal, expected, 1e-9)
    assert np.isposinf(result.fast.project([1, units]).var).all()
    assert all(np.isposinf(share.var).all() for share in result.decompose().values())


def test_a_very_wide_prior_warns_where_it_costs_a_sum_its_variance():
    def result(width):
        model = srtm.DualRateLinearModel(
            A=np.eye(2), C=[[1, 1]], Q=0.1 * np.eye(2), R=0.2, l=3, P0=width * np.eye(2)
        )
        return srtm.smooth(model, noise(4))

    expected = Dense(
        Problem(
            keywords([by_hand.walk(0.2)], [[1]], R=0.2, l=3, diffuse=False, P0=2e4), noise(4, 1)
        )
    )
    assert_close(result(1e4).signal, expected.signal(), 1e-9)
    wide = result(1e16)
    for ask in lambda: wide.signal, lambda: wide.fast.project([1, 1]):
        with pytest.warns(srtm.AccuracyWarning, match="make them diffuse"):
            ask()


def test_questions_inside_and_after_jit_and_vmap():
    X = noise(T, seed=3)
    model = srtm.compose(parts.Level(0.2) + parts.Level(0.1) + parts.Regression(X), R=0.2, l=3)
    C = np.column_stack([np.ones((T, 2)), X])[:, None]
    by_matrices, batch = keywords([by_hand.walk(0.2, 0.1, 0)], C, R=0.2, l=3), noise(2, 4, 1)

    def ask(y):
        result = srtm.SequentialIMS().smooth(model, y)
        return result, result.signal, result.decompose(), result.fast.project({"regression": 2})

    result, signal, shares, doubled = jax.jit(jax.vmap(ask))(batch)
    for i, y in enumerate(batch):
        oracle, one = (
            Dense(Problem(by_matrices, y)),
            jax.tree.map(lambda a, i=i: np.asarray(a)[i], result),
        )
        for found in signal[i], result.signal[i], one.signal, srtm.smooth(model, y).signal:
            assert_close(found, oracle.signal(), 1e-9)
        for found in shares, result.decompose():
            assert_close(found["regression"][i], oracle.signal(states=slice(2, 3)), 1e-9)
            assert np.isposinf(found["level"][i].var).all()
        mean, cov = oracle.smoothed()["fast"]
        for found in doubled, result.fast.project([0, 0, 2]):
            assert_close(found[i], Moments(2 * mean[:, 2:], 4 * cov[:, 2:, 2:]), 1e-9)
    assert result.signal.names == ("y",)


def test_traced_aggregates_are_right_or_nan():
    model, batch = srtm.DualRateLinearModel(**MODEL), np.stack([Y, Y + np.inf])
    found = jax.jit(jax.vmap(lambda y, flow: srtm.aggregate(model, y, **ASKED, flow=flow)))(
        batch, np.stack([FLOW, FLOW])
    )
    assert_close(found[0], aggregated(PROBLEMS["array"], ASKED | {"flow": FLOW}), 1e-9)
    assert np.isnan(found[1].mean).all() and np.isnan(found[1].cov).all()
