"""Models of parts on real files, and the questions that are asked of them."""

import ast
import json
import runpy
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srtm
from srtm import parts

EXAMPLE = Path(__file__).parents[2] / "examples" / "soft_sensor.py"


def air_tables(folder, first, last):
    """The means of the complete days, the sensors, and the true hours."""
    hourly = pd.read_csv(folder / "air_quality_hourly.csv", index_col="time", parse_dates=True)
    hourly = hourly.loc[first:last]
    days = hourly["co_ref"].resample("D")
    lab = days.mean()[days.count() == 24].to_frame("co").to_period("D")
    sensors = pd.DataFrame({"sensor": hourly["s2_nmhc"] / 100, "temperature": hourly["temp_c"]})
    return lab, sensors, hourly["co_ref"]


def error_of(estimate, truth):
    return ((estimate - truth) ** 2).mean() ** 0.5


def test_parts_give_the_air_quality_reference(shared_data):
    reference = json.loads((shared_data / "air_quality_reference.json").read_text())
    p = reference["parameters"]
    lab, sensors, _ = air_tables(shared_data, "2004-11", "2004-12")
    x = parts.ARMA([p["phi_x"]], variance=p["q_x"])
    error = parts.ARMA([p["phi_d"]], variance=p["q_d"])
    model = srtm.compose(
        {"co": p["mean_co"] + x, "sensor": p["mean_sensor"] + p["gain"] * x + error},
        R={"co": p["r_lab"], "sensor": p["r_sensor"]},
    )

    record = srtm.Record.from_frames(lab, sensors, step="1h", channels=["sensor", "co"])
    smoothed, filtered = srtm.smooth(model, record), srtm.filter(model, record)

    assert_allclose(smoothed.log_likelihood, reference["loglik"], rtol=0, atol=1e-7)
    assert_allclose(smoothed.signal["co"].mean[:, 0], reference["smoothed_mean"], atol=1e-7)
    assert_allclose(smoothed.signal["co"].var[:, 0], reference["smoothed_variance"], atol=1e-7)
    assert_allclose(filtered.signal["co"].mean[:, 0], reference["filtered_mean"], atol=1e-7)


def test_the_soft_sensor_takes_15_lines():
    nodes = ast.parse(EXAMPLE.read_text("utf-8")).body
    (function,) = (node for node in nodes if getattr(node, "name", "") == "soft_sensor")
    assert function.end_lineno - function.lineno <= 15


@pytest.mark.thorough
def test_the_soft_sensor_gives_the_manuals_figures(shared_data):
    matplotlib.use("agg")
    lab, sensors, truth = air_tables(shared_data, "2004-11", "2005-03-03")

    fitted, table = runpy.run_path(str(EXAMPLE))["soft_sensor"](lab, sensors)
    plt.close("all")

    best = dict(level=0.014328, daily=2.3686e-5, ar=0.81889, traffic=0.27272)
    best |= dict(drift=0.004547, error=0.37366, gain=1.74675)
    assert fitted.converged
    assert {name: float(x) for name, x in fitted.params.items()} == pytest.approx(best, rel=1e-3)
    assert list(table.index) == list(truth.index)
    table.index = truth.index  # pandas 2 does not compare times of two resolutions.

    held = lab["co"].reindex(truth.index.to_period("D")).set_axis(truth.index)
    is_covered = truth.between(table["co_low"], table["co_high"])
    assert error_of(held, truth) == pytest.approx(1.29, abs=0.005)
    record = srtm.Record.from_frames(lab, sensors, step="1h", channels=["co", "sensor"])
    plain = record.to_frame(srtm.smooth(fitted.model, record).signal).set_axis(truth.index)
    is_in_plain = truth.between(plain["co_low"], plain["co_high"])
    for hours, figures in [(held.notna(), (0.64, 0.90, 0.89)), (held.isna(), (0.92, 0.87, 0.85))]:
        scored = hours & truth.notna()
        error = error_of(table["co"][scored], truth[scored])
        found = error, is_covered[scored].mean(), is_in_plain[scored].mean()
        assert found == pytest.approx(figures, abs=0.005)


def test_yearly_sulphate_beside_the_published_table(shared_data):
    weekly = pd.read_csv(shared_data / "nadp_me96_weekly.csv", parse_dates=["start_utc", "end_utc"])
    published = pd.read_csv(shared_data / "nadp_me96_annual_published.csv", index_col="year")["so4"]
    # Each bucket's rain is spread evenly over its week, and none falls between buckets.
    days = (weekly["end_utc"] - weekly["start_utc"]) / pd.Timedelta("1D")
    rate = (weekly["precip_mm"].fillna(0) / days).set_axis(weekly["start_utc"])
    rain = rate.combine_first(pd.Series(0.0, weekly["end_utc"]))
    record = srtm.Record.from_frames(
        weekly[weekly["valid_code"].str.startswith("w", na=False)],
        step="1D",
        channels=["so4"],
        start="start_utc",
        end="end_utc",
        flow=rain,
    )
    # The variances are the most likely for the weekly values, rounded. R is chosen.
    so4 = parts.Level(1e-4) + parts.Seasonal(365.25, harmonics=1) + parts.ARMA(variance=7.1)
    model = srtm.compose({"so4": so4}, R=0.05**2)

    table = record.aggregate(model, "YS")

    table = table.set_axis(table.index.year).loc[published.index]
    difference = table["so4"] - published
    assert published.between(table["so4_low"], table["so4_high"]).all()
    assert (table["so4_high"] - table["so4"]).median() < 0.15
    assert difference.abs().median() < 0.03
    assert difference.abs().max() < 0.16
    assert table["covered"].iloc[0] == pytest.approx(360 / 365)
    assert (table["covered"].iloc[1:] == 1).all()
