"""Composed models on composite windows, against matrices written out by hand."""

import by_hand
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from by_hand import keywords, noise, windows
from harness import STRATEGIES, arguments, assert_close, assert_fields, estimator, expected_of, over
from oracles.dense import Dense, Moments
from oracles.problem import Problem
from scipy.linalg import block_diag

import srtm
from srtm import parts

T = 18
X = noise(T + 6, 2, seed=1)
LAB = windows([0, 1.5, 3, 5, 8, 9.25, 12, 13, 14], [3, 4, 5, 10, 9.5, 12, 15, 17, 18])
ARMA = by_hand.stationary([[0.5, 1], [0.2, 0]], 0.7 * np.outer([1, 0.4], [1, 0.4]))

PARTS = {
    "level": (parts.Level(0.3), [by_hand.walk(0.3)], [1]),
    "trend": (parts.Trend(0.3, 0.1), [by_hand.trend(0.3, 0.1)], [1, 0]),
    "even season": (parts.Seasonal(4, 0.1), [by_hand.wave(4, 0.1), by_hand.flip(0.1)], [1, 0, 1]),
    "chosen harmonics": (
        parts.Seasonal(11.5, harmonics=[3, 1]),
        [by_hand.wave(11.5 / 3, 0), by_hand.wave(11.5, 0)],
        [1, 0, 1, 0],
    ),
    "cycle": (parts.Cycle(7, 0.8, 0.2), [by_hand.cycle(7, 0.8, 0.2)], [1, 0]),
    "arma": (parts.ARMA([0.5, 0.2], [0.4], variance=0.7), [ARMA], [1, 0]),
    "regression": (parts.Regression(X[:T], [0, 0.1]), [by_hand.walk(0, 0.1)], X[:T]),
    "scaled sum": (
        np.float64(2) * (parts.Level(0.3) - parts.Cycle(7, 0.8, 0.2) / 4),
        [by_hand.walk(0.3), by_hand.cycle(7, 0.8, 0.2)],
        [2, -0.5, 0],
    ),
}


def assert_same(model, problem, strategies=("ParallelIMS", "SequentialIMKF")):
    """The model gives every field that the oracle gives for the problem."""
    _, y, u = arguments(problem)
    for strategy in map(STRATEGIES.get, strategies):
        expected = expected_of(strategy, problem)
        del expected["joint"]
        assert_fields(estimator(strategy)(model, y, u, steps=problem.steps), expected, 1e-9)


@over(("part", "pieces", "row"), PARTS)
def test_each_part_on_composite_windows(part, pieces, row):
    problem = Problem(keywords(pieces, np.array(row)[..., None, :], R=0.2, l=3), [LAB])
    assert_same(srtm.compose(part, R=0.2, l=3), problem)


@over("period", {"number": lambda: 4, "array, as a fit returns": lambda: jnp.asarray(4.0)})
@pytest.mark.parametrize("every", [1, 2, 4])
def test_rounding_in_a_turn_identifies_nothing(period, every):
    stop = np.arange(every, T, every)
    pieces = [by_hand.wave(4, 0.1), by_hand.flip(0.1)]
    problem = Problem(keywords(pieces, [[1, 0, 1]], R=0.2, l=1), [windows(stop - 1, stop)])
    model = srtm.compose(parts.Seasonal(period(), 0.1), R=0.2)
    result, oracle = srtm.smooth(model, arguments(problem)[1]), Dense(problem)
    assert_close(result.signal, oracle.signal(), 1e-9)
    assert_close(result.log_likelihood, oracle.log_likelihood, 1e-9)


def test_harmonics_may_be_arrays():
    for harmonics in np.array(2), np.array([1, 2]), jnp.asarray(np.array([1, 2])), range(1, 3):
        model = srtm.compose(parts.Seasonal(9, harmonics=harmonics), R=1)
        assert_close(model.A, block_diag(by_hand.wave(9, 0).A, by_hand.wave(4.5, 0).A), 1e-15)


