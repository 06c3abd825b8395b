"""Names stand wherever numbers do, and every message uses them."""

import copy
import dataclasses
import pickle
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from by_hand import noise
from harness import assert_close, over
from oracles.dense import Moments

import srtm
from srtm import parts

MATRICES = {
    "A": [[0.8, 0.1], [0, 0.9]],
    "C": [[1, 0], [1, 1]],
    "Q": np.diag([0.3, 0.1]),
    "R": np.diag([0.1, 0.2]),
    "P0": "stationary",
    "l": 2,
}
STATES, CHANNELS = ("purity", "drift"), ("lab", "analyser")
Y = noise(12, 2)


def named(**changes):
    return srtm.DualRateLinearModel(**MATRICES | {"states": STATES, "channels": CHANNELS} | changes)


def plain(**changes):
    return srtm.DualRateLinearModel(**MATRICES | changes)


def test_results_carry_the_names():
    smoothed, filtered = srtm.smooth(named(), Y), srtm.filter(named(), Y)
    states = smoothed.fast, smoothed.slow, smoothed.initial, filtered.realtime, smoothed.fast[2:]
    assert {one.names for one in states} == {STATES}
    assert {one.names for one in (smoothed.signal, smoothed.aggregate, filtered.predicted)} == {
        CHANNELS
    }
    assert tuple(smoothed.decompose("analyser")) == STATES
    assert pickle.loads(pickle.dumps(smoothed)).signal.names == CHANNELS


def test_names_index_an_estimate():
    fast = srtm.smooth(named(), Y).fast
    mean, cov = np.asarray(fast.mean), np.asarray(fast.cov)
    assert_close(fast["drift"], Moments(mean[:, 1:], cov[:, 1:, 1:]), 0)
    assert_close(fast[3:5, ["drift", "purity"]], Moments(mean[3:5, ::-1], cov[3:5, ::-1, ::-1]), 0)
    assert_close(fast[3]["purity"], Moments(mean[3, :1], cov[3, :1, :1]), 0)
    for names in STATES[::-1], pd.Index(STATES[::-1]), np.array(STATES[::-1]):
        assert_close(fast[names], Moments(mean[:, ::-1], cov[:, ::-1, ::-1]), 0)
    for weights in {"drift": 2, "purity": -1}, pd.Series({"drift": 2, "purity": -1}):
        assert_close(fast.project(weights), fast.project([-1, 2]), 0)


def test_a_table_of_data_is_read_by_its_columns():
    table = pd.DataFrame(Y, columns=CHANNELS).iloc[:, ::-1]
    assert_close(srtm.smooth(named(), table).fast, srtm.smooth(named(), Y).fast, 0)
    fits = (srtm.fit(lambda q: named(Q=q * np.eye(2)), 0.3, y) for y in (table, Y))
    assert_close(*(fit.params for fit in fits), 1e-9)


def test_a_labelled_R_is_read_by_its_labels():
    sums, labels = dict.fromkeys("ab", parts.Level(1)), ["b", "a"]
    table = pd.DataFrame([[2, 0.5], [0.5, 1]], labels, labels)
    assert_close(srtm.compose(sums, R=table).R, np.array([[1, 0.5], [0.5, 2]]), 0)
    assert_close(srtm.compose(sums, R=pd.Series([2, 1], labels)).R, np.diag([1, 2]), 0)


def test_no_unit_root_slips_through_by_rounding():
    for other in np.arange(0.05, 1, 0.01):
        with pytest.raises(ValueError, match="not stationary"):
            parts.ARMA([1 + other, -other], variance=1)
    assert_close(composed(parts.ARMA(1 - 2**-30, variance=2**-29)).P0, np.eye(1), 1e-8)


def test_a_parts_name_stands_for_its_states():
    model = srtm.compose(parts.Trend(1, 1) + parts.Seasonal(3, name="shift"), R=1)
    fast = srtm.smooth(model, noise(8)).fast
    assert fast["shift"].names == ("shift.cos1", "shift.sin1")
    assert fast["trend"].names == ("trend",)


