"""Random hard models against 150-digit arithmetic. `survey.py` runs thousands more."""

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
