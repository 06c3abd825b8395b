"""Bad input gets an error that names the argument, and the first bad row."""

import re
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from harness import (
    arguments,
    assert_close,
    assert_matches_oracle,
    every_strategy,
    expected_of,
    over,
    run,
)
from problems import BASE, random_problem

import srtm

GOOD = random_problem(0)
NAN, INF = np.nan, np.inf
ASYMMETRIC, INDEFINITE = [[1, 0.5], [0.2, 1]], [[1, 2], [2, 1]]


def assert_refused(problem, *words, error=ValueError, **options):
    with pytest.raises(error) as caught:
        run(srtm.SequentialIMS(), problem, **options)
    for word in words:
        assert re.search(rf"(?<!\w){re.escape(word)}(?!\w)", str(caught.value)), word


def spoiled(array, index, value):
    array = np.array(array, float)
    array[index] = value
    return array


@pytest.mark.parametrize("value", [NAN, INF])
@pytest.mark.parametrize("name", ["A", "B", "C", "Q", "R", "m0", "P0"])
def test_a_model_must_be_finite(name, value):
    assert_refused(GOOD.with_model(**{name: spoiled(GOOD.model[name], 1, value)}), name)


@pytest.mark.parametrize("units", [(1, 1), (1e-8, 1e8), (1e-8, 1e-8)])
@over("matrix", {"symmetric": ASYMMETRIC, "semidefinite": INDEFINITE})
@pytest.mark.parametrize("name", ["Q", "R", "P0"])
def test_a_covariance_must_be(name, matrix, units):
    assert_refused(GOOD.with_model(**{name: np.outer(units, units) * matrix}), name)


@pytest.mark.parametrize("name", ["A", "B", "C", "Q", "R", "m0", "P0"])
def test_a_wrong_shape_is_quoted(name):
    shape = {"A": (2, 3), "C": (2, 3), "m0": (3,)}.get(name, (3, 3))
    assert_refused(GOOD.with_model(**{name: np.ones(shape)}), name, str(shape))


@over(
    ("changes", "words"),
    {
        "bad-step-of-Q": ({"Q": spoiled([np.eye(2)] * 21, 13, INDEFINITE)}, ["Q", "13"]),
        "bad-step-of-A": ({"A": spoiled([np.eye(2)] * 21, 13, NAN)}, ["A", "13"]),
        "short-A": ({"A": [np.eye(2)] * 20}, ["A", "20", "21"]),
        "long-R": ({"R": [np.eye(2)] * 21}, ["R", "7", "21"]),
        "zero-l": ({"l": 0}, ["l"]),
        "negative-l": ({"l": -3}, ["l"]),
        "unstable-P0": ({"A": np.eye(2), "P0": "stationary"}, ["stationary", "A"]),
        "unstable-m0": ({"A": 2 * np.eye(2), "m0": "stationary"}, ["stationary", "A"]),
        "unknown-start": ({"P0": "steady"}, ["P0", "stationary"]),
        "long-mask": ({"diffuse": [True] * 3}, ["diffuse"]),
        "unknown-aggregation": ({"aggregation": "median"}, ["aggregation", "median"]),
        "unknown-channel": ({"aggregation": {2: "sum"}}, ["aggregation", "2"]),
        "nan-weights": ({"aggregation": [1, NAN, 1]}, ["aggregation"]),
        "weights-before-step-0": ({"aggregation": np.ones(5)}, ["row 0", "missing"]),
        "zero-dt": ({"dt": 0.0}, ["dt"]),
    },
)
def test_bad_models(changes, words):
    assert_refused(GOOD.with_model(**changes), *words)


@over(
    "changes",
    {
        "fractional-l": {"l": 2.5},
        "boolean-l": {"l": True},
        "text": {"A": "fast"},
        "ragged": {"A": [[1, 0], [1]]},
        "complex": {"A": 1j * np.eye(2)},
        "no-prior": {"P0": None},
    },
)
def test_wrong_types(changes):
    assert_refused(GOOD.with_model(**changes), *changes, error=(TypeError, ValueError))


@over(
    ("changes", "words"),
    {
        "infinite-y": ({"y": spoiled(GOOD.y, [4, 6], INF)}, ["y", "row 4"]),
        "transposed-y": ({"y": GOOD.y.T}, ["y", "(2, 7)"]),
        "flat-y": ({"y": np.ones(7)}, ["y", "(7,)"]),
        "no-data": ({"y": np.empty((0, 2)), "u": np.ones(2)}, ["steps"]),
        "nan-u": ({"u": spoiled(GOOD.u, [11, 15], NAN)}, ["u", "row 11"]),
        "infinite-u": ({"u": spoiled(GOOD.u, 11, INF)}, ["u", "row 11"]),
        "masked-u": ({"u": np.ma.masked_greater(GOOD.u, 1)}, ["u"]),
        "no-u": ({"u": None}, ["u", "B"]),
        "short-u": ({"u": GOOD.u[:7]}, ["u", "21"]),
        "long-u": ({"u": np.ones((24, 2))}, ["u", "steps"]),
        "wide-u": ({"u": np.ones((21, 3))}, ["u", "(21, 3)"]),
        "few-steps": ({"steps": 18, "u": np.ones(2)}, ["steps"]),
    },
)
def test_bad_data(changes, words):
    assert_refused(replace(GOOD, **changes), *words)


