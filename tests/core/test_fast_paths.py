"""Each fast path is taken when it should be, and gives what the plain one gives."""

import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from harness import (
    FILTERS,
    LOOP,
    SEQUENTIAL,
    SMOOTHERS,
    arguments,
    assert_close,
    assert_drawn_from,
    assert_matches_oracle,
    on_routes,
    over,
)
from oracles.dense import Dense
from problems import random_problem, with_gaps
from routing import COMPILED, NUMPY, call
from slopes import assert_slopes

import srtm
from srtm._backend import arrays, kernel
from srtm._backend.arrays import is_on_host
from srtm._backend.products import product
from srtm._core import interior, path
from srtm._scans.series import each
from srtm._strategies import finishing

N = 130
SETTLED = slice(45, 85)  # Far enough from both ends for either recursion.


class Recursions(NamedTuple):
    """How many intervals a job had, and the `repeats` of its two passes."""

    intervals: int
    forward: np.ndarray | None
    backward: np.ndarray | None


_heard = []  # A compiled program outlives its test, and goes on reporting here.


@pytest.fixture
def recursions(monkeypatch):
    """A function that gives the `Recursions` of the jobs since it was last called."""
    expand = path.expand

    def listening(basis, wanted):
        intervals, repeats = basis.lowered.N, (basis.forward.repeats, basis.backward.repeats)

        def note(repeats):
            _heard.append(Recursions(intervals, *jax.tree.map(np.array, repeats)))

        if is_on_host(basis.forward):
            note(repeats)
        else:
            jax.debug.callback(note, repeats)
        return expand(basis, wanted)

    def heard():
        jax.effects_barrier()
        jobs, _heard[:] = _heard[:], []
        return jobs

    monkeypatch.setattr(path, "expand", listening)
    heard()
    return heard


def assert_same(got, want, tolerance=1e-12):
    for pair in zip(jax.tree.leaves(got), jax.tree.leaves(want), strict=True):
        assert_close(*pair, tolerance)


def long_problem(intervals=N, **changes):
    """Complete, but for a gap near each end."""
    problem = random_problem(0, l=2, N=intervals).with_model(**changes)
    y = np.random.default_rng(1).normal(size=(intervals, 2))
    y[1, 0] = y[-2] = np.nan
    return problem.with_data(y)


@on_routes(SEQUENTIAL, compiled=SEQUENTIAL)
@over("problem", {"ordinary": long_problem(), "diffuse": long_problem(diffuse=True)})
def test_settled_covariances(route, strategy, problem, recursions):
    assert_matches_oracle(strategy, problem, route=route)
    (job,) = recursions()
    for repeats in (job.forward, job.backward):
        assert repeats[SETTLED].all()
        assert not repeats[[0, 1, 2, N - 2, N - 1]].any()


@on_routes(LOOP, compiled=LOOP)
def test_covariances_that_never_settle(route, strategy, recursions):
    assert_matches_oracle(strategy, long_problem(A=np.eye(2), Q=np.zeros((2, 2))), route=route)
    (job,) = recursions()
    assert not job.forward[:N].any()
    assert not job.backward[:N].any()


@on_routes(SEQUENTIAL, compiled=SEQUENTIAL)
def test_settled_covariances_resume_after_a_gap(route, strategy, recursions):
    problem = long_problem()
    problem.y[72, 1] = np.nan  # Where one of a compiled loop's blocks begins.
    assert_matches_oracle(strategy, problem, route=route)
    (job,) = recursions()
    assert job.forward[71] and job.forward[N - 3]
    for repeats in (job.forward, job.backward):
        assert repeats[:72].any() and repeats[72:N].any()
        assert not repeats[72:75].any()
    # Only a smoother feels the gap before it comes.
    assert job.backward[71] == isinstance(strategy, srtm.Filter)


