"""`reconcile`, against the dense minimum of its criterion."""

import jax
import numpy as np
import pandas as pd
import pytest
from criteria_oracle import reconciled
from gls_oracle import conversion_matrix
from numpy.testing import assert_allclose

import srtm

RNG = np.random.default_rng(1)
QUARTERS = pd.period_range("2018Q3", periods=19, freq="Q")
TRUTH = pd.DataFrame(RNG.uniform(1, 2, (19, 5)) * [60, 20, 9, 3, 1], QUARTERS, list("cimab"))
SERIES = TRUTH * RNG.uniform(0.9, 1.1, TRUTH.shape)
YEARS = pd.period_range("2019", periods=4, freq="Y")
START = 2 + 4 * np.arange(4)
SUMS = conversion_matrix(START, START + 4, 19, "sum")
LOW = pd.DataFrame(SUMS @ TRUTH.to_numpy(), YEARS, TRUTH.columns)
GDP, REST = {"c": 1, "i": 1, "m": -1}, {"m": 0.5, "a": 2, "b": 1}


def identity(weights, name=None):
    return weights, (TRUTH[list(weights)] @ pd.Series(weights)).rename(name)


QUARTER_END, OF_FOUR = pd.offsets.QuarterEnd(), np.isin(np.arange(19), [0, 1, 5, 11])
IDENTITIES = [identity(GDP, "gdp"), identity(REST)]


def expected(low=LOW, identities=IDENTITIES, rho=1, power=1, series=SERIES, rows=SUMS, fixed=()):
    dense = [
        (pd.Series(weights).reindex(series.columns, fill_value=0).to_numpy(), np.asarray(total))
        for weights, total in identities
    ]
    low = low.reindex(columns=series.columns).to_numpy()
    return reconciled(series.to_numpy(), low, rows, dense, rho, power, fixed)


def assert_same(found, values, var):
    assert_allclose(found.values, values, rtol=1e-9, atol=1e-11)
    assert_allclose(found.std**2, var, rtol=1e-6, atol=1e-11)


@pytest.mark.parametrize(("rho", "power"), [(1, 1), (1, 0), (0.729, 1), (0, 0.5), (-0.5, 2)])
def test_totals_and_identities_hold_at_once(rho, power):
    with jax.enable_x64(False):
        found = srtm.reconcile(SERIES, LOW, identities=IDENTITIES, rho=rho, power=power)
    assert_same(found, *expected(rho=rho, power=power))
    assert_allclose(found.adjustments, found.values - SERIES)
    assert found.values.index.equals(QUARTERS) and not found.notes


def test_raking_is_pro_rata():
    weights, total = identity(dict.fromkeys(TRUTH, 1))
    found = srtm.reconcile(SERIES, identities=[(weights, total)], rho=0, power=0.5)
    assert_allclose(found.values, SERIES.mul(total / SERIES.sum(axis=1), axis=0), rtol=1e-12)


def test_with_no_identity_it_is_denton():
    found = srtm.reconcile(SERIES, LOW)
    assert_allclose(found.values, srtm.disaggregate(LOW, SERIES, method="denton-cholette").values)


@pytest.mark.parametrize("conversion", ["mean", "last"])
def test_other_conversions(conversion):
    rows = conversion_matrix(START, START + 4, 19, conversion)
    low = pd.DataFrame(rows @ TRUTH.to_numpy(), YEARS, TRUTH.columns)
    found = srtm.reconcile(SERIES, low, identities=IDENTITIES, conversion=conversion)
    assert_same(found, *expected(low, rows=rows))


@pytest.mark.parametrize("seed", range(10))
def test_any_mixture_of_gaps_zeros_pins_and_repeats(seed):
    rng = np.random.default_rng(seed)
    truth = TRUTH.mask(rng.random(TRUTH.shape) < 0.1, 0)
    series = SERIES.mask(truth == 0, 0)
    low = pd.DataFrame(SUMS @ truth.to_numpy(), YEARS, truth.columns)
    low = low.mask(rng.random(low.shape) < 0.2).drop(columns=list("cimab"[seed % 5]))
    fixed = truth.where(rng.random(truth.shape) < 0.25)
    both = {"c": 2, "i": 2, "m": -1.5, "a": 2, "b": 1}
    identities = [
        (weights, (truth[list(weights)] @ pd.Series(weights)).mask(rng.random(19) < 0.15))
        for weights in (GDP, REST, both, {"b": 3})
    ]
    pins = [(t, j, fixed.iloc[t, j]) for t, j in np.argwhere(fixed.notna())]
    found = srtm.reconcile(series, low, identities=identities, rho=0.8, fixed=fixed)
    assert_same(found, *expected(low, identities, 0.8, series=series, fixed=pins))


