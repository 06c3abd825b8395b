"""`FitResult.cov`, and `FitResult.smooth`, against quadrature with the dense oracle."""

import copy
import functools
import pickle
import runpy
import tracemalloc
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles.dense import Dense
from oracles.problem import Problem
from scipy.signal import lfilter

import srtm
from srtm import parts

pytestmark = pytest.mark.filterwarnings("error")

STUDY = Path(__file__).parents[2] / "examples" / "benchmark" / "coverage.py"
NOISE = np.random.default_rng(3).normal(size=(3, 400))
WALK = NOISE[0].cumsum()
NOISY = WALK + 2 * NOISE[1]
SMOOTH = lfilter([1], [1, -0.6], WALK[:12])  # Too smooth for any measurement noise.


def level_keywords(q, r):
    return dict(A=1, C=1, Q=q, R=r, diffuse=True, l=2)


def level(p):
    return srtm.DualRateLinearModel(**level_keywords(p["q"], p["r"]))


def one_variance(q):
    return level({"q": q, "r": 4.0})


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=srtm.FitWarning):
        return srtm.fit(*arguments, **options)


@functools.cache
def sharp():
    return srtm.fit(level, {"q": 1.0, "r": 1.0}, NOISY[:120])


def nodes(low, high, count):
    x, weights = np.polynomial.legendre.leggauss(count)
    return list(zip(low + (high - low) * (x + 1) / 2, weights, strict=True))


def mixed(weights, estimates):
    """The laws of total mean and variance."""
    weights = np.array(weights) / np.sum(weights)
    means, covs = (np.array([getattr(g, name) for g in estimates]) for name in ("mean", "cov"))
    mean = np.tensordot(weights, means, 1)
    offsets = means - mean
    return mean, np.tensordot(weights, covs + offsets[..., None] * offsets[..., None, :], 1)


def posterior_weights(priors, oracles):
    values = np.array([oracle.log_likelihood for oracle in oracles])
    return np.array(priors) * np.exp(values - values.max())


def assert_near(found, mean, cov, tolerance):
    """In units of the standard deviations."""
    std = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
    assert_allclose((found.mean - mean) / std, 0, atol=tolerance)
    assert_allclose((found.cov - cov) / std[..., None] / std[..., None, :], 0, atol=2 * tolerance)


def assert_is_mixture(fitted, result, ask, *data, **options):
    weights, models = zip(*fitted._draws(), strict=True)
    assert sum(weights) == pytest.approx(1, abs=1e-12)
    estimates = [ask(srtm.smooth(model, *data, **options)) for model in models]
    assert_near(ask(result), *mixed(weights, estimates), 1e-9)


def test_cov_is_the_inverse_of_the_oracles_information():
    y = NOISY[:40]
    fitted = srtm.fit(level, {"r": 1.0, "q": 1.0}, y)
    x, stderr = (np.array([p["q"], p["r"]]) for p in (fitted.params, fitted.stderr))

    def value(step):
        return Dense(Problem(level_keywords(*(x + step)), y[:, None])).log_likelihood

    steps = np.diag(1e-3 * x)
    sums = [
        [value(a + b) - value(a - b) - value(b - a) + value(-a - b) for a in steps] for b in steps
    ]
    hessian = np.array(sums) / np.outer(2e-3 * x, 2e-3 * x)
    assert fitted.names == ("q", "r")
    assert_allclose(fitted.cov, np.linalg.inv(-hessian), rtol=2e-3)
    assert_allclose(np.diag(fitted.cov), stderr**2, rtol=1e-12)


@pytest.mark.thorough
def test_a_bound_and_a_parameter_with_no_effect():
    fitted = quiet_fit(level, {"idle": 1.0, "q": 1.0, "r": 1.0}, SMOOTH)
    variance, nan = float(fitted.stderr["q"]) ** 2, np.nan
    assert_allclose(fitted.cov, [[np.inf, 0, nan], [0, variance, nan], [nan, nan, nan]])

    without = quiet_fit(level, {"q": 1.0, "r": 1.0}, SMOOTH).smooth(SMOOTH).fast
    assert_near(fitted.smooth(SMOOTH).fast, without.mean, without.cov, 0.05)


