"""A failure looks like one: NaN where a call cannot raise, and otherwise a word on the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from harness import over

import srtm
from srtm import parts


def assert_fails_second(result):
    """Of a batch of two, the first is sound and every estimate of the second is NaN."""
    assert result.ok.tolist() == [True, False]
    assert result.log_likelihood[1] == -np.inf
    names = "fast slow joint initial aggregate realtime predicted innovations signal trust"
    estimates = [getattr(result, name, None) for name in names.split()]
    for array in jax.tree.leaves([estimates, result.signal.interval(), result.fast.std]):
        assert not np.isnan(array[0]).any()
        assert np.isnan(array[1]).all()


def test_totals_that_contradict():
    model = srtm.DualRateLinearModel(A=1, C=1, Q=1, R=0, P0=100, l=3, aggregation="sum")
    smooth = jax.vmap(lambda totals: srtm.smooth(model, srtm.Samples(totals, [0, 3, 0], [3, 6, 6])))
    assert_fails_second(jax.jit(smooth)(jnp.array([[10.0, 20, 30], [10, 20, 50]])))


def linear(Q):
    return srtm.DualRateLinearModel(A=0.5, C=1, Q=Q, R=1, P0=1, l=2)


CALLS = {
    "smooth": lambda Q: srtm.smooth(linear(Q), [1.0, 2], joint=True),
    "filter": lambda Q: srtm.filter(linear(Q), [1.0, 2]),
    "paper": lambda Q: srtm.smooth(linear(Q), [1.0, 2], form="paper"),
    "positive filter": lambda Q: srtm.filter(srtm.Positive(linear(Q)), [1.0, 2]),
}


@over("call", CALLS)
def test_a_negative_variance(call):
    assert_fails_second(jax.jit(jax.vmap(call))(jnp.array([0.1, -0.01])))


@pytest.mark.thorough
def test_a_negative_variance_in_a_model_that_is_iterated():
    test_a_negative_variance(lambda Q: srtm.smooth(srtm.Positive(linear(Q)), [1.0, 2]))


def streamed(model, y):
    stream = srtm.Stream(model, lag=len(y)).advance(len(y))
    return stream.observe(srtm.Samples.regular(y, 1)).recent


def filtered(model, y):
    return srtm.filter(model, y).fast


def bearings_from(first, estimate):
    rng, angle = np.random.default_rng(2), first + 0.02 * np.arange(60)
    bearing = np.angle(np.exp(1j * (angle + 0.01 * rng.normal(size=60))))
    truth = 10 * np.c_[np.cos(angle), np.sin(angle)]
    model = srtm.NonlinearModel(
        f=lambda x, u: x,
        h=lambda x: jnp.array([jnp.arctan2(x[1], x[0]), jnp.hypot(*x)]),
        Q=0.04 * np.eye(2),
        R=np.diag([1e-4, 1e-2]),
        m0=truth[0],
        P0=np.eye(2),
        l=1,
    )
    found = estimate(model, np.c_[bearing, 10 + 0.1 * rng.normal(size=60)])
    return np.abs(found.mean - truth).max()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("estimate", "words"), [(filtered, "lost its plant"), (streamed, "misfit|did not converge")]
)
def test_a_filter_that_loses_its_plant_warns(estimate, words):
    assert bearings_from(2.6 - np.pi, estimate) < 0.3
    with pytest.warns(srtm.ConvergenceWarning, match=words):
        assert bearings_from(2.6, estimate) > 1


def seasonal(variance=1.0, **options):
    channel = parts.Level(variance) + parts.Seasonal(12, **options) + parts.Level(0, name="offset")
    return srtm.compose(channel, R=1, l=3, aggregation="sum")


QUARTERS = np.random.default_rng(0).normal(size=24).cumsum() * 5
BLAME = r"signal of channel 'y'.*see all of the part 'seasonal' \(its states [^)]*cos4[^)]*\)\."


@pytest.mark.parametrize("call", [srtm.smooth, srtm.filter])
def test_a_signal_that_the_windows_cannot_see_names_its_part(call):
    result = call(seasonal(), QUARTERS)
    with pytest.warns(srtm.IdentificationWarning, match=BLAME):
        assert np.isinf(result.signal.std).all()


@pytest.mark.filterwarnings("error")
def test_so_does_an_aggregate():
    assert np.isfinite(srtm.aggregate(seasonal(), QUARTERS, start=0, stop=12).std)
    with pytest.warns(srtm.IdentificationWarning, match=BLAME):
        assert np.isinf(srtm.aggregate(seasonal(), QUARTERS, start=0, stop=2).std)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("call", [srtm.smooth, srtm.filter])
def test_parts_that_cancel_leave_the_signal_alone_but_are_named_when_asked_for(call):
    result = call(seasonal(harmonics=1), QUARTERS)
    assert np.isfinite(result.signal.std[-1])
    with pytest.warns(srtm.IdentificationWarning, match=r"parts \['level', 'offset'\]"):
        result.decompose()


def test_a_model_without_parts_names_the_state():
    model = srtm.DualRateLinearModel(
        A=np.diag([1, -1]), C=[[1, 1]], Q=np.eye(2), R=1, diffuse=True, l=2, states=["a", "b"]
    )
    with pytest.warns(srtm.IdentificationWarning, match=r"see all of the state 'b'\."):
        _ = srtm.smooth(model, QUARTERS).signal


def test_a_fit_says_so_too():
    with pytest.warns(srtm.FitWarning, match=BLAME):
        assert "'seasonal'" in srtm.fit(seasonal, 1.0, QUARTERS).summary()
    assert srtm.fit(lambda q: seasonal(q, harmonics=1), 1.0, QUARTERS).warnings == ()


def test_chunks_refuse_to_overwrite_their_results_or_their_data(tmp_path):
    model, y = srtm.compose(parts.Level(1), R=1), QUARTERS[:, None].copy()
    smooth, both = srtm.SequentialIMS().smooth_in_chunks, np.empty((24, 2))

    def mapped(offset, mode="r+"):
        return np.memmap(tmp_path / "out", float, mode, 8 * offset, (24, 1))

    mapped(24, "w+")
    for mean, var in [(both[:, :1], both[:, :1]), (mapped(0), mapped(23)), (both[:, :1], y)]:
        with pytest.raises(ValueError, match="one would overwrite the other"):
            smooth(model, y, mean=mean, var=var)
    expected = srtm.smooth(model, QUARTERS).fast
    for mean, var in [(both[:, :1], both[:, 1:]), (mapped(0), mapped(24))]:
        smooth(model, y, mean=mean, var=var)
        np.testing.assert_allclose([mean, var], [expected.mean, expected.var])