def test_a_two_way_table_with_both_margins():
    names = [f"{row}{column}" for row in "xyz" for column in "123"]
    truth = pd.DataFrame(RNG.lognormal(0, 2, (19, 9)), QUARTERS, names)
    series, low = truth * RNG.uniform(0.8, 1.2, truth.shape), pd.DataFrame(SUMS @ truth.to_numpy())
    margins = [[name for name in names if part in name] for part in "xyz123"]
    identities = [(dict.fromkeys(own, 1), truth[own].sum(axis=1)) for own in margins]
    low = low.set_axis(YEARS).set_axis(names, axis=1)
    found = srtm.reconcile(series, low, identities=identities)
    assert_same(found, *expected(low, identities, series=series))


def test_ragged_series_keep_their_ends():
    series, low = SERIES.copy(), LOW.copy()
    series.loc[:"2019Q4", "a"], series.loc["2023Q1":, "c"], low.loc["2019", "a"] = (
        np.nan,
        np.nan,
        np.nan,
    )
    found = srtm.reconcile(series, low, identities=IDENTITIES, rho=0.9)
    imposed = [(w, total.where(series[list(w)].notna().all(axis=1))) for w, total in IDENTITIES]
    values, var = expected(low, imposed, 0.9, series=series.fillna(0))
    assert_same(found, *(np.where(series.isna(), np.nan, a) for a in (values, var)))
    assert "identity 1 (0.5 m + 2 a + b = its total) lacks a value at 6 of the steps" in str(found)


def test_days_of_unequal_months_and_groups_that_nothing_ties():
    days = pd.date_range("2024-01-20", "2024-04-03")
    truth = pd.DataFrame(RNG.uniform(1, 2, (len(days), 10)), days).add_prefix("s")
    series = truth * RNG.uniform(0.9, 1.1, truth.shape)
    low = truth["2024-02":"2024-03"].resample("MS").sum().drop(columns="s9")
    identities = [
        ({f"s{j}": 1, f"s{j + 1}": 1}, truth.iloc[:, j : j + 2].sum(axis=1)) for j in (0, 7)
    ]
    rows = conversion_matrix([12, 41], [41, 72], len(days), "sum")
    found = srtm.reconcile(series, low, identities=identities, rho=0.9)
    assert_same(found, *expected(low, identities, 0.9, series=series, rows=rows))
    free = srtm.reconcile(series, low, identities=identities)
    assert free.values["s9"].equals(series["s9"]) and np.isinf(free.std["s9"]).all()


def test_a_total_that_may_move_and_units_far_apart():
    units = pd.Series([1e9, 1e9, 1e9, 1e-6, 1e-6], TRUTH.columns)
    scaled = [(pd.Series(w) / units[list(w)], total) for w, total in IDENTITIES]
    found = srtm.reconcile(SERIES * units, LOW * units, identities=scaled)
    assert_allclose(found.values / units, expected()[0], rtol=1e-9)
    series = SERIES.assign(gdp=IDENTITIES[0][1] + 1)
    moving = srtm.reconcile(series, LOW, identities={"gdp": (GDP | {"gdp": -1}, 0)}).values
    assert_allclose(moving["gdp"], moving["c"] + moving["i"] - moving["m"])


def test_untidy_tables_and_totals_with_other_labels():
    raw = SERIES.assign(gdp=IDENTITIES[0][1]).rename_axis("quarter").reset_index()[::-1]
    raw["quarter"], raw["remarks"] = raw["quarter"].astype(str), "checked"
    low = LOW.rename(columns=str.upper).set_axis(range(2019, 2023))
    identities = [(GDP, raw.pop("gdp")), (REST, IDENTITIES[1][1].to_timestamp())]
    assert_allclose(srtm.reconcile(raw, low, identities=identities).values, expected()[0])


