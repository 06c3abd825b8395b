"""`alterability` and `low_alterability`, against dense solutions and G-Series' examples.

The examples' figures are those in the reference pages of Statistics Canada's R package gseries
3.0.3, at https://github.com/StatCan/gensol-gseries/tree/main/docs/en/reference.
"""

import numpy as np
import pandas as pd
import pytest
import test_reconcile as table
from criteria_oracle import least, reconciled, shocks_of
from numpy.testing import assert_allclose
from test_benchmarking_methods import LOW, MODELS, PLACE, SPIKY, STEPS, SUMS, X, assert_same, run

import srtm

RNG = np.random.default_rng(2)
BY_STEP = RNG.uniform(0.2, 5, STEPS) * (np.arange(STEPS) % 11 != 7)
BY_PERIOD = np.array([0, 40, 3, 0, 0, 900, 0.01, 0, 70, 5])
RHO = {"cholette-dagum": 0.729, "cholette-dagum 0": -0.3}


@pytest.mark.parametrize("name", [name for name in MODELS if name[:6] in ("denton", "cholet")])
def test_each_method_minimises_its_criterion(name):
    _, base, scale, D, _ = MODELS[name]
    D = D / np.sqrt(1 - RHO.get(name, 0) ** 2)  # The AR(1) has unit variance.
    expected = least(base, np.sqrt(BY_STEP) * scale, D, SUMS, LOW, noise=BY_PERIOD * LOW)
    given = {"alterability": BY_STEP, "low_alterability": BY_PERIOD}
    assert_same(found := run(name, **given), expected)
    assert_same(run(name, LOW / 4, conversion="mean", **given), expected)
    assert_allclose(
        found.aggregate(start=[6], stop=[10]).std ** 2, SUMS[1] @ expected.cov @ SUMS[1]
    )


def test_positive_values_under_totals_that_move():
    low, D = np.where(np.arange(10) == 6, -2, SPIKY), shocks_of(STEPS, h=1, is_free=True)
    found = run("denton-cholette", low, low_alterability=BY_PERIOD, positive=True)
    expected = least(X, X, D, SUMS, low, is_positive=True, noise=BY_PERIOD * abs(low))
    assert_allclose(found.values, expected.values, atol=1e-8)


def test_an_estimated_rho_counts_the_noise_of_the_totals():
    def log_likelihood(rho):
        lags = abs(np.arange(STEPS)[:, None] - np.arange(STEPS))
        V = (SUMS * X) @ rho**lags @ (SUMS * X).T + np.diag(BY_PERIOD * LOW / 100)
        gaps = LOW - SUMS @ X
        return -5 * np.log(gaps @ np.linalg.solve(V, gaps)) - np.linalg.slogdet(V)[1] / 2

    rho = run("cholette-dagum", rho="maxlog", low_alterability=BY_PERIOD / 100).rho
    assert log_likelihood(rho) > max(log_likelihood(rho - 1e-4), log_likelihood(rho + 1e-4))


@pytest.mark.parametrize(("rho", "power"), [(1, 1), (0.729, 1), (0, 0.5), (0.5, 0)])
def test_reconcile_minimises_its_criterion(rho, power):
    rng, series = np.random.default_rng(3), table.SERIES
    by_step = 0 * series + rng.uniform(0.2, 5, series.shape)
    by_step.iloc[[3, 9], 1] = 0
    low = table.LOW.assign(c=table.LOW["c"] + 2)  # It contradicts an identity, but may move.
    by_period = 0 * low + [3, 0, 0, 0.5, 0]
    by_period.loc["2021", "i"] = 20
    given = {"alterability": by_step, "low_alterability": by_period}
    found = srtm.reconcile(series, low, identities=table.IDENTITIES, rho=rho, power=power, **given)
    equations = [
        (pd.Series(w).reindex(low.columns).fillna(0), z.values) for w, z in table.IDENTITIES
    ]
    given = {key: own.to_numpy() for key, own in given.items()}
    expected = reconciled(series.values, low.values, table.SUMS, equations, rho, power, **given)
    table.assert_same(found, *expected)
    assert "A total of 'c' gave way" in str(found)


