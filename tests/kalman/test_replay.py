"""A filter that uses no value before it was reported, against smoothers of what was known."""

import numpy as np
import pandas as pd
import pytest
from harness import assert_close
from oracles.dense import Dense
from oracles.problem import Problem
from problems import random_model

import srtm

RNG = np.random.default_rng(0)
START, STOP = np.array([0, 2.5, 4, 9, 12]), np.array([4, 7, 9.5, 12, 16])
REPORTED = np.array([11, np.nan, 10.5, 12, 30])
VALUES, U = RNG.normal(size=(5, 2)), RNG.normal(size=(18, 2))
LATE = srtm.Samples(VALUES, START, STOP, reported=REPORTED)


@pytest.mark.parametrize("strategy", [srtm.SequentialIMKF(), srtm.ParallelIMKF(form="square-root")])
@pytest.mark.parametrize("diffuse", [False, True])
def test_realtime_is_what_could_have_been_known(strategy, diffuse):
    model = random_model(np.random.default_rng(1), 3) | {"diffuse": diffuse}
    found = strategy.filter(srtm.DualRateLinearModel(**model), LATE, U, steps=18)
    for t in range(18):
        for estimate, until in [(found.realtime, t + 1), (found.fast, t // 3 * 3 + 3)]:
            values = np.where(np.fmax(REPORTED, STOP)[:, None] <= until, VALUES, np.nan)
            known = Problem(model, [{"values": values, "start": START, "stop": STOP}], U, 18)
            assert_close(estimate[t], Dense(known).states([t]), 1e-9)
    assert np.isnan(found.innovations[-1]).all()


def test_smoothing_and_the_likelihood_ignore_it():
    model = srtm.DualRateLinearModel(**random_model(np.random.default_rng(1), 3))
    late, prompt = (
        srtm.smooth(model, y, U[:16]) for y in (LATE, srtm.Samples(VALUES, START, STOP))
    )
    assert_close(late.fast, prompt.fast, 0)
    assert_close(srtm.log_likelihood(model, LATE, U[:16]), prompt.log_likelihood, 1e-12)


def test_the_extended_filter_waits_too():
    rest = {"Q": 0.1, "R": np.eye(2), "m0": 0.0, "P0": 1, "l": 1}
    bent = srtm.NonlinearModel(f=lambda x, u: x - 0.1 * x**3, h=lambda x: x * np.ones(2), **rest)
    other = srtm.Samples(VALUES + np.eye(5, 1), START, STOP, reported=REPORTED)
    first, second = (np.asarray(srtm.filter(bent, y).realtime.mean) for y in (LATE, other))
    np.testing.assert_array_equal(first[:10], second[:10])
    assert (first[10:] != second[10:]).all()


def test_a_record_reads_a_column_or_a_delay():
    hours = pd.date_range("2026-01-01", periods=4, freq="8h")
    lab = pd.DataFrame({"start": hours[:3], "end": hours[1:], "ash": 1.0})
    lab["told"] = lab["end"] + pd.to_timedelta(["90min", None, "3D"])

    def record(**options):
        return srtm.Record.from_frames(lab, step="1h", channels=["ash"], **options)

    assert record(reported="told").samples[0].reported.tolist() == [9.5, 16, 96]
    assert record(reported="told").steps == 24
    assert record(reported="2h").samples[0].reported.tolist() == [10, 18, 26]
    assert record().samples[0].reported.tolist() == [8, 16, 24]
    with pytest.raises(ValueError, match="before the end of its window"):
        record(reported="start")
    with pytest.raises(ValueError, match="not its delay"):
        srtm.Samples([1.0], [0], [8], reported=[2])