def test_a_contradiction_names_the_identity_the_period_and_the_gap():
    low = LOW.copy()
    low.loc["2021", "i"] += 0.25
    named = r"For 2021, low contradicts identity 0 \(c \+ i - m = gdp\).*a gap of 0.25\."
    with pytest.raises(ValueError, match=named):
        srtm.reconcile(SERIES, low, identities=IDENTITIES)
    found = srtm.reconcile(SERIES, low, identities=IDENTITIES, tolerance=0.3)
    assert_allclose(SUMS @ found.values["i"], low["i"])
    assert found.notes == ("A total of 'c' gave way, by up to 0.25.",)
    with pytest.raises(ValueError, match=r"For 2021.*identity 0 .* and identity 1 .*gap of 0.25"):
        srtm.reconcile(SERIES, low.drop(columns="m"), identities=IDENTITIES)

    twice = {name: 2 * w for name, w in GDP.items()}, 2 * IDENTITIES[0][1] + (QUARTERS == "2020Q2")
    with pytest.raises(ValueError, match=r"At 2020Q2, identity 'b'.*identity 'a'.*gap of 1\."):
        srtm.reconcile(SERIES, LOW, identities={"a": IDENTITIES[0], "b": twice})
    with pytest.raises(ValueError, match=r"At 2018Q3, identity 0 .* only fixed values or zeros"):
        srtm.reconcile(SERIES, identities=IDENTITIES, fixed=SERIES[:1])
    with pytest.raises(ValueError, match=r"For 2019, low's totals of 'b' contradict the values"):
        srtm.reconcile(SERIES, LOW, fixed={"b": SERIES["b"]})


@pytest.mark.parametrize("seed", range(6))
def test_positive_is_the_least_over_values_from_zero_up(seed):
    """A year of the second series is zero, and so is the second identity at one step."""
    rng, rho, power = np.random.default_rng(seed), [1, 0.9, 0][seed % 3], seed % 2
    truth = TRUTH * rng.lognormal(0, 2, TRUTH.shape)
    truth.loc["2020Q1":"2020Q4", "i"] = truth.loc["2021Q2", list(REST)] = 0
    low = pd.DataFrame(SUMS @ truth.to_numpy(), YEARS, truth.columns)
    identities = [(w, truth[list(w)] @ pd.Series(w)) for w in (GDP, REST)]
    options = {"identities": identities, "rho": rho, "power": power}
    plain, found = (srtm.reconcile(SERIES, low, positive=p, **options) for p in (False, True))
    dense = [(pd.Series(w).reindex(truth.columns, fill_value=0), z.values) for w, z in identities]
    values, _ = reconciled(SERIES.values, low.values, SUMS, dense, rho, power, is_positive=True)
    assert plain.values.min(axis=None) < -1 and found.values.min(axis=None) >= 0
    assert_allclose(found.values, values, atol=1e-8 * values.max())
    assert_allclose(SUMS @ found.values.to_numpy(), low, atol=1e-9 * values.max())


def test_only_some_series_need_be_positive():
    identities, options = [({"a": 1, "b": 1}, -1)], {"rho": 0.5, "power": 0}
    found = srtm.reconcile(SERIES, identities=identities, positive=["b"], **options).values
    assert_allclose(found["a"] + found["b"], -1)
    assert 0 <= found["b"].min() < 1e-9
    with pytest.raises(ValueError, match="'a' cannot be kept from going negative: at 2018Q3"):
        srtm.reconcile(SERIES, identities=identities, positive=True, **options)


@pytest.mark.parametrize("small", [1, 1e-9])
def test_a_series_that_two_large_identities_determine(small):
    units = pd.Series({"a": small, "c": 1, "i": 1})
    truth = TRUTH[units.index] * units
    truth.loc["2020Q1":"2020Q4", "a"] = 0
    low = pd.DataFrame(SUMS @ truth.to_numpy(), YEARS, units.index)
    identities = [(dict.fromkeys(own, 1), truth[list(own)].sum(axis=1)) for own in ("aci", "ci")]
    found = srtm.reconcile(SERIES[units.index] * units, low, identities=identities, positive=True)
    assert_allclose(found.values["a"], truth["a"], atol=1e-12)
    assert not found.notes and found.interval()[0].min(axis=None) >= 0


