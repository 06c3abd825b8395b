"""Streams of models that vary in time, are not linear, or have other noises."""

import jax.numpy as jnp
import numpy as np
import pytest
from live_tables import MATRICES, assert_same, at, batch, lab, plant, series, stream_of

import srtm
from srtm import parts

RNG = np.random.default_rng(0)
PROBE = series("probe", dict(enumerate(RNG.normal(size=110))))
ROWS = lab(*((i, 6 * i + 0.5, 6 * i + 9, *RNG.normal(size=2)) for i in range(17)))
FEED = series("feed", {0: 1.0, 40.5: -1.0})


def in_pieces(stream, tmp_path, rows, probe, inputs, *, loads_with=None, **options):
    """The first 50 steps, a restart, and the rest."""
    stream = stream.update(rows[rows["end"] <= at(50)], probe[:50], inputs[: at(49.9)], **options)
    stream.save(tmp_path / "plant.npz")
    stream = srtm.Stream.load(tmp_path / "plant.npz", model=loads_with)
    return stream.update(rows, probe, inputs, **options)


def test_regressors_come_among_the_inputs_and_may_be_corrected(tmp_path):
    def composed(warmth):
        level = parts.Level(0.1)
        probe = 2 * level - 3 * parts.Regression(warmth, 0.01)
        return srtm.compose({"ash": level, "fat": -level, "probe": probe}, R=np.eye(3))

    warmth = series("warmth", dict(enumerate(np.cos(np.arange(110)))))
    stream = in_pieces(stream_of(composed(warmth[:3] + 5)), tmp_path, ROWS, PROBE, warmth)
    warmth.iloc[100] = 4.0
    stream = stream.update(inputs=warmth[100:101])
    assert_same(stream, batch(composed(warmth), 110, ROWS, PROBE)[1])
    with pytest.raises(ValueError, match=r"regressors \['warmth'\] come with each step"):
        stream.advance(2)
    ahead = series("warmth", dict(enumerate([*warmth["warmth"], 1.0, 2.0])))
    want = batch(composed(ahead), 112, ROWS, PROBE)[1].signal[110:]
    found = stream.to_frame(2, X=[1.0, 2.0], signal=True)
    np.testing.assert_allclose(found["probe"], want["probe"].mean[:, 0], 1e-9)


def test_matrices_come_with_each_step(tmp_path):
    scale = 1 + 0.1 * np.cos(np.arange(100))[:, None, None]
    varying = {name: scale * np.asarray(getattr(plant(), name))[None] for name in "ABCQ"}
    model, y = plant(**varying), RNG.normal(size=(20, 3))
    stream = srtm.Stream(model, lag=8)
    for k, row in enumerate(y):
        own = {name: matrix[5 * k : 5 * k + 5] for name, matrix in varying.items()}
        stream = stream.advance(5, [1.0], **own).observe(srtm.Samples([row], [5 * k], [5 * k + 5]))
        if k == 10:
            stream.save(tmp_path / "plant.npz")
            stream = srtm.Stream.load(tmp_path / "plant.npz", model=model)
    assert_same(stream, srtm.smooth(model, srtm.Samples.regular(y, 5), [1.0]))
    with pytest.raises(ValueError, match=r"A is time-varying.*advance\(A="):
        stream.advance(1, [1.0])


def as_functions(bend=0.0, **changes):
    A, C = (np.array(MATRICES[name], float) for name in "AC")
    rest = {name: value for name, value in MATRICES.items() if name not in "AC"}
    return srtm.NonlinearModel(
        f=lambda x, u: A @ x + np.array([0.5, 1]) * u[0] + bend * jnp.sin(x),
        h=lambda x: C @ (x + bend * jnp.tanh(x)),
        m0=[0, 0],
        **rest | changes,
    )


@pytest.mark.filterwarnings("ignore:.*poor optimum")  # The data are noise, not the plant's.
def test_a_linear_plant_written_as_functions_is_exact(tmp_path):
    model = as_functions()
    stream = in_pieces(stream_of(model), tmp_path, ROWS, PROBE, FEED, loads_with=model)
    record, result = batch(plant(), 110, ROWS, PROBE, FEED, hold="forever")
    assert_same(stream, result)
    want = srtm.smooth(plant(), record.samples, np.append(record.u, -np.ones(20)), steps=130)
    np.testing.assert_allclose(stream.forecast(20).mean, want.fast.mean[110:], 1e-9)

    for other, message in [
        (None, "no file can hold its functions"),
        (as_functions(0.1), "differ in f or h"),
        (as_functions(Q=np.eye(2)), "differ in Q"),
        (plant(), "differ in kind"),
    ]:
        with pytest.raises(ValueError, match=message):
            srtm.Stream.load(tmp_path / "plant.npz", model=other)


def test_a_late_input_reaches_a_nonlinear_plant_and_its_gate():
    feed = series("feed", {0: 1.0, 3: 20.0})
    stream = stream_of(as_functions(), gate=5).update(inputs=feed[:1], until=at(10))
    want = stream_of().update(inputs=feed, until=at(10))
    np.testing.assert_allclose(stream.update(inputs=feed).recent.mean, want.recent.mean, 1e-9)
    probe = series("probe", {9: float(want.signal.mean[-1, 2])})
    assert stream.update(None, probe, feed).rejected.empty