def test_a_variance_at_its_bound_against_quadrature():
    fitted = quiet_fit(level, {"q": 1.0, "r": 1.0}, SMOOTH, bounds={"q": (0, 16), "r": (0, 9)})
    assert fitted.params["r"] == 0

    # Between two bounds, the prior of a variance is flat in its root.
    grid = [(q**2, r**2, v * w) for q, v in nodes(0, 4, 12) for r, w in nodes(0, 3, 8)]
    oracles = [Dense(Problem(level_keywords(q, r), SMOOTH[:, None])) for q, r, _ in grid]
    weights = posterior_weights([prior for _, _, prior in grid], oracles)
    result = fitted.smooth(SMOOTH, joint=True)
    for found, steps in [
        (result.initial, [-1]),
        (result.slow[-1], [23]),
        (result.joint[3], [6, 7]),
    ]:
        assert_near(found, *mixed(weights, [oracle.states(steps) for oracle in oracles]), 0.03)
    assert srtm.smooth(fitted.model, SMOOTH).aggregate.std.max() < 1e-6
    assert result.aggregate.std.min() > 0.2
    assert result.log_likelihood == pytest.approx(fitted.log_likelihood, rel=1e-12)


def test_a_gain_in_the_channels_against_quadrature():
    def keywords(gain):
        C, A = jnp.array([[1, 0], [gain, 1]]), np.diag([0.9, 0.5])
        return dict(A=A, C=C, Q=np.diag([1, 0.3]), R=np.diag([1, 0.2]), P0=np.eye(2), l=1)

    x = lfilter([1], [1, -0.9], NOISE[0, :6])
    y = np.column_stack([x + NOISE[1, :6], 2 * x + NOISE[2, :6]])
    build = lambda p: srtm.DualRateLinearModel(**keywords(p["gain"]))  # noqa: E731
    result = srtm.fit(build, {"gain": 1.0}, y, bounds={"gain": (0.5, 4)}).smooth(y)

    gains, priors = zip(*nodes(0.5, 4, 16), strict=True)
    oracles = [Dense(Problem(keywords(gain), y)) for gain in gains]
    weights = posterior_weights(priors, oracles)
    assert_near(result.signal, *mixed(weights, [o.signal() for o in oracles]), 0.05)
    mean, cov = mixed(weights, [oracle.signal(states=slice(1)) for oracle in oracles])
    assert_near(result.decompose(1)["x0"], mean[:, 1:], cov[:, 1:, 1:], 0.05)
    with pytest.raises(ValueError, match="Say which channel"):
        result.decompose()


def test_a_sharp_posterior_takes_three_smoothings_and_serves_other_data():
    y, other = NOISY[:100], NOISY[200:205, None]
    fitted = srtm.fit(lambda p: one_variance(p["q"]), {"q": 1.0}, y, bounds={"q": (0, 4)})
    assert len(fitted._draws()) == 3

    roots, priors = zip(*nodes(0, 2, 24), strict=True)
    models = [level_keywords(root**2, 4.0) for root in roots]
    weights = posterior_weights(priors, [Dense(Problem(model, y[:, None])) for model in models])
    last = [Dense(Problem(model, other, steps=30)).states([29]) for model in models]
    assert_near(fitted.smooth(other, steps=30).fast[-1], *mixed(weights, last), 0.01)


@pytest.mark.parametrize(
    ("variance", "guess", "scale"),
    [(jnp.exp, 0.0, 1), (jnp.square, 1.0, 1), (lambda x: x, 1.0, 1e-6)],
    ids=["logarithm", "root", "units"],
)
def test_the_prior_is_the_same_however_a_noise_is_stated(variance, guess, scale):
    def build(x):
        return level({"q": 4 * scale**2, "r": variance(x)})

    want = plain_variance_at_its_bound()
    found = quiet_fit(build, guess, scale * SMOOTH).smooth(scale * SMOOTH).aggregate
    assert_allclose(found.std / scale, want.std, rtol=0.04)


@functools.cache
def plain_variance_at_its_bound():
    fitted = quiet_fit(lambda r: level({"q": 4, "r": r}), 1.0, SMOOTH)
    assert fitted.params == 0
    return fitted.smooth(SMOOTH).aggregate


def test_a_fleet_equals_its_units():
    fleet = srtm.Fleet({"long": NOISY[:30], "short": (NOISY[50:55], None, 14)})
    result = sharp().smooth(fleet)
    assert list(result) == ["long", "short"]
    for name, (y, _, steps) in fleet.items():
        assert_is_mixture(sharp(), result[name], lambda r: r.signal, y, steps=steps)
    assert result.log_likelihood == pytest.approx(srtm.log_likelihood(sharp().model, fleet))


