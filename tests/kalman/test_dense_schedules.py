"""Values that end inside long intervals, and their collapse, against the dense oracle."""

import jax
import numpy as np
import pytest
from finite_differences import assert_gradient, assert_job_gradient
from harness import (
    ALL_FORMS,
    LOOP,
    SMOOTHERS,
    arguments,
    assert_close,
    assert_drawn_from,
    assert_matches_oracle,
    expected_of,
    expected_precisely,
    on_routes,
    over,
    run,
)
from listening import listening, passes
from oracles.dense import Dense
from oracles.problem import Problem
from problems import covariance, random_model, random_problem, time_varying, with_gaps
from routing import COMPILED, NUMPY, PADDED

import srtm

ALL_SMOOTHERS = {name: s for name, s in ALL_FORMS.items() if isinstance(s, srtm.Smoother)}
SMOOTHER, FILTER = srtm.SequentialIMS(), srtm.SequentialIMKF()


def most_intervals():
    """In any job since the last call."""
    return max(one.intervals for one in passes())


def with_sensor(stops=range(12, 109, 12), gaps=0.0, sensor=None, T=None, **model):
    """Composites of the first channel, beside a reading of the second at every step."""
    rng, stop = np.random.default_rng(0), np.array(stops)
    T = T or int(stop[-1])
    lab = {"values": rng.normal(size=len(stop)), "start": np.append(0, stop[:-1]), "stop": stop}
    points = {"values": with_gaps(rng, T, gaps), "start": np.arange(T), "stop": np.arange(1, T + 1)}
    sources = [lab | {"channels": [0]}, points | {"channels": [1]} | (sensor or {})]
    return Problem(random_model(rng, 4) | model, sources, rng.normal(size=(T, 2)))


def rolling(width=30, T=100, nx=2, **model):
    rng, stop = np.random.default_rng(0), np.arange(width, T + 1)
    means = {"values": with_gaps(rng, len(stop), 0.1), "start": stop - width, "stop": stop}
    return Problem(random_model(rng, 1, nx, ny=1) | model, [means], rng.normal(size=(T, 2)))


def many_channels(l=1, gaps=0.0, N=9, **model):
    rng = np.random.default_rng(0)
    y = with_gaps(rng, (N, 12), gaps)
    return Problem(random_model(rng, l, ny=12) | model, y, rng.normal(size=(N * l, 2)))


NOISE = np.random.default_rng(0).uniform(0.3, 2, (9, 12))
SENSORS = np.diag(np.linspace(0.1, 2, 12))
UNSEEN = {"A": np.diag([0.9, 1.0]), "C": [[1.0, 0], [2.0, 0]], "diffuse": True}
COLLAPSED = {
    "complete": with_sensor(),
    "gaps": with_sensor(gaps=0.2),
    "a last part": with_sensor(T=113),
    "uneven composites": with_sensor([9, 22, 31, 44, 58, 67, 80, 89, 102], gaps=0.05),
    "long composites": with_sensor([50, 100], gaps=0.05),
    "one variance": with_sensor(sensor={"variance": 0.3}),
    "own variances": with_sensor(sensor={"variance": np.linspace(0.1, 1, 108)}),
    "diffuse": with_sensor(gaps=0.2, diffuse=True),
    "a state unseen": with_sensor(**UNSEEN),
    "singular process noise": with_sensor(Q=np.diag([1.0, 0])),
    "continuous": with_sensor(A=[[-0.5, 0.3], [0, -0.1]], dt=0.2),
    "many channels": many_channels(),
    "many with gaps": many_channels(l=3, gaps=0.3),
    "independent channels": many_channels(R=SENSORS),
    "independent with gaps": many_channels(l=3, gaps=0.3, R=SENSORS, diffuse=True),
    "independent, mostly missing": many_channels(l=2, gaps=0.9, R=SENSORS),
    "independent that vary": time_varying(many_channels(l=2, gaps=0.1, R=SENSORS), 0, "ACQ"),
    "independent beside a composite": many_channels(R=SENSORS).with_data(
        [
            {
                "values": NOISE,
                "start": np.arange(9),
                "stop": np.arange(1, 10),
                "variance": NOISE**2,
            },
            {"values": [1.0, 2.0], "start": [0, 4], "stop": [4, 9], "channels": [3]},
        ]
    ),
    "many that vary": time_varying(many_channels(l=2, gaps=0.1), 0),
}


