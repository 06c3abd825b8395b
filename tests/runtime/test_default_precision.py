"""With x64 off, as a new user has it: concrete calls in float64, and traced ones right or NaN."""

import copy
import functools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from harness import every_strategy, over, run
from problems import random_problem
from routing import COMPILED, NUMPY

import srtm
from srtm import parts


@pytest.fixture(autouse=True)
def x64_off():
    with jax.enable_x64(False):
        yield


def assert_as_with_x64(job, tolerance=0.0):
    """The job gives NumPy arrays, with the numbers that it gives with x64 on."""
    found = jax.tree.leaves(job())
    with jax.enable_x64(True):
        expected = [np.asarray(leaf) for leaf in jax.tree.leaves(job())]
    for got, want in zip(found, expected, strict=True):
        assert not isinstance(got, jax.Array)
        assert np.asarray(got).dtype == want.dtype
        np.testing.assert_allclose(got, want, tolerance)


def level_in_units_of(unit):
    model = srtm.compose(parts.Level(unit**2), R=unit**2, l=4, aggregation="sum")
    return model, unit * np.linspace(20, 21, 10)


_jitted_smooth = jax.jit(srtm.smooth)


@pytest.mark.parametrize("unit", [1, 3e9, 3e-12, 1e15, 1e-15])
def test_a_band_does_not_depend_on_the_units(unit):
    model, y = level_in_units_of(unit)
    for result in srtm.smooth(model, y.tolist()), _jitted_smooth(model, y):
        assert float(result.fast.std[5, 0]) / unit == pytest.approx(0.6297, abs=1e-4)


METER = 48_213_907 + np.cumsum(np.random.default_rng(0).integers(20, 28, 60))


def daily_use(register):
    return srtm.smooth(srtm.compose(parts.Trend(0, 1.0), R=1 / 12), register).fast.mean[:, 1]


def test_a_meters_register_keeps_its_last_digits():
    for register in METER, METER.tolist(), jnp.asarray(METER):
        np.testing.assert_allclose(daily_use(register), daily_use(METER - METER[0]), 1e-7)
    assert np.abs(daily_use(METER) - 26.46).min() < 0.005


def test_a_traced_call_warns_of_the_integers_that_it_cuts_and_fails_on_those_that_jit_cut():
    with pytest.warns(srtm.AccuracyWarning, match="cuts the data to float32.*jax_enable_x64"):
        jax.eval_shape(lambda: daily_use(METER))
    use = jax.jit(daily_use)
    assert np.isnan(use(METER)).all()
    np.testing.assert_allclose(use(METER - METER[0]), daily_use(METER), 1e-4)


class Tank(srtm.DualRateLinearModel):
    tau: jax.Array

    def __init__(self, tau):
        self.tau = jnp.asarray(tau)
        super().__init__(l=60, m0="stationary", P0="stationary")

    def matrices(self):
        return dict(A=jnp.exp(-1 / self.tau), B=-jnp.expm1(-1 / self.tau), C=1, Q=1e-6, R=0.01)


class HeldTank(srtm.DualRateLinearModel):
    def __init__(self, tau):
        start = {"m0": "stationary", "P0": "stationary"}
        pole, gain = jnp.exp(-1 / tau), -jnp.expm1(-1 / tau)
        super().__init__(A=pole, B=gain, C=1, Q=1e-6, R=0.01, l=60, **start)


def steady_state(tank):
    return srtm.smooth(tank, [np.nan] * 3, [100.0]).fast.mean[-1, 0]


@pytest.mark.parametrize("number", [float, np.float32, jnp.float32])
@pytest.mark.parametrize("kind", [Tank, HeldTank])
def test_a_subclass_computes_a_slow_pole_in_float64(kind, number):
    tank = kind(number(1e6))
    assert steady_state(tank) == pytest.approx(100, abs=1e-7)
    assert {leaf.dtype for leaf in jax.tree.leaves(tank)} == {np.dtype(np.float64)}


def test_a_pole_too_slow_for_float32_warns_or_fails():
    tank = Tank(1e6)
    with pytest.warns(srtm.AccuracyWarning, match="pole near the unit circle"):
        jax.eval_shape(lambda: steady_state(tank))
    traced = jax.jit(lambda tau: steady_state(Tank(tau)))
    assert np.isnan(traced(1e6))
    assert traced(1e3) == pytest.approx(100, rel=1e-3)