def test_samples_and_aggregations_by_name():
    def samples(channels, last):
        return srtm.Samples.regular(Y, 3, channels=channels, aggregation={last: "last"})

    by_name = named(aggregation={"lab": "sum"}), samples(["analyser", "lab"], "analyser")
    by_number = plain(aggregation={0: "sum"}), samples([1, 0], 1)
    found, expected = srtm.smooth(*by_name), srtm.smooth(*by_number)
    assert_close((found.fast, found.aggregate), (expected.fast, expected.aggregate), 0)
    assert found.aggregate.names == ("analyser", "lab")

    found = srtm.aggregate(*by_name, start=[1], stop=[8], channels="analyser")
    assert_close(found, srtm.aggregate(*by_number, start=[1], stop=[8], channels=1), 0)
    assert found.names == ("analyser",)


def test_a_stream_keeps_its_names_in_a_file(tmp_path):
    first, second = (srtm.Samples([1.0], [0], [3], channels=name) for name in CHANNELS)
    srtm.Stream(named(), lag=6).advance(4).observe(first).save(tmp_path / "stream.npz")
    stream = srtm.Stream.load(tmp_path / "stream.npz").observe(second)
    assert {one.names for one in (stream.current, stream.recent, stream.forecast(2))} == {STATES}
    assert_close(stream.recent, srtm.smooth(named(), [first, second], steps=4).fast, 1e-9)
    with pytest.raises(ValueError, match="Did you mean 'analyser'"):
        stream.observe(srtm.Samples([1.0], [0], [3], channels="analyzer"))


def test_diagnostics_name_their_channels():
    y = [srtm.Samples.regular(Y, 2), srtm.Samples.regular(Y[:, 0], 2, offset=1, channels="lab")]
    for data, names in (Y, CHANNELS), (y, (*CHANNELS, "lab in y[1]")):
        report = srtm.diagnose(srtm.filter(named(), data))
        assert tuple(channel.name for channel in report.channels) == names


def test_a_copy_of_a_sum_shares_as_the_original_does():
    plant, level = named(), parts.Level(0.1)
    sums = {"a": parts.Plant(plant) + level, "b": parts.Plant(plant, 1) + level}
    for copied in copy.deepcopy(sums), pickle.loads(pickle.dumps(sums)):
        names = srtm.compose(copied, R=np.eye(2)).state_names
        assert names == ("plant.purity", "plant.drift", "level")


NEAR_MISSES = {
    "state": (lambda: srtm.smooth(named(), Y).fast["Drfit"], "drift"),
    "signal": (lambda: srtm.smooth(named(), Y).signal["analyzer"], "analyser"),
    "project": (lambda: srtm.smooth(named(), Y).fast.project({"pure": 1}), "purity"),
    "decompose": (lambda: srtm.smooth(named(), Y).decompose("LAB"), "lab"),
    "samples": (lambda: srtm.smooth(named(), srtm.Samples([1], [0], [2], channels="labs")), "lab"),
    "samples' aggregation": (
        lambda: srtm.smooth(named(), srtm.Samples.regular(Y, 2, aggregation={"labs": "sum"})),
        "lab",
    ),
    "model's aggregation": (lambda: named(aggregation={"labs": "sum"}), "lab"),
    "aggregate": (lambda: srtm.aggregate(named(), Y, start=[0], stop=[2], channels="labs"), "lab"),
    "plant": (lambda: parts.Plant(named(), "labs"), "lab"),
    "R": (lambda: srtm.compose({"lab": parts.Level(1)}, R={"labs": 1}), "lab"),
}


@over(("call", "nearest"), NEAR_MISSES)
def test_an_unknown_name_suggests_the_nearest(call, nearest):
    with pytest.raises(ValueError, match=f"Did you mean '{nearest}'"):
        call()


def composed(total, **options):
    return srtm.compose(total, **{"R": 1} | options)


