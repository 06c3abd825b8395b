"""`fit` maximises the marginal likelihood, so the units of a diffuse state do not matter."""

import jax.numpy as jnp
import numpy as np
import pytest
from harness import over
from numpy.testing import assert_allclose
from routing import COMPILED, attempts_made, routing
from scipy.linalg import expm, null_space
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

import srtm
from srtm import parts

pytestmark = pytest.mark.filterwarnings("error::srtm.FitWarning")

RNG, STEPS = np.random.default_rng(0), np.arange(48)
NOISE, HEAT = RNG.normal(size=(3, 48)), RNG.normal(size=48)
TRUTH = 3 + np.sin(np.pi / 4 * STEPS) + 0.1 * NOISE[0].cumsum()
LAB, SENSOR = TRUTH.reshape(-1, 8).mean(1), 1.7 * TRUTH + 0.2 * NOISE[1]


def samples(lab=LAB, sensor=SENSOR, **options):
    return [
        srtm.Samples.regular(lab, 8, channels=["co"]),
        srtm.Samples(sensor, STEPS, STEPS + 1, channels=["s"], **options),
    ]


def calibration(gain, power=0, unit=1.0, **options):
    """The lab's means sum the wave away. With `power=1`, that is in the units of the sensor."""
    co = parts.Level(0.01) + parts.Seasonal(8, harmonics=1) / gain**power
    channels = {"co": co, "s": unit * gain * co}
    return srtm.compose(channels, **{"R": {"co": 1e-2, "s": 0.04 * unit**2}} | options)


def estimate(build, y, start=1.0, **options):
    fitted = srtm.fit(build, start, y, progress=False, **options)
    assert fitted.converged
    return float(fitted.params)


def test_a_gain_is_the_same_in_either_channels_units():
    rng = np.random.default_rng(0)
    truth = 3 + np.sin(2 * np.pi * np.arange(240) / 24) + 0.02 * rng.normal(size=240).cumsum()
    data = [
        srtm.Samples.regular(truth.reshape(-1, 24).mean(1), 24, channels=["co"]),
        srtm.Samples.regular(rng.normal(1.7 * truth, 0.2), 1, channels=["s"]),
    ]

    def build(gain, power):
        co = parts.Level(4e-4) + parts.Seasonal(24, harmonics=2) / gain**power
        channels = {"co": co, "s": gain * co + parts.Level(0.0, name="offset")}
        return srtm.compose(channels, R={"co": 1e-4, "s": 0.04})

    lab, sensor = (srtm.fit(lambda g, k=k: build(g, k), 1.0, data, progress=False) for k in (0, 1))
    assert lab.params == pytest.approx(1.7, abs=0.1)
    assert_allclose([lab.params, lab.stderr], [sensor.params, sensor.stderr], rtol=1e-4)
    # What is reported stays the diffuse log-likelihood, which four states' units do change.
    assert lab.log_likelihood == pytest.approx(float(srtm.log_likelihood(lab.model, data)))
    difference = sensor.log_likelihood - lab.log_likelihood
    assert difference == pytest.approx(4 * np.log(lab.params), abs=1e-4)


def contrasts(y, X, cov, sizes):
    """The log-density of the scaled values' part at right angles to `X`, with no recursion."""
    across = null_space((X / sizes[:, None]).T, rcond=1e-10).T / sizes
    z, cov = across @ y, across @ cov @ across.T
    return -(np.linalg.slogdet(cov)[1] + z @ np.linalg.solve(cov, z)) / 2


def responses(A, steps):
    """The path's response to the state before it, and then to each step's noise."""
    powers = [np.linalg.matrix_power(A, t) for t in range(steps + 1)]
    rows = range(1, steps + 1)
    return np.block([[powers[t - s] * (s <= t) for s in range(steps + 1)] for t in rows])