def test_so_does_one_that_a_long_record_remembers():
    def level(tau, steps):
        pole = jnp.exp(-1 / tau)
        model = srtm.DualRateLinearModel(A=pole, B=1 - pole, C=1, Q=0, R=1, P0=0, l=100)
        return srtm.smooth(model, None, [100.0], steps=steps).fast.mean[-1, 0]

    traced = jax.jit(lambda tau: level(tau, 100_000))
    assert np.isnan(traced(1e6))
    assert traced(5e3) == pytest.approx(100, rel=1e-3)


def test_an_offset_that_costs_little_is_no_failure():
    kelvin = srtm.DualRateLinearModel(A=1, C=1, Q=1e-4, R=1e-4, m0=300, P0=1e-3, l=4)
    _, y = kelvin.simulate(jax.random.key(0), 100)
    found, expected = _jitted_smooth(kelvin, y), srtm.smooth(kelvin, y)
    error = abs(np.asarray(found.fast.mean) - expected.fast.mean)
    np.testing.assert_array_less(error, 0.01 * expected.fast.std)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-3)


def test_totals_that_disagree_by_a_hundred_in_thirty_million():
    model = srtm.DualRateLinearModel(A=1, C=1, Q=1e8, R=0, diffuse=True, l=3, aggregation="sum")
    totals = srtm.Samples([10_000_000, 20_000_000, 30_000_100], [0, 3, 0], [3, 6, 6])
    with pytest.raises(ValueError, match=r"row 2.*contradicts"):
        srtm.smooth(model, totals)


def test_a_result_made_with_x64_keeps_its_digits_without():
    with jax.enable_x64(True):
        result = srtm.smooth(srtm.compose(parts.Level(1.0), R=0.1), np.full(9, 1e8))
    # The middle of a long random walk that is read in noise.
    width = 2 * 1.959964 * (0.1 / np.sqrt(1 + 4 * 0.1)) ** 0.5
    for estimate in result.fast, result.signal, result.fast.project([1]):
        low, high = estimate[4].interval()
        assert high - low == pytest.approx(width, rel=1e-6)


def test_a_traced_question_warns_if_it_cuts_a_result():
    fast = srtm.smooth(srtm.compose(parts.Level(1.0), R=0.1), np.full(9, 1e8 + 0.5)).fast
    for ask, given in (fast.__getitem__, 3), (fast.interval, 0.9), (fast.project, np.ones(1)):
        with pytest.warns(srtm.AccuracyWarning, match="cuts these means"):
            jax.eval_shape(ask, given)


def questions_of(result):
    weights = [0.1] * result.fast.mean.shape[-1]
    asked = result.signal, result.decompose(0), result.fast[1:], result.fast.project(weights)
    return result, asked, result.fast.interval(), result.converged, result.iterations, result.trust


@every_strategy
@pytest.mark.parametrize("route", [NUMPY, COMPILED])
def test_every_strategy_and_question(strategy, route):
    problem = random_problem(0)
    assert_as_with_x64(lambda: questions_of(run(strategy, problem, route=route, joint=True)))


class Pendulum(srtm.NonlinearModel):
    gains: jax.Array
    sides: jax.Array

    def __init__(self):
        self.gains, self.sides = jnp.exp(jnp.array([-0.1, -0.2])), jnp.arange(2)
        super().__init__(Q=0.01, R=0.01, m0=0.5, P0=0.1, l=2, dt=0.1, noise=srtm.StudentT(4.1))

    def f(self, x, u):
        return -self.gains[self.sides[(x[0] > 0).astype(int)]] * jnp.sin(x)

    def h(self, x):
        return x * self.gains.at[1].get()


@pytest.mark.filterwarnings("error")
def test_a_nonlinear_models_fields_serve_its_functions_however_they_are_held():
    model, y = Pendulum(), np.float32([0.4, 0.3])
    for own in model, copy.deepcopy(model), jax.tree.map(jnp.asarray, model):
        assert jax.eval_shape(lambda y, own=own: srtm.filter(own, y), y).fast.mean.shape == (4, 1)
    found, expected = (srtm.filter(own, y).fast.mean for own in (copy.deepcopy(model), model))
    np.testing.assert_array_equal(found, expected)


