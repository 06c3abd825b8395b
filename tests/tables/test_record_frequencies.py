"""Records of several frequencies, and the model's weights on their periods."""

import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.dense import Dense
from oracles.problem import Problem

import srtm
from srtm import parts

GROWTH = [1, 2, 3, 2, 1]
MONTHS = pd.period_range("2015-01", periods=36, freq="M")
RANDOM = np.random.default_rng(0)
MONTHLY = pd.DataFrame(RANDOM.normal(size=(36, 2)), MONTHS, ["jobs", "sales"])
MONTHLY.iloc[-1, 1] = np.nan
GDP = pd.Series(5 * RANDOM.normal(size=12), MONTHS.asfreq("Q").unique(), name="gdp")
GDP.iloc[[0, -1]] = np.nan
TABLE = MONTHLY.join(GDP.set_axis(GDP.index.asfreq("M", "end")))
FIRST_MONTHS = MONTHLY.to_timestamp().join(GDP.to_timestamp())
ECONOMY = {
    "A": np.diag([0.8, 0.3]),
    "C": [[1, 0], [-0.5, 0], [0.4, 1]],
    "Q": np.diag([1, 0.2]),
    "R": np.diag([0.5, 0.3, 0.1]),
    "P0": "stationary",
    "l": 1,
    "aggregation": {2: GROWTH},
}
MODEL = srtm.DualRateLinearModel(**ECONOMY, channels=list(TABLE))
read = srtm.Record.from_frames
RECORD = read([MONTHLY, GDP])


def growth_alone(ar=0.8, weights=GROWTH, l=3):
    return srtm.compose({"gdp": parts.ARMA([ar], variance=1.0)}, R=0.1, l=l, aggregation=weights)


def assert_same_record(found, expected):
    assert (found.origin, found.step) == (expected.origin, expected.step)
    assert found.channels == expected.channels
    assert len(found.samples) == len(expected.samples)
    for ours, theirs in zip(found.samples, expected.samples, strict=True):
        for field in ("start", "stop", "values", "channels"):
            assert_allclose(getattr(ours, field), getattr(theirs, field))


@pytest.mark.parametrize("l", [1, 3])
def test_a_record_of_quarterly_growth_gives_what_the_array_gives(l):
    model, record = growth_alone(l=l), read(GDP, step="monthly")
    array, rows = (GDP, slice(None)) if l == 3 else (TABLE["gdp"], slice(2, None, 3))
    ours, theirs = (srtm.smooth(model, y) for y in (record, array.to_numpy()))
    assert_allclose(ours.fast.mean, theirs.fast.mean, atol=1e-12)
    assert_allclose(ours.fast.cov, theirs.fast.cov, atol=1e-12)
    assert_allclose(ours.aggregate[0].mean, theirs.aggregate.mean[rows], atol=1e-12)
    assert np.isnan(ours.aggregate[0].mean[0])
    ours, theirs = (srtm.filter(model, y) for y in (record, array.to_numpy()))
    assert_allclose(ours.realtime.mean, theirs.realtime.mean, atol=1e-12)
    assert_allclose(ours.innovations[0], theirs.innovations[rows], atol=1e-12)
    assert_allclose(ours.log_likelihood, theirs.log_likelihood, rtol=1e-12)
    assert list(srtm.diagnose(ours, record=record).channels[0].labels) == list(GDP.index)


def test_a_first_quarter_with_a_value_names_the_origin_that_it_needs():
    filled, model = GDP.fillna(1.0), growth_alone(l=1)
    with pytest.raises(ValueError, match="must be missing"):
        srtm.smooth(growth_alone(), filled.to_numpy())
    with pytest.raises(ValueError, match=r"row 2015Q1 .* origin='2014-11-01'"):
        srtm.smooth(model, read(filled, step="monthly"))
    found = srtm.smooth(model, read(filled, step="monthly", origin="2014-11-01"))
    expected = srtm.smooth(growth_alone(), np.append(np.nan, filled))
    assert_allclose(found.fast.mean, expected.fast.mean[1:], atol=1e-12)


