"""Small models on which the textbook arithmetic is silently wrong, on every route."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_families import errors_of
from hard_models import TREND
from harness import (
    ALL_FORMS,
    STRATEGIES,
    arguments,
    assert_close,
    expected_of,
    expected_precisely,
    on_routes,
    over,
    run,
)
from oracles.problem import Problem
from problems import BASE, PLANT, simulated, single
from routing import ROUTES, attempts_made, call

import srtm

pytestmark = pytest.mark.hard_models

NAN = np.nan
TWINS = Problem({"A": 0.9, "C": [[1.0], [1.0]], "Q": 1.0, "P0": 1.0, "l": 4}, np.ones((12, 2)))
WALK = BASE.with_model(diffuse=True, l=1).with_data(np.arange(40.0) % 7)


def assert_precise(route, strategy, problem, tolerance, like=None):
    result = run(strategy, problem, route=route)
    errors = errors_of(result, expected_precisely(strategy, like or problem))
    assert result.ok
    assert max(errors["mean"], errors["variance"]) < tolerance
    return result


@on_routes(compiled="SequentialIMS", jit="SequentialIMS")
def test_twin_sensors_are_one_with_half_the_noise(route, strategy):
    one = TWINS.with_model(C=1.0, R=5e-15).with_data(np.ones(12))
    assert_precise(route, strategy, TWINS.with_model(R=1e-14 * np.eye(2)), 1e-12, like=one)


@on_routes(compiled="SequentialIMS", jit="SequentialIMKF")
def test_twin_sensors_in_single_precision(route, strategy):
    with jax.enable_x64(route != "jit"):
        assert_precise(route, strategy, single(TWINS.with_model(R=1e-5 * np.eye(2))), 1e-5)


@on_routes(compiled="SequentialIMS", jit="SequentialIMS")
def test_large_couplings_in_single_precision(route, strategy):
    model = {"A": 0.8 * np.eye(3) + 50 * np.eye(3, k=1), "C": [[1, 1, 0], [1, 0, 1]], "l": 4}
    model |= {"Q": np.eye(3), "R": np.eye(2), "P0": np.eye(3)}
    with jax.enable_x64(route != "jit"):
        assert_precise(route, strategy, single(Problem(model, np.ones((12, 2)))), 1e-3)


READ_TREND = {"A": TREND, "C": [[1, 0]], "Q": 1e-12 * np.eye(2), "R": 1e-8, "P0": np.eye(2), "l": 2}
READ_TREND = Problem(READ_TREND, np.arange(10) * 1e-3)


@pytest.mark.parametrize("route", [*ROUTES, "stream"])
def test_tracing_changes_no_answer(route):
    """Only the samples say how precise they are, so the model does not look hard."""
    model = arguments(READ_TREND.with_model(R=1))[0]
    samples, smoother = (
        srtm.Samples.regular(READ_TREND.y, every=2, variance=1e-8),
        srtm.SequentialIMS(),
    )
    if route == "stream":
        found = srtm.Stream(model, lag=20).advance(20).observe(samples).recent
    else:
        found = call(route, smoother, "smooth", model, samples).fast
    want = expected_precisely(smoother, READ_TREND)["fast"].var
    assert f"{want[0, 0]:.4e} {want[0, 1]:.2e}" == "3.7939e-09 3.68e-11"
    np.testing.assert_allclose(found.var, want, rtol=1e-9)


diffuse_on_routes = on_routes(compiled="SequentialIMS", jit="SequentialIMKF")


@diffuse_on_routes
def test_a_diffuse_start_ignores_the_offset(route, strategy):
    found, want = run(strategy, WALK.with_data(WALK.y + 1e12), route=route), run(strategy, WALK)
    resolution = np.spacing(1e12)
    assert abs(found.log_likelihood - want.log_likelihood) < 40 * resolution
    assert np.abs(found.fast.mean - 1e12 - want.fast.mean).max() < 8 * resolution
    assert_close(found.fast.var, want.fast.var, 1e-14)


@on_routes(compiled="SequentialIMKF", jit="SequentialIMKF")
def test_so_it_does_in_single_precision(route, strategy):
    want = expected_precisely(strategy, WALK)["log_likelihood"]
    found = run(strategy, single(WALK.with_data(WALK.y + 1e6)), route=route)
    assert abs(float(found.log_likelihood) - want) < 40 * np.spacing(np.float32(1e6))


def after_silence(steps, A=0.5):
    return WALK.with_model(A=A).with_data(np.append(np.full(steps, NAN), 10))


@diffuse_on_routes
def test_a_diffuse_state_stays_unknown_through_a_silence(route, strategy):
    fast = run(strategy, after_silence(39), route=route).fast
    assert_close(np.ravel([fast.mean[-1], fast.var[-1]]), [10, 1], 1e-12)
    assert np.isposinf(fast.var[:-1]).all() == isinstance(strategy, srtm.Filter)


@over("strategy", ALL_FORMS)
def test_even_while_another_is_read_and_within_one_interval(strategy):
    y = np.c_[np.zeros(100), after_silence(99).y]
    model = {"A": np.diag([1, 0.5]), "C": np.eye(2), "Q": np.eye(2), "R": np.eye(2), "P0": None}
    one_interval = after_silence(0).with_model(l=100, aggregation="last")
    for problem in (WALK.with_model(**model).with_data(y), one_interval):
        last = run(strategy, problem).fast[-1]
        assert_close(np.array([last.mean[-1], last.var[-1]]), [10, 1], 1e-12)


def test_later_regressors_change_no_earlier_estimate():
    x = 1.05 ** np.arange(500)
    C, y = np.stack([x**0, x], 1)[:, None], np.sin(np.arange(500))
    whole = WALK.with_model(A=np.eye(2), C=C, Q=np.diag([1.0, 0]), P0=np.eye(2)).with_data(y)
    want = expected_of(srtm.SequentialIMKF(), whole.with_model(C=C[:5]).with_data(y[:5]))
    assert_close(run(srtm.SequentialIMKF(), whole).realtime[:5], want["realtime"], 1e-8)


def test_a_diffuse_direction_that_is_wiped_out_leaves_no_infinity():
    model = {"A": [[0, -1, 2], [1, 0.75, 0], [0, 0, 0]], "C": [[0.5, 0, 1], [0.75, 2, 0]], "l": 4}
    model |= {"Q": np.zeros((3, 3)), "R": np.zeros((2, 2)), "diffuse": True}
    result = run(srtm.SequentialIMS(), Problem(model, np.array([[1, 2], *[[NAN, NAN]] * 2])))
    assert result.fast.var.max() < 1e-25


def test_a_scan_that_strays_falls_back():
    """Two exact sums leave the default form's operator a singular matrix to invert."""
    C = [[0, 2, 0], [-4, 4, -4], [2, 3, 1], [4, -4, 0], [4, 1, 0], [2, 0, 8], [1, 0, 0], [0, 8, 4]]
    model = {"A": np.eye(3) + np.eye(3, k=1), "C": np.array(C)[:, None] / 4, "R": 1.0, "l": 1}
    model |= {"Q": np.array([[9, 9, 0], [9, 25, 16], [0, 16, 16]]) / 16, "diffuse": True}
    sums = {"values": [173.0, 52, 69, 70], "start": [3, 1, 6, 6], "stop": [7, 4, 8, 8]}
    problem = Problem(model, [sums | {"variance": [0, 0, 1, 1], "aggregation": "sum"}])
    want = expected_of(srtm.ParallelIMKF(), problem)["fast"]
    assert_close(run(srtm.ParallelIMKF(), problem).fast, want, 1e-9)