@on_routes(SMOOTHERS)
@over("problem", COLLAPSED)
def test_collapsed_values(route, strategy, problem):
    assert_matches_oracle(listening(strategy), problem, route=route, joint=not problem.has_samples)
    (one,) = passes("forward")
    assert one.values == one.states


@on_routes(ALL_SMOOTHERS, compiled="SequentialIMS", jit="ParallelIMS")
def test_a_sensor_in_every_form(route, strategy):
    assert_matches_oracle(strategy, COLLAPSED["gaps"], route=route)


@on_routes(LOOP, compiled=LOOP)
def test_independent_channels(route, strategy):
    assert_matches_oracle(strategy, many_channels(gaps=0.2, R=SENSORS), route=route)


@on_routes(LOOP)
def test_collapsed_values_reach_the_steady_state(route, strategy):
    problem = with_sensor(range(12, 481, 12), A=[[0.5, 0.2], [0, 0.4]])
    problem.y[1]["values"][250] = np.nan
    assert_matches_oracle(strategy, problem, route=route)


def test_a_sensors_covariances_may_be_deferred_to_numpy(monkeypatch):
    monkeypatch.setattr("srtm._runtime.deferral._LARGE", 0)  # As if they were large.
    problem = with_sensor(range(12, 481, 12), A=[[0.5, 0.2], [0, 0.4]], l=12)
    assert_matches_oracle(SMOOTHER, problem, route=COMPILED)


@pytest.mark.parametrize("variance", [0, 1e-13])
def test_a_sensor_too_exact_to_collapse_falls_back(variance):
    problem = with_sensor(sensor={"variance": variance}, Q=np.diag([1.0, 0]), C=np.eye(2))
    assert_matches_oracle(listening(SMOOTHER), problem, 1e-8, route=NUMPY)
    attempts = [(one.form, one.values) for one in passes("forward")]
    assert attempts == [("stable", 2), ("square-root", 13)]


@pytest.mark.parametrize("growth", [1.5, 10])
def test_a_state_that_only_its_sensor_holds_down(growth):
    model = {"A": growth, "C": 1.0, "Q": 1.0, "R": 1.0, "P0": 1.0, "l": 1}
    y = np.random.default_rng(0).normal(size=100)
    samples = srtm.Samples.regular(y, every=1)
    found = listening(SMOOTHER).smooth(srtm.DualRateLinearModel(**model), samples)
    assert growth ** (len(y) / passes()[0].intervals) <= 30
    assert_close(found.fast, expected_precisely(SMOOTHER, Problem(model, y))["fast"], 1e-11)


def test_twin_channels_too_precise_to_collapse_fall_back():
    twins = {"A": 0.9, "C": np.ones((12, 1)), "Q": 1, "R": 1e-14 * np.eye(12), "P0": 1, "l": 4}
    one = twins | {"C": 1, "R": 1e-14 / 12}
    found, want = (
        run(SMOOTHER, Problem(model, np.ones((5, ny)))) for model, ny in [(twins, 12), (one, 1)]
    )
    assert_close(found.fast, want.fast, 1e-9)


@on_routes(ALL_SMOOTHERS, padded=LOOP, compiled="SequentialIMS")
def test_rolling_means(route, strategy):
    assert_matches_oracle(strategy, rolling(), route=route)


@over("strategy", {name: s for name, s in ALL_SMOOTHERS.items() if "Sequential" in name})
@over("model", {"proper": {}, "diffuse": {"diffuse": True}, "exact": {"R": 0}})
def test_deep_overlap_takes_long_intervals(strategy, model):
    assert_matches_oracle(listening(strategy), rolling(48, 110, **model), 1e-8, route=NUMPY)
    assert 110 / most_intervals() > 16


FILTERS = {name: ALL_FORMS[name] for name in ("ParallelIMKF", "SequentialIMKF-square-root")}
INTERVALS = {"single steps": 1, "runs of them": 4, "the model's own": 10, "parts of them": 50}