def test_series_share_covariances_only_if_they_share_gaps(recursions):
    problem = long_problem()
    model, y, u = arguments(problem)
    smooth = jax.jit(jax.vmap(lambda y: srtm.SequentialIMS().smooth(model, y, u).fast))
    for row, passes in {-2: 1, 3: 2, 70: 2}.items():
        other = 2 * y
        other[row] = np.nan
        found = smooth(np.stack([y, other]))
        assert len(recursions()) == passes  # A callback runs once for what the batch shares.
        for index, values in enumerate([y, other]):
            assert_close(found[index], Dense(problem.with_data(values)).smoothed()["fast"], 1e-9)


def test_the_gradient_with_settled_covariances(recursions):
    model, y, u = arguments(long_problem(1024))

    def gradient(strategy):
        return jax.jit(jax.value_and_grad(strategy.log_likelihood))(model, y, u)

    class PlainLoop(srtm.SequentialIMKF):
        def recur(self, problem):
            return super().recur(problem)

    assert_same(gradient(srtm.SequentialIMKF()), gradient(PlainLoop()), 1e-9)
    quick, plain = recursions()
    assert quick.backward.mean() > 0.9
    assert plain.forward is plain.backward is None


@on_routes({"SequentialIMKF": srtm.SequentialIMKF()}, compiled="SequentialIMKF")
def test_the_gradient_of_a_concrete_job_with_settled_covariances(route, strategy, recursions):
    problem = long_problem()

    def build(p):
        return problem.with_model(A=p["A"], Q=p["root"] @ p["root"].T)

    at = {"A": problem.model["A"], "root": np.linalg.cholesky(problem.model["Q"])}
    assert_slopes(route, strategy, build, at)
    (job,) = recursions()
    assert job.backward[SETTLED].all()


def sparse_windows(**changes):
    """Few enough for intervals of many steps: overlapping, fractional, long, and at points."""
    rng = np.random.default_rng(0)
    means = {"start": [0, 7, 20.5, 30, 95], "stop": [7, 24, 41.25, 41.25, 118]}
    sums = {"start": [3, 44], "stop": [90, 50], "channels": [1], "aggregation": "sum"}
    points = {"start": [10, 60], "stop": [15, 90], "aggregation": {0: "first", 1: "last"}}
    sources = [
        source | {"values": with_gaps(rng, (len(source["start"]), width), 0.1)}
        for source, width in [(means, 2), (sums, 1), (points, 2)]
    ]
    problem = random_problem(0).with_model(**changes)
    return problem.with_data(sources, u=rng.normal(size=(125, 2)), steps=125)


def assert_cut_at_the_edges(jobs):
    """The model's own grid would have 42 intervals. These are 16 once they are padded."""
    assert jobs
    assert all(job.intervals <= 16 for job in jobs)


@on_routes(SMOOTHERS, compiled="ParallelIMS")
def test_intervals_cut_at_the_windows_edges(route, strategy, recursions):
    assert_matches_oracle(strategy, sparse_windows(), route=route)
    assert_cut_at_the_edges(recursions())


@on_routes(LOOP, compiled=LOOP)
@over(
    "changes",
    {"diffuse": {"diffuse": True}, "continuous": {"A": np.array([[-0.3, 1], [0, -1]]), "dt": 0.2}},
)
def test_other_models_on_such_intervals(route, strategy, changes, recursions):
    problem = sparse_windows(**changes)
    assert_matches_oracle(strategy, problem.with_data(problem.y, u=np.ones(2)), route=route)
    assert_cut_at_the_edges(recursions())


@on_routes(LOOP, padded=(), compiled=LOOP)
def test_draws_on_such_intervals(route, strategy, recursions):
    problem, key = sparse_windows(), jax.random.key(0)
    draws = call(route, strategy, "sample", key, *arguments(problem), steps=125, draws=10_000)
    assert_drawn_from(np.asarray(draws)[:, ::6], *Dense(problem).states(range(0, 125, 6)))
    assert_cut_at_the_edges(recursions())


def with_gain(gain):
    return sparse_windows(A=gain * random_problem(0).model["A"])


@over("strategy", FILTERS)
def test_the_likelihood_and_its_gradient_on_such_intervals(strategy, recursions):
    def log_likelihood(gain):
        return strategy.log_likelihood(*arguments(with_gain(gain)), steps=125)

    value, slope = jax.jit(jax.value_and_grad(log_likelihood))(1.0)
    down, here, up = (Dense(with_gain(1 + h)).log_likelihood for h in (-1e-6, 0, 1e-6))
    assert_close(value, here, 1e-9)
    assert_close(slope, (up - down) / 2e-6, 1e-6)
    assert_cut_at_the_edges(recursions())


