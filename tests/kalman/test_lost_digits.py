"""Models that cost digits: which are answered, which draw a warning, and which are refused.

Run with `-s` to see each error; docs/accuracy.md quotes them.
"""

import contextlib
import re

import numpy as np
import pytest
from hard_families import errors_of
from hard_models import SINGULAR, TREND, across_a_gap, two_states, with_noise_for_data
from harness import STRATEGIES, arguments, expected_precisely, on_routes, over, run, scaled_error
from routing import COMPILED, JIT, NUMPY, PADDED, ROUTES, taking

import srtm

pytestmark = pytest.mark.hard_models

MARGIN = 3  # Other processors round differently.
WARNING_LEVEL = 1e-6
GAP = across_a_gap(1000)
ENORMOUS_GAP = across_a_gap(20_000)
GAP_OF_MEANS = across_a_gap(100, l=4)
PAPERS_GAIN, PAPERS_ELEMENTS = srtm.SequentialIMS(form="paper"), srtm.ParallelIMKF(form="paper")

growth_on_routes = on_routes(STRATEGIES, compiled="ParallelIMS", jit="SequentialIMS")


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
    assert error_of(result, strategy, problem) < MARGIN * reached
    return result


def assert_warned(route, strategy, problem, cause):
    """The warning names the cause, and `rounding` covers the true error."""
    expecting = pytest.warns(srtm.AccuracyWarning, match=cause)
    with contextlib.nullcontext() if route == JIT else expecting:  # A traced call cannot warn.
        result = run(strategy, problem, route=route)
    assert max(error_of(result, strategy, problem), WARNING_LEVEL) < result.rounding


def assert_refused(route, strategy, problem, cause):
    if route == JIT:  # Nor can it raise.
        result = run(strategy, problem, route=route)
        assert (result.ok, result.log_likelihood) == (False, -np.inf)
    else:
        with pytest.raises(ValueError, match=cause):
            run(strategy, problem, route=route)


@growth_on_routes
@over(
    ("problem", "reached"),
    {str(g): (growing(g), e) for g, e in {1.02: 1.2e-13, 1.05: 5e-14, 1.1: 8e-13}.items()},
)
def test_growth_over_a_long_interval_is_answered(route, strategy, problem, reached):
    assert_answered(route, strategy, problem, reached)


@growth_on_routes
def test_so_is_growth_of_a_hundred_million(route, strategy):
    problem = growing(1.2)
    errors = errors_of(run(strategy, problem, route=route), expected_precisely(strategy, problem))
    print(errors)
    assert errors["variance"] < MARGIN * 9.6e-10
    assert errors["mean"] < MARGIN * 2.3e-9


@growth_on_routes
def test_more_growth_draws_a_warning(route, strategy):
    assert_warned(route, strategy, growing(1.3), "unstable")


@growth_on_routes
def test_growth_that_leaves_no_digit_is_refused(route, strategy):
    assert_refused(route, strategy, growing(1.6), "unstable")


@on_routes(STRATEGIES, compiled="SequentialIMS", jit="SequentialIMKF")
def test_a_long_gap_value_by_value(route, strategy):
    found = assert_answered(route, strategy, GAP, 2e-13).fast
    want = expected_precisely(strategy, GAP)["fast"]
    assert np.abs(np.asarray(found.mean) / want.mean - 1).max() < 1e-9


@on_routes(STRATEGIES, compiled="SequentialIMKF")
def test_the_inside_of_an_interval_is_as_accurate_as_its_end(route, strategy):
    assert_answered(route, strategy, GAP_OF_MEANS, 4e-14)


@pytest.mark.parametrize(
    ("route", "name"), [(NUMPY, "ParallelIMS"), (COMPILED, "SequentialIMS"), (JIT, "ParallelIMKF")]
)
def test_an_enormous_gap(route, name):
    assert_answered(route, STRATEGIES[name], ENORMOUS_GAP, 3e-12)


@pytest.mark.parametrize("route", [NUMPY, COMPILED])
def test_a_warning_points_at_the_callers_line(route):
    with taking(route), pytest.warns(srtm.AccuracyWarning) as caught:
        srtm.ParallelIMS().smooth(*arguments(growing(1.3)))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("route", [NUMPY, PADDED])
def test_a_direction_lost_to_rounding_draws_a_warning_whatever_the_padding(route):
    """One mode of a diffuse start decays by 1e-40 before the first value."""
    A = np.tile([[0.55, 0.45], [0.45, 0.55]], (100, 1, 1))
    model = srtm.DualRateLinearModel(A=A, C=[[1, 0]], Q=np.eye(2), R=1, l=20, diffuse=True)
    with taking(route), pytest.warns(srtm.AccuracyWarning):
        srtm.smooth(model, [np.nan, np.nan, 0.3, -0.2, 0.5])


def test_a_warning_names_the_true_cause():
    twins = two_states(C=[[1, 0], [1, 0]], R=1e-22 * np.eye(2), A=0.5 * np.eye(2))
    with pytest.warns(srtm.AccuracyWarning, match="nearly repeat") as caught:
        run(srtm.SequentialIMS(), twins)
    assert not re.search("unstable|gap", str(caught[0].message))


class OwnFilter(srtm.Filter):
    def recur(self, problem):
        return srtm.SequentialIMKF().recur(problem)


@over("strategy", {"paper": srtm.SequentialIMKF(form="paper"), "own": OwnFilter()})
def test_what_has_no_fallback_warns(strategy):
    with pytest.warns(srtm.AccuracyWarning, match=r"gap.*square-root"):
        run(strategy, across_a_gap(5000))


def test_the_papers_form_is_not_blamed_for_an_overflow(compilations):
    compilations.clear()
    with pytest.raises(ValueError, match="overflow") as caught:
        run(PAPERS_GAIN, two_states().with_model(A=1e200 * np.eye(2)), route=NUMPY)
    assert "inverts" not in str(caught.value)
    assert not compilations  # Finding the cause stays on NumPy.


@over("strategy", {"paper": PAPERS_ELEMENTS, "own": OwnFilter()})
def test_nor_can_either_be_paired_with_factors(strategy):
    with pytest.raises(ValueError, match="cannot be combined"):
        run(srtm.SequentialIMS(strategy, form="square-root"), GAP)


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
