"""The results of G-Series, JDemetra+, tempdisagg and the IMF's manual."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srtm


def denton(given):
    x = np.array(given["indicator"], float)
    return srtm.disaggregate(
        given["low"],
        x,
        method="denton" if given.get("original") else "denton-cholette",
        fixed={int(t): ratio * x[int(t)] for t, ratio in given.get("fixed_ratio", {}).items()},
        breaks={int(t): factor for t, factor in given.get("step_variance", {}).items()},
        **only(given, "ratio", "offset", "h", "criterion", "conversion"),
    )


def growth(given):
    options = only(given, "ratio", "objective")
    return srtm.disaggregate(given["low"], given["indicator"], method="growth", **options)


def cholette(given):
    return srtm.disaggregate(
        given["low"],
        given["indicator"],
        method="cholette-dagum",
        power=given["lambda"],
        bias=None if given["bias"] == "none" else given["bias"],
        **only(given, "ratio", "offset", "rho"),
    )


def regression(given):
    """JDemetra+ counts other degrees of freedom, which only scales its standard errors."""
    X = np.reshape(given["indicators"], (-1, given["steps"])).T
    result = srtm.disaggregate(
        given["low"],
        X,
        method={"ar1": "chow-lin", "random-walk": "litterman"}.get(given["model"], "dynamic"),
        full=False,
        allow_negative_rho="rho_floor" not in given and given["steps"] == 158,
        **only(given, "ratio", "offset", "rho", "conversion"),
    )
    m, k = len(given["low"]), len(result.names)
    lost = given.get("variance_df_lost", k), given.get("stderr_df_lost", k)
    of_values, of_coefficients = (np.sqrt((m - k) / (m - count)) for count in lost)
    return vars(result) | {"std": result.std * of_values, "stderr": result.stderr * of_coefficients}


def calendarize(given):
    edges = pd.Timestamp("2009-02-18") + pd.to_timedelta([*given["start"], 112, 133], "D")
    reads = pd.Series([*given["low"], np.nan], pd.IntervalIndex.from_breaks(edges))
    result = srtm.disaggregate(reads, to="daily", method="denton-cholette", full=False)
    monthly = result.aggregate("monthly")
    return vars(result) | {"std": result.std, "monthly": monthly.values, "monthly_std": monthly.std}


def reconcile(given):
    low = {j: totals for j, totals in enumerate(given["low"]) if totals is not None}
    result = srtm.reconcile(
        pd.DataFrame(np.transpose(given["series"])),
        pd.DataFrame(low) if low else None,
        identities=[(dict(enumerate(c["weights"])), c["total"]) for c in given["contemporaneous"]],
        power=given["lambda"],
        **only(given, "ratio", "rho"),
    )
    return {"values": result.values.T}


def only(given, *names):
    return {name: given[name] for name in names if name in given}


KINDS = {kind.__name__: kind for kind in (denton, cholette, regression, calendarize, reconcile)}
KINDS["grp"] = growth
HAS_A_HIGHER_PEAK = "chow-lin-maxlog"  # At rho = -0.98; tempdisagg climbs the one at -0.32.
FILES = [
    "computed_jdemetra_grp_denton1971",
    "computed_jdemetra_model_based_denton",
    "computed_jdemetra_standard_errors",
    "computed_tempdisagg_dynamic",
    "gseries_cholette_dagum",
    "imf2001_denton1971",
    "rjd3bench_calendarization",
    "rjd3bench_chowlin_fernandez",
    "rjd3bench_denton",
    "rjd3bench_multivariate_cholette",
    "tempdisagg_denton_original_and_cholette",
    "tempdisagg_minrss_ols",
]


@pytest.mark.parametrize("name", FILES)
def test_every_case_is_within_its_tolerance(name, shared_data):
    source = json.loads((shared_data / "benchmarking" / f"{name}.json").read_text("utf-8"))
    for case in source["cases"]:
        given = source["inputs"] | case["inputs"]
        if case["name"] == HAS_A_HIGHER_PEAK:
            assert regression(given)["log_likelihood"] > case["expected"]["log_likelihood"] + 0.02
            given["rho"] = case["expected"]["rho"]
        found = KINDS[source["kind"]](given)
        found = found if isinstance(found, dict) else vars(found)
        tolerances = source["abs_tolerance"] | case.get("abs_tolerance", {})
        for field, expected in case["expected"].items():
            ours = np.asarray(found[field])
            ours = ours[: len(expected)] if ours.ndim else ours
            message = f"{field} of {case['name']}"
            assert_allclose(ours, expected, rtol=0, atol=tolerances[field], err_msg=message)
