"""Ordinary models from parts keep their digits without the costly square-root form."""

import by_hand
import numpy as np
import pytest
from by_hand import keywords, noise
from harness import assert_close, estimator
from oracles.dense import Dense
from oracles.problem import Problem
from routing import NUMPY, taking

import srtm
from srtm import parts


@pytest.mark.parametrize("strategy", [srtm.ParallelIMS(), srtm.ParallelIMKF()], ids=["IMS", "IMKF"])
def test_a_season_that_the_windows_sum_away_while_a_sensor_is_off(strategy):
    l, T = 12, 96
    co = parts.Level(0.01) + parts.Seasonal(l, 1e-4, harmonics=2) + parts.ARMA(0.8, variance=0.3)
    model = srtm.compose({"co": co, "sensor": 1.7 * co}, R=np.diag([0.01, 0.2]), l=l)
    seen = np.r_[:12, 84:T]
    y = [
        by_hand.windows(np.arange(0, T, l), np.arange(l, T + 1, l), channels=[0]),
        by_hand.windows(seen, seen + 1, seed=1, channels=[1], aggregation="last"),
    ]
    with taking(NUMPY) as attempts:
        result = estimator(strategy)(model, [srtm.Samples(**one) for one in y])
    assert attempts == [(NUMPY, "stable")]
    assert result.rounding < 1e-10

    waves = by_hand.wave(l, 1e-4), by_hand.wave(l / 2, 1e-4)
    pieces = [by_hand.walk(0.01), *waves, by_hand.stationary(0.8, 0.3)]
    C = np.outer([1, 1.7], [1, 1, 0, 1, 0, 1])
    oracle = Dense(Problem(keywords(pieces, C, R=np.diag([0.01, 0.2]), l=l), y))
    assert_close(result.log_likelihood, oracle.log_likelihood, 1e-9)
    for t in 50, T - 1:
        until = (t // l + 1) * l if isinstance(strategy, srtm.Filter) else np.inf
        assert_close(result.fast[t], oracle.states([t], until), 1e-9)


@pytest.mark.parametrize(
    "strategy", [srtm.SequentialIMKF(), srtm.ParallelIMKF()], ids=["loop", "scan"]
)
def test_a_likelihood_with_hardly_any_measurement_noise(strategy):
    R, y = 1e-14, noise(20, 1)
    model = srtm.compose(parts.Level(0.1) + parts.ARMA(0.8, variance=0.3), R=R)
    with taking(NUMPY) as attempts:
        found = strategy.log_likelihood(model, y)
    assert attempts == [(NUMPY, "stable")]
    pieces = [by_hand.walk(0.1), by_hand.stationary(0.8, 0.3)]
    assert_close(
        found, Dense(Problem(keywords(pieces, [[1, 1]], R=R, l=1), y)).log_likelihood, 1e-9
    )
