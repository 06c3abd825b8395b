"""A linear model written as a `NonlinearModel` gives the linear answer."""

import jax
import numpy as np
import pandas as pd
import pytest
from own_smoother import TextbookSmoother

import srtm

pytestmark = pytest.mark.filterwarnings("error::srtm.ConvergenceWarning")

RNG = np.random.default_rng(0)
A, B = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.array([[1.0], [0.5]])
C = np.array([[1.0, 0.5], [0.0, 1.0]])
USUAL = {
    "Q": np.array([[1.0, 0.3], [0.3, 0.5]]),
    "R": np.array([[0.5, 0.1], [0.1, 0.4]]),
    "m0": np.array([1.0, -1.0]),
    "P0": np.eye(2),
    "l": 3,
    "channels": ["a", "b"],
}
U, Y = RNG.normal(0, 0.5, (12, 1)), RNG.normal(0, 0.5, (4, 2))
Y[1, 0] = np.nan
IRREGULAR = [
    srtm.Samples([0.3, -0.2, 0.5], [0, 2.5, 9], [2, 7, 12], channels=["a"], aggregation="sum"),
    srtm.Samples([0.1, 0.4, 0.2], [0, 1, 3], [6, 8, 11], channels=["b"], variance=[1, 2, 0.5]),
]
CASES = {
    "regular": ({}, Y),
    "overlapping": ({}, IRREGULAR),
    "singular": ({"Q": np.ones((2, 2)), "P0": np.zeros((2, 2))}, Y),
    "exact": ({"R": np.zeros((2, 2))}, Y),
    "wide": ({"P0": 1e8 * np.eye(2)}, Y),
    "weights": (
        {"aggregation": {"a": "last", "b": [0.1, 0.2, 0.3, 0.4]}},
        np.vstack([[np.nan] * 2, Y[1:]]),
    ),
    "varying": (
        {
            "Q": USUAL["Q"] * RNG.uniform(0.5, 2, (12, 1, 1)),
            "R": USUAL["R"] * RNG.uniform(0.5, 2, (4, 1, 1)),
        },
        Y,
    ),
}


def twins(**changes):
    return (
        srtm.NonlinearModel(f=lambda x, u: A @ x + B @ u, h=lambda x: C @ x, **USUAL | changes),
        srtm.DualRateLinearModel(A=A, B=B, C=C, **USUAL | changes),
    )


def answers(result):
    names = "fast slow joint realtime aggregate initial predicted innovations signal log_likelihood"
    return [getattr(result, name, None) for name in names.split()]


def assert_same(call, models):
    found, wanted = (jax.tree.leaves(call(model)) for model in models)
    assert found
    for a, b in zip(found, wanted, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("case", CASES)
def test_every_call(case):
    changes, y = CASES[case]
    models, joint = twins(**changes), case in ("regular", "singular", "varying")
    assert_same(lambda model: answers(srtm.smooth(model, y, U, joint=joint)), models)
    assert_same(lambda model: answers(srtm.filter(model, y, U, joint=joint)), models)
    assert_same(lambda model: srtm.log_likelihood(model, y, U), models)
    assert srtm.smooth(models[0], y, U).iterations == 2


@pytest.mark.parametrize("case", ["regular", "overlapping", "exact"])
def test_draws_and_aggregates(case):
    changes, y = CASES[case]
    models, key = twins(**changes), jax.random.key(0)
    assert_same(lambda model: srtm.SequentialIMS().sample(key, model, y, U, draws=3), models)
    assert_same(lambda model: model.simulate(key, 4, U), models)
    if case == "regular":
        assert_same(lambda m: srtm.aggregate(m, y, U, start=[0, 1.5], stop=[12, 4]), models)


@pytest.mark.parametrize("form", ["stable", "square-root", "paper"])
@pytest.mark.parametrize("smoother", [srtm.SequentialIMS, srtm.ParallelIMS])
def test_every_strategy(smoother, form):
    strategy = smoother(form=form)
    assert_same(lambda model: answers(strategy.smooth(model, Y, U)), twins())
    assert_same(lambda model: answers(strategy.filter.filter(model, Y, U)), twins())


def test_an_own_smoother():
    own = srtm.Iterated(TextbookSmoother())
    nonlinear, linear = twins()
    assert_same(answers, [own.smooth(nonlinear, Y, U), srtm.smooth(linear, Y, U)])


def test_a_record():
    times = pd.date_range("2025-01-01", periods=13, freq="h")
    lab = pd.DataFrame({"start": times[[0, 5]], "end": times[[4, 12]], "a": [0.3, -0.2]})
    sensors = pd.DataFrame({"b": Y[:, 1]}, times[:12:3])
    inputs = pd.DataFrame({"feed": U[:, 0]}, times[:12])
    record = srtm.Record.from_frames(lab, sensors, inputs=inputs, step="1h", channels=["b", "a"])
    assert_same(lambda model: answers(srtm.smooth(model, record)), twins())