def test_an_input_needs_its_matrix():
    assert_refused(GOOD.with_model(B=None), "u", "B")


def windows(**changes):
    samples = {"values": np.ones((3, 2)), "start": [0, 4, 9], "stop": [4, 9, 12]}
    return GOOD.with_data([samples | changes], steps=21)


@over(
    ("changes", "words"),
    {
        "empty": ({"stop": [4, 4, 12]}, ["row 1"]),
        "reversed": ({"stop": [4, 9, 8]}, ["row 2"]),
        "before-the-start": ({"start": [0, -1, 9]}, ["row 1"]),
        "past-steps": ({"stop": [4, 22, 12]}, ["row 1", "steps"]),
        "nan-edge": ({"start": [0, 4, NAN]}, ["row 2"]),
        "few-edges": ({"start": [0, 4]}, ["start"]),
        "unknown-channel": ({"channels": [0, 2]}, ["channels", "2"]),
        "negative-channel": ({"channels": [0, -1]}, ["channels"]),
        "few-channels": ({"channels": [0]}, ["channels"]),
        "infinite-value": ({"values": spoiled(np.ones((3, 2)), 1, INF)}, ["row 1"]),
        "short-weights": ({"weights": [[1] * 4, [1] * 4, [1] * 3]}, ["weights", "row 1"]),
        "nan-weights": ({"weights": [[1] * 4, [1] * 5, [NAN] * 3]}, ["weights", "row 2"]),
        "negative-flow": ({"flow": spoiled(np.ones(21), 5, -1)}, ["flow", "5"]),
        "zero-flow": ({"flow": spoiled(np.ones(21), np.s_[4:9], 0)}, ["flow", "row 1"]),
        "short-flow": ({"flow": np.ones(10)}, ["flow"]),
        "flow-at-a-point": ({"flow": np.ones(21), "aggregation": "last"}, ["flow"]),
        "negative-variance": ({"variance": [1, 1, -1]}, ["variance", "row 2"]),
    },
)
def test_bad_schedules(changes, words):
    assert_refused(windows(**changes), *words)


def test_what_has_no_meaning_for_samples():
    assert_refused(windows(), "joint", joint=True)
    assert_refused(windows().with_model(aggregation=[1, 2, 3]), "weights")
    assert_refused(windows().with_model(R=[np.eye(2)] * 7), "R", "variance")


def test_a_size_that_cannot_fit_is_refused_at_once():
    with pytest.raises(ValueError, match=r"(?s)joint.*\d.*limit"):
        run(srtm.SequentialIMS(), BASE.with_model(l=1_000_000), joint=True)


@over(
    ("build", "name"),
    {
        "form": (lambda: srtm.SequentialIMS(form="fast"), "form"),
        "filter": (lambda: srtm.ParallelIMS(filter=srtm.SequentialIMS()), "filter"),
        "scan": (lambda: srtm.ParallelIMKF(scan="tree"), "scan"),
        "model": (lambda: srtm.SequentialIMKF().filter(BASE.model, BASE.y), "model"),
    },
)
def test_wrong_parts(build, name):
    with pytest.raises((TypeError, ValueError), match=name):
        build()


@over(
    ("call", "message"),
    {
        "key": (lambda: srtm.CSTR().simulate(0, 2), "key must be a JAX random key.*got int 0"),
        "steps": (
            lambda: srtm.SequentialIMS().smooth(*arguments(BASE), steps=4.0),
            "steps must be an integer or None; got float 4.0",
        ),
        "y": (
            lambda: srtm.SequentialIMS().smooth(srtm.CSTR(), {}),
            "y must be an array or Samples.*got dict",
        ),
    },
)
def test_a_wrong_type_is_put_in_plain_words(call, message):
    with pytest.raises(TypeError, match=message):
        call()


@over(
    "changes",
    {
        "lists": {"y": GOOD.y.tolist(), "u": GOOD.u.tolist()},
        "frames": {"y": pd.DataFrame(GOOD.y), "u": pd.DataFrame(GOOD.u)},
        "nullable-frame": {"y": pd.DataFrame(GOOD.y).astype("Float64")},
        "numpy-steps": {"steps": np.int64(21)},
    },
)
def test_ordinary_containers(changes):
    problem, smoother = replace(GOOD, **changes), srtm.SequentialIMS()
    model = srtm.DualRateLinearModel(**problem.model)
    found = smoother.smooth(model, problem.y, problem.u, steps=problem.steps)
    assert_close(found.fast, expected_of(smoother, GOOD)["fast"], 1e-9)


