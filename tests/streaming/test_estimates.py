"""At every moment a stream equals the smoother on the samples received so far."""

import jax
import numpy as np
import pytest
from live_plant import LAG, MODEL, LivePlant, assert_close, assert_same, new_stream

import srtm
from srtm import Samples

TREND = [[1.0, 1.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 0.5]]
MODELS = {
    "correlated R": {},
    "independent R": {"R": np.diag([0.3, 0.2]), "aggregation": {1: "sum"}},
    "one noise source": {"Q": np.outer([1, 2, -1], [1, 2, -1]), "P0": np.zeros((3, 3))},
    "no process noise": {"Q": np.zeros((3, 3))},
    "stationary": {"m0": "stationary", "P0": "stationary"},
    "diffuse": {"A": TREND, "diffuse": True},
    "partly diffuse": {"A": TREND, "diffuse": [True, True, False], "P0": "stationary"},
    "continuous": {"A": np.array(MODEL["A"]) - np.eye(3), "dt": 0.5},
}


@pytest.mark.parametrize("name", MODELS)
def test_late_unordered_and_withdrawn_samples(name):
    plant = LivePlant(**MODELS[name])
    for steps in [3, 1, 5, 0, 9, 2, 7, 11, 4, 6, 1, 8, 5]:
        plant.advance(steps)
        plant.check()
        plant.observe(plant.random_samples(2), plant.random_samples(1))
        if plant.rng.random() < 0.4:
            plant.withdraw_one()
        plant.check()


@pytest.mark.parametrize("length", [2, 5, LAG])
@pytest.mark.parametrize("name", ["correlated R", "diffuse"])
def test_sliding_windows_that_never_leave_a_clean_cut(name, length):
    plant = LivePlant(**MODELS[name])
    plant.advance(length - 1)
    end = 60 if name == "diffuse" else 100  # On a longer trend, the oracle's own error shows.
    for now in range(length, end):
        plant.advance(1)
        values = plant.rng.normal(size=(1, 2))
        plant.observe({"values": values, "start": [now - length], "stop": [now]})
        if now in (20, 45, 46, end - 1):
            plant.check()


@pytest.mark.parametrize(
    "changes",
    [
        {"R": np.zeros((2, 2))},
        {"R": np.outer([1, 0.3], [1, 0.3])},
        {"R": np.zeros((2, 2)), "A": TREND, "Q": np.diag([0, 1, 1]), "diffuse": True},
    ],
)
def test_exact_samples(changes):
    plant = LivePlant(**changes)
    plant.advance(2)
    for now in range(7, 60, 5):
        plant.advance(5)
        values = plant.rng.normal(size=(1, 2))
        plant.observe({"values": values, "start": [now - 7], "stop": [now - 0.5]})
        plant.check()
    plant.withdraw_one()
    plant.check()


def test_a_long_advance_and_a_long_forecast():
    plant = LivePlant()
    plant.advance(LAG)
    plant.observe(plant.random_samples(4))
    plant.advance(100)
    plant.observe(plant.random_samples(4))
    plant.check(ahead=60)


def test_a_state_is_unknown_until_samples_identify_it():
    plant = LivePlant(A=np.eye(3), C=np.eye(2, 3), diffuse=True)
    for channel, known in [(0, [True, False, False]), (1, [True, True, False])]:
        plant.advance(50)
        now = plant.stream.steps
        plant.observe({"values": [2.0], "start": [now - 5], "stop": [now], "channels": [channel]})
        assert np.isfinite(plant.stream.current.var).tolist() == known
        plant.check()


def test_a_wide_prior_is_as_accurate_as_any():
    wide, flat = LivePlant(P0=1e16 * np.eye(3)), LivePlant(diffuse=True)
    for steps in (LAG, 40):
        for plant in (wide, flat):
            plant.advance(steps)
            plant.observe(plant.random_samples(5), plant.random_samples(5))
        flat.check()
        assert_close(wide.stream.recent, jax.tree.map(np.asarray, flat.stream.recent))
        assert wide.stream.log_likelihood == pytest.approx(
            flat.stream.log_likelihood - 1.5 * np.log(1e16), rel=1e-9
        )


