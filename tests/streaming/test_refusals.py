"""What a stream refuses gets a clear error, and leaves it usable."""

import jax
import numpy as np
import pytest
from live_plant import LAG, MODEL, assert_same, build, new_stream

import srtm
from srtm import Samples

PAIR = [[1.0, 2.0]]
EXACT = {"channels": [0], "variance": 0}


@pytest.fixture(scope="module")
def stream():
    return new_stream().advance(20, [1.0])


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (Samples(PAIR, [7.5], [12]), "Row 0.*before the lag.*oldest open step is 8"),
        (Samples(PAIR * 2, [9, 9], [20, 20.5]), "Row 1.*in the future.*at step 20"),
        (Samples([1.0], [9], [12], channels=[2]), "unknown channel 2"),
        (Samples([1.0], [9], [12]), "channels="),
        (Samples(PAIR, [9], [12], flow=np.zeros(20)), "zero flow"),
        (Samples(PAIR, [9], [12], flow=np.ones(4)), "flow.*3 for.*12 for the open"),
    ],
)
def test_a_bad_sample(stream, samples, message):
    good = Samples(PAIR, [8], [20])
    with pytest.raises(ValueError, match=message):
        stream.observe([good, samples])
    assert_same(stream.observe(good), new_stream().advance(20, [1.0]).observe(good))


def test_capacity_counts_the_samples_in_the_open_steps():
    assert new_stream().capacity == 2 * LAG * 2
    two, third = Samples(PAIR * 2, [0, 2], [1, 5]), Samples(PAIR, [3], [4])
    full = new_stream(capacity=2).advance(LAG, [1.0]).observe(two)
    with pytest.raises(ValueError, match="3 samples, past the capacity of 2"):
        full.observe(third)
    assert "2 samples" in repr(full.advance(1, [1.0]).observe(third))
    assert "2 samples" in repr(full.correct(Samples(PAIR, [0], [1]), third))


def test_only_an_observed_sample_inside_the_lag_can_be_withdrawn(stream):
    sample = Samples(PAIR, [8], [12])
    holding = stream.observe(sample)
    for other in [
        Samples([[1.0, 2.5]], [8], [12]),
        Samples([[1.0, np.nan]], [8], [12]),
        Samples(PAIR, [8], [12], aggregation="sum"),
        [sample, sample],
    ]:
        with pytest.raises(ValueError, match="no such sample"):
            holding.withdraw(other)
    with pytest.raises(ValueError, match="before the lag"):
        holding.advance(1, [1.0]).withdraw(sample)


@pytest.mark.parametrize(
    ("changes", "first", "second"),
    [
        ({}, ([1.0], [10], [15]), ([2.0], [10], [15])),
        ({}, ([1.0, 2.0], [10, 13], [13, 16]), ([1.6], [10], [16])),
        ({"A": np.eye(3), "Q": np.zeros((3, 3))}, ([1.0], [9], [12]), ([2.0], [14], [19])),
    ],
)
def test_an_exact_sample_that_others_contradict(changes, first, second):
    stream = new_stream(**changes).advance(20, [0.0]).observe(Samples(*first, **EXACT))
    with pytest.raises(ValueError, match="contradicts"):
        stream.observe(Samples(*second, **EXACT))
    assert np.isfinite(stream.advance(50, [0.0]).log_likelihood)


def test_channels_that_share_all_their_signal_and_noise():
    stream = new_stream(C=np.outer([1, 0.3], [1, 0.7, 0]), R=np.outer([3, 0.9], [3, 0.9]))
    with pytest.raises(ValueError, match="singular"):
        stream.advance(5, [0.0]).observe(Samples(PAIR, [0], [3]))


def test_overflow_raises_and_lost_digits_warn():
    with pytest.raises(ValueError, match="overflowed"):
        new_stream(A=3 * np.eye(3)).advance(1000, [0.0])
    drifted = new_stream(A=1.1 * np.eye(3), C=np.eye(2, 3)).advance(260, [0.0])
    with pytest.warns(srtm.AccuracyWarning, match="gap"):
        _ = drifted.observe(Samples(PAIR, [259], [260])).current


@pytest.mark.parametrize("name", "ABCQR")
def test_a_varying_matrix_must_come_with_its_step(name):
    with pytest.raises(ValueError, match=f"{name} is time-varying"):
        new_stream(**{name: np.array([MODEL[name]] * 8)}).advance(1, [1.0])


def test_bad_arguments(stream):
    model = build(MODEL)
    for error, message, call in [
        (ValueError, "lag", lambda: srtm.Stream(model, lag=0)),
        (TypeError, "lag", lambda: srtm.Stream(model, lag=2.5)),
        (ValueError, "capacity", lambda: srtm.Stream(model, lag=3, capacity=0)),
        (TypeError, "model", lambda: srtm.Stream(MODEL, lag=3)),
        (TypeError, "jit", lambda: jax.jit(lambda m: srtm.Stream(m, lag=3))(model)),
        (ValueError, "steps", lambda: stream.advance(-1, [1.0])),
        (ValueError, "u is missing", lambda: stream.advance(1)),
        (ValueError, "u must have shape", lambda: stream.advance(3, np.ones((2, 1)))),
        (ValueError, "u must be finite", lambda: stream.forecast(1, [np.nan])),
        (TypeError, "Samples", lambda: stream.observe(np.array(PAIR))),
        (ValueError, "first input", lambda: new_stream(m0="stationary").current),
        (AttributeError, "lag", lambda: setattr(stream, "lag", 3)),
    ]:
        with pytest.raises(error, match=message):
            call()