def in_chunks(model, y):
    mean = np.empty((len(y) * model.l, model.nx))
    return mean, srtm.SequentialIMS().smooth_in_chunks(model, y, mean=mean, chunk=4)


def logs():
    return srtm.Positive(srtm.compose(parts.Level(0.01), R=0.1, l=2))


KEY, Y = jax.random.key(0), 1e9 + np.random.default_rng(0).normal(size=10)
JOBS = {
    "simulate": lambda: srtm.CSTR().simulate(KEY, 5, [0.1]),
    "likelihood": lambda: srtm.log_likelihood(level_in_units_of(1)[0], Y),
    "draws": lambda: srtm.SequentialIMS().sample(KEY, level_in_units_of(1)[0], Y, draws=2),
    "chunks": lambda: in_chunks(level_in_units_of(1)[0], Y),
    "samples": lambda: srtm.Samples.regular(Y.tolist(), 2, variance=0.1, flow=[0.1] * 20),
    "news": lambda: srtm.news(level_in_units_of(1)[0], Y[:8], Y, start=30, stop=44).impacts,
    "positive": lambda: srtm.smooth(logs(), Y - 1e9 + 5).signal.interval(),
    "a first path": lambda: srtm.Iterated(start=1.1).log_likelihood(logs(), Y - 1e9 + 5),
    "nonlinear": lambda: srtm.smooth(Pendulum(), Pendulum().simulate(KEY, 8)[1]),
    "a Gaussian": lambda: srtm.Gaussian(Y[:1], np.eye(1)).interval(),
}


@over("job", JOBS)
def test_every_call(job):
    assert_as_with_x64(job, 1e-9)


def test_float32_arrays_do_not_cut_the_other_numbers():
    model = srtm.DualRateLinearModel(A=1 - 1e-9, C=jnp.eye(1), Q=1, R=1, P0=1, l=1)
    assert model.A[0, 0] == 1 - 1e-9
    y = jnp.ones(3, device=jax.devices("cpu")[0])
    assert srtm.smooth(model, y).fast.mean.dtype == np.float64
    replaced = eqx.tree_at(lambda m: m.A, model, jnp.eye(1))
    assert srtm.smooth(replaced, np.ones(3, np.float32)).fast.mean.dtype == np.float64


def test_data_on_an_accelerator_stay_in_float32(monkeypatch):
    monkeypatch.setattr("srtm._backend.devices.is_cpu", lambda device: False)
    model, y = level_in_units_of(1)
    result = srtm.smooth(model, jnp.asarray(y))
    assert isinstance(result.fast.mean, jax.Array) and result.signal.mean.dtype == np.float32
    np.testing.assert_allclose(result.fast.mean, srtm.smooth(model, y).fast.mean, 1e-5)
    with pytest.warns(srtm.AccuracyWarning, match="too far from zero"):
        srtm.smooth(model, jnp.asarray(y + 1e6))


def test_models_and_results_cannot_be_changed_in_place():
    model, y = level_in_units_of(1)
    result = srtm.smooth(model, y)
    for array in model.Q, result.fast.mean, result.signal.mean:
        with pytest.raises(ValueError, match="read-only"):
            array[...] = 0


@pytest.mark.thorough
def test_a_model_and_a_result_still_go_through_transformations():
    model, y = level_in_units_of(1)
    result = srtm.smooth(model, y)
    slopes = eqx.filter_grad(srtm.log_likelihood)(model, y.astype(np.float32))
    with jax.enable_x64(True):
        exact = eqx.filter_grad(srtm.log_likelihood)(model, y)
    np.testing.assert_allclose(slopes.Q, exact.Q, 1e-3)
    rows = jax.vmap(lambda step: result.fast[step].interval(0.9)[1])(jnp.arange(3))
    np.testing.assert_allclose(rows, result.fast[:3].interval(0.9)[1], 1e-6)
    assert not jax.enable_x64.value