@pytest.mark.thorough
def test_an_empty_first_quarter_changes_nothing_in_a_positive_model():
    model, totals, stop = srtm.Positive(growth_alone()), abs(GDP[:4]) + 5, np.array([6, 9, 12])
    found = srtm.smooth(model, read(totals, step="monthly"))
    expected = srtm.smooth(model, srtm.Samples(totals[1:], stop - 5, stop, weights=[GROWTH] * 3))
    assert_allclose(found.signal.mean, expected.signal.mean, rtol=1e-6)
    assert_allclose(found.aggregate[0].mean[:, 0], [np.nan, *expected.aggregate.mean[:, 0]], 1e-6)


def test_months_and_quarters_agree_with_the_dense_oracle():
    expected = Dense(Problem(ECONOMY, TABLE.to_numpy())).smoothed()
    found = srtm.smooth(MODEL, RECORD)
    assert_allclose(found.fast.mean, expected["fast"].mean, atol=1e-10)
    assert_allclose(found.fast.cov, expected["fast"].cov, atol=1e-10)
    signal = RECORD.to_frame(found.signal)["gdp"]
    assert_allclose(signal, expected["fast"].mean @ [0.4, 1], atol=1e-10)


def test_weights_for_all_channels_leave_the_sensors_as_points():
    model = srtm.DualRateLinearModel(**ECONOMY | {"l": 3, "aggregation": GROWTH})
    found = srtm.log_likelihood(model, read(GDP, MONTHLY, channels=list(TABLE)))
    assert_allclose(found, srtm.log_likelihood(MODEL, TABLE), rtol=1e-12)
    with pytest.raises(ValueError, match="no multiple of the model's l=3"):
        srtm.smooth(model, RECORD)


def test_one_table_may_mix_weights_with_a_mean():
    quarterly = MONTHLY.groupby(MONTHS.asfreq("Q")).mean().join(GDP)
    model = srtm.DualRateLinearModel(**ECONOMY | {"l": 3, "R": np.eye(3) + 0.5})
    ours, theirs = (srtm.filter(model, y) for y in (read(quarterly, step="monthly"), quarterly))
    assert_allclose(ours.fast.mean, theirs.fast.mean, atol=1e-12)
    assert_allclose(ours.predicted[0].cov, theirs.predicted.cov, atol=1e-10)


def test_totals_by_the_calendar_take_the_weights_and_forecast_the_last_quarter():
    record = read([MONTHLY[:-2], GDP[:-1]])
    unknown = TABLE.where((MONTHS <= "2017-10")[:, None] & TABLE.notna())
    expected = Dense(Problem(ECONOMY, unknown.to_numpy())).smoothed()["aggregate"]
    found = record.aggregate(MODEL, "quarterly")
    assert_allclose(found["gdp"], expected.mean[2::3, 2], atol=1e-10)
    widths = 1.959963984540054 * np.sqrt(expected.cov[2::3, 2, 2])
    assert_allclose(found["gdp_high"] - found["gdp"], widths, atol=1e-10)
    with pytest.raises(ValueError, match=r'longer than they are.*aggregation="mean" or "sum"'):
        record.aggregate(MODEL, "YS")
    sums = record.aggregate(MODEL, "YS", aggregation="sum")["gdp"]
    assert sums.iloc[0] == pytest.approx(srtm.smooth(MODEL, record).signal.mean[:12, 2].sum())


@pytest.mark.thorough
def test_a_fleet_gives_what_each_unit_does_alone():
    units = {"a": GDP, "b": -GDP[:8], "c": GDP[3:].mask(lambda gdp: gdp.index == "2015Q4")}
    long = pd.concat(units, names=["unit", "quarter"]).reset_index()
    fleet = srtm.Fleet.from_frames(long, unit="unit", step="monthly", channels=["gdp"])
    results = srtm.smooth(growth_alone(), fleet)
    totals = fleet.aggregate(growth_alone(), "quarterly")["gdp"]
    for name, gdp in units.items():
        expected = srtm.smooth(growth_alone(), gdp.to_numpy())
        assert_allclose(results[name].fast.mean, expected.fast.mean, atol=1e-10)
        assert_allclose(totals[name], expected.aggregate.mean[:, 0], atol=1e-10)


