"""A part that is known at each step. In a linear model it can be taken off the data instead."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srtm
from srtm import parts

RNG = np.random.default_rng(0)
DOSE, Y = RNG.normal(size=30), RNG.normal(size=10)
DAYS = pd.date_range("2026-01-01", periods=30)


def model_of(*known):
    return srtm.compose(parts.Level(0.1) + sum(known), R=0.2, l=3)


def test_it_is_as_if_taken_off_the_data():
    found = srtm.smooth(model_of(2 * parts.Known(DOSE)), Y)
    want = srtm.smooth(model_of(), Y - 2 * DOSE.reshape(10, 3).mean(1))

    assert_allclose(found.signal.mean, want.signal.mean + 2 * DOSE[:, None], atol=1e-12)
    assert_allclose(found.signal.var, want.signal.var, rtol=1e-12)
    assert_allclose(found.log_likelihood, want.log_likelihood, rtol=1e-12)
    assert_allclose(found.decompose()["known"].mean[:, 0], 2 * DOSE)


def test_in_a_positive_model_it_is_an_exposure():
    """Under a flat prior on its logarithm, the rate is Gamma(events, exposure)."""
    exposure, events = RNG.uniform(10, 1000, 30), RNG.poisson(4, 10)
    rate = parts.Level(0.0)
    channels = {"events": rate + parts.Known(np.log(exposure)), "rate": rate}
    own = dict(R=np.zeros((2, 2)), l=3, aggregation="sum", noise=srtm.Poisson())
    y = np.column_stack([events, np.full(10, np.nan)])

    found = srtm.smooth(srtm.Positive(srtm.compose(channels, **own)), y).signal["rate"]

    assert_allclose(found.mean, events.sum() / exposure.sum(), rtol=2e-3)
    assert_allclose(found.std, events.sum() ** 0.5 / exposure.sum(), rtol=0.02)


def test_its_gain_can_be_fitted():
    y = 3 * DOSE.reshape(10, 3).mean(1) + 0.1 * Y
    fitted = srtm.fit(lambda gain: srtm.compose(gain * parts.Known(DOSE), R=0.01, l=3), 1.0, y)
    means = DOSE.reshape(10, 3).mean(1)
    assert fitted.params == pytest.approx(means @ y / (means @ means), rel=1e-5)


def test_a_stream_takes_it_by_the_parts_name_and_not_the_columns():
    flow = pd.Series(np.exp(DOSE), DAYS, name="flow")
    model = model_of(parts.Known(np.log(flow), name="log_flow"))
    stream = srtm.Stream(model, lag=30)

    with pytest.raises(ValueError, match="log_flow"):
        stream.advance(30, X={"flow": flow})
    stream = stream.advance(30, X={"log_flow": DOSE}).observe(srtm.Samples.regular(Y, 3))
    assert_allclose(stream.signal.mean, srtm.smooth(model, Y).signal.mean, atol=1e-9)


def test_its_dates_are_checked_against_a_records():
    record = srtm.Record.from_frames(
        None, pd.Series(DOSE, DAYS, name="y"), step="1D", channels=["y"]
    )
    with pytest.raises(ValueError, match="the part 'known'"):
        srtm.smooth(model_of(parts.Known(pd.Series(DOSE, DAYS + pd.Timedelta("1D")))), record)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([0, -np.inf, 1], r"series of Known\(\) has gaps.*row 1"),
        (np.ones((4, 2)), "must be one column"),
        (3.0, "must have a row for each step"),
    ],
)
def test_bad_values_are_refused(values, message):
    with pytest.raises(ValueError, match=message):
        parts.Known(values)
