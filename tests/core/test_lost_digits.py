"""Models that cost digits: which are answered, which draw a warning, and which are refused.

Run with `-s` to see each error; docs/accuracy.md quotes them.
"""

import re

import numpy as np
import pytest
from hard_models import SINGULAR, TREND, across_a_gap, two_states, with_noise_for_data
from harness import arguments, expected_precisely, on_routes, over, run, scaled_error
from routing import COMPILED, JIT, NUMPY, ROUTES, taking

import srtm

MARGIN = 3  # Other processors round differently.
WARNING_LEVEL = 1e-6
GAP = across_a_gap(1000)
ENORMOUS_GAP = across_a_gap(20_000)
GAP_OF_MEANS = across_a_gap(100, l=4)
PAPERS_GAIN, PAPERS_ELEMENTS = srtm.SequentialIMS(form="paper"), srtm.ParallelIMKF(form="paper")

growth_on_routes = on_routes(compiled="ParallelIMS", jit="SequentialIMS")


def growing(growth):
    return with_noise_for_data(two_states(3, A=np.array([[growth, 0.1], [0, 0.9]]), l=100))


def turned_trend(R):
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    smooth_trend = {"A": turn @ TREND @ turn.T, "C": turn.T[:1], "Q": np.outer(*[turn[:, 1]] * 2)}
    return two_states(**smooth_trend, R=R, l=1)


def error_of(result, strategy, problem):
    """Of each variance against itself, and of the means against each state's largest."""
    assert result.ok
    found, want = result.fast, expected_precisely(strategy, problem)["fast"]
    error = max(scaled_error(found, want), np.abs(np.asarray(found.var) / want.var - 1).max())
    print(f"error {error:.0e}")
    return error


# Below, `reached` is the worst error that was measured, of any strategy on any route.


def assert_answered(route, strategy, problem, reached):
    """An `AccuracyWarning` is an error in the tests, so this also shows that there is none."""
    result = run(strategy, problem, route=route)
    assert error_of(result, strategy, problem) < min(MARGIN * reached, WARNING_LEVEL)
    return result


def assert_warned(route, strategy, problem, reached, cause):
    """The warning names the cause, and its estimate is not far below the true error."""
    if route == JIT:  # A traced call cannot warn.
        result, estimate = run(strategy, problem, route=route), np.inf
    else:
        with pytest.warns(srtm.AccuracyWarning, match=cause) as caught:
            result = run(strategy, problem, route=route)
        (warning,) = caught
        estimate = float(re.search(r"error of (\S+)\.", str(warning.message))[1])
    assert error_of(result, strategy, problem) < MARGIN * min(reached, 2 * estimate)


def assert_refused(route, strategy, problem, cause):
    if route == JIT:  # Nor can it raise.
        result = run(strategy, problem, route=route)
        assert (result.ok, result.log_likelihood) == (False, -np.inf)
    else:
        with pytest.raises(ValueError, match=cause):
            run(strategy, problem, route=route)


def by_growth(reached):
    return over(("problem", "reached"), {str(g): (growing(g), e) for g, e in reached.items()})


@growth_on_routes
@by_growth({1.02: 1.2e-13, 1.05: 9.3e-11, 1.07: 5.9e-9, 1.09: 5.8e-7})
def test_moderate_growth_over_a_long_interval_is_answered(route, strategy, problem, reached):
    assert_answered(route, strategy, problem, reached)


@growth_on_routes
@by_growth({1.1: 1.7e-6, 1.11: 1.6e-5, 1.15: 2.2e-2})
def test_more_growth_draws_a_warning(route, strategy, problem, reached):
    assert_warned(route, strategy, problem, reached, "unstable")


@growth_on_routes
@pytest.mark.parametrize("growth", [1.2, 1.5])
def test_growth_that_leaves_no_digit_is_refused(route, strategy, growth):
    assert_refused(route, strategy, growing(growth), "unstable")


@on_routes(compiled="SequentialIMS", jit="ParallelIMKF")
def test_a_long_gap_value_by_value(route, strategy):
    found = assert_answered(route, strategy, GAP, 1.2e-7).fast
    want = expected_precisely(strategy, GAP)["fast"]
    assert np.abs(np.asarray(found.mean) / want.mean - 1).max() < MARGIN * 9e-9


@on_routes(compiled="SequentialIMKF", jit="ParallelIMS")
def test_the_inside_of_an_interval_is_as_accurate_as_its_end(route, strategy):
    assert_answered(route, strategy, GAP_OF_MEANS, 1e-8)


@on_routes(padded=(), compiled="ParallelIMKF", jit="SequentialIMS")
def test_an_enormous_gap_draws_a_warning(route, strategy):
    assert_warned(route, strategy, ENORMOUS_GAP, 1e-3, "gap")


@pytest.mark.parametrize("route", [NUMPY, COMPILED])
def test_a_warning_points_at_the_callers_line(route):
    with taking(route), pytest.warns(srtm.AccuracyWarning, match="gap") as caught:
        srtm.ParallelIMKF().filter(*arguments(ENORMOUS_GAP))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("route", ROUTES)
@over(
    ("strategy", "problem"),
    {
        "gain-one-noise-source": (PAPERS_GAIN, SINGULAR["one-noise-source"]),
        "gain-pivoting": (PAPERS_GAIN, SINGULAR["pivoting"]),
        "gain-arma": (PAPERS_GAIN, SINGULAR["arma-read-exactly"]),
        "elements-exact": (PAPERS_ELEMENTS, SINGULAR["smooth-trend-read-exactly"]),
        "elements-1e-14": (PAPERS_ELEMENTS, turned_trend(1e-14)),
        "elements-1e-10": (PAPERS_ELEMENTS, turned_trend(1e-10)),
    },
)
def test_the_papers_form_names_the_cause_when_it_refuses(route, strategy, problem):
    assert_refused(route, strategy, problem, r"(?s)singular.*stable")


@pytest.mark.parametrize("route", ROUTES)
@over(
    ("strategy", "problem", "reached"),
    {
        "gain-nilpotent": (PAPERS_GAIN, SINGULAR["nilpotent"], 1e-15),
        "elements-1e-3": (PAPERS_ELEMENTS, turned_trend(1e-3), 3.5e-13),
    },
)
def test_the_papers_form_answers_what_it_can_invert(route, strategy, problem, reached):
    assert_answered(route, strategy, problem, reached)