def test_a_diffuse_state_stays_unknown_in_a_stream():
    stream = srtm.Stream(arguments(after_silence(0))[0], lag=5).advance(400)
    assert np.isposinf(stream.current.var)
    current = stream.observe(srtm.Samples([10.0], [399], [400])).current
    assert_close(np.ravel([current.mean, current.var]), [10, 1], 1e-12)


def test_a_diffuse_state_that_underflows_unseen_draws_a_warning():
    model, y, _ = arguments(after_silence(2000))
    with pytest.warns(srtm.AccuracyWarning, match="diffuse"):
        srtm.smooth(model, y)
    with pytest.warns(srtm.AccuracyWarning, match="diffuse"):
        srtm.Stream(model, lag=5).advance(2000)


def test_diffuse_modes_that_mix_unseen_are_right_or_warned_of(recwarn):
    model = {"A": [[0.6, 0.3], [0.3, 0.6]], "C": np.eye(2), "Q": np.eye(2), "R": np.eye(2)}
    model = srtm.DualRateLinearModel(**model, l=1, diffuse=True)
    for silence in (0, 5, 10, 20, 30, 60, 200):
        recwarn.clear()
        warnings.simplefilter("always")
        last = srtm.smooth(model, np.append(np.full((silence, 2), NAN), [[3, -1]], 0)).fast[-1]
        if not recwarn:
            assert_close(np.append(last.mean, last.cov), [3, -1, 1, 0, 0, 1], 1e-6)
        assert all("diffuse" in str(warning.message) and silence > 10 for warning in recwarn)