@on_routes(FILTERS, padded=["ParallelIMKF"])
@over("l", INTERVALS)
@over("model", {"proper": {}, "diffuse": {"diffuse": True}, "exact": {"R": 0}})
def test_a_filter_takes_long_intervals_too(route, strategy, l, model):
    assert_matches_oracle(listening(strategy), rolling(T=103, l=l, **model), 1e-8, route=route)
    assert most_intervals() <= 16  # That is with any padding.


def test_a_compiled_filter_of_rolling_means():
    assert_matches_oracle(FILTER, rolling(T=103, l=4, diffuse=True), route=COMPILED)


@over("strategy", {"filter": FILTER, "smoother": SMOOTHER})
@pytest.mark.parametrize("l", [1, 2])
def test_long_weights_take_long_intervals(strategy, l):
    rng = np.random.default_rng(0)
    y = with_gaps(rng, (100 // l, 2), 0.1)
    y[: 39 // l, 0] = np.nan
    model = random_model(rng, l) | {"aggregation": {0: rng.uniform(size=40), 1: "last"}}
    problem = Problem(model, y, np.ones(2), steps=110)
    assert_matches_oracle(listening(strategy), problem, route=NUMPY)
    assert 110 / most_intervals() > 4


def test_long_weights_can_be_fitted():
    def problem(p, y=None):
        weights = p["decay"] ** np.arange(19.0, -1, -1)
        return Problem(
            {"A": 0.5, "C": 1, "Q": 1, "R": 1, "P0": 1, "l": 1, "aggregation": weights}, y
        )

    y = np.asarray(arguments(problem({"decay": 0.8}))[0].simulate(jax.random.key(0), 80)[1])
    found = srtm.fit(lambda p: arguments(problem(p))[0], {"decay": 0.5}, y)
    decay = float(found.params["decay"])
    around = [Dense(problem({"decay": decay + d}, y)).log_likelihood for d in (-1e-3, 0, 1e-3)]
    assert np.argmax(around) == 1
    assert found.log_likelihood == pytest.approx(around[1], abs=1e-8)


def test_joint_covariances_with_a_column_for_each_steps_noise():
    rng = np.random.default_rng(0)
    problem = Problem(random_model(rng, 3, ny=70), with_gaps(rng, (3, 70)), np.ones(2))
    assert_matches_oracle(srtm.SequentialIMS(form="square-root"), problem, joint=True)


def parameters():
    rng = np.random.default_rng(1)
    return {name: rng.normal(size=(2, 2)) / 3 for name in "ABCQR"}


def sensor_at(p, **model):
    noise = {name: p[name] @ p[name].T + covariance(np.random.default_rng(0), 2) for name in "QR"}
    return with_sensor(gaps=0.1, **p | noise | model)


@pytest.mark.parametrize("route", [NUMPY, PADDED])
@pytest.mark.parametrize("diffuse", [False, True])
def test_the_gradient_through_collapsed_values(route, diffuse):
    assert_job_gradient(route, FILTER, lambda p: sensor_at(p, diffuse=diffuse), parameters())


def test_the_traced_gradient_through_collapsed_values():
    gradient = jax.jit(jax.grad(lambda p: FILTER.log_likelihood(*arguments(sensor_at(p)))))
    at = parameters()
    assert_gradient(gradient(at), lambda p: Dense(sensor_at(p)).log_likelihood, at)


def test_draws_through_collapsed_values():
    problem = many_channels(l=2, gaps=0.2, N=3)
    draws = SMOOTHER.sample(jax.random.key(0), *arguments(problem), draws=4000)
    joint = expected_of(SMOOTHER, problem)["joint"]
    assert_drawn_from(draws[:, 2:4], joint.mean[1], joint.cov[1])


def test_chunks_with_collapsed_values():
    problem, mean = many_channels(l=2, gaps=0.2, diffuse=True), np.empty((18, 2))
    log_likelihood = SMOOTHER.smooth_in_chunks(*arguments(problem), mean=mean, chunk=4)
    want = expected_of(SMOOTHER, problem)
    assert_close((mean, log_likelihood), (want["fast"].mean, want["log_likelihood"]), 1e-9)


def test_few_values_are_not_collapsed():
    run(listening(SMOOTHER), random_problem(0, ny=3))
    assert [one.values for one in passes("forward")] == [3]