def dense(y, H, A, Q, variances, diffuse, P0=0.0, channels=0):
    """`contrasts` for the values `H @ path`."""
    n, seen, channels = len(A), ~np.isnan(y), np.broadcast_to(channels, y.shape)
    maps = (H @ responses(np.asarray(A, float), H.shape[1] // n))[seen]
    start, shocks = maps[:, :n], maps[:, n:]
    cov = shocks @ np.kron(np.eye(shocks.shape[1] // n), Q) @ shocks.T + (start * P0) @ start.T
    cov += np.diag(np.broadcast_to(variances, y.shape)[seen])
    sizes = np.array([np.nanstd(y[channels == channel]) for channel in channels[seen]])
    return contrasts(y[seen], start[:, diffuse], cov, sizes)


def two_channels():
    """Exact sums of a level, and a sensor with a gain, a regressor and variances of its own."""
    variances, sensor = 0.04 + 0.04 * (STEPS % 2), 1.7 * (TRUTH - np.sin(np.pi / 4 * STEPS)) + HEAT
    sensor = np.where(STEPS % 7 == 3, np.nan, sensor + 0.2 * NOISE[1])
    y = [
        srtm.Samples.regular(8 * LAB, 8, channels=["co"], aggregation="sum"),
        srtm.Samples(sensor, STEPS, STEPS + 1, channels=["s"], variance=variances),
    ]

    def build(gain):
        co = parts.Level(0.01)
        return srtm.compose({"co": co, "s": gain * (co + parts.Regression(HEAT))}, R=0 * np.eye(2))

    def reference(gain):
        sums = np.kron(np.eye(6), np.tile([1, 0], 8))
        reads = np.kron(np.eye(48), [1, 0]) + np.kron(np.diag(HEAT), [0, 1])
        H, R = np.vstack([sums, gain * reads]), np.r_[np.zeros(6), variances]
        values, channels = np.r_[8 * LAB, sensor], np.repeat([0, 1], [6, 48])
        return dense(values, H, np.eye(2), np.diag([0.01, 0]), R, [0, 1], channels=channels)

    return build, y, reference, (1, 2.5)


def pole(true, bounds):
    y = lfilter([1], [1, -true], NOISE[0]).reshape(-1, 2).mean(1) + 0.3 * NOISE[1, :24]

    def build(a):
        return srtm.DualRateLinearModel(A=a, C=1, Q=1, R=0.09, l=2, diffuse=True)

    def reference(a):
        return dense(y, np.kron(np.eye(24), [0.5, 0.5]), [[a]], 1, 0.09, [0])

    return build, y, reference, bounds


def beside_a_wide_prior():
    """The diffuse state is read only through one that it drives, whose prior is not diffuse."""
    y, Q, P0 = 2 * NOISE[0].cumsum() + NOISE[1], np.diag([0.1, 1]), np.array([1e6, 0])

    def build(gain):
        A = jnp.array([[0.5, gain], [0, 1]])
        return srtm.DualRateLinearModel(
            A=A, C=[[1, 0]], Q=Q, R=1, P0=np.diag(P0), l=1, diffuse=[False, True]
        )

    def reference(gain):
        return dense(y, np.kron(np.eye(48), [1, 0]), [[0.5, gain], [0, 1]], Q, 1, [1], P0)

    return build, y, reference, (0.3, 3)


def unidentified():
    """Only the sum of two levels is seen."""
    y = 2 * NOISE[0].cumsum() + NOISE[1]

    def build(gain):
        return srtm.compose(gain * parts.Level(1.0) + parts.Level(0.5, name="other"), R=1)

    def reference(gain):
        return dense(y, np.kron(np.eye(48), [gain, 1]), np.eye(2), np.diag([1, 0.5]), 1, [0, 1])

    return build, y, reference, (0.5, 4)


def weighted():
    """The weights are fitted, and reach into the interval before."""
    y = np.convolve(NOISE[0].cumsum(), [1, 1, 2])[1:48:2] + 0.3 * NOISE[1, :24]
    y[0] = np.nan

    def build(weight):
        weights = jnp.array([weight, 1, 1])
        return srtm.DualRateLinearModel(
            A=1, C=1, Q=1, R=0.09, l=2, diffuse=True, aggregation=weights
        )

    def reference(weight):
        H = (weight * np.eye(48, k=-2) + np.eye(48, k=-1) + np.eye(48))[1::2]
        return dense(y, H, [[1]], 1, 0.09, [0])

    return build, y, reference, (0.5, 4)


def continuous():
    """Windows whose edges cut the steps, over a curve whose rate of decay is fitted."""
    start = 0.83 * np.arange(20) + 0.1
    y = 5 + 4 * np.exp(-0.4 * (start + 0.3)) + 0.3 * NOISE[0, :20]

    def build(rate):
        A, Q = jnp.array([[0, 1], [0, -rate]]), np.zeros((2, 2))
        return srtm.ContinuousTimeModel(A=A, C=[[1, 0]], Q=Q, R=0.09, dt=1.0, l=1, diffuse=True)

    def reference(rate):
        with_integral = np.array([[0, 1, 0], [0, -rate, 0], [1, 0, 0]])
        X = [(expm(with_integral * (t + 0.6)) - expm(with_integral * t))[2, :2] for t in start]
        return contrasts(y, np.array(X), 0.09 * np.eye(20), np.ones(20))

    return build, srtm.Samples(y, start, start + 0.6), reference, (0.1, 1)


PROBLEMS = {
    "two channels": two_channels(),
    "decaying": pole(0.7, (0.2, 1)),
    "growing": pole(1.1, (1, 1.3)),
    "wide prior": beside_a_wide_prior(),
    "unidentified": unidentified(),
    "weights": weighted(),
    "continuous": continuous(),
}


def assert_finds_the_top(build, y, reference, bounds):
    top = minimize_scalar(lambda x: -reference(x), bounds=bounds, options={"xatol": 1e-8}).x
    fitted = srtm.fit(build, 0.9, y, progress=False)
    curvature = (2 * reference(top) - reference(top + 1e-3) - reference(top - 1e-3)) / 1e-6
    assert fitted.converged
    assert fitted.params == pytest.approx(top, abs=1e-3 * curvature**-0.5)
    assert fitted.stderr == pytest.approx(curvature**-0.5, rel=1e-2)


@over("problem", PROBLEMS)
def test_the_estimate_maximises_the_density_of_the_contrasts(problem):
    assert_finds_the_top(*problem)


@pytest.mark.thorough
def test_a_compiled_fit_does_too():
    with routing(COMPILED):
        assert_finds_the_top(*PROBLEMS["two channels"])


@pytest.mark.parametrize("unit", [1e-9, 1e6])
@pytest.mark.parametrize("lab", [LAB, np.where(np.arange(6) == 2, LAB, np.nan)], ids=["six", "one"])
def test_the_units_of_a_channel_change_nothing(lab, unit):
    plain = estimate(calibration, samples(lab))
    scaled = estimate(lambda g: calibration(g, unit=unit), samples(lab, unit * SENSOR))
    assert scaled == pytest.approx(plain, rel=1e-6)


LIMIT = np.quantile(SENSOR, 0.2)
ITERATED = {
    "limits": (calibration, samples(sensor=np.maximum(SENSOR, LIMIT), below=SENSOR < LIMIT)),
    "counts": (
        lambda *a: calibration(*a, R={"co": 1e-2, "s": 0}, noise={"s": srtm.Poisson("log")}),
        samples(LAB / 2, RNG.poisson(np.exp(1.7 * TRUTH / 2)).astype(float)),
    ),
    "outliers": (
        lambda *a: calibration(*a, noise={"s": srtm.StudentT(4)}),
        samples(sensor=SENSOR + 3 * (STEPS == 20)),
    ),
    "positive": (
        lambda *a: srtm.Positive(calibration(*a, noise=srtm.LogNormal())),
        samples(np.exp(TRUTH).reshape(-1, 8).mean(1), np.exp(SENSOR)),
    ),
}


@pytest.mark.parametrize(
    "name",
    [n if n == "limits" else pytest.param(n, marks=pytest.mark.thorough) for n in ITERATED],
)
def test_a_fit_that_iterates_does_not_depend_on_the_units_of_a_state(name):
    build, y = ITERATED[name]
    lab, sensor = (estimate(lambda g, k=k: build(g, k), y, 1.5) for k in (0, 1))
    assert lab == pytest.approx(1.7, abs=0.1)
    assert lab == pytest.approx(sensor, rel=1e-5)


def test_a_positive_model_of_single_steps_has_the_estimate_of_its_logarithms():
    def build(gain, **options):
        level = parts.Level(0.3)
        return srtm.compose({"a": level, "b": gain * level}, R=np.eye(2), **options)

    logs = np.column_stack([TRUTH + NOISE[2], SENSOR])[:10]
    positive = estimate(
        lambda g: srtm.Positive(build(g, noise=srtm.LogNormal())), np.exp(logs), start=1.5
    )
    assert positive == pytest.approx(estimate(build, logs), rel=1e-5)


@pytest.mark.thorough
def test_a_diffuse_level_absorbs_the_scale_of_a_positive_models_weights():
    def build(weight, total):
        weights = jnp.array([weight, 1]) / (weight + 1) ** total
        options = {"aggregation": weights, "noise": srtm.LogNormal(), "diffuse": True}
        return srtm.Positive(srtm.DualRateLinearModel(A=1, C=1, Q=0.04, R=1e-3, l=2, **options))

    y = np.exp(0.2 * NOISE[0].cumsum()).reshape(-1, 2) @ [1, 3]
    options = {"bounds": {"w": (0, 1)}, "progress": False}
    sums, means = (
        srtm.fit(lambda p, k=k: build(p["w"], k), {"w": 0.5}, y, **options) for k in (0, 1)
    )
    assert sums.params["w"] == pytest.approx(float(means.params["w"]), rel=1e-3)


@pytest.mark.thorough
def test_a_filter_with_its_own_log_likelihood_gets_the_term_too():
    class Own(srtm.SequentialIMKF):
        def log_likelihood(self, *arguments, **options):
            return super().log_likelihood(*arguments, **options) + 1

    own = estimate(calibration, samples(), filter=Own())
    assert own == pytest.approx(estimate(calibration, samples()), rel=1e-5)


def test_a_gain_that_tends_to_zero_finds_no_false_peak_where_rounding_hides_the_wave():
    def build(p):
        co = parts.Level(0.01) + parts.Seasonal(8, harmonics=1)
        channels = {"co": co, "s": p["gain"] * co + parts.Level(0.0, name="offset")}
        return srtm.compose(channels, R={"co": 1e4, "s": 0.04})

    y = samples(sensor=np.sin(np.pi / 4 * STEPS) + 0.1 * NOISE[1])
    with pytest.warns(srtm.FitWarning, match="gain is at its bound"):
        fitted = srtm.fit(build, {"gain": 1.0}, y, bounds={"gain": (0, None)}, progress=False)
    assert fitted.converged


def test_a_gain_may_start_where_it_hides_a_state():
    assert estimate(calibration, samples(), 0.0) == pytest.approx(estimate(calibration, samples()))


def test_parameters_beside_the_diffuse_part_cost_one_pass_an_evaluation():
    def build(x):
        return srtm.compose(parts.Level(x[0]) + parts.ARMA([x[1]], variance=1.0), R=0.1)

    class Counted(srtm.SequentialIMKF):
        def forward(self, problem):
            passes.append(problem)
            return super().forward(problem)

    passes, y = [], NOISE[0].cumsum() + lfilter([1], [1, 0.7], NOISE[1])
    with attempts_made() as attempts:
        srtm.fit(build, np.array([1, -0.5]), y, filter=Counted())
    assert len(attempts) == len(passes) + 1  # The last asks whether the signal is identified.


@pytest.mark.parametrize("start", [1.0, 1.5])
def test_stationary_data_get_the_stable_pole_and_not_its_explosive_mirror_image(start):
    build, y, reference, bounds = PROBLEMS["decaying"]
    stable = minimize_scalar(lambda x: -reference(x), bounds=bounds).x
    assert reference(1.28) > reference(stable)
    assert estimate(build, y, start) == pytest.approx(stable, abs=1e-3)
