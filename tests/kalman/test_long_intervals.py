"""Short intervals are joined into long ones, which must change no answer."""

import jax
import numpy as np
import pytest
from hard_models import TREND, two_states
from harness import (
    ALL_FORMS,
    arguments,
    assert_close,
    assert_matches_oracle,
    expected_of,
    expected_precisely,
    on_routes,
    over,
    scaled_error,
)
from listening import listening, passes
from problems import random_problem, time_varying
from routing import COMPILED, JIT, NUMPY, attempts_made, call
from scipy.optimize import minimize_scalar

import srtm

SMOOTHERS = {name: s for name, s in ALL_FORMS.items() if isinstance(s, srtm.Smoother)}
STEPS = 83  # A prime, so that the last interval is never whole.


def with_a_long_gap(problem):
    y = problem.y.copy()
    y[20:55] = y[-3:] = np.nan
    return problem.with_data(y)


def as_windows(problem):
    edges = np.cumsum([0, *np.resize([1, 3, 2, 2, 1], 45)])
    samples = {"values": problem.y[:45], "start": edges[:-1], "stop": edges[1:]}
    return problem.with_data([samples], steps=STEPS)


def with_regressors(problem):
    """Two more states are fixed coefficients."""
    X = np.random.default_rng(1).normal(size=(problem.T, problem.ny, 2))
    padded = {name: np.pad(problem.matrix(name), (0, 2)) for name in ("A", "Q", "P0")}
    return problem.with_model(
        A=padded["A"] + np.diag([0, 0, 1, 1]),
        B=np.pad(problem.matrix("B"), [(0, 2), (0, 0)]),
        C=np.concatenate([problem.at_each_step("C"), X], -1),
        Q=padded["Q"],
        P0=padded["P0"],
        m0=np.pad(problem.model["m0"], (0, 2)),
        diffuse=[False, False, True, True],
    )


RANDOM = random_problem(0, l=1, N=STEPS)
PROBLEMS = {
    "scattered gaps": RANDOM,
    "a long gap": with_a_long_gap(RANDOM),
    "means of two": random_problem(0, l=2, N=41),
    "exact values": RANDOM.with_model(R=np.diag([0, 1.0])),
    "a trend": with_a_long_gap(two_states(STEPS, l=1, Q=0.01 * np.eye(2), diffuse=True)),
    "a trend read exactly": two_states(STEPS, l=1, R=0.0, Q=0.01 * np.eye(2), diffuse=True),
    "windows": as_windows(RANDOM),
    "regressors": with_regressors(RANDOM),
    "regressors and means": with_regressors(random_problem(0, l=2, N=41)),
    "regressors and windows": with_regressors(as_windows(RANDOM)),
}
VARIANTS = {"a long gap", "a trend read exactly", "regressors and means", "regressors and windows"}


@over("problem", PROBLEMS)
def test_these_intervals_are_joined(problem):
    listening(srtm.SequentialIMS()).smooth(*arguments(problem), steps=problem.steps)
    assert max(one.intervals for one in passes()) <= STEPS / 4 + 1


@on_routes(SMOOTHERS)
@over("problem", PROBLEMS)
def test_they_meet_the_oracle(route, strategy, problem):
    assert_matches_oracle(strategy, problem, route=route)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.thorough] * (n in VARIANTS)) for n in PROBLEMS]
)
def test_and_when_they_are_compiled(name):
    assert_matches_oracle(srtm.SequentialIMS(), PROBLEMS[name], route=COMPILED)


@pytest.mark.parametrize("name", [*PROBLEMS, "varying"])
def test_so_does_the_likelihood_alone(name):
    problem = PROBLEMS.get(name) or time_varying(RANDOM, 0, "BCQ")
    # Dense conditioning in float64 loses up to six digits on a trend, depending on the CPU.
    reference = expected_precisely if "trend" in name else expected_of
    found = srtm.log_likelihood(*arguments(problem), steps=problem.steps)
    assert_close(found, reference(srtm.SequentialIMS(), problem)["log_likelihood"], 1e-10)


@pytest.mark.parametrize(
    "name", [pytest.param("regressors", marks=pytest.mark.thorough), "windows"]
)
def test_a_key_gives_the_same_draws_under_jit(name):
    problem, smoother = PROBLEMS[name], srtm.SequentialIMS()
    given = jax.random.key(0), *arguments(problem)
    found = (call(r, smoother, "sample", *given, steps=STEPS, draws=2) for r in (NUMPY, JIT))
    assert_close(*found, 1e-9)


@pytest.mark.parametrize("R", [1e-9, 0.0])
def test_precise_values_of_a_smooth_trend_fall_back_and_keep_their_digits(R):
    problem = two_states(STEPS, A=TREND, l=1, Q=np.diag([0, 1.0]), R=R)
    with attempts_made() as attempts:
        result = srtm.smooth(*arguments(problem))
    assert attempts[-1][1] == "square-root"
    assert (
        scaled_error(result.fast, expected_precisely(srtm.SequentialIMS(), problem)["fast"]) < 1e-11
    )


def test_a_fit_with_regressors_is_least_squares():
    """Its gradient is in the regressors too, since one of them depends on a parameter."""
    rng, time = np.random.default_rng(0), np.linspace(1, 3, 200)
    y = 1 + 2 * time**1.5 + rng.normal(0, 0.1, 200)

    def build(p):
        C = (time[:, None] ** (p["power"] * np.array([[0, 1]])))[:, None]
        common = {"A": np.eye(2), "Q": np.zeros((2, 2)), "diffuse": True, "l": 1}
        return srtm.DualRateLinearModel(C=C, R=p["noise"], **common)

    def restricted(power):
        X = time[:, None] ** [0, power]
        noise = np.linalg.lstsq(X, y)[1][0] / 198
        return 198 * np.log(noise), noise  # In the marginal likelihood, log|XᵀX| cancels.

    best = minimize_scalar(lambda power: restricted(power)[0], (1, 2)).x
    fitted = srtm.fit(build, {"power": 1.0, "noise": 1.0}, y)
    assert fitted.params["power"] == pytest.approx(best, rel=1e-5)
    assert fitted.params["noise"] == pytest.approx(restricted(best)[1], rel=1e-4)