def test_a_shared_part_is_one_set_of_states():
    co = parts.Level(0.1) + parts.ARMA([0.5, 0.2], [0.4], variance=0.7)
    sensor = 1.7 * co + parts.Level(0.01, name="drift") + parts.Regression(X[:T, 0])
    R = [[0.1, 0.05], [0.05, 0.3]]
    model = srtm.compose({"co": co, "sensor": sensor}, R=R, l=3, aggregation={"sensor": "last"})
    assert model.state_names == ("level", "arma", "arma.1", "drift", "regression")

    C = [[[1, 1, 0, 0, 0], [1.7, 1.7, 0, 1, x]] for x in X[:T, 0]]
    pieces = [by_hand.walk(0.1), ARMA, by_hand.walk(0.01, 0)]
    problem = Problem(keywords(pieces, C, R=R, l=3, aggregation={1: "last"}), noise(6, 2))
    assert_same(model, problem, STRATEGIES)

    oracle, shares = Dense(problem), srtm.smooth(model, problem.y).decompose("sensor")
    states = {"level": [0], "arma": [1, 2], "drift": [3], "regression": [4]}
    assert list(shares) == list(states)
    for name, own in states.items():
        mean, cov = oracle.signal(states=slice(own[0], own[-1] + 1))
        assert_close(shares[name], Moments(mean[:, 1:], cov[:, 1:, 1:]), 1e-9, name)


def test_a_factor_model():
    factor, loadings = parts.ARMA(0.8, variance=1, name="factor"), [1, -0.5, 2]
    channels = {
        c: w * factor + parts.ARMA(0.3, variance=0.2) for c, w in zip("abc", loadings, strict=True)
    }
    model = srtm.compose(channels, R={"c": 0.3, "a": 0, "b": 0.1}, l=3, aggregation="sum")
    assert model.state_names == ("factor", "arma", "arma_2", "arma_3")
    pieces = [by_hand.stationary(0.8, 1), *[by_hand.stationary(0.3, 0.2)] * 3]
    C, R = np.column_stack([loadings, np.eye(3)]), np.diag([0, 0.1, 0.3])
    assert_same(model, Problem(keywords(pieces, C, R=R, l=3, aggregation="sum"), noise(4, 3)))


def test_a_part_used_twice_adds_its_weights():
    level = parts.Level(0.3)
    model = srtm.compose(level + 2 * level, R=0.2, l=3)
    assert_same(model, Problem(keywords([by_hand.walk(0.3)], [[3]], R=0.2, l=3), [LAB]))


def test_a_number_is_a_known_offset():
    arma, y = parts.ARMA(0.5, variance=1), noise(5)
    plain = srtm.smooth(srtm.compose(-arma, R=0.2, l=3, aggregation="sum"), y)
    result = srtm.smooth(srtm.compose(5 - arma - 1, R=0.2, l=3, aggregation="sum"), y + 3 * 4)
    assert_close(result.signal, Moments(plain.signal.mean + 4, plain.signal.cov), 1e-12)
    assert_close(result.log_likelihood, plain.log_likelihood, 1e-12)


def test_unnamed_twins_take_the_names_that_are_free():
    walks = parts.Level(0.1) + parts.Level(0.2, name="level_2") + parts.Level(0.3)
    model = srtm.compose(walks, R=1)
    assert model.state_names == ("level", "level_2", "level_3")
    assert_close(model.Q, np.diag([0.1, 0.2, 0.3]), 0)


# Plants

TANK = {
    "A": np.array([[0.7, 0.2], [-0.1, 0.5]]),
    "B": np.array([[1.0], [0.3]]),
    "C": np.array([[1.0, 0], [0.4, 1]]),
    "Q": np.array([[0.3, 0.1], [0.1, 0.2]]),
    "R": np.eye(2),
    "P0": "stationary",
    "l": 5,
}
STARTS = {
    "given": {"m0": [1.0, -2], "P0": np.diag([2.0, 3])},
    "at rest": {"m0": "stationary"},
    "half diffuse": {"P0": np.eye(2), "diffuse": np.array([True, False])},
    "varying": {"A": TANK["A"] + 0.1 * noise(T, 2, 2), "C": noise(T, 2, 2), "P0": np.eye(2)},
    "continuous": {"A": TANK["A"] - np.eye(2), "dt": 0.4, "m0": "stationary"},
}


def with_drift(plant, **others):
    """The keywords of a plant whose second channel gains a random walk."""

    def wider(matrix, *widths):
        return np.pad(matrix, [(0, 0)] * (np.ndim(matrix) - len(widths)) + [(0, w) for w in widths])

    drift, A = np.diag([0, 0, 1.0]), wider(plant["A"], 1, 1)
    grown = {
        "A": A if "dt" in plant else A + drift,
        "B": wider(plant["B"], 1, 0),
        "C": wider(plant["C"], 1) + np.array([[0, 0, 0], [0, 0, 1]]),
        "Q": block_diag(plant["Q"], 0 if "dt" in plant else 0.05),
        "diffuse": np.append(plant.get("diffuse", [False, False]), True),
    }
    for name, widths in {"m0": [1], "P0": [1, 1]}.items():
        if not isinstance(plant.get(name, ""), str):
            grown[name] = wider(plant[name], *widths)
    return plant | grown | others


