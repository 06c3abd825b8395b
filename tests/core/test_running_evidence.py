"""A diffuse filter of many states, whose start is solved for anew after every value."""

import numpy as np
import pytest
from harness import FILTERS, assert_matches_oracle, on_routes
from problems import random_problem

from srtm._backend import givens, sweeps


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    """Records that the oracle can afford are cut into runs as long ones are."""
    monkeypatch.setattr(sweeps, "_CACHED", 256)
    monkeypatch.setattr(givens, "_FEW", 4)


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
def test_a_mixture_that_stays_unseen_before_states_that_are_seen(route, strategy):
    assert_matches_oracle(strategy, with_twins(l=2), route=route)
