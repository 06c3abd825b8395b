"""Four real records, against answers that statsmodels gave."""

import json

import numpy as np
import pandas as pd
import pytest
from harness import assert_close, every_strategy, run
from oracles.problem import Problem

import srtm

TOLERANCE = 1e-7


def load(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


def estimate(strategy, problem, log_likelihood):
    """The real-time or smoothed states, once the log-likelihood is checked."""
    result = run(strategy, problem)
    assert abs(result.log_likelihood - log_likelihood) < TOLERANCE
    return result.realtime if isinstance(strategy, srtm.Filter) else result.fast


@every_strategy
def test_a_cheap_sensor_beside_daily_composites(strategy, shared_data):
    reference = load(shared_data, "air_quality_reference")
    p, hours = reference["parameters"], np.arange(reference["n_hours"])
    table = pd.read_csv(shared_data / "air_quality_hourly.csv", index_col="time")
    readings = table["s2_nmhc"].loc[reference["first_hour"] :].to_numpy()[hours]
    composites = np.array(reference["daily_composites"], float)
    model = {
        "A": np.diag([p["phi_x"], p["phi_d"]]),
        "C": [[p["gain"], 1], [1, 0]],
        "Q": np.diag([p["q_x"], p["q_d"]]),
        "R": np.diag([p["r_sensor"], p["r_lab"]]),
    }
    sensor = {"start": hours, "stop": hours + 1, "channels": [0]}
    lab = {"start": hours[::24], "stop": hours[::24] + 24, "channels": [1]}
    sensor["values"] = readings / 100 - p["mean_sensor"]
    lab["values"] = composites - p["mean_co"]
    problem = Problem(model | {"P0": "stationary", "l": 24}, [sensor, lab])

    found = estimate(strategy, problem, reference["loglik"])
    co = found.mean[:, 0] + p["mean_co"]
    if isinstance(strategy, srtm.Filter):
        assert_close(co, reference["filtered_mean"], TOLERANCE)
    else:
        assert_close(co, reference["smoothed_mean"], TOLERANCE)
        assert_close(found.var[:, 0], reference["smoothed_variance"], TOLERANCE)


@every_strategy
def test_rain_weighted_composites(strategy, shared_data):
    reference = load(shared_data, "nadp_me96_reference")
    rows = reference["samples"]
    days = [np.array(row["day_index"]) for row in rows]
    samples = {
        "values": [row["so4"] - reference["mean"] for row in rows],
        "start": [wet[0] for wet in days],
        "stop": [wet[-1] + 1 for wet in days],
        "weights": [
            np.bincount(wet - wet[0], row["weights"]) for wet, row in zip(days, rows, strict=True)
        ],
    }
    model = {"A": reference["rho"], "C": 1, "Q": reference["q"], "R": reference["r"]}
    model |= {"P0": "stationary", "l": 7}
    problem = Problem(model, [samples], steps=reference["n_days"])

    found = estimate(strategy, problem, reference["loglik"])
    known = slice(None) if isinstance(strategy, srtm.Smoother) else slice(-1, None)
    sulphate = found.mean[known, 0] + reference["mean"]
    assert_close(sulphate, reference["smoothed_mean"][known], TOLERANCE)
    assert_close(found.var[known, 0], reference["smoothed_variance"][known], TOLERANCE)


@every_strategy
@pytest.mark.parametrize("name", ["gas_furnace_composites", "lamprey_irregular_windows"])
def test_composites_of_fast_readings(strategy, name, shared_data):
    reference = load(shared_data, name)
    model, inputs = reference["method"], reference["inputs"]
    T, rows, u = inputs["T"], inputs["observations"], inputs["u"]
    assert all(row["C"] == [1, 0] for row in rows)
    samples = {
        "values": [row["y"] for row in rows],
        "start": [row["start"] for row in rows],
        "stop": [row["start"] + len(row["weights"]) for row in rows],
        "weights": [row["weights"] for row in rows],
        "variance": [row["r"] for row in rows],
    }

    # These priors are on step 0 itself, so the step into it must do nothing.
    model["A"] = np.array([np.eye(2), *[model["A"]] * (T - 1)])
    model["Q"] = np.array([np.zeros((2, 2)), *[model["Q"]] * (T - 1)])
    u = u and np.pad(u, [(1, 0), (0, 0)])[:T]
    problem = Problem(model | {"C": [[1, 0]], "R": 1, "l": 8}, [samples], u, T)

    expected = reference["expected"]
    found = estimate(strategy, problem, expected["loglik"])
    kind = "filtered" if isinstance(strategy, srtm.Filter) else "smoothed"
    assert_close(found.mean, expected[f"{kind}_mean"], TOLERANCE)
    assert_close(found.var, expected[f"{kind}_var"], TOLERANCE)
