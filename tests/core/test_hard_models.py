"""Singular, unstable and wide models against 150-digit arithmetic.

Run with `-s` to see each error; docs/accuracy.md quotes them.
"""

import warnings

import numpy as np
import pytest
from hard_models import SINGULAR, TREND, WIDE, across_a_gap, two_states, with_noise_for_data
from harness import arguments, every_strategy, expected_precisely, over, run, scaled_error

import srtm

GAP = across_a_gap(1000)
ENORMOUS_GAP = across_a_gap(20_000)
GAP_OF_MEANS = across_a_gap(100, l=4)
MODERATE_GROWTH = with_noise_for_data(two_states(3, A=np.array([[1.07, 0.1], [0, 0.9]]), l=100))


def worst_error(strategy, problem):
    result, want = run(strategy, problem), expected_precisely(strategy, problem)
    assert result.ok
    errors = [
        scaled_error(getattr(result, name), want[name])
        for name in want.keys() & {"fast", "realtime"}
    ]
    assert (result.fast.var >= 0).all()
    return np.max([*errors, abs(result.log_likelihood / want["log_likelihood"] - 1)])


@every_strategy
@over("problem", SINGULAR | WIDE)
def test_hard_model(strategy, problem):
    error = worst_error(strategy, problem)
    print(f"error {error:.0e}")
    assert error < 1e-8


@pytest.mark.parametrize("name", ["pivoting", "one-noise-source", "nilpotent"])
def test_hard_model_on_the_tree_scan(name):
    assert worst_error(srtm.ParallelIMS(scan=srtm.TreeScan()), SINGULAR[name]) < 1e-8


@every_strategy
def test_a_long_gap_value_by_value(strategy):
    found, want = run(strategy, GAP).fast, expected_precisely(strategy, GAP)["fast"]
    error = np.abs([found.mean / want.mean - 1, found.var / want.var - 1]).max()
    print(f"error {error:.0e}")
    assert error < 1e-6


def accurate_or_flagged(strategy, problem, cause):
    """A result that is off by over 1e-6 comes with a warning or error on its cause."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", srtm.AccuracyWarning)
        try:
            found = run(strategy, problem).fast
        except (srtm.AccuracyWarning, ValueError) as complaint:
            print(type(complaint).__name__)
            return cause in str(complaint)
    want = expected_precisely(strategy, problem)["fast"]
    error = max(scaled_error(found, want), np.abs(found.var / want.var - 1).max())
    print(f"error {error:.0e}")
    return error < 1e-6


@every_strategy
@pytest.mark.parametrize("growth", [1.02, 1.05, 1.07, 1.09, 1.1, 1.11, 1.15, 1.2, 1.5])
def test_growth_over_a_long_interval_is_accurate_or_flagged(strategy, growth):
    problem = two_states(3, A=np.array([[growth, 0.1], [0, 0.9]]), l=100)
    assert accurate_or_flagged(strategy, with_noise_for_data(problem), "unstable")


@every_strategy
@over("problem", {"growth": MODERATE_GROWTH, "gap": GAP_OF_MEANS})
def test_the_inside_of_an_interval_is_as_accurate_as_its_end(strategy, problem):
    found, want = run(strategy, problem).fast, expected_precisely(strategy, problem)["fast"]
    error = np.abs(found.var / want.var - 1).max()
    print(f"error {error:.0e}")
    assert error < 1e-7


@every_strategy
def test_an_enormous_gap_is_accurate_or_flagged(strategy):
    assert accurate_or_flagged(strategy, ENORMOUS_GAP, "gap")


@over(
    ("strategy", "name"),
    {
        "gain": (srtm.SequentialIMS(form="paper"), "arma-read-exactly"),
        "elements": (srtm.ParallelIMKF(form="paper"), "smooth-trend-read-exactly"),
    },
)
def test_the_papers_form_names_the_cause_when_it_refuses(strategy, name):
    with pytest.raises(ValueError, match=r"(?s)singular.*stable"):
        run(strategy, SINGULAR[name])


@pytest.mark.parametrize("name", ["one-noise-source", "nilpotent", "pivoting"])
def test_the_papers_form_is_never_silently_wrong(name):
    assert accurate_or_flagged(srtm.SequentialIMS(form="paper"), SINGULAR[name], "stable")


@pytest.mark.parametrize("R", [1e-14, 1e-10, 1e-3])
def test_the_papers_elements_are_never_silently_wrong(R):
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    smooth_trend = {"A": turn @ TREND @ turn.T, "C": turn.T[:1], "Q": np.outer(*[turn[:, 1]] * 2)}
    problem = two_states(**smooth_trend, R=R, l=1)
    assert accurate_or_flagged(srtm.ParallelIMKF(form="paper"), problem, "stable")


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(srtm.AccuracyWarning, match="gap") as caught:
        srtm.SequentialIMS().smooth(*arguments(ENORMOUS_GAP))
    assert [warning.filename for warning in caught] == [__file__]
