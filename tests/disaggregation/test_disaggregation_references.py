"""`disaggregate` against R's tempdisagg 1.2.0 on Swiss data."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srtm

PHARMA_CASES = 25


def read(folder, name):
    return pd.read_csv(folder / f"{name}.csv", index_col=0, parse_dates=["date"])


def options_of(case):
    method, _, search = case["method"].rpartition("-")
    options = {"conversion": case["conversion"], "intercept": case.get("intercept", True)}
    if search == "fixed":
        return options | {"method": method, "rho": case["rho"]}
    if search == "maxlog":
        allowed = case.get("truncated_rho_option", 0) < 0
        return options | {"method": method, "allow_negative_rho": allowed}
    denton = {key: case[key] for key in ("criterion", "h") if key in case}
    return options | {"method": case["method"], **denton}


def check(low, indicators, case, expected, period):
    """Run a case as R ran it, and again at R's own `rho` if that was estimated."""
    options = options_of(case) | ({"to": "quarterly"} if indicators is None else {})
    runs = [(options, 1e-7)]
    if case["method"].endswith("maxlog"):
        runs = [(options, 1e-5), (options | {"rho": case["rho"]}, 1e-7)]
    for options, tolerance in runs:
        result = srtm.disaggregate(low, indicators, **options)
        assert list(result.values.index) == list(expected.index)
        scale = expected.abs().max()
        assert_allclose(result.values, expected, atol=tolerance * scale, rtol=0)
        periods = result.values.resample(period).agg(result.conversion)
        assert_allclose(periods[result.low.index], low.dropna(), rtol=1e-10)
        if "loglik" in case:
            assert result.rho == pytest.approx(case["rho"], abs=1e-6)
            assert list(result.coefficients.index) == case["coefficient_names"]
            assert_allclose(result.coefficients, case["coefficients"], rtol=tolerance)
            assert_allclose(result.stderr, case["standard_errors"], rtol=tolerance)
            assert_allclose(result.log_likelihood, case["loglik"], rtol=tolerance)
        if "r_squared" in case:
            assert_allclose(result.r_squared, case["r_squared"], atol=tolerance)


@pytest.mark.parametrize("number", range(PHARMA_CASES))
def test_swiss_pharma(shared_data, number):
    cases = json.loads((shared_data / "swisspharma_reference.json").read_text())["cases"]
    assert len(cases) == PHARMA_CASES
    name, case = list(cases.items())[number]
    expected = read(shared_data, "swisspharma_reference").loc[name].set_index("date")
    fast = read(shared_data, "swisspharma_quarterly")
    if case["target"] == "sales_true":
        slow, fast, period = fast, read(shared_data, "swisspharma_monthly"), "QS"
    else:
        slow, period = pd.read_csv(shared_data / "swisspharma_annual.csv"), "YS"
        slow.index = pd.to_datetime(slow["year"].astype(str), format="%Y")
    indicators = fast[case["indicators"]] if case["indicators"] else None
    check(slow[case["target"]], indicators, case, expected["value"], period)


@pytest.mark.parametrize("name", ["chow-lin-fixed", "chow-lin-maxlog"])
def test_swiss_gdp_to_days(shared_data, name):
    cases = json.loads((shared_data / "swiss_gdp_reference.json").read_text())["cases"]
    gdp = read(shared_data, "swiss_gdp_quarterly")["gdp"]
    expected = read(shared_data, "swiss_gdp_reference")[name]
    assert np.shape(expected) == (5493,)
    check(gdp, read(shared_data, "swiss_spi_daily"), cases[name], expected, "QS")


def test_rho_is_the_best_that_is_allowed(shared_data):
    """The likelihood is highest at a negative `rho`, and has a second peak above zero."""
    path = shared_data / "benchmarking" / "rjd3bench_chowlin_fernandez.json"
    inputs = json.loads(path.read_text())["inputs"]
    data = inputs["low"], np.transpose(inputs["indicators"])
    result = srtm.disaggregate(*data, ratio=4)
    assert result.rho == pytest.approx(0.53976, abs=1e-5)
    assert result.log_likelihood > srtm.disaggregate(*data, ratio=4, rho=0).log_likelihood
    assert srtm.disaggregate(*data, ratio=4, allow_negative_rho=True).rho < 0