def test_tables_plots_and_transformations_take_the_result():
    matplotlib.use("agg")
    lab = pd.DataFrame({"y": NOISY[:8]}, pd.period_range("2026-01-01", periods=8, freq="D"))
    record = srtm.Record.from_frames(lab, step="12h", channels=["y"])
    result = sharp().smooth(record)

    assert isinstance(result, srtm.SmootherResult)
    assert_is_mixture(sharp(), result, lambda r: r.aggregate[0], record)
    low = result.signal.interval()[0][:, 0]
    assert_allclose(record.to_frame(result.signal)["y_low"], low)
    assert_allclose(result.signal.probability(below=low), 0.025)
    assert_array_equal(jax.jit(lambda r: r.signal.mean)(result), result.signal.mean)
    assert_array_equal(pickle.loads(pickle.dumps(result)).signal.cov, result.signal.cov)
    assert result.converged
    assert (result.trust[0] == 1).all()
    (panel,) = srtm.plot.signal(result, record)
    assert np.isin(result.signal.mean[:, 0], panel.lines[0].get_ydata()).all()
    assert len(srtm.plot.decomposition(result)) == 2
    plt.close("all")


@pytest.mark.thorough
def test_two_levels_are_unidentified_but_their_sum_is_not():
    def build(q):
        return srtm.compose({"y": parts.Level(q) + parts.Level(0.1, name="drift")}, R=4.0)

    fitted = srtm.fit(build, 1.0, NOISY[:100])
    result = fitted.smooth(NOISY[:10])
    assert_array_equal(result.fast.cov[0], np.diag([np.inf, np.inf]))
    assert_is_mixture(fitted, result, lambda r: r.signal, NOISY[:10])
    with pytest.warns(srtm.IdentificationWarning, match="'level', 'drift'"):
        result.decompose()
    with pytest.warns(srtm.IdentificationWarning, match="signal"):
        assert np.isinf(fitted.smooth(None, steps=3).signal.std).all()


def test_it_repeats_without_x64_after_the_data_change_and_after_pickling():
    y = NOISY[:120].copy()
    with jax.enable_x64(False):
        fitted = srtm.fit(level, {"q": 1.0, "r": 1.0}, y)
        y[:] = 0
        with pytest.raises(ValueError, match="pickled before its first smooth"):
            pickle.loads(pickle.dumps(fitted)).smooth(y)
        found = copy.deepcopy(fitted).smooth(NOISY[:9]).signal
    again = pickle.loads(pickle.dumps(fitted)).smooth(NOISY[:9]).signal
    want = sharp().smooth(NOISY[:9]).signal
    assert (type(found.mean), found.cov.dtype) == (np.ndarray, np.float64)
    assert_near(found, want.mean, want.cov, 1e-9)
    assert_near(again, want.mean, want.cov, 1e-9)


def test_what_it_refuses_or_doubts():
    unbounded = quiet_fit(level, {"q": 1.0, "r": 1.0}, np.ones(12))
    assert np.isnan(unbounded.cov).all()
    with pytest.raises(ValueError, match="unbounded"):
        unbounded.smooth(np.ones(12))
    with pytest.warns(srtm.FitWarning, match="did not converge"):
        quiet_fit(one_variance, 30.0, NOISY[:100], max_iterations=1).smooth(NOISY[:5])
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(sharp().smooth)(NOISY[:5])

    fixed = {"r": 4.0}
    fitted = srtm.fit(lambda q: level({"q": q} | fixed), 1.0, NOISY[:30])
    fixed["r"] = 1.0
    with pytest.raises(ValueError, match="no longer gives the model"):
        fitted.smooth(NOISY[:30])


@pytest.mark.thorough
def test_a_gain_that_could_be_zero_does_not_set_the_whole_band():
    def build(p):
        gain, r = p
        C = jnp.array([[1, 0], [gain, gain]])
        keywords = dict(A=np.diag([0, 1]), Q=np.diag([1, 0]), R=jnp.diag(jnp.array([r, 1])), l=1)
        return srtm.DualRateLinearModel(C=C, P0=np.diag([1, 0]), diffuse=[False, True], **keywords)

    y = np.column_stack([NOISE[0, 20:30], 2 + NOISE[2, 20:30]])
    fitted = quiet_fit(build, [1.0, 0.1], y)
    with pytest.warns(srtm.IdentificationWarning, match="gain near zero"):
        found = fitted.smooth(y).fast.std[0, 1]
    weights, models = zip(*fitted._draws(), strict=True)
    states = [srtm.smooth(model, y).fast for model in models]
    assert np.median([g.std[0, 1] for g in states]) < found
    assert found < mixed(weights, states)[1][0, 1, 1] ** 0.5 / 1.4


@pytest.mark.thorough
@pytest.mark.parametrize("noise", [srtm.Poisson(), srtm.LogNormal()], ids=["counts", "lognormal"])
def test_a_positive_models_bands_stay_positive(noise):
    def build(q):
        R = 0 if isinstance(noise, srtm.Poisson) else 0.1
        return srtm.Positive(srtm.compose({"y": parts.Level(q)}, R=R, noise=noise))

    y = np.random.default_rng(0).poisson(np.exp(3 + 0.2 * (WALK[:40] - WALK[:40].mean()))) + 1.0
    fitted = srtm.fit(build, 0.1, y)
    result = fitted.smooth(y, steps=80)

    assert result.converged
    for ask in (lambda r: r.signal, lambda r: r.aggregate):
        assert_is_mixture(fitted, result, ask, y, steps=80)
    assert result.signal.mean[-1] < 1.96 * result.signal.std[-1]  # A normal band would cross zero.
    logs = np.log(result.signal.interval())
    assert_allclose(logs, result.fast.interval(), atol=0.02)