def test_units_do_not_matter():
    unit = np.array([1e8, 1.0, 1e-8])
    A, B, C, Q, m0, P0 = (np.array(MODEL[k]) for k in ["A", "B", "C", "Q", "m0", "P0"])
    square = np.outer(unit, unit)
    plain = LivePlant()
    scaled = LivePlant(
        A=A * np.outer(unit, 1 / unit), B=B * unit[:, None], C=C / unit,
        Q=Q * square, m0=m0 * unit, P0=P0 * square,
    )  # fmt: skip
    for _ in range(8):
        for plant in (plain, scaled):
            plant.advance(7)
            plant.observe(plant.random_samples(3))
    got, want = scaled.stream.recent, plain.stream.recent
    np.testing.assert_allclose(np.asarray(got.mean) / unit, want.mean, atol=1e-11)
    np.testing.assert_allclose(np.asarray(got.cov) / square, want.cov, atol=1e-11)


def test_the_papers_plant_equals_the_batch_smoother():
    model, y = srtm.CSTR(), np.random.default_rng(0).normal(10, 3, (40, 2))
    stream = srtm.Stream(model, lag=256)
    for k in range(0, 40, 2):
        stream = stream.advance(32, [1.0])
        for row in (k + 1, k):
            stream = stream.observe(Samples.regular(y[row : row + 1], 16, offset=16 * row))
    batch = srtm.SequentialIMS().smooth(model, y, [1.0])
    assert_close(stream.recent, jax.tree.map(np.asarray, batch.fast[-256:]))
    assert stream.log_likelihood == pytest.approx(float(batch.log_likelihood), rel=1e-9)


def test_before_any_step_it_holds_the_prior():
    stream = new_stream()
    np.testing.assert_array_equal(stream.current.mean, MODEL["m0"])
    np.testing.assert_array_equal(stream.current.cov, MODEL["P0"])
    assert (len(stream.recent), stream.log_likelihood) == (0, 0)
    at_rest = new_stream(m0="stationary").forecast(1, [2.0]).mean[0]
    drive = 2 * np.ravel(MODEL["B"])
    np.testing.assert_allclose(at_rest, np.linalg.solve(np.eye(3) - MODEL["A"], drive))


def test_a_correction_leaves_no_trace_and_older_streams_unchanged():
    wrong, right = Samples([[9.0, 9.0]], [2], [6]), Samples([[1.0, np.nan]], [3], [7])
    start = new_stream().advance(10, [1.0])
    misled = start.observe(wrong)
    assert_same(misled.correct(wrong, right), start.observe(right))
    assert_same(misled.withdraw(wrong), start)
    assert_same(misled, new_stream().advance(10, [1.0]).observe(wrong))


def test_withdrawing_picks_out_rows_and_single_replicates():
    start = new_stream().advance(10, [1.0])
    table = Samples([[1.0, 2.0], [1.0, 2.0], [3.0, 4.0]], [2, 2, 2], [6, 6, 6])
    rest = Samples([[3.0, 4.0], [1.0, 2.0]], [2, 2], [6, 6])
    one = Samples([[1.0, 2.0]], [2], [6])
    assert_same(start.observe(table).withdraw(one), start.observe(rest))


@pytest.mark.parametrize("gains", [[1.0, 1.0, 1.0], [0.2, 0.3, 0.7]])
def test_channels_that_only_repeat_the_first_add_nothing(gains):
    gains, y = np.array(gains), np.random.default_rng(0).normal(size=(3, 1))
    plant = {"A": 0.9, "Q": 0.1, "P0": 1, "l": 4}
    one = srtm.DualRateLinearModel(C=1, R=0.04, **plant)
    three = srtm.DualRateLinearModel(C=gains[:, None], R=0.04 * np.outer(gains, gains), **plant)
    stream = srtm.Stream(three, lag=12).advance(12).observe(Samples.regular(y * gains[None], 4))
    assert_close(stream.recent, srtm.smooth(one, y).fast)