def case_of(seed, most_offset=10):
    """A trend and an AR(1) under gapped sums, in some unit and at so many units from zero."""
    rng = np.random.default_rng(seed)
    unit = 10.0 ** [-15, 15, rng.uniform(-15, 15)][min(seed, 2)]
    offset = 10.0 ** [most_offset, most_offset, rng.uniform(0, most_offset)][min(seed, 2)]
    y = rng.normal(size=30).cumsum() * 3 + rng.normal(size=30)
    y[rng.choice(np.arange(3, 30), 3)] = np.nan
    return unit, unit * (y + offset)


def trend_in(unit, noise=None):
    channel = parts.Trend(unit**2, 0.01 * unit**2) + parts.ARMA([0.5], variance=unit**2)
    return srtm.compose(channel, R=unit**2 if noise is None else noise, l=2, aggregation="sum")


@pytest.mark.parametrize("seed", range(20))
def test_any_units_and_offset(seed):
    unit, y = case_of(seed)

    def job():
        model, samples = trend_in(unit), srtm.Samples.regular(y.tolist(), 2)
        stream = srtm.Stream(model, lag=60).advance(60).observe(samples)
        return (
            questions_of(srtm.smooth(model, y)),
            srtm.filter(model, samples),
            srtm.aggregate(model, y, start=[0, 7], stop=[9.5, 70]),
            (stream.recent, stream.signal.interval(), stream.forecast(3), stream.log_likelihood),
        )

    assert_as_with_x64(job, 1e-9)


@pytest.mark.filterwarnings("ignore::srtm.FitWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_fit_in_any_units_and_at_any_offset(seed):
    unit, y = case_of(seed)

    def job():
        fitted = srtm.fit(lambda p: srtm.compose(parts.Level(p[0]), R=p[1]), [unit**2] * 2, y)
        return fitted.params, fitted.stderr, fitted.model, fitted.log_likelihood

    assert_as_with_x64(job, 1e-9)


def answers(model, y):
    smoothed, filtered = srtm.smooth(model, y), srtm.filter(model, y)
    total = srtm.aggregate(model, y, start=[7], stop=[20])
    estimates = smoothed.fast, smoothed.signal, filtered.fast[6:], total
    return [(g.mean, g.std) for g in estimates], srtm.log_likelihood(model, y)


@functools.cache
def traced_answers():
    return jax.jit(answers)


@pytest.mark.parametrize("seed", range(60))
def test_float32_under_jit_is_right_or_nan(seed):
    """Means are also judged against their standard deviations, so that no offset hides an error."""
    unit, y = case_of(seed, most_offset=10 if seed % 2 else 5)
    with warnings.catch_warnings(action="error"):
        found, likelihood = traced_answers()(trend_in(unit), y)
    expected, true_likelihood = answers(trend_in(unit), y)
    is_near_zero = np.nanmax(np.abs(y)) < 1e3 * unit
    for (mean, std), (true_mean, true_std) in zip(found, expected, strict=True):
        assert mean.dtype == np.float32
        if is_near_zero or not np.isnan(mean).all():
            np.testing.assert_allclose(std, true_std, 1e-3)
            error, size = abs(np.asarray(mean) - true_mean), abs(true_mean) + true_std
            np.testing.assert_array_less(error.max(0), 1e-3 * size.max(0))
            np.testing.assert_array_less(error, 1e-2 * true_std)
    if is_near_zero or likelihood > -np.inf:
        assert likelihood == pytest.approx(true_likelihood, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-17, 1e19])
def test_variances_at_the_ends_of_float32_fail_under_jit(unit):
    result = _jitted_smooth(*level_in_units_of(unit))
    assert not result.ok
    assert np.isnan(result.fast.mean).all()


def test_a_variance_that_float32_cannot_hold_is_named():
    model, _ = level_in_units_of(1e-25)
    with pytest.warns(srtm.AccuracyWarning, match="Q, which is out of its range"):
        jax.eval_shape(lambda y: srtm.smooth(model, y), np.ones(3, np.float32))


def test_continuous_time_in_small_units_under_jit():
    def std(unit):
        model = srtm.ContinuousTimeModel(A=-1, C=1, Q=unit**2, R=unit**2, P0=0, dt=0.5, l=1)
        return srtm.smooth(model, None, steps=1).fast.std[0, 0] / unit

    assert jax.jit(std)(1e-15) == pytest.approx(np.sqrt(-np.expm1(-1) / 2), rel=1e-5)