@over("start", STARTS)
@pytest.mark.parametrize("way", ["mean", "sum", "last"])
def test_two_channels_of_a_plant_share_it_beside_a_drift(start, way):
    given, R, u = TANK | start, np.diag([0.1, 0.2]), 2 + noise(T, 1, seed=3)
    plant = arguments(Problem(given | {"channels": ["top", "bottom"]}, None))[0]
    # Within a step, a Level is constant where a continuous random walk is not.
    drift = parts.Level(0 if "dt" in given else 0.05)
    channels = {"lab": parts.Plant(plant), "analyser": parts.Plant(plant, "bottom") + drift}
    model = srtm.compose(channels, R=R, l=3, aggregation=way)

    by_matrices = with_drift(given, R=R, l=3, aggregation=way)
    if "dt" in given and way == "sum":  # The plant's sum is an integral, and a Level's is not.
        by_matrices["C"][1, 2] /= given["dt"]
    expected = Dense(Problem(by_matrices, noise(6, 2), u)).smoothed()
    result = srtm.smooth(model, noise(6, 2), u)
    assert_close(result.log_likelihood, expected["log_likelihood"], 1e-9)
    assert_close(result.aggregate, expected["aggregate"], 1e-9)
    assert_close(result.fast[["plant.x0", "plant.x1", "level"]], expected["fast"], 1e-9)


def test_named_copies_of_a_plant_have_states_and_inputs_of_their_own():
    plant = srtm.DualRateLinearModel(**TANK, m0="stationary")
    both = parts.Plant(plant, name="east") - parts.Plant(plant, 1, name="west")
    doubled = {name: block_diag(TANK[name], TANK[name]) for name in "ABQ"}
    doubled |= {"C": [[1, 0, -0.4, -1]], "R": 0.2, "l": 3, "m0": "stationary"}
    problem = Problem(TANK | doubled, [LAB], noise(T, 2))
    assert_same(srtm.compose(both, R=0.2, l=3), problem)


def test_a_plant_at_rest_takes_a_known_offset():
    plant, u = srtm.DualRateLinearModel(**TANK, m0="stationary"), 2 + noise(T)
    alone = srtm.smooth(srtm.compose(parts.Plant(plant), R=0.2, l=3), noise(6), u)
    offset = srtm.smooth(srtm.compose(parts.Plant(plant) + 3, R=0.2, l=3), noise(6) + 3, u)
    assert_close(offset.signal.mean, alone.signal.mean + 3, 1e-12)
    assert_close(offset.log_likelihood, alone.log_likelihood, 1e-12)


def test_a_composed_model_is_a_plant_too():
    inner = srtm.compose(parts.Level(0.3) + parts.Regression(X), R=9)
    model = srtm.compose(parts.Plant(inner) + parts.Regression(X[:T, 0] ** 2), R=0.2, l=3)
    C = np.column_stack([np.ones(T), X[:T], X[:T, 0] ** 2])[:, None]
    assert_same(model, Problem(keywords([by_hand.walk(0.3, 0, 0, 0)], C, R=0.2, l=3), [LAB]))


# How far a regression goes


def regression(rows, variance=0.3):
    return srtm.compose(parts.Level(variance) + parts.Regression(X[:rows], name="heat"), R=0.2, l=3)


def regression_problem(y, steps):
    C = np.column_stack([np.ones(steps), X[:steps]])[:, None]
    return Problem(keywords([by_hand.walk(0.3, 0, 0)], C, R=0.2, l=3), y, steps=steps)


@over("y", {"array": noise(6, 1), "samples": [LAB]})
def test_rows_past_the_data_are_forecast(y):
    problem = regression_problem(y, T + 5)
    result = srtm.smooth(regression(T + 5), arguments(problem)[1])
    assert_close(result.signal, Dense(problem).signal(), 1e-9)


@pytest.mark.parametrize("steps", [T, T + 2])
def test_steps_may_end_before_the_regressors(steps):
    assert_same(regression(T + 6), regression_problem(noise(6, 1), steps))


