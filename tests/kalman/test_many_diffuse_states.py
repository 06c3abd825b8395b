"""A diffuse start of many states, which a filter solves for anew after every value."""

import numpy as np
import pytest
from harness import FILTERS, assert_close, assert_matches_oracle, on_routes
from problems import random_problem
from routing import attempts_made
from scipy.linalg import solve_discrete_are

import srtm


def turning(l, ny, nx=9, N=15):
    """Every state is seen in the end, and none decays."""
    A, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(nx, nx)))
    return random_problem(1, l=l, N=N, nx=nx, ny=ny).with_model(A=A, diffuse=True)


def with_twins(l):
    """The first two states are only read as a sum, so a faint pivot stands before sound ones."""
    problem = turning(l, ny=2)
    A, C = np.eye(9), problem.matrix("C").copy()
    A[2:, 2:] = turning(l, ny=2, nx=7).matrix("A")
    C[:, 1] = C[:, 0] / 3
    return problem.with_model(A=A, C=C)


@on_routes(FILTERS)
@pytest.mark.parametrize(("l", "ny"), [(1, 1), (1, 8), (4, 2)])
def test_states_that_come_into_view_one_by_one(route, strategy, l, ny):
    assert_matches_oracle(strategy, turning(l, ny), route=route, joint=True)


@on_routes(FILTERS, compiled="SequentialIMKF")
def test_a_mixture_that_stays_unidentified_before_states_that_are_identified(route, strategy):
    assert_matches_oracle(strategy, with_twins(l=2), route=route)


@on_routes(FILTERS)
@pytest.mark.parametrize(("l", "ny", "N"), [(1, 2, 70), (3, 3, 40)])
def test_a_start_that_the_data_have_identified_is_folded_into_the_state(route, strategy, l, ny, N):
    with attempts_made() as attempts:
        assert_matches_oracle(strategy, turning(l, ny, nx=12, N=N), route=route, joint=True)
    assert len(attempts) >= 3  # Where to fold, the steps before it, and those after.


def stable_with_few_channels(nx, ny, N):
    """The data identify its fast modes only weakly, since they die out before many values come."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(nx, nx))
    A *= 0.97 / abs(np.linalg.eigvals(A)).max()
    C, y = rng.normal(size=(ny, nx)), rng.normal(size=(N, ny))
    model = srtm.DualRateLinearModel(A=A, C=C, Q=np.eye(nx), R=np.eye(ny), diffuse=True, l=1)
    # The filter forgets its start, so its last covariance is the steady state's.
    predicted = solve_discrete_are(A.T, C.T, np.eye(nx), np.eye(ny))
    return model, y, np.linalg.inv(np.linalg.inv(predicted) + C.T @ C)


@pytest.mark.parametrize("call", [srtm.smooth, srtm.filter])
def test_fifty_states_that_two_channels_identify(call):
    model, y, steady = stable_with_few_channels(50, 2, 120)
    result = call(model, y)
    assert_close(result.fast.cov[-1], steady, 1e-4)
    assert result.fast.var[-1, 0] == pytest.approx(4.37, abs=0.005)
    assert np.isfinite(result.fast.var[30:]).all()


@pytest.mark.parametrize("call", [srtm.smooth, srtm.filter])
def test_a_start_too_weak_to_identify_draws_a_warning_but_leaves_late_states_finite(call):
    model, y, steady = stable_with_few_channels(60, 1, 400)
    with pytest.warns(srtm.AccuracyWarning, match="barely tell some diffuse"):
        result = call(model, y)
    assert np.isinf(result.fast.var[0]).all()
    assert_close(result.fast.cov[-1], steady, 1e-4)


@pytest.mark.parametrize(("nx", "pivot"), [(4, 1e-3), (4, 1e-5), (10, 1e-2)])
def test_the_filter_ends_where_the_smoother_does_after_a_chain_of_small_pivots(nx, pivot):
    C, identity = np.diag([1] + [pivot] * (nx - 1)) + np.eye(nx, k=1), np.eye(nx)
    model = srtm.DualRateLinearModel(A=identity, C=C, Q=0 * C, R=identity, l=1, diffuse=True)
    filtered, smoothed = (
        f(model, np.ones((3, nx))).fast.var[-1] for f in (srtm.filter, srtm.smooth)
    )
    np.testing.assert_allclose(filtered, smoothed, rtol=1e-6)
