"""`parts.Transfer`: a gain, a lag and a real dead time."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from harness import assert_close, over

import srtm
from srtm import parts

U = np.random.default_rng(0).normal(size=120)
IN_TIME = over("dt", {"discrete": None, "continuous": 0.5})


def response(t, gain, tau, delay, u=U, *, integrated=False):
    """The sum of the responses to each step's change, at times that are counted in steps."""
    since = np.maximum(np.asarray(t, float)[:, None] - delay - np.arange(1, len(u))[None], 0)
    rise = -np.expm1(-since / tau)
    if integrated:
        return gain * (u[0] * np.asarray(t) + (since - tau * rise) @ np.diff(u))
    return gain * (u[0] + rise @ np.diff(u))


def lagged(delay, dt, gain=-2.0, tau=3.0, name="feed"):
    unit = dt or 1
    return parts.Transfer(name, gain, tau * unit, delay * unit)


def noisy(delay, dt, **options):
    channel = lagged(delay, dt) + parts.Matern(0.3, 4.0) + 5
    return srtm.compose(channel, R=0.01, l=4, dt=dt, **options)


@IN_TIME
@pytest.mark.parametrize("delay", [0, 0.25, 1, 2.4, 119.5, 1e9])
def test_it_is_the_delayed_lag(dt, delay):
    model = srtm.compose(lagged(delay, dt) + 5, R=1, dt=dt)
    right = 5 + response(np.arange(1, 121), -2, 3, delay)
    assert model.nx == 2 and model.input_names == ("feed",)
    assert_close(srtm.smooth(model, None, U, steps=120).signal.mean[:, 0], right, 1e-12)
    assert_close(model.simulate(jax.random.key(0), 120, U)[0].sum(1), right, 1e-12)
    assert_close(
        srtm.filter(model, None, [3.0], steps=2).signal.mean[:, 0], np.full(2, -1.0), 1e-12
    )


def test_it_is_exact_between_any_edges():
    model = srtm.compose(lagged(2.4, 0.5) + lagged(0.7, 0.5, 1.5, 0.2), R=1, dt=0.5)
    start = np.array([0.1, 3.3, 3.5, 7, 20.4])
    stop, cases = start + np.array([9, 0.15, 1, 0.4, 0.3]), [(-2, 3, 2.4), (1.5, 0.2, 0.7)]
    points = srtm.smooth(model, None, U, steps=120, at=stop).signal.mean[:, 0]
    assert_close(points, sum(response(stop, *case) for case in cases), 1e-12)
    areas = [response(edge, *case, integrated=True) for edge in (start, stop) for case in cases]
    means = srtm.aggregate(model, None, U, start=start, stop=stop).mean[:, 0]
    assert_close(means, (sum(areas[2:]) - sum(areas[:2])) / (stop - start), 1e-11)


@IN_TIME
def test_several_inputs_by_name_and_inside_a_plant(dt):
    table = pd.DataFrame({"steam": U[::-1], "feed": U})
    inner = srtm.compose(lagged(1.5, dt) + lagged(6.25, dt, 0.5, name="steam") + 1, R=1, dt=dt)
    channel = parts.Level(0) * 0 + parts.Plant(inner) + lagged(4, dt, 1)
    model = srtm.compose(channel, R=1, dt=dt and 1.0 * dt, inputs=["steam", "feed"])
    t = np.arange(1, 121)
    right = 1 + response(t, -2, 3, 1.5) + response(t, 0.5, 3, 6.25, U[::-1]) + response(t, 1, 3, 4)
    assert_close(srtm.smooth(model, None, table, steps=120).signal.mean[:, 0], right, 1e-12)


@IN_TIME
def test_chunks_remember_the_inputs_before_them(dt):
    model, y, mean = noisy(9.3, dt), U[:30], np.zeros((120, 4))
    srtm.SequentialIMS().smooth_in_chunks(model, y, U, mean=mean, chunk=1)
    assert_close(mean, srtm.smooth(model, y, U).fast.mean, 1e-10)


@IN_TIME
@pytest.mark.parametrize("has_limits", [False, True])
def test_it_works_live_across_restarts(dt, has_limits, tmp_path):
    model, stream, start = (
        noisy(19.3, dt),
        srtm.Stream(noisy(19.3, dt), lag=8),
        np.arange(0, 116, 4),
    )
    edges = np.array([start + 0.5, start + 3.75]).T
    below = has_limits & (start == 112)
    for i, window in enumerate(edges):
        stream = stream.advance(4, U[4 * i : 4 * i + 4])
        stream = stream.observe(srtm.Samples(U[i], *window, below=below[i]))
        if i in (2, 22):
            stream.save(tmp_path / "live.npz")
            stream = srtm.Stream.load(tmp_path / "live.npz")
    y = srtm.Samples(U[:29], *edges.T, below=below)
    right, tolerance = srtm.smooth(model, y, U, steps=120).fast, 1e-5 if has_limits else 1e-10
    assert_close(stream.recent.mean, right.mean[108:116], tolerance)
    assert_close(stream.forecast(4, U[116:]).mean, right.mean[116:], tolerance)
    with pytest.raises(ValueError, match="differ in"):
        srtm.Stream.load(tmp_path / "live.npz", model=noisy(3.3, dt))