LEVEL = parts.Level(1)
GAPS = pd.DataFrame({"wind": [1.0, 2, 3], "heat": [1, np.nan, 2]}, pd.date_range("2024", periods=3))
TWO_WAYS = {"lab": "sum", 0: "mean"}
BAD_VALUES = {
    "no names": (lambda: srtm.smooth(plain(), Y).fast["drift"], "none has a name"),
    "too few names": (lambda: named(states=["a"]), "states must hold 2 names"),
    "one name twice": (lambda: named(channels=["a", "a"]), "channels holds the name 'a' twice"),
    "one channel twice": (
        lambda: srtm.smooth(named(), srtm.Samples.regular(Y, 2, channels=["lab", 0])),
        "must be distinct",
    ),
    "which channel": (lambda: srtm.smooth(named(), Y).decompose(), r"\['lab', 'analyser'\]"),
    "clash of parts": (
        lambda: composed(parts.Level(1, name="a") + parts.Trend(1, 1, name="a")),
        "Two parts have the name 'a': a Level and a Trend",
    ),
    "clash of states": (
        lambda: composed(parts.Level(1, name="trend.slope") + parts.Trend(1, 1)),
        "'trend.slope' twice",
    ),
    "explosive": (lambda: parts.ARMA([0.7, 0.5], variance=1, name="e"), "'e'.* not stationary"),
    "unit root": (lambda: parts.ARMA([0.1] * 10, variance=1), "not stationary"),
    "double unit root": (lambda: parts.ARMA([2, -1], variance=1), "not stationary"),
    "gaps": (lambda: parts.Regression(GAPS, name="w"), "'w'.* gaps.*2024-01-02.* column 'heat'"),
    "nullable gaps": (lambda: parts.Regression(GAPS.astype("Float64")), "gaps"),
    "masked gaps": (lambda: parts.Regression(np.ma.masked_equal([1.0, 2], 2)), "gaps.* row 1"),
    "twin columns": (lambda: parts.Regression(GAPS[["wind", "wind"]]), "two columns of one name"),
    "variances": (lambda: parts.Regression(Y, [1, 2, 3]), "each of its 2 columns; got 3"),
    "negative": (lambda: parts.Trend(1, -1, name="t"), "slope of Trend.*'t'.* zero or more"),
    "not a number": (lambda: parts.Level(np.nan), "variance of Level.* finite"),
    "short period": (lambda: parts.Seasonal(1.5), "at least 2 steps"),
    "aliased": (lambda: composed(parts.Seasonal(7, harmonics=4)), "twice its highest harmonic, 4"),
    "undamped": (lambda: parts.Cycle(7, 1, 1), "damping of Cycle"),
    "a series as a factor": (lambda: np.ones(3) * LEVEL, "use parts.Regression"),
    "a column as a factor": (lambda: GAPS.wind * LEVEL, "use parts.Regression"),
    "a column added": (lambda: GAPS.wind + LEVEL, "use parts.Regression"),
    "no variance": (lambda: composed({"a": LEVEL, "b": LEVEL}, R={"a": 1}), "channel 'b'"),
    "a variance twice": (lambda: composed({"a": LEVEL}, R={"a": 1, 0: 2}), "channel 'a' twice"),
    "a noise twice": (lambda: named(noise={"lab": srtm.Poisson(), 0: None}), "'lab' twice"),
    "an aggregation twice": (lambda: named(aggregation=TWO_WAYS), "'lab' twice"),
    "an aggregation of samples twice": (
        lambda: srtm.smooth(named(), srtm.Samples.regular(Y, 2, aggregation=TWO_WAYS)),
        "'lab' twice",
    ),
}
BAD_TYPES = {
    "text for names": (lambda: named(states="ab"), "states must be a list of names"),
    "a number for a name": (lambda: parts.Level(1, name=3), "must be text"),
    "a product of parts": (lambda: LEVEL * LEVEL, "Only a number can be a factor"),
    "a list of parts": (lambda: composed([LEVEL]), "a sum of parts, or a dict"),
    "a model as a channel": (lambda: composed({"a": plain()}), "channel 'a' must be a sum"),
}


@over(("call", "message"), BAD_VALUES)
def test_a_bad_value_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@over(("call", "message"), BAD_TYPES)
def test_a_bad_type_is_named(call, message):
    with pytest.raises(TypeError, match=message):
        call()


TEXT = "<i>a</i> & $b$"


def fitted():
    def build(p):
        return srtm.DualRateLinearModel(A=0, C=1, Q=0, R=p[TEXT], P0=0, l=1)

    return dataclasses.replace(srtm.fit(build, {TEXT: 1.0}, noise(9)), warnings=(TEXT,))


def disaggregated():
    months = pd.period_range("2020-01", periods=24, freq="M")
    low = pd.Series(noise(8), pd.period_range("2020Q1", periods=8, freq="Q"))
    return srtm.disaggregate(low, pd.DataFrame({TEXT: noise(24, seed=1)}, months), rho=0.5)


REPORTS = {
    "fit": fitted,
    "diagnostics": lambda: srtm.diagnose(srtm.filter(named(channels=[TEXT, "b"]), 50 * Y)),
    "disaggregation": disaggregated,
}


@over("report", REPORTS)
def test_a_notebook_shows_users_text_as_text(report):
    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(report()._repr_html_())
    assert "table" in tags and "i" not in tags
    assert any(TEXT in text for text in texts)
