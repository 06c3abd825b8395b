"""Parts in continuous time, against their kernels in closed form."""

import jax
import numpy as np
import pytest
from by_hand import noise
from harness import assert_close, over
from scipy.linalg import block_diag, expm, solve_continuous_lyapunov
from scipy.stats import multivariate_normal

import srtm
from srtm import parts


def matern(t, order, scale):
    r = np.sqrt(2 * order) * abs(t) / scale
    return {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r**2 / 3}[order] * np.exp(-r)


def oscillator(t, quality, period):
    r = np.pi * abs(t) / (period * quality)
    if quality == 0.5:
        return (1 + r) * np.exp(-r)
    root = np.sqrt(complex(1 - 4 * quality**2))
    slow, fast = np.exp((root - 1) * r), np.exp(-(root + 1) * r)
    return ((slow + fast) / 2 + (slow - fast) / (2 * root)).real


# Each has the variance 1.7, and takes the unit of time.
KERNELS = {
    **{
        f"Matern {order}": (
            lambda unit, order=order: parts.Matern(1.7, 2.3 * unit, order=order),
            lambda t, order=order: 1.7 * matern(t, order, 2.3),
        )
        for order in (0.5, 1.5, 2.5)
    },
    **{
        f"SHO {quality}": (
            lambda unit, quality=quality: parts.SHO(1.7, 5.1 * unit, quality),
            lambda t, quality=quality: 1.7 * oscillator(t, quality, 5.1),
        )
        for quality in (0.05, 0.5, 3, 1e4)
    },
}
Y = noise(12)


def assert_is_process(model, cov):
    """The model's smoother is that of a Gaussian process with noise of variance 0.1."""
    result, total = srtm.smooth(model, Y), cov + 0.1 * np.eye(len(Y))
    assert_close(result.log_likelihood, multivariate_normal(cov=total).logpdf(Y), 1e-10)
    assert_close(result.aggregate.mean[:, 0], cov @ np.linalg.solve(total, Y), 1e-10)
    assert_close(
        result.aggregate.var[:, 0], np.diag(cov - cov @ np.linalg.solve(total, cov)), 1e-10
    )


def at_points(kernel, dt):
    times = dt * np.arange(len(Y))
    return kernel(np.subtract.outer(times, times))


@over(("part", "kernel"), KERNELS)
def test_without_dt_a_kernel_is_sampled_at_unit_steps(part, kernel):
    assert_is_process(srtm.compose(part(1), R=0.1), at_points(kernel, 1))


@over(("part", "kernel"), KERNELS)
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_kernel_in_any_unit_of_time(part, kernel, unit):
    model = srtm.compose(part(unit), R=0.1, dt=0.4 * unit, l=2, aggregation="last")
    assert type(model) is srtm.ContinuousTimeModel
    assert_is_process(model, at_points(kernel, 0.8))
    assert_close(model.P0, solve_continuous_lyapunov(model.A * unit, -model.Q * unit), 1e-10)
    assert np.all((np.diag(model.P0) > 0.5) & (np.diag(model.P0) <= 1.7))


@over(("part", "kernel"), KERNELS)
def test_means_are_those_of_the_integrated_kernel(part, kernel):
    # Two unit windows that are k apart weigh the lag k + s by 1 - |s|.
    nodes, weights = np.polynomial.legendre.leggauss(60)
    s, weights = (nodes + 1) / 2, weights / 2
    lags = at_points(abs, 1)[..., None]
    cov = (kernel(lags + s) + kernel(lags - s)) @ (weights * (1 - s))
    assert_is_process(srtm.compose(part(1), R=0.1, dt=0.5, l=2), cov)


def test_a_cycle_at_unit_spacing_is_the_discrete_one():
    model = srtm.compose(parts.Cycle(7, 0.8, 0.2), R=0.1, dt=0.25, l=4, aggregation="last")
    cov = at_points(lambda t: 0.2 / 0.36 * 0.8 ** abs(t) * np.cos(2 * np.pi * t / 7), 1)
    assert_is_process(model, cov)