@pytest.mark.thorough
def test_a_nonlinear_plant():
    def build(offset):
        return srtm.NonlinearModel(
            f=lambda x, u: 0.9 * x,
            h=lambda x: x + 0.1 * jnp.sin(x) + offset,
            Q=1,
            R=0.5,
            m0=0,
            P0=5,
            l=1,
        )

    y = 5 + lfilter([1], [1, -0.9], NOISE[0, :30])
    fitted = srtm.fit(build, 4.0, y)
    assert_is_mixture(fitted, fitted.smooth(y), lambda r: r.signal, y)


@pytest.mark.thorough
def test_trust_is_averaged_over_the_models():
    def build(q):
        return srtm.DualRateLinearModel(**level_keywords(q, 1.0), noise=srtm.StudentT(4))

    y = WALK[:30] + 30 * (np.arange(30) == 12)
    fitted = srtm.fit(build, 1.0, y)
    trust = fitted.smooth(y).trust
    assert_allclose(trust, sum(w * srtm.smooth(model, y).trust for w, model in fitted._draws()))
    assert trust[12] < 0.05 < np.delete(trust, 12).min()


@pytest.mark.thorough
def test_many_channels_and_instants_between_the_steps():
    def build(gain):
        C = gain * np.linspace(1, 2, 9)[:, None]
        return srtm.ContinuousTimeModel(A=-0.3, C=C, Q=1, R=np.eye(9), P0="stationary", dt=1, l=1)

    y = np.array(build(1.0).simulate(jax.random.key(0), 40)[1])
    fitted, at = srtm.fit(build, 1.0, y), [0.5, 7.25]
    result, given = fitted.smooth(y, at=at), y.copy()
    y[:] = 0
    for ask in (lambda r: r.signal, lambda r: r.decompose(4)["x0"]):
        assert_is_mixture(fitted, result, ask, given, at=at)


@pytest.mark.thorough
def test_large_covariances_are_still_computed_only_when_read():
    def build(q):
        return srtm.compose({"y": parts.Level(q) + parts.Seasonal(48, 1e-3)}, R=4.0)

    fitted, y = srtm.fit(build, 1.0, NOISY[:200]), np.tile(NOISY, 5)
    result = fitted.smooth(y)
    for ask in (
        lambda r: r.decompose()["level"],
        lambda r: r.fast[100:104],
        lambda r: r.fast[5::500].project(np.eye(48)[:2]),
    ):
        assert_is_mixture(fitted, result, ask, y)
    assert_allclose(result.fast[:9].var, np.diagonal(result.fast[:9].cov, axis1=1, axis2=2))
    assert vars(result.fast)["cov"].is_lazy


@pytest.mark.thorough
def test_memory_does_not_grow_with_the_number_of_models():
    fitted, y = quiet_fit(level, {"q": 1.0, "r": 1.0}, NOISY[:15]), np.tile(NOISY, 10)
    assert len(fitted._draws()) > 20

    def peak(call):
        call()
        tracemalloc.start()
        try:
            call()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(lambda: fitted.smooth(y)) < 4 * peak(lambda: srtm.smooth(fitted.model, y).signal)


@pytest.mark.thorough
def test_the_bands_of_short_records_hold_where_the_plain_ones_do_not():
    study = runpy.run_path(str(STUDY))
    _, held, ratios = study["study"](study["level"], records=12, seed=1)
    plain, full = held[..., study["LEVELS"].index(0.95)].mean(0)
    assert plain < 0.92 < full < 0.98
    assert 1.1 < np.median(ratios) < 1.5


@pytest.mark.parametrize("mean", [0.0, 5.0])
def test_the_band_of_a_constant_is_about_students(mean):
    def build(p):
        return srtm.DualRateLinearModel(A=1, C=1, Q=0, R=p["r"], m0=p["mean"], P0=0, l=1)

    noise = np.random.default_rng(0).normal(size=15)
    y = mean + noise - noise.mean()
    low, high = srtm.fit(build, {"mean": 1.0, "r": 1.0}, y).smooth(y).signal[0].interval()
    student = 2.145 * y.std(ddof=1) / 15**0.5
    assert (high - low) / 2 == pytest.approx(student, rel=0.1)