@pytest.mark.optimised
@over("dt", {"discrete": None, "continuous": pytest.param(1.0, marks=pytest.mark.thorough)})
def test_fit_finds_all_three(dt):
    def build(p):
        return srtm.compose(parts.Transfer("feed", **p, max_delay=8), R=1e-4, l=2, dt=dt)

    truth = {"gain": -2.0, "tau": 3.0, "delay": 2.4}
    y = build(truth).simulate(jax.random.key(0), 60, U)[1]
    fitted = srtm.fit(build, {"gain": -1.0, "tau": 1.0, "delay": 1.0}, y, U)
    assert fitted.converged
    for name, value in truth.items():
        assert abs(fitted.params[name] - value) < 4 * fitted.stderr[name] < 0.2


@pytest.mark.thorough
@IN_TIME
def test_the_gradient_in_the_dead_time(dt):
    y = srtm.Samples(U[:20], np.arange(20) * 5 + 0.3, np.arange(20) * 5 + 4.1)

    def log_likelihood(delay):
        return srtm.log_likelihood(noisy(delay, dt), y, U, steps=120)

    delays = np.array([0, 2, 2.6])  # At a whole number it is the slope to the right.
    right = [(log_likelihood(d + 1e-7) - log_likelihood(d)) / 1e-7 for d in delays]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(log_likelihood)))(delays), right, 1e-4)


def gas_furnace(gas, y):
    """From the gas rate and 8-step means of CO2 to a fit, and the estimate at each step live."""

    def build(p):
        response = parts.Transfer("gas", p["gain"], p["tau"], p["delay"], max_delay=10)
        return srtm.compose(response + parts.Matern(p["variance"], scale=4), R=0.01, l=8)

    fitted = srtm.fit(build, {"gain": -1.0, "tau": 2.0, "delay": 2.0, "variance": 1.0}, y, gas)
    stream, live = srtm.Stream(fitted.model, lag=8), []
    for t, rate in enumerate(gas, start=1):
        stream = stream.advance(1, [rate])
        if t % 8 == 0:
            stream = stream.observe(srtm.Samples([y[t // 8 - 1]], t - 8, t))
        live.append(stream.signal.mean[-1, 0])
    return fitted, np.array(live)


@pytest.mark.thorough
@pytest.mark.optimised
def test_the_gas_furnace(shared_data):
    given = json.loads((shared_data / "gas_furnace_composites.json").read_text("utf-8"))
    delayed, truth, y = (
        np.array(given["inputs"]["u"]),
        np.array(given["truth"]),
        np.full(37, np.nan),
    )
    gas = np.pad(delayed[2:, 0], (0, 2), "edge")  # The file's first column is two steps late.
    for row in given["inputs"]["observations"]:
        y[row["start"] // 8] = row["y"]
    fitted, live = gas_furnace(gas, y)
    assert_close(live, srtm.filter(fitted.model, y, gas).realtime.mean @ fitted.model.C[0], 1e-9)
    smoothed = srtm.smooth(fitted.model, y, gas).signal.mean[:, 0]
    errors = [np.sqrt(np.mean((estimate - truth) ** 2)) for estimate in (smoothed, live)]
    found = fitted.params["delay"], fitted.stderr["delay"], *errors
    np.testing.assert_allclose(found, [3.54, 0.59, 0.43, 0.82], atol=0.01)


def test_a_mean_may_be_stationary_in_part():
    model = srtm.DualRateLinearModel(
        A=[[0.5, 1], [0, 1]], B=[[1], [0]], C=[[1, 1]], Q=np.eye(2), R=1, P0=np.eye(2), l=1,
        m0=["stationary", 7],
    )  # fmt: skip
    assert_close(srtm.smooth(model, None, [3.0], steps=1).initial.mean, np.array([20.0, 7]), 1e-14)


REFUSED = {
    "delay of Transfer.. must be zero or more": lambda: parts.Transfer("u", 1, 1, -0.1),
    "must be at most 5": lambda: parts.Transfer("u", 1, 1, 6, max_delay=5),
    "tau of Transfer.. must be above zero": lambda: parts.Transfer("u", 1, 0),
    "must be its name": lambda: parts.Transfer(U, 1, 1),
    "compose it with dt=": lambda: srtm.compose(parts.Plant(noisy(1, 1.0)), R=1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_has_no_meaning_is_refused(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSED[message]()
