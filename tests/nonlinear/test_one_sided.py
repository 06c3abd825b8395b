"""Limits and zeros under a diffuse start, which they may bound on one side only."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import srtm
from srtm import parts

ASKS_FOR_A_PRIOR = "on one side only.*Give it a prior"


def limits(sides, value=0.5):
    start, sides = 3 * np.arange(len(sides)), np.array(sides)
    return srtm.Samples([value] * len(sides), start, start + 3, below=sides > 0, above=sides < 0)


def model_of(part, **keywords):
    return srtm.compose(part, **dict(R=0.01, l=3) | keywords)


LEVEL, TREND = parts.Level(0.02), parts.Trend(0.02, 0)
UNBOUNDED = {
    "below": (model_of(LEVEL), limits([1] * 6)),
    "above": (model_of(LEVEL), limits([-1] * 6)),
    "positive": (srtm.Positive(model_of(LEVEL)), limits([1] * 6)),
    "no events": (srtm.Positive(model_of(LEVEL, noise=srtm.Poisson())), np.zeros(8)),
    "no events, log link": (model_of(LEVEL, noise=srtm.Poisson("log")), np.zeros(8)),
    "noisy zeros": (srtm.Positive(model_of(LEVEL)), [0, -0.1, 0.05]),
    "a slope": (model_of(TREND), limits([0, 1, 1, 1])),
    "a slope, from both sides": (model_of(TREND), limits([1, 1, -1, -1])),
}


@pytest.mark.parametrize("call", [srtm.smooth, srtm.filter, srtm.log_likelihood])
@pytest.mark.parametrize("name", UNBOUNDED)
def test_such_data_are_an_error_that_asks_for_a_prior(name, call):
    with pytest.raises(ValueError, match=ASKS_FOR_A_PRIOR):
        call(*UNBOUNDED[name])


def test_so_they_are_for_a_fit():
    with pytest.raises(ValueError, match=ASKS_FOR_A_PRIOR):
        srtm.fit(lambda q: model_of(parts.Level(q)), 0.1, limits([1] * 6))


@pytest.mark.parametrize(
    ("part", "sides"),
    [
        (LEVEL, [1, 1, 0, 1]),
        (LEVEL, [1, -1, 1, -1]),
        (TREND, [1, 1, 0, 1, 1]),
        (parts.ARMA([0.9], variance=0.1) + 1, [1] * 4),
        (LEVEL + parts.Seasonal(3), [1, 0, 1]),
    ],
    ids=["a value", "both sides", "a slope between limits", "a prior", "an unseen season"],
)
def test_data_that_hold_both_sides_are_not(part, sides):
    result = srtm.smooth(model_of(part), limits(sides))
    assert result.converged
    assert (abs(result.aggregate.mean - 0.5) < 1).all()


def test_a_stream_keeps_its_first_limits_until_a_value_comes():
    model, samples = srtm.Positive(model_of(LEVEL)), limits([1, 1, 0])
    stream = srtm.Stream(model, lag=9).advance(9).observe(limits([1, 1]))
    assert np.isinf(stream.signal.std).all()

    stream = stream.observe(srtm.Samples([0.5], [6], [9]))

    assert_allclose(stream.signal.mean, srtm.smooth(model, samples).signal.mean, rtol=1e-4)