def test_integers_and_a_last_digit_of_asymmetry_are_ordinary():
    Q = [[1, 0.3], [np.nextafter(0.3, 1), 1]]
    problem = GOOD.with_model(A=[[1, 1], [0, 1]], Q=Q, l=np.int32(3))
    problem = problem.with_data(np.arange(14).reshape(7, 2), u=np.ones((21, 2), int))
    assert_matches_oracle(srtm.SequentialIMS(), problem)


@over("strategy", {"SequentialIMS": srtm.SequentialIMS(), "ParallelIMKF": srtm.ParallelIMKF()})
def test_a_traced_call_reports_bad_values(strategy):
    @jax.jit
    def outcome(numbers):
        y, u = numbers.pop("y"), numbers.pop("u")
        result = run(strategy, GOOD.with_model(**numbers).with_data(y, u=u))
        return result.ok, result.log_likelihood

    good = {name: GOOD.model[name] for name in ("A", "C", "Q", "R", "P0")}
    good |= {"y": GOOD.y, "u": GOOD.u}
    assert outcome(good)[0]
    faults = {
        "nan-A": {"A": spoiled(good["A"], 0, NAN)},
        "overflow": {"A": 1e200 * good["A"]},
        "indefinite-Q": {"Q": np.diag([1, -1e-3])},
        "indefinite-R": {"R": np.diag([1, -1e-3])},
        "indefinite-P0": {"P0": np.diag([1, -1e-3])},
        "asymmetric-Q": {"Q": np.array(ASYMMETRIC)},
        "infinite-y": {"y": spoiled(GOOD.y, 3, INF)},
        "nan-u": {"u": spoiled(GOOD.u, -1, NAN)},
        "singular-innovation": {"C": np.ones((2, 2)), "R": np.zeros((2, 2))},
    }
    for name, fault in faults.items():
        ok, log_likelihood = outcome(good | fault)
        assert not ok, name
        assert log_likelihood == -INF, name


def test_a_traced_stationary_start_reports_an_unstable_model():
    @jax.jit
    def log_likelihood(A):
        problem = BASE.with_model(A=A, P0="stationary")
        return srtm.SequentialIMKF().log_likelihood(*arguments(problem))

    assert np.isfinite(log_likelihood(0.5))
    assert log_likelihood(1.0) == log_likelihood(1.5) == -INF


@every_strategy
def test_a_concrete_breakdown_raises(strategy):
    with pytest.raises(ValueError, match="overflow"):
        run(strategy, GOOD.with_model(A=1e200 * np.eye(2)))


WALK = {"A": 1, "B": 1, "C": 1, "Q": 1, "R": 1, "P0": 1, "l": 1}
DAYS = pd.date_range("2024-01-01", periods=3)
ROWS_IN_TIME = {
    "y": lambda rows: srtm.smooth(srtm.DualRateLinearModel(**WALK), rows, [1.0]),
    "u": lambda rows: srtm.smooth(srtm.DualRateLinearModel(**WALK), [1.0, 2, 3], rows),
    "values": lambda rows: srtm.Samples.regular(rows, every=2),
    "flow": lambda rows: srtm.Samples([1.0], [0], [3], flow=rows),
}


@pytest.mark.parametrize("name", ROWS_IN_TIME)
@pytest.mark.parametrize("index", [DAYS, DAYS.to_period(), DAYS.astype(str), [2022, 2023, 2024]])
def test_dated_rows_must_run_forward(name, index):
    rows = pd.Series([1.0, 2, 3], index)
    ROWS_IN_TIME[name](rows)
    for backward in (rows[::-1], rows[::-1].to_frame()):
        with pytest.raises(ValueError, match=f"{name} is not in time order.*sort_index"):
            ROWS_IN_TIME[name](backward)


@pytest.mark.parametrize("name", ROWS_IN_TIME)
def test_units_are_not_dropped(name):
    litres = pytest.importorskip("pint").Quantity(np.ones((3, 1)), "litre")
    for rows in (litres, list(litres)):
        with pytest.raises(TypeError, match=rf"{name} has units \(liter\)"):
            ROWS_IN_TIME[name](rows)


def test_a_column_of_dates_is_not_data():
    frame = pytest.importorskip("polars").DataFrame({"day": list(DAYS.date)})
    with pytest.raises(TypeError, match="y has a column of dates"):
        ROWS_IN_TIME["y"](frame)
