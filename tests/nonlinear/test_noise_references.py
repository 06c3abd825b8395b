"""Positive totals, limits and counts against stored posteriors, and on real rain."""

import json

import numpy as np
import pandas as pd
import pytest

import srtm
from srtm import parts


def problem_of(case):
    given, (start, stop), y = case["model"], np.transpose(case["windows"]), np.array(case["y"])
    noise = given["noise"]
    own = {name: given[name] for name in ("Q", "m0", "P0")}
    own |= dict(A=given["parameters"]["a"], C=1, l=int(stop[0]), aggregation=case["aggregation"])
    if noise["kind"] == "poisson":
        return srtm.DualRateLinearModel(R=0, noise=srtm.Poisson("log"), **own), y
    if noise["kind"] == "censored":
        samples = srtm.Samples(y, start, stop, below=case["censored"])
        return srtm.DualRateLinearModel(R=noise["sd"] ** 2, **own), samples
    return srtm.Positive(srtm.DualRateLinearModel(R=noise["R"], **own)), y


def distances(mean, std, gold):
    """The worst in a mean, in standard deviations, and in those, as a share."""
    mean, std = np.ravel(mean), np.ravel(std)
    return np.array(
        [abs((mean - gold["mean"]) / gold["sd"]).max(), abs(std / gold["sd"] - 1).max()]
    )


@pytest.mark.parametrize("strategy", [srtm.SequentialIMS, srtm.ParallelIMS])
@pytest.mark.parametrize("name", ["totals_30_0.3_30", "censored_60", "poisson_log_mean"])
def test_as_near_to_the_truth_as_the_recommended_method(shared_data, name, strategy):
    cases = json.loads((shared_data / "nonlinear_cases.json").read_text())["cases"]
    (case,) = (case for case in cases if case["name"] == name)
    gold, theirs = case["gold"], case["recommended"]

    result = strategy().smooth(*problem_of(case))

    assert result.converged
    ours = distances(result.fast.mean, result.fast.std, gold)
    assert (ours < distances(theirs["mean"], theirs["sd"], gold) + 1e-4).all()
    miss = abs(result.log_likelihood - gold["log_likelihood"])
    assert miss < abs(theirs["log_likelihood"] - gold["log_likelihood"]) + 1e-4
    if "exp_x" in gold:
        error, _ = distances(result.signal.mean, result.signal.std, gold["exp_x"])
        assert error < theirs["max_exp_x_error_in_sd"]


def ammonium(folder):
    """The number of limits, the daily estimates, and the years' beside the published means."""
    weekly = pd.read_csv(folder / "nadp_me96_weekly.csv", parse_dates=["start_utc", "end_utc"])
    # Each bucket's rain is spread evenly over its week, and none falls between buckets.
    days = (weekly["end_utc"] - weekly["start_utc"]) / pd.Timedelta("1D")
    rate = (weekly["precip_mm"].fillna(0) / days).set_axis(weekly["start_utc"])
    valid = weekly[weekly["valid_code"].str.startswith("w", na=False)]
    record = srtm.Record.from_frames(
        valid,
        step="1D",
        channels=["nh4"],
        start="start_utc",
        end="end_utc",
        flow=rate.combine_first(pd.Series(0.0, weekly["end_utc"])),
        below="nh4_below_limit",
    )
    # The parameters are chosen, not fitted.
    logs = parts.Level(1e-5) + parts.Seasonal(365.25, harmonics=1) + parts.ARMA([0.8], variance=0.5)
    model = srtm.Positive(srtm.compose({"nh4": logs}, R=0.005**2))

    result, table = srtm.smooth(model, record), record.aggregate(model, "YS")

    published = pd.read_csv(folder / "nadp_me96_annual_published.csv", index_col="year")["nh4"]
    table = table.set_axis(table.index.year).join(published.rename("published"), how="inner")
    assert result.converged
    assert (result.signal.mean > 0).all() and (result.signal.interval()[0] > 0).all()
    assert (table["nh4_low"] > 0).all()
    return valid["nh4_below_limit"].sum(), table


@pytest.mark.thorough
def test_yearly_ammonium_beside_the_published_table(shared_data):
    limits, table = ammonium(shared_data)

    difference = table["nh4"] - table["published"]
    assert (limits, len(table)) == (52, 22)
    assert table["published"].between(table["nh4_low"], table["nh4_high"]).all()
    figures = difference.mean(), difference.abs().median(), difference.abs().max()
    assert figures == pytest.approx((0.009, 0.009, 0.049), abs=0.0005)
