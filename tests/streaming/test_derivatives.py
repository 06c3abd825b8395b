"""Streams of a nonlinear plant in continuous time."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from live_tables import assert_same

import srtm

# Written by 0.2.0 from `history_of_the_fixture`. Never write it again.
VERSION_2 = Path(__file__).with_name("version_2_derivative.npz")
Y = np.array([1.1, 1.4, 1.2, 1.6, 1.5, 1.7])


def tank(outflow=1.5, bend=0.3, **changes):
    rate, bend = jnp.asarray(outflow), jnp.asarray(bend)
    return srtm.NonlinearModel(
        f=lambda x, u: u - rate * x + bend * jnp.sin(x),
        h=lambda x: x,
        **dict(Q=0.2, R=0.05, m0=1.0, P0=0.1, l=2, dt=0.8, substeps=2) | changes,
    )


def sample(k):
    return srtm.Samples([Y[k]], [2 * k], [2 * k + 2], aggregation="last")


def history_of_the_fixture():
    stream = srtm.Stream(tank(), lag=12)
    for k in range(3):
        stream = stream.advance(2, [2.0]).observe(sample(k))
    return stream


def test_a_linear_derivative_is_exact_across_a_restart(tmp_path):
    model = tank(bend=0.0)
    stream = srtm.Stream(model, lag=4)
    for k in range(6):
        stream = stream.advance(2, [2.0]).observe(sample(k))
        if k == 3:
            stream.save(tmp_path / "tank.npz")
            stream = srtm.Stream.load(tmp_path / "tank.npz", model=model)
    linear = srtm.ContinuousTimeModel(
        A=-1.5, B=1, C=1, Q=0.2, R=0.05, m0=1, P0=0.1, l=2, dt=0.8, aggregation="last"
    )
    assert_same(stream, srtm.smooth(linear, Y, [2.0]), 1e-7)
    found, wanted = stream.forecast(3, [2.0]), srtm.smooth(linear, Y, [2.0], steps=15).fast[12:]
    np.testing.assert_allclose([found.mean, found.std], [wanted.mean, wanted.std], 1e-7)
    with pytest.raises(ValueError, match="differ in f or h"):
        srtm.Stream.load(tmp_path / "tank.npz", model=tank(1.6, 0.0))
    srtm.Stream.load(tmp_path / "tank.npz", model=tank(bend=0.0, substeps=5))


@pytest.mark.thorough
def test_a_density_comes_with_each_step(tmp_path):
    Q = np.linspace(0.1, 0.6, 12)[:, None, None]
    model = tank(Q=Q, aggregation="last")
    stream = srtm.Stream(model, lag=12)
    for k in range(6):
        stream = stream.advance(2, [2.0], Q=Q[2 * k : 2 * k + 2]).observe(sample(k))
        if k == 3:
            stream.save(tmp_path / "tank.npz")
            stream = srtm.Stream.load(tmp_path / "tank.npz", model=model)
    assert_same(stream, srtm.smooth(model, Y, [2.0]), 1e-5)


def test_a_file_of_0_2_0_loads_with_its_model_and_no_other():
    stream = srtm.Stream.load(VERSION_2, model=tank())
    for k in range(3, 6):
        stream = stream.advance(2, [2.0]).observe(sample(k))
    assert_same(stream, srtm.smooth(tank(aggregation="last"), Y, [2.0]), 1e-5)
    with pytest.raises(ValueError, match="differ in f or h"):
        srtm.Stream.load(VERSION_2, model=tank(1.501))


def test_a_stiff_step_is_named():
    stream = srtm.Stream(tank(1e6), lag=4)
    with pytest.raises(ValueError, match="too stiff to integrate at step 0"):
        stream.advance(2, [2.0])