def test_structural_parts_and_a_plant_in_continuous_time():
    own = {"A": [[-1, 0], [0.5, -0.2]], "B": [[1], [0]], "Q": np.diag([0.3, 0.1])}
    plant = srtm.ContinuousTimeModel(
        **own, C=np.eye(2), R=np.eye(2), m0=[1, 2], P0="stationary", dt=9, l=1, inputs=["feed"]
    )
    slow = parts.Trend(0.2, 0.05) + parts.Seasonal(1.5, 0.01, harmonics=[2])
    channels = {"a": slow + parts.Plant(plant) - 3, "b": parts.Plant(plant, 1) + 2 * parts.Level(1)}
    composed = srtm.compose(channels, R=0.1 * np.eye(2), dt=0.1, l=3)

    turn, rest = 2 * np.pi / 0.75, solve_continuous_lyapunov(own["A"], -own["Q"])
    by_hand = srtm.ContinuousTimeModel(
        A=block_diag([[0, 1], [0, 0]], [[0, turn], [-turn, 0]], own["A"], 0, 0),
        B=np.eye(8)[:, 4:5],
        C=[[1, 0, 1, 0, 1, 0, -1, 0], [0, 0, 0, 0, 0, 1, 0, 2]],
        Q=np.diag([0.2, 0.05, 0.01, 0.01, 0.3, 0.1, 0, 1]),
        R=0.1 * np.eye(2),
        m0=[0, 0, 0, 0, 1, 2, 3, 0],
        P0=block_diag(np.zeros((4, 4)), rest, 0, 0),
        diffuse=np.array([1, 1, 1, 1, 0, 0, 0, 1], bool),
        dt=0.1,
        l=3,
    )
    found, expected = (srtm.smooth(m, noise(12, 2), noise(36)) for m in (composed, by_hand))
    assert_close(found.fast, expected.fast, 1e-9)
    assert_close(found.log_likelihood, expected.log_likelihood, 1e-10)
    assert composed.input_names == ("feed",)
    assert list(found.decompose("b")) == ["plant", "level"]


@pytest.mark.parametrize("dt", [0.5, None])
def test_every_number_may_be_traced_even_at_critical_damping(dt):
    def arrays(p):
        total = parts.SHO(p[0], p[1], p[2]) + parts.Matern(p[3], p[4], order=2.5)
        model = srtm.compose(total + parts.Cycle(p[5], p[6], p[7]), R=1, dt=dt and p[8])
        return model.A, model.Q, model.P0

    point, direction = np.array([1.7, 5, 0.5, 0.4, 2, 7, 0.8, 0.2, 0.5]), noise(9)
    traced = jax.jit(lambda p: jax.jvp(arrays, (p,), (direction,)))
    low, middle, high = (np.array(arrays(point + h * direction)) for h in (-1e-6, 0, 1e-6))
    found, slope = map(np.array, traced(point))
    assert_close(found, middle, 1e-12)
    assert_close(slope, (high - low) / 2e-6, 1e-7)
    for index in range(8):
        assert np.isnan(traced(np.where(np.arange(9) == index, -1, point))[0]).any(), index


def test_a_sampled_kernel_has_the_exact_transition():
    part = parts.SHO(1.7, 5.1, 3)
    drift, step = part.continuous_matrices(), part.matrices()
    assert_close(step["A"], A := expm(drift["A"]), 1e-13)
    assert_close(step["Q"], 1.7 * (np.eye(2) - A @ A.T), 1e-13)


def with_dt(part, dt=1.0):
    return srtm.compose(parts.Level(1) + part, R=1, dt=dt)


DISCRETE = srtm.DualRateLinearModel(A=0.5, C=1, Q=1, R=1, P0=1, l=1)
REFUSED = {
    "arma": (lambda: with_dt(parts.ARMA(0.5, variance=1, name="e")), r"ARMA\(name='e'\) has no"),
    "regression": (lambda: with_dt(parts.Regression(Y)), r"Regression\(\) has no form in cont"),
    "known": (lambda: with_dt(parts.Known(Y)), r"Known\(\) has no form"),
    "plant": (lambda: with_dt(parts.Plant(DISCRETE)), r"Plant\(\) has no form.*discrete time"),
    "all harmonics": (lambda: with_dt(parts.Seasonal(12)), r"Seasonal\(\) needs harmonics="),
    "no memory": (lambda: with_dt(parts.Cycle(7, 0, 1)), "damping of Cycle.*above 0"),
    "short cycle": (lambda: with_dt(parts.Cycle(1, 0.5, 1), None), "Cycle.*at least 2 steps"),
    "dt": (lambda: with_dt(0, dt=0), "dt must be a positive"),
    "order": (lambda: parts.Matern(1, 1, order=2), "order of Matern.*0.5, 1.5 or 2.5; got 2"),
    "scale": (lambda: parts.Matern(1, 0), "scale of Matern.*above zero"),
    "quality": (lambda: parts.SHO(1, 1, 0), "quality of SHO.*above zero"),
}


@over(("call", "message"), REFUSED)
def test_a_refusal_names_its_part(call, message):
    with pytest.raises(ValueError, match=message):
        call()
