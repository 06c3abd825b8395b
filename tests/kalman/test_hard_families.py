"""Random hard models against 150-digit arithmetic. `survey.py` runs thousands more."""

import numpy as np
import pytest
from hard_families import FAMILIES, errors_of, hard_problem
from harness import ALL_FORMS, expected_precisely, run
from routing import COMPILED, JIT, NUMPY

import srtm

pytestmark = pytest.mark.hard_models

SHAPE = 2, 2, 2


def assert_answered(route, strategy, problem):
    """An `AccuracyWarning` is an error in the tests, so this also shows that there is none."""
    result = run(strategy, problem, route=route)
    error = max(errors_of(result, expected_precisely(strategy, problem)).values())
    assert result.ok
    assert error < 1e-8
    assert result.rounding < 1e-6


@pytest.mark.parametrize("family", FAMILIES)
def test_every_strategy_and_form(family):
    for seed, strategy in enumerate(2 * list(ALL_FORMS.values())):
        assert_answered(NUMPY, strategy, hard_problem(family, seed))


@pytest.mark.parametrize("seed", [40, 77, 128, 144])
def test_growth_whose_rounding_shows_only_in_the_smoother(seed):
    assert_answered(NUMPY, srtm.SequentialIMS(), hard_problem("growth", seed))


@pytest.mark.parametrize("route", [COMPILED, JIT])
@pytest.mark.parametrize("family", [f for f in FAMILIES if f not in ("long-gaps", "growth")])
def test_on_jax(route, family):
    """The families of one shape, which share their programs."""
    for seed in range(4):
        problem = hard_problem(family, seed, shape=SHAPE).with_model(diffuse=False)
        assert_answered(
            route, srtm.ParallelIMS() if route == COMPILED else srtm.SequentialIMS(), problem
        )


@pytest.mark.thorough
def test_a_transition_that_loses_digits_when_it_is_squared_is_within_a_digit_of_a_loop():
    """The companion matrix of close roots has nearly parallel eigenvectors. One error is partly
    luck, so this compares the geometric means of several.
    """
    base, ratios = hard_problem("tiny-noise", 0, shape=(3, 1, 128)), []
    for first in np.linspace(0.99, 0.997, 8):
        A = np.vstack([-np.poly([first, 0.98, 0.97])[1:], np.eye(2, 3)])
        problem = base.with_model(A=A, C=np.eye(1, 3), Q=np.diag([1e-6, 0, 0]), R=np.eye(1))
        right = expected_precisely(srtm.SequentialIMS(), problem)
        by_scan, by_loop = (
            max(errors_of(run(strategy, problem, route=route), right).values())
            for strategy, route in [(srtm.ParallelIMS(), COMPILED), (srtm.SequentialIMS(), NUMPY)]
        )
        ratios.append(by_scan / by_loop)
    assert np.exp(np.log(ratios).mean()) < 10