@pytest.mark.thorough
def test_a_backtest_and_its_fit_give_what_the_array_gives():
    options = {"horizon": 6, "bounds": {"ar": (-1, 1)}, "full": False}
    ours, theirs = (
        srtm.backtest(lambda p: growth_alone(**p), {"ar": 0.1}, y, origins=[origin], **options)
        for y, origin in [(read(GDP, step="monthly"), "2017-01-01"), (GDP.to_numpy(), 24)]
    )
    ours, theirs = (one.to_frame("value") for one in (ours, theirs))
    assert list(ours["start"]) == list(pd.to_datetime(["2017-01-01", "2017-04-01"]))
    assert_allclose(ours[["mean", "low", "high"]], theirs[["mean", "low", "high"]], rtol=1e-6)


@pytest.mark.thorough
def test_a_plot_draws_growth_on_the_scale_of_the_signal():
    (panel,) = srtm.plot.signal(srtm.smooth(MODEL, RECORD), RECORD, select="gdp")
    (bars,) = (line for line in panel.lines if line.get_label() == "samples")
    assert_allclose(bars.get_ydata()[::3], GDP.dropna() / 9)


@pytest.mark.thorough
@pytest.mark.parametrize("dt", [None, 1.0])
def test_a_fit_finds_weights_that_are_parameters(dt):
    def build(p):
        series = parts.Matern(1.0, scale=p["scale"], order=0.5)
        weights = jnp.stack([1, p["side"], 3, p["side"], 1])
        return srtm.compose(
            {"gdp": series, "jobs": series}, R=np.eye(2), dt=dt, aggregation=weights
        )

    jobs = MONTHLY["jobs"].to_timestamp().shift(9, "D")  # Inside a step, which cuts it.
    record = read(GDP, jobs)
    fitted = srtm.fit(lambda side: build({"scale": 2.0, "side": side}), 2.0, record)
    sides = fitted.params + np.array([-1e-3, 0, 1e-3])
    low, peak, high = (srtm.log_likelihood(build({"scale": 2.0, "side": s}), record) for s in sides)
    assert abs(fitted.params - 2) > 0.1
    assert abs(high - low) < 0.1 * (peak - high)


@pytest.mark.parametrize(
    ("step", "model", "reason"),
    [
        ("daily", growth_alone(weights=np.ones(59), l=1), "28 steps differs from the first, of 31"),
        ("weekly", growth_alone(l=1), "does not start and end with a step"),
        ("daily", growth_alone(weights=np.ones(30), l=30), "row 2015-02"),
    ],
)
def test_weights_that_cannot_fit_a_period_are_refused_with_a_cure(step, model, reason):
    record = read(MONTHLY["jobs"].rename("gdp"), step=step)
    with pytest.raises(ValueError, match=f'{reason}.*aggregation="mean"'):
        srtm.smooth(model, record)
    assert srtm.smooth(growth_alone(weights="mean"), record).ok


def long_table():
    return FIRST_MONTHS.rename_axis("date").reset_index().melt("date", var_name="channel")


def as_saved(table):
    return pd.read_csv(io.StringIO(table.rename_axis("date").to_csv()))


