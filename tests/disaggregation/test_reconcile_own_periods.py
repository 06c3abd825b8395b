"""`reconcile` with periods and options by series, against the dense minimum of its criterion."""

import numpy as np
import pandas as pd
import pytest
from criteria_oracle import least, shocks_of
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import srtm

RNG = np.random.default_rng(5)
MONTHS = pd.period_range("2019-01", "2022-03", freq="M")
TRUTH = pd.DataFrame(RNG.uniform(1, 2, (39, 3)) * [60, 20, 9], MONTHS, list("cim"))
SERIES = TRUTH * RNG.uniform(0.9, 1.1, TRUTH.shape)
WEIGHTS = {"c": 1, "i": 2, "m": -0.5}
TOTAL = TRUTH @ pd.Series(WEIGHTS)
IDENTITIES = {"gdp": (WEIGHTS, TOTAL)}


def totals_of(name, freq, conversion="sum"):
    """The slow values of the whole periods, and the matrix that gives them."""
    rows = pd.get_dummies(MONTHS.asfreq(freq), dtype=float).T
    rows = rows[rows.sum(axis=1) == rows.sum(axis=1).max()]
    rows = {
        "sum": rows,
        "mean": rows / rows.iloc[0].sum(),
        "last": rows * (rows.cumsum(axis=1) == rows.iloc[0].sum()),
    }[conversion]
    return rows @ TRUTH[name].to_numpy(), rows.to_numpy()


def case(frequencies, rho=None, power=None, conversion=None):
    """`low` as a dict, and the dense solution."""
    rho, power = ([(given or {}).get(name, 1) for name in TRUTH] for given in (rho, power))
    low, blocks = {}, []
    for name, freq in zip(TRUTH, frequencies, strict=True):
        low[name], rows = totals_of(name, freq, (conversion or {}).get(name, "sum"))
        blocks.append(rows)
    rows = np.vstack([block_diag(*blocks), np.kron(list(WEIGHTS.values()), np.eye(39))])
    D = block_diag(*[shocks_of(39, own) / np.sqrt(1 - own**2 or 1) for own in rho])
    base, scale = (table.to_numpy().T.ravel() for table in (SERIES, SERIES**power))
    return low, least(base, scale, D, rows, np.concatenate([*low.values(), TOTAL]))


def assert_same(found, dense):
    assert_allclose(found.values.to_numpy().T.ravel(), dense.values, rtol=1e-9)
    assert_allclose(found.std.to_numpy().T.ravel() ** 2, dense.var, rtol=1e-6, atol=1e-11)
    assert not found.notes


@pytest.mark.parametrize(
    "frequencies",
    [("Y", "Q", "Y"), ("Y", "Q", "Q"), ("Y", "Y-JUN", "Q"), ("Y-MAR", "Y-JUN", "Y-JAN")],
    ids="-".join,
)
def test_each_series_has_its_own_periods(frequencies):
    """In the first two, the identity and the others' totals imply those of one series."""
    low, dense = case(frequencies)
    stacked = pd.concat([own.to_frame(name) for name, own in low.items()])
    assert_same(srtm.reconcile(SERIES, low, identities=IDENTITIES), dense)
    assert_same(srtm.reconcile(SERIES, stacked, identities=IDENTITIES), dense)


def test_options_go_by_series():
    options = {
        "rho": {"c": 0.7, "i": 0},
        "power": {"i": 0.5},
        "conversion": {"i": "mean", "m": "last"},
    }
    low, dense = case(("Y", "Q", "Y"), **options)
    assert_same(srtm.reconcile(SERIES, low, identities=IDENTITIES, **options), dense)
    with pytest.raises(ValueError, match=r"rho names 'C'.*Did you mean 'c'"):
        srtm.reconcile(SERIES, low, rho={"C": 0.5})


def test_quarters_may_contradict_a_year():
    low = case(("Y", "Q", "Y"))[0]
    low["i"].loc["2020Q2"] += 0.05
    with pytest.raises(
        ValueError, match=r"For 2020.*'c', 'i', 'm' contradict.*'gdp'.*gap of 0.1\."
    ):
        srtm.reconcile(SERIES, low, identities=IDENTITIES)
    found = srtm.reconcile(SERIES, low, identities=IDENTITIES, tolerance=0.2)
    assert found.notes == ("A total of 'c' gave way, by up to 0.1.",)


def test_meters_whose_read_dates_meet_only_at_the_ends():
    days = pd.date_range("2024-01-01", periods=61)
    truth = pd.DataFrame(np.random.default_rng(0).uniform(4, 6, (60, 2)), days[:-1], ["a", "b"])
    low, blocks = {}, []
    for name, edges in {"a": [0, 25, 41, 60], "b": [0, 17, 33, 50, 60]}.items():
        blocks.append(1.0 * np.diff(np.arange(60) < np.array(edges)[:, None], axis=0))
        low[name] = pd.Series(blocks[-1] @ truth[name], pd.IntervalIndex.from_breaks(days[edges]))
    main = truth.sum(axis=1)
    found = srtm.reconcile(1 + 0 * truth, low, identities=[({"a": 1, "b": 1}, main)])
    rows = np.vstack([block_diag(*blocks), np.tile(np.eye(60), 2)])
    D, totals = block_diag(*[shocks_of(60, 1)] * 2), np.concatenate([*low.values(), main])
    assert_same(found, least(np.ones(120), np.ones(120), D, rows, totals))


def test_an_overlap_names_its_series():
    low = case(("Y", "Q", "Y"))[0]
    with pytest.raises(ValueError, match=r"'i' failed.*two rows for 2019-01-01"):
        srtm.reconcile(SERIES, low | {"i": low["i"].iloc[[0, 0, 1]]})
