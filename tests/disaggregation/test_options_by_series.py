"""`method`, `conversion`, `rho` and `power` as dicts by series."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srtm

RNG = np.random.default_rng(4)
QUARTERS = pd.period_range("2010Q1", periods=42, freq="Q")
X = pd.DataFrame(
    50 + RNG.normal(size=(42, 4)).cumsum(0), QUARTERS, ["food", "fuel", "rent", "cars"]
)
LOW = (X * RNG.uniform(1.9, 2.1, X.shape))[:40].groupby(lambda quarter: quarter.asfreq("Y")).sum()
METHODS = {"food": "denton-cholette", "fuel": "cholette-dagum", "rent": "fernandez"}


def assert_as_alone(found, **options_by_series):
    for name, options in options_by_series.items():
        alone = srtm.disaggregate(LOW[name], X[name], **options)
        assert_allclose([found.values[name], found.std[name]], [alone.values, alone.std], rtol=1e-6)


def test_an_option_given_once_goes_to_the_methods_that_take_it():
    assert_as_alone(
        srtm.disaggregate(LOW, X, method=METHODS, rho=0.6, h=2, power=0.5, bias="ratio"),
        food={"method": "denton-cholette", "h": 2},
        fuel={"method": "cholette-dagum", "rho": 0.6, "power": 0.5, "bias": "ratio"},
        rent={"method": "fernandez"},
        cars={"rho": 0.6},
    )


def test_so_does_an_alterability():
    assert_as_alone(
        srtm.disaggregate(LOW, X, method=METHODS, low_alterability=0.1),
        food={"method": "denton-cholette", "low_alterability": 0.1},
        rent={"method": "fernandez"},
    )


def test_a_series_that_is_left_out_takes_the_default():
    method = {"method": "cholette-dagum"}
    assert_as_alone(
        srtm.disaggregate(LOW, X, rho={"food": 1, "fuel": 0.3}, power={"fuel": 0}, **method),
        food=method | {"rho": 1},
        fuel=method | {"rho": 0.3, "power": 0},
        rent=method,
    )


def test_each_series_aggregates_by_its_own_conversion():
    found = srtm.disaggregate(LOW, X, conversion={"food": "average", "fuel": "last"}, rho=0.5)
    assert_allclose(found.aggregate(LOW.index).values, LOW)
    by_year = found.values[:40].to_numpy().T.reshape(4, 10, 4)
    assert_allclose([by_year[0].mean(1), by_year[1, :, -1], by_year[2].sum(1)], LOW.T[:3])
    assert list(found.statistics["conversion"]) == ["mean", "last", "sum", "sum"]
    assert "method" not in found.statistics


def test_the_summary_shows_methods_that_differ():
    with pytest.warns(UserWarning, match="1 of 4"):
        found = srtm.disaggregate(LOW, X.drop(columns="cars"), method=METHODS, errors="skip")
    assert found.statistics["method"].dropna().to_dict() == METHODS
    rows = [line.split()[:2] for line in found.summary().splitlines()[2:6]]
    assert rows == [*map(list, METHODS.items()), ["cars"]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": {"fod": "denton"}}, "method names 'fod'.*Did you mean 'food'"),
        ({"rho": {"Rent": 0.5}}, "rho names 'Rent'.*Did you mean 'rent'"),
        ({"method": {"fuel": "dentn"}}, "For the series 'fuel': method must be one of"),
        ({"method": METHODS, "objective": "log"}, "objective belongs to 'growth'"),
        ({"method": METHODS, "rho": {"food": 0.5}}, "'food': 'denton-cholette' has no rho"),
        ({"method": METHODS, "rho": 1}, "'cars': rho must lie strictly between"),
        ({"power": {"cars": 0}}, "'cars': power and bias belong to 'cholette-dagum'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        srtm.disaggregate(LOW, X, **options)
