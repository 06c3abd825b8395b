"""A stream can run for ever: it compiles nothing more, and it does not grow."""

import pickle

import jax
import numpy as np
import pytest
from live_plant import LAG, LivePlant, new_stream

import srtm


def test_nothing_compiles_once_it_is_built(compilations, tmp_path):
    # No other test has these shapes, so none has compiled anything on its behalf.
    plant = LivePlant(diffuse=[False, False, True], A=np.diag([0.5, 0.9, 1]), m0="stationary")
    compilations.clear()
    for rows, steps in enumerate([1, 2, 30, 5, 100, 13, 12, 40, 17, 12]):
        plant.advance(steps)
        plant.observe(plant.random_samples(2 * rows))
        stream = plant.stream
        assert len(stream.recent) == min(stream.steps, LAG)
        assert len(stream.forecast(steps, [0.0])) == steps
        assert np.isfinite(np.asarray(stream.current.mean)).all()
        assert np.isfinite(stream.log_likelihood)
        plant.withdraw_one()
        stream.save(tmp_path / "stream.npz")
    assert not compilations


def test_memory_is_bounded_through_a_chain_of_overlaps():
    stream, sizes = new_stream().advance(4, [1.0]), []
    for now in range(8, 4000, 4):
        sample = srtm.Samples([[1.0, 2.0]], [now - 8], [now])
        stream = stream.advance(4, [1.0]).observe(sample)
        sizes.append(len(pickle.dumps(stream)))
    assert max(sizes[400:]) <= max(sizes[300:400])  # Counts take a second byte from 256 on.


def test_it_works_in_float64_whatever_jax_defaults_to():
    def run():
        sample = srtm.Samples(np.array([[1e6 + 0.1, 2.0]]), [95], [99])
        stream = new_stream(**exact_in_float32).advance(100, [1.0]).observe(sample)
        return stream.log_likelihood, stream.current.mean.dtype

    exact_in_float32 = {"A": np.eye(3) / 2, "Q": np.eye(3), "R": np.eye(2)}
    with jax.enable_x64(False):
        likelihood, dtype = run()
    assert (likelihood, dtype) == (pytest.approx(run()[0], rel=1e-13), np.float64)