def test_numbers_dicts_and_tables_say_the_same():
    series, low, options = table.SERIES, table.LOW, {"rho": 0.729, "power": 0.5}
    by_step = pd.DataFrame({"i": 5.0}, series.index.to_timestamp(how="end"))
    by_year = pd.DataFrame({"year": range(2019, 2023), "i": 2.0, "m": [np.nan, 0, 0, 1]})
    forms = [
        ({"i": 5}, {"i": 2, "m": {"2022": 1}}),
        (pd.Series({"i": 5, "c": 1}), {"i": 2, "m": [0, 0, 0, 1]}),
        (by_step, by_year),
    ]
    results = []
    for own, of_low in forms:
        given = options | {"alterability": own, "low_alterability": of_low}
        results.append(srtm.reconcile(series, low, **given).values)
        results.append(srtm.disaggregate(low, series, method="cholette-dagum", **given).values)
    assert_allclose(results[1:], results[:-1])
    assert not np.allclose(results[0], srtm.reconcile(series, low, **options).values)


def test_g_series_benchmarks_van_sales_with_two_binding_quarters():
    """Example 3 of `benchmarking`."""
    vans = [1900, 2200, 3000, 2000, 1900, 2500, 3800, 2500, 2100, 3100, 3650, 2950, 3300, 4000]
    vans += [3290, 2600, 2010, 3600, 3500, 2100, 2050, 3500, 4290, 2800, 2770, 3080, 3100, 2800]
    low, given = [12000, 10400, 11550, 11400, 14500, 16000], {4: 0, 5: 0}
    found = srtm.disaggregate(
        low, [*vans, 3100, 2860], ratio=4, method="cholette-dagum", alterability=given
    )
    expected = [2470.301, 2956.559, 4031.113, 2542.026, 1900, 2500, 3636.551, 2363.449, 2071.868]
    assert_allclose(found.values[:10], [*expected, 3112.774], rtol=0, atol=5e-4)


def test_g_series_rakes_a_two_way_table_with_one_binding_cell():
    """Example 2 of `tsraking`."""
    names = [f"{kind}_{place}" for kind in ("cars", "vans") for place in ("alb", "sask", "man")]
    sales = pd.DataFrame([[12, 14, 13, 20, 20, 24]], columns=names)
    margins = {"alb": 30, "sask": 31, "man": 32, "cars": 40, "vans": 53}
    identities = [({n: 1 for n in names if part in n}, total) for part, total in margins.items()]
    found = srtm.reconcile(
        sales, identities=identities, rho=0, power=0.5, alterability={"vans_sask": 0}
    )
    expected = [14.31298, 11, 14.68702, 15.68702, 20, 17.31298]
    assert_allclose(found.values.iloc[0], expected, rtol=0, atol=5e-6)


def test_g_series_balances_accounts_with_coefficients_by_series_and_by_step():
    """Example 1 of `tsbalancing`, in both of its forms."""
    accounts = pd.DataFrame(
        [[15, 10, 10], [4, 8, -1], [250, 250, 5], [8, 12, 0], [0, 45, -55]],
        pd.period_range("2022Q1", periods=5, freq="Q"),
        ["revenues", "expenses", "profits"],
    )
    rule = {"revenues": 1, "expenses": -1, "profits": -1}, 0
    options = {"identities": [rule], "rho": 0, "power": 0.5, "positive": ["revenues", "expenses"]}
    found = srtm.reconcile(accounts, alterability={"profits": 0}, **options).values
    expected = [[18, 8, 10], [5, 6, -1], [252.5, 247.5, 5], [9.6, 9.6, 0], [0, 55, -55]]
    assert_allclose(found, expected, atol=1e-12)
    given = {"profits": 0, "revenues": {"2022Q2": 0.25}, "expenses": {"2022Q2": 0.125}}
    found = srtm.reconcile(accounts, alterability=given, **options).values
    assert_allclose(found.loc["2022Q2"], [5.5, 6.5, -1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"method": "chow-lin", "alterability": 2},
            "belong to 'cholette-dagum'.*not to 'chow-lin'",
        ),
        ({"method": "growth", "low_alterability": 1}, "not to 'growth'"),
        ({"alterability": -1}, "alterability at 0 must be finite and at least 0"),
        ({"alterability": np.nan}, "must be finite"),
        ({"low_alterability": [1, 1]}, "2 values, for 10 rows"),
        ({"low_alterability": {2020: 1}}, "position 2020"),
        ({"alterability": 0}, "each of them is fixed or zero"),
    ],
)
def test_bad_alterability(options, message):
    with pytest.raises(ValueError, match=message):
        srtm.disaggregate(LOW, X, **PLACE | {"method": "cholette-dagum"} | options)