@pytest.mark.parametrize("large", [1e5, 1e7])
def test_small_series_stay_positive_beside_a_large_one(large):
    truth, series = (table[["a", "b", "c"]] * [1, 1, large / 60] for table in (TRUTH, SERIES))
    low = pd.DataFrame(SUMS @ truth.to_numpy(), YEARS, truth.columns)
    identities = [(dict.fromkeys(truth, 1), truth.sum(axis=1))]
    found = srtm.reconcile(series, low, identities=identities, power=0, positive=True).values
    assert found.min(axis=None) == pytest.approx(0, abs=1e-7) and found.min(axis=None) >= 0
    assert_allclose(SUMS @ found.to_numpy(), low, rtol=1e-7)


def test_free_levels_draw_a_warning_and_empty_series_stay_empty():
    with pytest.warns(UserWarning, match="proportions of 'c', 'i', 'm' settle"):
        found = srtm.reconcile(SERIES.assign(z=np.nan), identities=IDENTITIES[:1])
    assert found.values["z"].isna().all() and "may move far" in found.summary()


def test_a_total_is_matched_by_its_periods():
    gdp, series = IDENTITIES[0][1], SERIES.to_timestamp()

    def run(total):
        return srtm.reconcile(series, identities=[(GDP, total)], rho=0.9).values

    plain = run(gdp.to_numpy())
    assert_allclose(run(gdp.to_timestamp(how="end").set_axis(series.index + QUARTER_END)), plain)
    assert_allclose(run(gdp.to_timestamp().iloc[[0, 1, 5, 11]]), run(gdp.mask(~OF_FOUR)))
    for other in ("MS", "YS"):
        with pytest.raises(ValueError, match="one row a step"):
            run(gdp.to_timestamp().resample(other).first())
    with pytest.raises(ValueError, match="have a gap"):
        srtm.reconcile(SERIES.drop(QUARTERS[4]), identities=IDENTITIES)


def test_negative_values_draw_a_note():
    found = srtm.reconcile(SERIES, identities=[({"a": 1, "b": 1}, 1)], rho=0, power=0)
    assert "'b' was never negative, and is now" in found.summary()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"identities": [({"cc": 1}, 0)]}, ValueError, "no column 'cc'. Did you mean 'c'"),
        ({"identities": IDENTITIES[0]}, TypeError, "each a pair such as"),
        ({"identities": [(GDP, "gdp")]}, TypeError, "a weight of -1"),
        ({"identities": [({"c": 0}, 0)]}, ValueError, "gives no series a weight"),
        ({"identities": [({"c": np.nan}, 0)]}, ValueError, "weight of 'c'.*finite"),
        ({"identities": [(GDP, [1, 2])]}, ValueError, "each of the 19 steps"),
        ({"identities": [(GDP, pd.Series(np.ones(19)))]}, ValueError, "none of the steps"),
        ({"identities": [(GDP, LOW["c"].rename(str))]}, ValueError, "one row a step"),
        ({"identities": [(GDP, LOW["c"])]}, ValueError, "one row a step"),
        ({"low": LOW.add_suffix("x")}, ValueError, "low has totals for a series, but.*'cx'"),
        ({"low": None, "identities": []}, ValueError, "nothing to meet"),
        ({"low": None, "power": 0}, ValueError, "nothing says how 'c', 'i'.*rho below 1"),
        ({"low": LOW.to_numpy()}, TypeError, "low must be a table"),
        ({"indicators": SERIES[3:]}, ValueError, "'c' failed.*do not cover"),
        ({"indicators": SERIES.mask(SERIES.iloc[5, 1] == SERIES)}, ValueError, "'i' has a gap"),
        ({"positive": None}, TypeError, "positive must be True, False or a list"),
        ({"identities": [(GDP, 0), (GDP | {"c": 0.9999}, 0)]}, ValueError, "1 .* all but follows"),
        ({"rho": 1.5}, ValueError, "or be 1"),
        ({"tolerance": -1}, ValueError, "at least 0"),
        ({"fixed": {"z": {}}}, ValueError, "fixed names 'z'"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        srtm.reconcile(**{"indicators": SERIES, "low": LOW, "identities": IDENTITIES} | arguments)