@pytest.mark.filterwarnings("ignore:.*poor optimum")  # The tables are not drawn from this plant.
def test_a_nonlinear_plant_is_iterated_and_gated():
    model, probe = as_functions(0.2), PROBE[:20].copy()
    probe.iloc[7] = 1e4
    stream = stream_of(model, gate=20).update(ROWS[:2], probe, FEED[:1])
    assert stream.rejected["value"].tolist() == [1e4]
    result = batch(model, 20, ROWS[:2], probe.drop(at(7)), FEED[:1], hold="forever")[1]
    assert_same(stream, result, 1e-5)
    np.testing.assert_allclose(stream.signal.mean, result.signal.mean, atol=1e-5)


INDEPENDENT = {"R": np.diag([0.2, 0.3, 0.5])}
POSITIVE = ROWS.assign(
    ash=np.exp(ROWS["ash"]), fat=np.exp(ROWS["fat"]), low=ROWS["sample"] % 3 == 0
)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (plant(**INDEPENDENT, noise=srtm.StudentT(4)), {}),
        (plant(**INDEPENDENT), {"below": {"ash": "low"}}),
        (srtm.Positive(plant(**INDEPENDENT, B=[[0], [0.1]])), {"below": {"fat": "low"}}),
    ],
    ids=["heavy tails", "limits", "positive"],
)
def test_other_noises_and_positive_channels(model, options, tmp_path):
    probe = np.exp(PROBE / 2)
    result = batch(model, 110, POSITIVE, probe, FEED, hold="forever", **options)[1]
    whole = stream_of(model, lag=110).update(POSITIVE, probe, FEED, **options)
    assert_same(whole, result, 1e-4, with_likelihood=False)
    with pytest.raises(ValueError, match="keeps no log-likelihood"):
        _ = whole.log_likelihood
    # Steps that have left the lag keep their last sites, which later data hardly move.
    stream = in_pieces(stream_of(model), tmp_path, POSITIVE, probe, FEED, **options)
    np.testing.assert_allclose(stream.recent.mean, result.fast.mean[-24:], atol=1e-3)


@pytest.mark.parametrize("R", [0, 0.05])
def test_a_positive_signal_and_its_forecast_are_the_batchs(R):
    model = srtm.Positive(srtm.DualRateLinearModel(A=0.9, C=1, Q=0.2, R=R, P0=1, l=4))
    samples = srtm.Samples.regular(np.random.default_rng(0).lognormal(0, 0.3, 6), 4)
    stream = srtm.Stream(model, lag=24).advance(24).observe(samples).advance(2)
    want = srtm.smooth(model, samples, steps=29).signal
    np.testing.assert_allclose(stream.signal.mean, want.mean[2:26], 1e-6)
    np.testing.assert_allclose(stream.signal.var, want.var[2:26], 1e-6)
    np.testing.assert_allclose(stream.to_frame(3, signal=True)["y0"], want.mean[26:, 0], 1e-6)


@pytest.mark.parametrize(
    ("is_count", "value", "reason"),
    [(False, -999, "not above zero"), (True, 2.5, "no count")],
)
def test_the_gate_keeps_out_what_the_model_cannot_have(is_count, value, reason):
    noise = {"probe": srtm.Poisson()} if is_count else None
    model = plant(**INDEPENDENT, noise=noise)
    model, probe = model if is_count else srtm.Positive(model), series("probe", {5: value})
    stream = stream_of(model, gate=5).update(None, probe, FEED[:1]).update(None, probe)
    (found,) = stream.rejected["reason"]
    assert reason in found
    unmoved = stream_of(model).update(inputs=FEED[:1], until=at(6))
    np.testing.assert_allclose(stream.current.mean, unmoved.current.mean)
    if value >= 0:
        with pytest.raises(ValueError, match=f"sensors, row 2026.* 'probe', and that is {reason}"):
            unmoved.update(None, probe)


@pytest.mark.parametrize("steps", [4, 100], ids=["at the start", "past the lag"])
def test_a_signal_is_finite_where_only_a_sum_of_states_is_identified(steps):
    a, b = parts.Level(0.1, name="a"), parts.Level(0.2, name="b")
    stream = srtm.Stream(srtm.compose({"sum": a + b, "a": a}, R=0.5 * np.eye(2)), lag=8)
    values = np.cos(np.arange(steps))
    for t, value in enumerate(values):
        stream = stream.advance().observe(srtm.Samples([value], [t], [t + 1], channels="sum"))
    # The sum of two random walks is one.
    want = srtm.smooth(srtm.compose(parts.Level(0.3), R=0.5), values, steps=steps + 2).fast
    found, ahead = stream.signal["sum"], stream.to_frame(2, signal=True)
    np.testing.assert_allclose(found.mean, want[:steps][-8:].mean, atol=1e-10)
    np.testing.assert_allclose(found.var, want[:steps][-8:].var, 1e-10)
    np.testing.assert_allclose(ahead["sum_high"], want.interval()[1][steps:, 0], 1e-10)
    assert np.isinf(stream.signal["a"].var).all() and np.isinf(stream.recent.var).all()