@on_routes(FILTERS, compiled="SequentialIMKF")
def test_the_gradient_of_a_concrete_job_on_such_intervals(route, strategy, recursions):
    assert_slopes(route, strategy, lambda p: with_gain(1 + p["gain"] / 10), {"gain": 0.0})
    assert_cut_at_the_edges(recursions())


def test_the_likelihood_recurs_over_windows_and_not_steps():
    model, y, u = arguments(sparse_windows())
    program = jax.make_jaxpr(lambda u: srtm.SequentialIMKF().log_likelihood(model, y, u, steps=125))
    longest_loop = max(map(int, re.findall(r"length=(\d+)", str(program(u)))))
    assert longest_loop < 42


@on_routes(LOOP, compiled=LOOP)
@pytest.mark.parametrize("l", [48, 37], ids=["whole blocks", "a last part"])
def test_a_long_interval_with_varying_inputs(route, strategy, l, monkeypatch):
    """Its inputs are too many for one flat product, so they go in blocks."""
    steps, response = [], interior._response
    monkeypatch.setattr(
        interior, "_response", lambda A, B, u: steps.append(len(u)) or response(A, B, u)
    )
    assert_matches_oracle(strategy, random_problem(0, l=l, N=3), route=route)
    assert steps == [16]


def complete(problem, **model):
    return problem.with_data(np.nan_to_num(problem.y, nan=1.0)).with_model(**model)


@pytest.mark.parametrize(
    "problem",
    [
        complete(random_problem(0, N=70)),
        complete(random_problem(0, N=70), A=np.eye(2), Q=1e-6 * np.eye(2)),
        complete(random_problem(0, l=1, N=70, ny=12)),
    ],
    ids=["settling", "never settling", "many channels"],
)
def test_large_covariances_are_finished_on_numpy(problem, monkeypatch):
    finished, finish = [], finishing.finished
    monkeypatch.setattr(finishing, "_FRESH_PAGES", 0)
    monkeypatch.setattr(arrays, "_LARGE", 1)
    monkeypatch.setattr(finishing, "finished", lambda *a: finished.append(1) or finish(*a))
    assert_matches_oracle(srtm.SequentialIMS(), problem, route=COMPILED)
    assert finished


def test_covariances_settle_beside_many_precise_values(recursions):
    problem = complete(random_problem(0, l=1, N=70, ny=12), R=1e-2 * np.eye(12))
    assert_matches_oracle(srtm.SequentialIMS(), problem, route=NUMPY)
    assert recursions()[0].forward[20:].all()


def test_one_kernel_changes_nothing(monkeypatch):
    data = arguments(random_problem(0))

    def smooth():
        lowered = jax.jit(lambda *data: srtm.SequentialIMS().smooth(*data)).lower(*data)
        return lowered.compile()(*data), "xla_cpu_small_call" in lowered.as_text()

    fused, is_marked = smooth()
    monkeypatch.setattr(kernel, "xla_metadata_call", None)
    plain, is_still_marked = smooth()
    assert (is_marked, is_still_marked) == (jax.default_backend() == "cpu", False)
    assert_same(fused, plain)


@pytest.mark.parametrize(("i", "k", "j"), [(2, 3, 1), (10, 40, 10), (30, 12, 30), (20, 20, 20)])
def test_every_form_of_product_with_its_derivatives(i, k, j):
    rng = np.random.default_rng(0)
    stack, b = rng.normal(size=(3, i, k)), rng.normal(size=(k, j))

    def value_and_gradients(multiply):
        def total(stack, b):
            return jnp.sin(each(lambda a: multiply(a, b), stack).stack()).sum()

        return jax.jit(total)(stack, b), jax.jit(jax.grad(total, (0, 1)))(stack, b)

    assert_same(value_and_gradients(product), value_and_gradients(jnp.matmul), 1e-11)