def test_inputs_may_end_before_the_regressors():
    plant = parts.Plant(srtm.DualRateLinearModel(**TANK))
    long, short = (srtm.compose(plant + parts.Regression(x), R=0.2, l=3) for x in (X, X[:T]))
    for u in noise(T), noise(T, 1):
        assert_close(*(srtm.smooth(m, noise(6), u).signal for m in (long, short)), 1e-12)
    assert len(srtm.smooth(long, noise(6), np.ones(1)).signal) == len(X)


def test_simulations_and_chunks_take_the_rows_that_they_need():
    long, short, key = regression(T + 6), regression(T), jax.random.key(0)
    assert_close(long.simulate(key, 6), short.simulate(key, 6), 1e-12)
    mean, var, expected = np.empty((T, 3)), np.empty((T, 3)), srtm.smooth(short, noise(6))
    found = srtm.SequentialIMS().smooth_in_chunks(long, noise(6), mean=mean, var=var, chunk=2)
    assert_close(found, expected.log_likelihood, 1e-9)
    assert_close((mean, var), (expected.fast.mean, expected.fast.var), 1e-9)


TOO_FAR = {
    "data": lambda model: srtm.smooth(model, noise(7)),
    "steps": lambda model: srtm.filter(model, noise(6), steps=21),
    "aggregate": lambda model: srtm.aggregate(model, noise(6), start=[0], stop=[21]),
    "simulation": lambda model: model.simulate(jax.random.key(0), 7),
    "chunks": lambda m: srtm.SequentialIMS().smooth_in_chunks(m, noise(7), mean=np.empty((21, 3))),
    "fit": lambda model: srtm.fit(lambda q: regression(T, q), 0.3, noise(7)),
}


@over("call", TOO_FAR)
def test_too_few_rows_name_their_part(call):
    with pytest.raises(ValueError, match="'heat' covers only 18 steps, but 21 are needed"):
        call(regression(T))


def test_a_tables_columns_name_the_coefficients():
    table = pd.DataFrame(X, columns=["wind", "rain"])
    model = srtm.compose(parts.Regression(table) + parts.Regression(table.wind**2, name="w"), R=1)
    assert model.state_names == ("regression.wind", "regression.rain", "w.wind")


# Traced numbers


def everything(p):
    plant = srtm.DualRateLinearModel(A=p[0], C=1, Q=p[1], R=1, P0="stationary", l=1)
    total = parts.Trend(p[2], p[3]) + parts.Seasonal(p[4], p[5], harmonics=1)
    total += parts.Cycle(p[6], p[7], p[8]) + parts.ARMA([p[9]], [p[10]], variance=p[11])
    total += p[12] * parts.Plant(plant) + parts.Regression(p[13] * X[:, 0], p[14]) / p[15] + p[16]
    return srtm.compose(total, R={"y": p[17]})


POINT = np.array([0.5, 0.2, 0.1, 0.01, 6.5, 0.05, 9, 0.8, 0.2, 0.4, 0.3, 0.5, 2, 1, 0.1, 3, 1, 0.2])


def test_every_number_of_a_part_may_be_traced():
    def matrices(p):
        model = everything(p)
        return jnp.concatenate([a.ravel() for a in jax.tree.leaves(model)])

    step, direction = 1e-6, noise(len(POINT))
    traced = jax.jit(lambda p: jax.jvp(matrices, (p,), (direction,)))
    low, middle, high = (
        np.concatenate([np.ravel(a) for a in jax.tree.leaves(everything(POINT + h * direction))])
        for h in (-step, 0, step)
    )
    found, slope = traced(POINT)
    assert_close(found, middle, 1e-12)
    assert_close(slope, (high - low) / (2 * step), 1e-7)

    # What a concrete call refuses must not pass as a number.
    for index, bad in {2: -0.1, 4: 1.5, 7: 1.0, 9: 1.2, 11: -1, 14: -1, 15: 0}.items():
        point = np.where(np.arange(len(POINT)) == index, bad, POINT)
        assert not np.isfinite(traced(point)[0]).all(), index


def test_a_fit_finds_the_peak_with_regressors_past_the_data():
    y = 2 * noise(7, seed=2).cumsum()
    fit = srtm.fit(lambda q: regression(T + 6, q), 0.3, y)

    def height(q):
        problem = regression_problem(y[:, None], 21).with_model(Q=np.diag([q, 0, 0]))
        return Dense(problem).log_likelihood

    best = float(fit.params)
    assert fit.converged and fit.model.state_names == ("level", "heat.0", "heat.1")
    assert_close(fit.log_likelihood, height(best), 1e-9)
    assert height(best) > max(height(0.999 * best), height(1.001 * best))