AR2 = {"A": [[1.2, -0.4], [1, 0]], "C": [[1, 0]], "Q": np.diag([0.3, 0]), "R": 0.0, "l": 1}
AR2 = Problem(AR2 | {"P0": "stationary"}, np.array([1, 2, 0.5, 1.5, -1, 0.3]))


@on_routes(compiled="SequentialIMKF", jit="SequentialIMKF")
def test_a_result_serves_as_the_next_prior(route, strategy):
    last = run(strategy, AR2, route=route).fast[-1]
    ahead = run(strategy, AR2.with_model(m0=last.mean, P0=last.cov).with_data(np.full(1, NAN))).fast
    assert_close(np.ravel([ahead.mean[0, 0], ahead.var[0, 0]]), [0.76, 0.3], 1e-12)


@over("strategy", ALL_FORMS)
@pytest.mark.parametrize("aggregation", ["mean", "first", "last"])
def test_so_does_every_covariance_that_exact_readings_leave(strategy, aggregation):
    for seed in range(6):
        rng, l = np.random.default_rng(seed), 1 + seed % 3
        push = rng.normal(size=(3, 1 + seed % 2))
        model = {"A": rng.normal(size=(3, 3)) / 2, "C": np.eye(1, 3), "Q": push @ push.T}
        model |= {"R": 0.0, "P0": np.eye(3), "l": l, "aggregation": aggregation}
        result = run(strategy, Problem(model, rng.normal(size=30)))
        # A covariance that varies in time is checked step by step, as a prior is.
        covs = np.asarray(result.fast.cov)
        assert len(srtm.DualRateLinearModel(**model | {"Q": covs, "P0": covs[-1]}).Q) == 30 * l


def level(P0):
    return arguments(WALK.with_model(diffuse=False, P0=P0))[0]


def test_a_models_tree_does_not_depend_on_its_values(tmp_path):
    widths = 1.0, 1e6, 1e16
    problems = [WALK.with_model(diffuse=False, P0=P0) for P0 in widths]
    want = [expected_precisely(srtm.SequentialIMKF(), p)["log_likelihood"] for p in problems]
    log_likelihood = jax.jit(lambda model: srtm.log_likelihood(model, WALK.y))

    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(level, widths))
    assert_close(jax.vmap(log_likelihood)(stacked), want, 1e-13)

    def widen(model, P0):
        return level(P0), log_likelihood(model)

    assert_close(jax.lax.scan(widen, level(1.0), jnp.array([1e6, 1e16, 1]))[1], want, 1e-13)

    eqx.tree_serialise_leaves(tmp_path / "model", level(1e16))
    loaded = eqx.tree_deserialise_leaves(tmp_path / "model", level(1.0))
    assert_close(log_likelihood(loaded), want[2], 1e-13)