LAYOUTS = {
    "dict": {"monthly": MONTHLY, "quarterly": GDP},
    "nameless": {"monthly": MONTHLY, "gdp": GDP.rename(None)},
    "starts": (MONTHLY.to_timestamp(), GDP.to_timestamp()),
    "ends": [
        table.to_timestamp(how="end").rename(pd.Timestamp.normalize) for table in (MONTHLY, GDP)
    ],
    "saved": [as_saved(MONTHLY.to_timestamp()), as_saved(GDP)],
    "last months": TABLE,
    "first months": FIRST_MONTHS,
    "newest first": TABLE[::-1],
    "remarks and row numbers": as_saved(FIRST_MONTHS).assign(remarks="ok", **{"Unnamed: 0": 1}),
    "long": long_table(),
    "one in a list": [MONTHLY, TABLE[["gdp"]]],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_record(layout):
    assert_same_record(read(LAYOUTS[layout]), RECORD)
    assert list(RECORD.samples[1].start) == list(range(0, 36, 3))
    assert list(RECORD.samples[1].stop) == list(range(3, 37, 3))


def test_ragged_tables_span_all_their_dates():
    record = read([MONTHLY[7:], GDP[:9]])
    assert (record.origin, record.steps) == (pd.Timestamp("2015-01-01"), 36)
    unknown = TABLE.copy()
    unknown.iloc[:7, :2] = unknown.iloc[27:, 2] = np.nan
    assert_allclose(srtm.log_likelihood(MODEL, record), srtm.log_likelihood(MODEL, unknown))


def test_years_are_found_among_quarters():
    table = GDP.to_frame().assign(stock=np.where(GDP.index.quarter == 4, 1.0, np.nan))
    _, years = read(table).samples
    assert (list(years.start), list(years.stop)) == ([0, 4, 8], [4, 8, 12])


def test_a_sparse_column_is_not_read_in_silence_if_it_could_be_monthly():
    with pytest.warns(UserWarning, match="'gdp' has one value a quarter.*taken as the month's"):
        (samples,) = read(TABLE, step="monthly").samples
    assert (samples.stop - samples.start == 1).all()
    assert_same_record(read([TABLE], step="monthly"), RECORD)
    with pytest.raises(ValueError, match="could be the quarter's or the month's own"):
        read(TABLE.assign(gdp=TABLE["gdp"].shift(-1)))
    stated = TABLE.assign(start=MONTHS.to_timestamp(), end=(MONTHS + 1).to_timestamp())
    assert len(read(stated, step="monthly").samples) == 1


def test_quarters_dated_by_their_last_months_must_say_so():
    gdp = TABLE["gdp"].to_timestamp()[2::3]
    with pytest.raises(
        ValueError, match=r"last month .* stamp=\{'lab\[1\]': 'start'\} or 'inside'"
    ):
        read([MONTHLY, gdp])
    assert_same_record(read([MONTHLY, gdp], stamp={"lab[1]": "inside"}), RECORD)
    assert read([MONTHLY, gdp], stamp={"lab[1]": "start"}).samples[1].start[0] == 2
    with pytest.warns(UserWarning, match="taken as starts"):
        read(gdp, step="monthly")


@pytest.mark.parametrize(
    ("frequency", "step"), [("D", "daily"), ("B", "B"), ("6h", "6h"), ("ME", "monthly")]
)
def test_the_finest_table_shows_the_step(frequency, step):
    sensors = pd.Series(1.0, pd.date_range("2015-01-01", periods=30, freq=frequency), name="jobs")
    assert_same_record(read(GDP, sensors), read(GDP, sensors, step=step))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ((GDP,), "No table is finer than another"),
        ((GDP, MONTHLY.to_timestamp().iloc[[0, 2, 5, 7, 12]]), "keeps to no calendar"),
        ((MONTHLY, GDP.to_timestamp()), "sensors is not the finest table"),
        (([GDP, MONTHLY.set_axis(pd.period_range("2015", periods=36, freq="W"))],), "cuts a step"),
    ],
)
def test_a_step_that_the_tables_do_not_show_must_be_given(tables, message):
    with pytest.raises(ValueError, match=f"{message}.*step='monthly'"):
        read(*tables)


def test_weights_of_a_channel_that_is_only_in_sensors_draw_a_warning():
    with pytest.warns(UserWarning, match="weights for channel 'gdp' go unused"):
        srtm.log_likelihood(MODEL, read(None, TABLE))
