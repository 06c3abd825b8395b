"""What public calls compile when srtm picks the route. Programs are counted, and never timed."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from harness import assert_close, over
from routing import COMPILED, NUMPY, attempts_made

import srtm

NEW_LENGTHS = [37, 53, 211]
CORE = "jit(_compiled)"


def names(compilations):
    return [details["fun_name"] for details in compilations]


def level(**changes):
    return srtm.DualRateLinearModel(**{"A": 0.9, "C": 1, "Q": 1, "R": 1, "P0": 1, "l": 2} | changes)


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.fixture(scope="module")
def fresh_process():
    program = Path(__file__).with_name("fresh_process.py")
    return json.loads(subprocess.check_output([sys.executable, program], timeout=600))


def test_small_records_of_new_lengths_and_schedules_compile_nothing(fresh_process):
    assert fresh_process["first_calls"] == []
    assert fresh_process["in_all"] == ["jit(<lambda>)"]  # Its own, which shows that it can hear.


def test_memory_is_flat_over_500_lengths(fresh_process):
    early, late = fresh_process["holdings"]
    assert late["executables"] == early["executables"] == 0
    assert late["arrays"] <= early["arrays"]
    # Bounded caches are still filling, by 5 objects and 7 kB for each length.
    assert late["objects"] - early["objects"] < 400 * 12
    assert late["bytes"] - early["bytes"] < 400 * 16_000


def build_models(N):
    A, Q = 0.1 * noise(2 * N, 2, 2), np.tile(np.eye(2), (2 * N, 1, 1))
    common = {"C": noise(2 * N, 1, 2), "Q": Q, "R": np.ones((N, 1, 1)), "l": 2}
    models = [
        srtm.DualRateLinearModel(A=A, P0="stationary", **common),
        srtm.DualRateLinearModel(A=jax.device_put(A), diffuse=True, **common),
        srtm.ContinuousTimeModel(A=-1, C=1, Q=1, R=common["R"], dt=1 / N, P0="stationary", l=N),
        srtm.CSTR(l=N),
        level(aggregation=np.ones(N)),
    ]
    assert [model.nx for model in models] == [2, 2, 1, 4, 1]
    with pytest.raises(ValueError, match="semidefinite"):
        srtm.DualRateLinearModel(A=A, P0=np.eye(2), **common | {"Q": -Q})


def simulate(N):
    x, y = srtm.CSTR(l=3).simulate(jax.random.key(N), N, noise(3 * N))
    assert (x.shape, y.shape) == ((3 * N, 4), (N, 2))


def read_a_gaussian(N):
    fast = srtm.smooth(level(), noise(N)).fast
    parts = fast[N // 2 :], fast[::3], fast[[0, N]], fast[np.arange(2 * N) < N], fast[None]
    for part in (fast, fast[-1], *parts):
        low, high = part.interval(0.9)
        assert low.shape == high.shape == part.std.shape == part.var.shape == part.mean.shape


def diagnose(N):
    result = srtm.filter(level(), noise(N))
    assert str(srtm.diagnose(result)) == str(srtm.diagnose(result.innovations))


def disaggregate(N):
    indicator = 50 + noise(4 * N).cumsum() / 5
    low = (2 * indicator + noise(4 * N)[::-1]).reshape(N, 4).sum(1)
    for method in ("chow-lin", "fernandez", "litterman", "denton-cholette"):
        values = np.asarray(srtm.disaggregate(low, indicator, ratio=4, method=method).values)
        assert_close(values.reshape(N, 4).sum(1), low, 1e-9)


@over("task", {f.__name__: f for f in (build_models, read_a_gaussian, diagnose, disaggregate)})
def test_a_new_length_compiles_nothing(task, compilations):
    compilations.clear()
    for N in NEW_LENGTHS:
        task(N)
    assert names(compilations) == []


def test_simulating_compiles_only_its_random_numbers(compilations):
    simulate(20)
    compilations.clear()
    for N in NEW_LENGTHS:
        simulate(N)
    assert names(compilations) == []
    simulate(1500)  # They are drawn in powers of two, from a few thousand up.
    assert set(names(compilations)) <= {"jit(normal)"}


def test_fit_compiles_the_users_build_and_no_more(compilations):
    def build(p):
        return level(Q=p["q"], R=p["r"])

    def fit(N):
        _, y = level().simulate(jax.random.key(0), N)
        compilations.clear()
        bounds = {"q": (0, None), "r": (0, None)}
        assert srtm.fit(build, {"q": 2.0, "r": 0.5}, y, bounds=bounds).converged
        return names(compilations)

    assert CORE not in fit(100)
    for N in (83, 131):
        assert len(fit(N)) <= 1


def test_forty_long_records_share_a_few_programs(compilations):
    model, y = level(l=6), noise(40_000)  # Shorter intervals would be joined.
    lengths = [40_000, 20_000, *np.random.default_rng(0).integers(20_000, 40_000, 38)]
    compilations.clear()
    with attempts_made() as attempts:
        ends = [np.asarray(srtm.smooth(model, y[-N:]).fast[-1].mean) for N in lengths]
    assert (COMPILED, "stable") in attempts
    assert 1 <= names(compilations).count(CORE) <= 6
    assert_close(np.ptp(ends), 0.0, 1e-12)  # By its end each record has forgotten its start.


def test_a_job_that_is_repeated_often_enough_is_compiled(compilations):
    model, y = level(l=6), noise(900)
    compilations.clear()
    with attempts_made() as attempts:
        results = [srtm.SequentialIMS().smooth(model, y) for _ in range(40)]
    taken = [route for route, _ in attempts]
    on_numpy = taken.count(NUMPY)
    assert 10 < on_numpy < 38
    assert taken == [NUMPY] * on_numpy + [COMPILED] * (40 - on_numpy)
    assert names(compilations).count(CORE) == 1
    assert_close(results[-1].fast, results[0].fast, 1e-12)
