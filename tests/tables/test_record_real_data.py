"""Real files, from `pandas.read_csv` through `Record` to their reference answers."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srtm


def assert_reproduces(reference, result, offset):
    assert_allclose(result.log_likelihood, reference["loglik"], rtol=0, atol=1e-7)
    assert_allclose(result.fast.mean[:, 0] + offset, reference["smoothed_mean"], atol=1e-7)
    assert_allclose(result.fast.var[:, 0], reference["smoothed_variance"], atol=1e-7)


def test_air_quality(shared_data):
    reference = json.loads((shared_data / "air_quality_reference.json").read_text())
    p = reference["parameters"]
    hourly = pd.read_csv(shared_data / "air_quality_hourly.csv")
    hourly = hourly[hourly["time"].between("2004-11", "2005")]
    days = pd.to_datetime(hourly["time"]).dt.to_period("D")
    lab = hourly["co_ref"].groupby(days).sum(min_count=24) / 24 - p["mean_co"]
    sensors = hourly[["time"]].assign(sensor=hourly["s2_nmhc"] / 100 - p["mean_sensor"])
    model = srtm.DualRateLinearModel(
        A=np.diag([p["phi_x"], p["phi_d"]]),
        C=[[1, 0], [p["gain"], 1]],
        Q=np.diag([p["q_x"], p["q_d"]]),
        R=np.diag([p["r_lab"], p["r_sensor"]]),
        P0="stationary",
        l=24,
    )

    record = srtm.Record.from_frames(lab, sensors, step="1h", channels=["co_ref", "sensor"])
    result = srtm.SequentialIMS().smooth(model, record.samples, steps=record.steps)

    assert record.origin == pd.Timestamp(reference["first_hour"])
    assert_reproduces(reference, result, p["mean_co"])
    table = record.to_frame(result.fast, names=["co", "drift"])
    assert list(table.index.strftime("%Y-%m-%d %H:%M")) == list(hourly["time"])


@pytest.fixture
def weekly(shared_data):
    return pd.read_csv(shared_data / "nadp_me96_weekly.csv")


def test_every_rain_sample_keeps_its_window(weekly):
    ions = ["so4", "no3", "nh4", "ca"]
    record = srtm.Record.from_frames(
        weekly, step="1D", channels=ions, start="start_utc", end="end_utc"
    )
    (samples,), rows = record.samples, weekly.loc[record.rows[0]]
    assert len(rows) == len(weekly) == 1177
    np.testing.assert_array_equal(samples.values, rows[ions])
    for edge, column in [(samples.start, "start_utc"), (samples.stop, "end_utc")]:
        days = (pd.to_datetime(rows[column]) - pd.Timestamp("1998-01-06")) / record.step
        assert_allclose(edge, days, rtol=1e-14)


def test_rain_weighted_sulphate(shared_data, weekly):
    reference = json.loads((shared_data / "nadp_me96_reference.json").read_text())
    bottles = [row["sample"] for row in reference["samples"]]
    lab = weekly[weekly["sample"].isin(bottles)]
    rain = pd.read_csv(shared_data / "nadp_me96_daily_precip.csv")
    rain = rain[rain["sample"].isin(bottles)]
    # The gauge's days start at 04:00 or 05:00 UTC. The reference makes each one a step.
    start, end = (
        pd.to_datetime(rain[edge].str.replace(" 04:00", " 05:00"))
        for edge in ("start_utc", "end_utc")
    )
    rate = (rain["precip_in"] / (end - start).dt.total_seconds()).set_axis(start)
    model = srtm.DualRateLinearModel(
        A=reference["rho"], C=1, Q=reference["q"], R=reference["r"], P0="stationary", l=1
    )

    record = srtm.Record.from_frames(
        lab.assign(so4=lab["so4"] - reference["mean"]),
        step="1D",
        channels=["so4"],
        start="start_utc",
        end="end_utc",
        flow=rate,
        origin=f"{reference['first_day']} 05:00",
    )
    result = srtm.SequentialIMS().smooth(model, record.samples, steps=record.steps)

    assert_reproduces(reference, result, reference["mean"])


def test_a_gauge_that_stops_is_not_carried_on_in_silence(shared_data, weekly):
    rain = pd.read_csv(shared_data / "nadp_me96_daily_precip.csv").dropna(subset="precip_in")
    rate = (rain.groupby("start_utc")["precip_in"].mean() + 1e-3).sort_index()
    lab = weekly[weekly["start_utc"] > rate.index[0]]
    options = {"step": "1D", "channels": ["so4"], "start": "start_utc", "end": "end_utc"}
    with pytest.warns(UserWarning, match=f"held from {rate.index[-400][:10]}"):
        srtm.Record.from_frames(lab, flow=rate[:-399], **options)
