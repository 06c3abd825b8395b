"""With a GPU as JAX's default: what is compiled for it, where arrays lie, and the answers there."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from harness import STRATEGIES, arguments, assert_close, assert_matches_oracle, over
from mock_gpu import mock_gpu
from own_smoother import TextbookSmoother
from problems import random_problem
from routing import COMPILED, NUMPY, attempts_made

import srtm
from srtm._runtime.router import routing

LENGTHS = [5, 11, 17, 24, 37, 50, 53, 90, 128, 211]
CORE = "jit__compiled"


@pytest.fixture
def gpu():
    with mock_gpu() as mocked:
        yield mocked


@pytest.fixture
def hasty(monkeypatch):
    """As if every compilation had already been paid for, so that short records count as large."""
    monkeypatch.setattr("srtm._runtime.router.compiling_seconds", lambda traversals: 0)
    monkeypatch.setattr("srtm._runtime.router.ACCELERATOR_COMPILING_SECONDS", 0)
    monkeypatch.setattr("srtm._runtime.costs._LAUNCHES", 0)
    monkeypatch.setattr("srtm._runtime.costs._FETCHING", 0)


def level(**changes):
    return srtm.DualRateLinearModel(**{"A": 0.9, "C": 1, "Q": 1, "R": 1, "P0": 1, "l": 2} | changes)


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def on_numpy(call, *data):
    with routing(NUMPY):
        return call(*jax.device_get(data))


def bands(y):
    for result in srtm.smooth(level(), y), srtm.filter(level(diffuse=True), y):
        low, high = result.signal[1:].interval(0.9)
        assert (np.asarray(low) < np.asarray(high)).all()
        assert result.fast.project([2.0]).std.shape == (2 * len(y), 1)
    assert np.isfinite(srtm.ParallelIMKF().log_likelihood(level(), y))
    assert srtm.aggregate(level(), y, start=[1], stop=[7]).std.shape == (1, 1)


def news(y):
    found = srtm.news(level(), np.asarray(y)[:-2], y, start=3, stop=2 * len(y))
    assert len(found.to_frame()) == 2


def positive(y):
    samples = srtm.Samples.regular(np.exp(y), 2, below=np.asarray(y) < -1)
    assert (np.asarray(srtm.smooth(srtm.Positive(level()), samples).signal.interval()[0]) > 0).all()


def turns(y):
    stream = srtm.Stream(level(), lag=4)
    for row, value in enumerate(np.asarray(y)[:8]):
        stream = stream.advance(2).observe(srtm.Samples([value], [2 * row], [2 * row + 2]))
        assert stream.current.std.shape == (1,)
    assert np.isfinite(stream.recent.interval()).all() and len(stream.forecast(3)) == 3


@over("job", {job.__name__: job for job in (bands, news, positive, turns)})
@over("place", {"host": np.asarray, "gpu": jax.device_put})
def test_small_jobs_compile_nothing_for_it(gpu, job, place):
    for N in LENGTHS:
        job(place(noise(N)))
    assert gpu.compiled == []


def test_nor_do_draws_fits_and_users_functions(gpu):
    class Tank(srtm.DualRateLinearModel):
        tau: jax.Array

        def __init__(self, tau):
            self.tau = jnp.asarray(tau)
            super().__init__(l=2)

        def matrices(self):
            return dict(A=jnp.exp(-1 / self.tau), C=1, Q=1, R=1, P0=1)

    key = jax.random.key(0)
    gpu.compiled.clear()
    _, y = Tank(5.0).simulate(key, 30)
    assert srtm.ParallelIMS().sample(key, Tank(5.0), y, draws=3).shape == (3, 60, 1)
    assert srtm.fit(lambda p: Tank(**p), {"tau": 4.0}, y, bounds={"tau": (0, None)}).converged
    plant = srtm.NonlinearModel(f=lambda x, u: jnp.sin(x), h=lambda x: x, Q=1, R=1, m0=0, P0=1, l=2)
    assert srtm.smooth(plant, plant.simulate(key, 10)[1]).converged
    assert gpu.compiled == []


def test_a_small_job_that_is_repeated_is_compiled_for_the_cpu(gpu, monkeypatch):
    monkeypatch.setattr("srtm._runtime.router.compiling_seconds", lambda traversals: 0)
    monkeypatch.setattr("srtm._runtime.router.ACCELERATOR_COMPILING_SECONDS", 0)
    with attempts_made() as attempts:
        result = srtm.smooth(level(), jax.device_put(noise(50)))
    assert attempts == [(COMPILED, "stable")] and gpu.compiled == []
    assert not gpu.holds(result.fast.mean)


class Stopped(Exception):
    pass


class Spy(srtm.ParallelIMKF):
    """Says for which device it is being compiled, and so spares the job."""

    def forward(self, problem):
        is_compiled = isinstance(problem.scale, jax.Array)
        raise Stopped(jax.default_device.value.platform if is_compiled else "numpy")


def platform_of(N, place=np.asarray, call=None):
    y = place(np.zeros((N, 2)))
    with pytest.raises(Stopped) as stopped:
        (call or srtm.ParallelIMS(Spy()).smooth)(srtm.CSTR(), y, [1.0])
    return stopped.value.args[0]


def test_a_job_moves_on_as_it_pays(gpu):
    assert [platform_of(N) for N in (4096, 2**17)] == ["numpy", "cpu"]
    assert platform_of(2**17, jax.device_put) == "gpu"
    places = [platform_of(2**18, call=Spy().log_likelihood) for _ in range(60)]
    assert places == sorted(places, key=["numpy", "cpu", "gpu"].index)
    assert set(places) == {"numpy", "cpu", "gpu"}


def test_results_that_are_slower_to_fetch_than_to_compute_are_left_to_the_cpu(gpu):
    assert {platform_of(2**20) for _ in range(5)} == {"cpu"}


def test_a_loop_and_the_square_root_form_stay_on_the_cpu(gpu):
    assert platform_of(2**19, jax.device_put, srtm.SequentialIMS(Spy()).smooth) == "cpu"
    factored = srtm.ParallelIMS(Spy(), form="square-root")
    assert platform_of(2**19, jax.device_put, factored.smooth) == "cpu"


def test_a_job_that_is_too_large_for_it_stays_on_the_cpu(gpu):
    gpu.memory = 2**30
    assert platform_of(2**19, jax.device_put) == "cpu"


@over("call", {"smooth": srtm.smooth, "filter": srtm.filter})
def test_nearby_lengths_share_a_program_and_results_go_where_the_data_are(gpu, hasty, call):
    for N, place in (300, np.asarray), (310, jax.device_put), (320, jax.device_put):
        y = place(noise(N))
        result, right = call(level(), y), on_numpy(call, level(), y)
        for name in "fast", "slow", "signal", "log_likelihood":
            assert_close(getattr(result, name), getattr(right, name), 1e-12, name)
        arrays = jax.tree.leaves(eqx.tree_at(lambda r: r._channels, result, None))
        assert {gpu.holds(array) for array in arrays} == {gpu.holds(y)}
    assert gpu.compiled.count(CORE) == 1


def test_large_results_are_read_where_they_lie(gpu, hasty):
    model, y = srtm.CSTR(l=64), noise(4096, 2)  # 32 MiB of covariances.
    result, right = (
        srtm.smooth(model, jax.device_put(y), [1.0]),
        on_numpy(srtm.smooth, model, y, [1.0]),
    )
    gpu.compiled.clear()
    signal, std = result.signal, result.fast.std
    assert gpu.holds(signal.cov) and gpu.holds(std) and len(gpu.compiled) <= 4
    assert_close((signal, std), (right.signal, right.fast.std), 1e-9)


def test_a_call_makes_one_transfer_and_waits_once(gpu, hasty, monkeypatch):
    model, y, uploads, waits = level(), noise(300), [], []
    srtm.smooth(model, y)
    put, get = jax.device_put, jax.device_get

    def noting_put(*given):
        moved = put(*given)
        uploads.extend(filter(gpu.holds, jax.tree.leaves(moved)))
        return moved

    monkeypatch.setattr(jax, "device_put", noting_put)
    monkeypatch.setattr(jax, "device_get", lambda tree: waits.append(tree) or get(tree))
    with jax.transfer_guard_host_to_device("disallow"):  # Any that it does not make itself.
        result = srtm.smooth(model, y)
    assert (len(uploads), len(waits)) == (1, 1)
    assert not any(map(gpu.holds, jax.tree.leaves(result)))


def test_a_scan_that_you_choose_runs_there_at_any_size(gpu):
    smoother = srtm.ParallelIMS(scan=srtm.BlockedScan(2))
    result = smoother.smooth(level(), noise(7))
    assert gpu.compiled == [CORE]
    assert_close(result.fast, srtm.smooth(level(), noise(7)).fast, 1e-12)


def test_your_own_loop_runs_there_only_if_its_data_do(gpu):
    on_host = TextbookSmoother().smooth(level(), noise(7))
    assert gpu.compiled == []
    there = TextbookSmoother().smooth(level(), jax.device_put(noise(7)))
    assert gpu.holds(there.fast.mean)
    assert_close(there.fast, on_host.fast, 1e-12)


def test_a_job_that_loses_digits_there_is_redone_on_the_host(gpu, hasty):
    model, y = level(R=1e-14, aggregation="last"), noise(300)
    with attempts_made() as attempts:
        result = srtm.smooth(model, jax.device_put(y))
    assert [form for _, form in attempts] == ["stable", "square-root"]
    assert gpu.compiled.count(CORE) == 1
    np.testing.assert_allclose(np.asarray(result.fast.var)[1::2], 1e-14, 1e-9)


def test_a_model_that_lies_there_costs_the_hosts_data_no_digits(gpu):
    with jax.enable_x64(False):
        moved = eqx.tree_at(lambda model: model.A, level(), jnp.full((1, 1), 0.5))
        assert gpu.holds(moved.A)
        result = srtm.smooth(moved, 1e8 + noise(5))
    assert_close(result.fast, srtm.smooth(level(A=0.5), 1e8 + noise(5)).fast, 1e-14)


def test_a_model_does_not_pull_your_program_off_it(gpu):
    model = level()
    assert not gpu.holds(model.A)
    assert gpu.holds(jax.jit(lambda model: model.A + 1)(model))


@over("strategy", {name: STRATEGIES[name] for name in ("ParallelIMKF", "ParallelIMS")})
def test_its_programs_meet_the_oracle(gpu, strategy):
    assert_matches_oracle(strategy, random_problem(0, l=5, N=7), route=COMPILED, joint=True)
    assert gpu.compiled == [CORE]


def test_float32_travels_too(gpu):
    model, y, u = jax.tree.map(lambda a: a.astype(np.float32), arguments(random_problem(0)))
    with routing(COMPILED):
        result = srtm.smooth(model, y, u)
    assert result.fast.mean.dtype == np.float32 and CORE in gpu.compiled
    assert_close(result.fast, srtm.smooth(*arguments(random_problem(0))).fast, 1e-3)


def test_the_size_guard_counts_the_device_that_the_job_will_use(gpu):
    model, y = srtm.CSTR(), np.zeros((20_000, 2))
    gpu.memory, refusal = 2**22, r"limit is 0.0 GiB \(the memory of 1 × Mock GPU\)"
    with pytest.raises(ValueError, match=refusal):
        srtm.ParallelIMS(scan=srtm.BlockedScan()).smooth(model, y, [1.0])
    with pytest.raises(ValueError, match=refusal):
        jax.jit(srtm.smooth).trace(model, np.zeros((200_000, 2)), np.ones(1))
    assert srtm.smooth(model, y, [1.0]).ok

    gpu.memory = 2**60
    with pytest.raises(ValueError, match="GiB of memory") as refused:
        srtm.smooth(model, y, [1.0], steps=10**11)
    assert "Mock GPU" not in str(refused.value)
