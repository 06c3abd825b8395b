"""A user's own model, filter, smoother and scan, each among the built-in parts."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from harness import assert_close, assert_matches_oracle, over
from oracles.dense import Dense
from own_smoother import TextbookSmoother
from problems import BASE, random_problem, random_windows
from routing import NUMPY

import srtm


class Tank(srtm.DualRateLinearModel):
    def __init__(self, tau):
        super().__init__(A=jnp.exp(-1 / tau), C=1, Q=1, R=1, P0=1, l=2)


class TextbookFilter(srtm.Filter):
    def recur(self, problem):
        def step(state, k):
            m, P = state
            S = k.C @ P @ k.C.T + k.R
            gain = jnp.linalg.solve(S, k.C @ P @ k.A.T + k.cross.T).T
            m = k.A @ m + k.b + gain @ (k.y - k.C @ m)
            P = k.A @ P @ k.A.T + k.Q - gain @ S @ gain.T
            return (m, P), (m, P)

        start = problem.m0, problem.P0
        return srtm.Gaussian(*jax.lax.scan(step, start, problem.intervals.stack())[1])


class NumpyFilter(srtm.Filter):
    runs_on_numpy = True

    def forward(self, problem):
        (m, P), states = problem.prior, []
        for A, b, Q, C, y, R, cross, _ in zip(*problem.intervals.stack(), strict=True):
            S = C @ P @ C.T + R
            gain = np.linalg.solve(S, C @ P @ A.T + cross.T).T
            m, P = A @ m + b + gain @ (y - C @ m), A @ P @ A.T + Q - gain @ S @ gain.T
            states.append((m, P))
        return self.pass_from_states(problem, *map(np.stack, zip(*states, strict=True)))


class LoopScan(srtm.Scan):
    def __call__(self, op, elements, *, identity, reverse=False):
        def step(total, element):
            total = op(element, total) if reverse else op(total, element)
            return total, total

        return jax.lax.scan(step, identity, elements, reverse=reverse)[1]


@over(
    "strategy",
    {
        "filter": TextbookFilter(),
        "filter-in-a-smoother": srtm.ParallelIMS(filter=TextbookFilter()),
        "smoother": TextbookSmoother(),
        "scan": srtm.ParallelIMS(scan=LoopScan()),
    },
)
def test_own_strategies(strategy):
    assert_matches_oracle(strategy, random_problem(0), joint=True)


@over("strategy", {"filter": TextbookFilter(), "smoother": TextbookSmoother()})
def test_own_strategies_get_samples_and_diffuse_starts_free(strategy):
    windows = random_windows(np.random.default_rng(0), 4, 21)
    problem = random_problem(0).with_model(diffuse=True).with_data([windows], steps=21)
    assert_matches_oracle(strategy, problem)


@over("strategy", {"filter": NumpyFilter(), "smoother": srtm.SequentialIMS(NumpyFilter())})
def test_an_own_forward_pass_runs_on_numpy(strategy):
    windows = random_windows(np.random.default_rng(0), 4, 21)
    problem = random_problem(0).with_model(diffuse=True).with_data([windows], steps=21)
    assert_matches_oracle(strategy, problem, route=NUMPY)


@over("base", {"filter": srtm.Filter, "smoother": srtm.Smoother})
def test_a_strategy_that_defines_no_pass_is_told_what_to_define(base):
    class Empty(base):
        pass

    with pytest.raises(NotImplementedError, match="Empty must define recur or"):
        assert_matches_oracle(Empty(), random_problem(0))


def test_an_own_model_is_built_inside_vmap_and_grad():
    def found(tau):
        return srtm.SequentialIMKF().log_likelihood(Tank(tau), BASE.y)

    def want(tau):
        return Dense(BASE.with_model(A=np.exp(-1 / tau))).log_likelihood

    taus = np.array([0.5, 4.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(found)))(taus)
    assert_close(values, [want(tau) for tau in taus], 1e-9)
    assert_close(slopes, [(want(t + 1e-5) - want(t - 1e-5)) / 2e-5 for t in taus], 1e-7)


def test_an_own_model_survives_pickling():
    tank = pickle.loads(pickle.dumps(Tank(4.0)))
    want = Dense(BASE.with_model(A=np.exp(-0.25))).smoothed()["fast"]
    assert_close(srtm.SequentialIMS().smooth(tank, BASE.y).fast, want, 1e-9)


@over("scan", {"tree": srtm.TreeScan(), "blocked": srtm.BlockedScan()})
@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("length", [1, 2, 33, 1100])
def test_scans_keep_their_contract(scan, reverse, length):
    # Products of matrices do not commute, so any slip in the order shows.
    matrices = np.linalg.qr(np.random.default_rng(0).normal(size=(length, 2, 2)))[0]
    matrices[::3] = matrices[::3, ::-1]

    def products(scan):
        run = functools.partial(scan, jnp.matmul, identity=jnp.eye(2), reverse=reverse)
        return jax.jit(run)(matrices)

    assert_close(products(scan), products(LoopScan()), 1e-12)