@on_routes(compiled="SequentialIMS", jit="SequentialIMS")
def test_a_tiny_prior_on_an_unstable_state_without_noise(route, strategy):
    model = {"A": 1.5, "Q": 0.0, "P0": 1e-20, "m0": 0.0, "l": 1}
    problem = BASE.with_model(**model).with_data(np.random.default_rng(0).normal(size=80))
    assert_precise(route, strategy, problem, 1e-9)


@on_routes(padded=())
def test_a_nearly_singular_noise_keeps_its_small_direction(route, strategy):
    shared = np.array([0.3, 1.1, -0.7])
    model = {"C": [[1.0], [0.5], [2.0]], "R": np.outer(shared, shared) + 1e-13 * np.eye(3), "l": 1}
    y = np.outer(np.cos(np.arange(12)), [1, 0.5, 2]) + np.outer(np.sin(np.arange(12)), shared)
    assert_precise(route, strategy, TWINS.with_model(**model).with_data(y), 1e-8)


def test_results_say_how_far_to_trust_them():
    smoother, hard = srtm.SequentialIMS(), TWINS.with_model(R=1e-14 * np.eye(2))
    easy = TWINS.with_model(R=np.eye(2))
    assert_close(run(smoother, easy).fast, expected_of(smoother, easy)["fast"], 1e-14)
    for route in ROUTES:
        low, high = (float(run(smoother, p, route=route).rounding) for p in (easy, hard))
        assert 1e-16 < low < 1e-13 < high < 1e-6


def test_a_batch_falls_back_as_one():
    problems = [TWINS.with_model(R=noise * np.eye(2)) for noise in (1, 1e-14)]
    models = jax.tree.map(lambda *a: jnp.stack(a), *[arguments(p)[0] for p in problems])
    smooth = jax.jit(jax.vmap(lambda model: srtm.smooth(model, TWINS.y).fast.var))
    want = [expected_precisely(srtm.SequentialIMS(), p)["fast"].var for p in problems]
    np.testing.assert_allclose(smooth(models), want, rtol=1e-12)
    # A branch on each member's own condition would become a `select` of both forms' results.
    assert "stablehlo.case" in smooth.lower(models).as_text()


@pytest.mark.parametrize("form", ["stable", "square-root"])
def test_chunks_fall_back_as_one(form):
    R = np.array([np.eye(2)] * 8 + [1e-14 * np.eye(2)] * 4)
    problem, (mean, var) = TWINS.with_model(R=R), np.empty((2, 48, 1))
    one = problem.with_model(C=1.0, R=R[:, :1, :1] / 2).with_data(np.ones(12))
    smoother = srtm.SequentialIMS(form=form)
    smoother.smooth_in_chunks(*arguments(problem), mean=mean, var=var, chunk=5)
    want = expected_of(smoother, one)["fast"]
    assert_close(np.hstack([mean, var]), np.hstack([want.mean, want.var]), 1e-11)


REACTOR = simulated(PLANT, 200, u=np.ones(1))
QUARTERS = {"values": np.ones(8), "start": np.arange(8) * 3, "stop": np.arange(8) * 3 + 5}


@over("strategy", STRATEGIES)
@over(
    "problem",
    {
        "reactor": REACTOR,
        "reactor-in-float32": single(REACTOR),
        "diffuse-reactor": REACTOR.with_model(diffuse=True),
        "wide-prior": REACTOR.with_model(P0=1e8 * np.eye(4)),
        "exact-totals": WALK.with_model(R=0.0, l=4, aggregation="sum"),
        "exact-overlapping-means": WALK.with_model(R=0.0).with_data([QUARTERS]),
    },
)
def test_an_ordinary_model_needs_no_fallback(strategy, problem):
    with attempts_made() as attempts:
        run(strategy, problem)
    assert [form for _, form in attempts] == ["stable"]
