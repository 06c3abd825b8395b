"""What `fit` accepts, warns of and refuses, on models with closed-form answers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import srtm

pytestmark = pytest.mark.filterwarnings("error::srtm.FitWarning")

COUNT = 60
Y = np.random.default_rng(0).normal(3, 2, COUNT)
START = {"mean": 1.0, "variance": 1.0}


def normal(mean, variance):
    """Independent readings of a constant."""
    return srtm.DualRateLinearModel(A=1, C=1, Q=0, R=variance, m0=mean, P0=0, l=1)


def build(params):
    return normal(**params)


def assert_textbook(fitted, y=Y, rtol=1e-5):
    mean, variance, count = np.mean(y), np.var(y), len(y)
    stderr = np.sqrt([variance / count, 2 * variance**2 / count])
    assert fitted.converged
    assert_allclose(jax.tree.leaves(fitted.params), [mean, variance], rtol=rtol)
    assert_allclose(jax.tree.leaves(fitted.stderr), stderr, rtol=10 * rtol)
    log_likelihood = -count / 2 * (1 + np.log(2 * np.pi * variance))
    assert fitted.log_likelihood == pytest.approx(log_likelihood, abs=1e-7)
    assert fitted.bic == pytest.approx(2 * np.log(count) - 2 * log_likelihood)


@pytest.mark.parametrize(
    "bounds",
    [
        None,
        {"variance": (0, None)},
        {"mean": (None, 10), "variance": (1e-9, 1e9)},
        {"mean": (-1e6, 1e6), "variance": (1, np.inf)},
        {"mean": (-1e6, None)},
    ],
)
def test_bounds_that_do_not_bind_change_nothing(bounds):
    assert_textbook(srtm.fit(build, START, Y, bounds=bounds))


@pytest.mark.parametrize(
    ("unit", "level", "mean"), [(1e-12, 0, 0), (1e12, 0, 0), (1e12, 0, 1), (-1, 0, 0), (1, 1e6, 0)]
)
def test_the_units_of_the_data_do_not_matter(unit, level, mean):
    y = unit * Y + level
    assert_textbook(srtm.fit(build, {"mean": mean, "variance": 1}, y), y)


@pytest.mark.parametrize("pair", [(-10, 10), (-1e6, None), (0, 1)])
def test_bounds_far_wider_than_the_data_cost_no_digits(pair):
    fitted = srtm.fit(build, START, 1e-12 * Y, bounds={"mean": pair, "variance": (0, 1)})
    assert_textbook(fitted, 1e-12 * Y)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda y: [[value] for value in y],
        lambda y: np.ma.array(np.nan_to_num(y, nan=999), mask=np.isnan(y)),
        lambda y: pd.Series(y).astype("Float64"),
        lambda y: [srtm.Samples.regular(y[:9], 1), srtm.Samples.regular(y[9:], 1)],
    ],
    ids=["list", "masked", "pandas", "samples"],
)
def test_only_observed_values_count(wrap):
    y = np.where(np.arange(COUNT) % 7 == 0, np.nan, Y)
    assert_textbook(srtm.fit(build, START, wrap(y)), y[~np.isnan(y)])


def test_any_pytree_and_any_filter():
    def nested(params):
        return normal(params[0]["mean"], params[1])

    fitted = srtm.fit(nested, ({"mean": 1}, 1), Y, filter=srtm.ParallelIMKF())
    assert_textbook(fitted)
    assert "params[0]['mean']" in str(fitted)


def test_float64_whatever_the_setting():
    with jax.enable_x64(False):
        assert_textbook(srtm.fit(build, START, Y))


def test_a_change_to_what_build_reads_is_noticed():
    shifts = np.zeros(5000)

    def shifted(params):
        return normal(params["mean"] + jnp.sum(jnp.array(shifts)), params["variance"])

    before = srtm.fit(shifted, START, Y)
    shifts[2500] = 1
    after = srtm.fit(shifted, START, Y)
    assert before.params["mean"] - after.params["mean"] == pytest.approx(1, abs=1e-5)


def test_a_frozen_parameter_leaves_no_trace_on_the_next_fit():
    def frozen(p):
        return normal(p["mean"], jax.lax.stop_gradient(p["variance"]))

    with pytest.warns(srtm.FitWarning):
        assert not np.isfinite(srtm.fit(frozen, START, Y).stderr["variance"])
    assert_textbook(srtm.fit(build, START, Y))


@pytest.mark.parametrize("rule", ["jvp", "vjp", "callback"])
def test_each_fit_uses_its_own_rule_for_the_gradient(rule):
    def with_slope(slope):
        if rule == "jvp":
            same = jax.custom_jvp(lambda x: x)
            same.defjvps(lambda tangent, *_: slope * tangent)
            return same
        same = jax.custom_vjp(lambda x: x)

        def backward(_, g):
            if rule == "vjp":
                return (slope * g,)
            return (jax.pure_callback(lambda g: slope * np.asarray(g), jax.typeof(g), g),)

        same.defvjp(lambda x: (x, None), backward)
        return same

    # The information is a difference of gradients, so it shows which rule gave them.
    for slope in (4.0, 1.0):
        same = with_slope(slope)
        fitted = srtm.fit(lambda mean, same=same: normal(same(mean), 4.0), Y.mean(), Y)
        assert fitted.stderr == pytest.approx((4 / COUNT / slope) ** 0.5, rel=1e-6)


def test_each_fit_reads_its_own_mutable_array():
    for shift in (0.0, 1.0):
        ref = jax.new_ref(jnp.array(shift))
        fitted = srtm.fit(lambda mean, ref=ref: normal(mean + ref[...], 4.0), 1.0, Y)
        assert fitted.params == pytest.approx(Y.mean() - shift, abs=1e-5)


def test_progress_is_shown_on_request(capsys):
    srtm.fit(build, START, Y, progress=False)
    assert not capsys.readouterr().err
    srtm.fit(build, START, Y, progress=True)
    assert "evaluations, log-likelihood" in capsys.readouterr().err


@pytest.mark.parametrize("pair", [(None, 2), (0, 2), (4, None)])
def test_a_parameter_at_its_bound(pair):
    bound = pair[1] or pair[0]
    with pytest.warns(srtm.FitWarning, match=f"mean is at its bound, {bound}"):
        fitted = srtm.fit(build, START | {"mean": bound}, Y, bounds={"mean": pair})
    variance = np.mean((Y - bound) ** 2)
    assert fitted.converged
    assert fitted.params["mean"] == bound
    assert fitted.params["variance"] == pytest.approx(variance, rel=1e-5)
    assert np.isnan(fitted.stderr["mean"])
    assert fitted.stderr["variance"] == pytest.approx(variance / 30**0.5, rel=1e-4)
    assert "at its bound" in fitted.summary()


def test_a_ridge_and_an_idle_parameter_are_weakly_identified():
    def redundant(p):
        return normal(p["a"] + p["b"], p["variance"])

    start = {"a": 1, "b": 1, "idle": 1, "variance": 1}
    with pytest.warns(srtm.FitWarning, match=r"Weakly identified: a, b, idle\."):
        fitted = srtm.fit(redundant, start, Y, bounds={"idle": (0, 2)})
    assert fitted.converged
    assert fitted.params["a"] + fitted.params["b"] == pytest.approx(Y.mean(), abs=1e-5)
    assert_allclose(jax.tree.leaves(fitted.stderr)[:3], np.inf)
    assert fitted.stderr["variance"] == pytest.approx(Y.var() / 30**0.5, rel=1e-4)


def test_a_logarithm_that_runs_away_is_weakly_identified():
    def too_noisy(log_extra):
        return normal(3.0, 10 + jnp.exp(log_extra))

    with pytest.warns(srtm.FitWarning, match="Weakly identified"):
        assert srtm.fit(too_noisy, 0.0, Y).params < -10


def test_more_starts_find_a_higher_peak_and_name_its_rival():
    def two_peaks(x):
        return normal(x**2, 4 + jnp.tanh(x) + 1)

    nearest = srtm.fit(two_peaks, 1.0, Y)
    with pytest.warns(srtm.FitWarning, match=r"rival peaks: one at params = 1\.7"):
        best = srtm.fit(two_peaks, 1.0, Y, starts=6)
    assert best.params < 0 < nearest.params
    assert best.log_likelihood > nearest.log_likelihood + 1
    assert_textbook(srtm.fit(build, START, Y, starts=6))


def test_running_out_of_iterations():
    with pytest.warns(srtm.FitWarning, match="did not converge within max_iterations"):
        fitted = srtm.fit(build, START, 1e3 * Y, max_iterations=2)
    assert not fitted.converged
    assert "did not converge" in fitted.summary()


def test_stalling_where_the_model_stops_being_valid():
    def walled(mean):
        return normal(mean, jnp.where(mean < 2, 4.0, -1.0))

    with pytest.warns(srtm.FitWarning, match="stalled short of a maximum"):
        fitted = srtm.fit(walled, 1.0, Y)
    assert not fitted.converged
    assert fitted.params == pytest.approx(2, abs=1e-2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": {"sigma": (0, 1)}}, "bounds names 'sigma'"),
        ({"bounds": {"mean": (2, 3)}}, r"mean starts at 1, outside its bounds \(2, 3\)"),
        ({"bounds": {"mean": (1, 1)}}, "need low < high"),
        ({"bounds": {"mean": 0}}, r"must be \(low, high\)"),
        ({"params": START | {"mean": np.nan}}, "mean must start at a finite value"),
        ({"params": START | {"variance": -1}}, "R is a covariance"),
        ({"params": {}}, "nothing to fit"),
        ({"y": Y * np.nan}, "no observed value"),
        ({"y": np.append(Y[1:], np.inf)}, "infinite value in row 59"),
        ({"starts": 0}, "starts must be a positive integer"),
        ({"build": lambda p: normal(p**0.5, 1), "params": 0}, "gradient in params"),
    ],
)
def test_bad_values(changes, message):
    with pytest.raises(ValueError, match=message):
        srtm.fit(**{"build": build, "params": START, "y": Y} | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"build": normal(0, 1)}, "build must be"),
        ({"build": lambda p: p}, "build must return a DualRateLinearModel.*; got dict"),
        ({"build": lambda p: normal(math.exp(p["mean"]), 1)}, "jax.numpy"),
        ({"params": START | {"label": "a"}}, "label is 'a'"),
        ({"params": [1, 1], "bounds": {0: (0, 2)}}, "params must be a dict"),
        ({"filter": srtm.SequentialIMS()}, "filter must be"),
    ],
)
def test_wrong_types(changes, message):
    with pytest.raises(TypeError, match=message):
        srtm.fit(**{"build": build, "params": START, "y": Y} | changes)


def test_a_filters_own_log_likelihood_is_what_is_maximised():
    class WithPrior(srtm.SequentialIMKF):
        def log_likelihood(self, model, y, u=None, *, steps=None):
            penalty = 50 * jnp.log(model.Q[0, 0] / 5) ** 2
            return super().log_likelihood(model, y, u, steps=steps) - penalty

    def build(q):
        return srtm.DualRateLinearModel(A=1, C=1, Q=q, R=1, P0=1, l=1)

    y = np.random.default_rng(0).normal(size=20).cumsum()
    fitted = srtm.fit(build, 1.0, y, filter=WithPrior())
    best = minimize_scalar(lambda q: -WithPrior().log_likelihood(build(q), y), bounds=(1, 9))
    assert fitted.params == pytest.approx(float(best.x), rel=1e-4)
    assert fitted.log_likelihood == pytest.approx(-float(best.fun), abs=1e-6)
