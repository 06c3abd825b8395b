"""The columns of a table find their inputs and channels by name."""

from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from by_hand import noise

import srtm
from srtm import parts

TABLES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table}
every_table = pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
BOILER = {"A": 0.5, "B": [[1, -3]], "C": 1, "Q": 0, "R": 1, "P0": 0, "l": 1}
NAMES = ["feed", "steam"]
SWAPPED = {"steam": [2.0] * 3, "feed": [1.0] * 3}
PATH = [-5, -7.5, -8.75]  # x = x / 2 + feed - 3 steam


def step(x, u):
    return x / 2 + u[0] - 3 * u[1]


MODELS = {
    "linear": lambda: srtm.DualRateLinearModel(**BOILER, inputs=NAMES),
    "positive": lambda: srtm.Positive(srtm.DualRateLinearModel(**BOILER, inputs=NAMES)),
    "nonlinear": lambda: srtm.NonlinearModel(
        f=step, h=jnp.sin, Q=0, R=1, m0=0, P0=0, l=1, inputs=NAMES
    ),
    "named in compose": lambda: srtm.compose(
        parts.Plant(srtm.DualRateLinearModel(**BOILER)), R=1, inputs=NAMES
    ),
    "named in a plant": lambda: srtm.compose(
        parts.Plant(srtm.DualRateLinearModel(**BOILER, inputs=NAMES)), R=1
    ),
}


def path(model, u):
    return srtm.filter(model, [np.nan] * 3, u).fast.mean[:, 0]


@pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
def test_every_model_takes_its_inputs_by_name(build):
    model = build()
    assert model.input_names == ("feed", "steam")
    np.testing.assert_allclose(path(model, pd.DataFrame(SWAPPED)), PATH)


@every_table
def test_so_does_every_call(table):
    model, u = MODELS["linear"](), table({"remark": ["a"] * 3, "Steam ": [2] * 3, "FEED": [1] * 3})
    np.testing.assert_allclose(path(model, u), PATH)
    np.testing.assert_allclose(model.simulate(jax.random.key(0), 3, u)[0][:, 0], PATH)
    total = srtm.aggregate(model, None, u, start=0, stop=3, aggregation="sum")
    np.testing.assert_allclose(total.mean, sum(PATH))
    mean = np.empty((3, 1))
    srtm.SequentialIMS().smooth_in_chunks(model, np.full(3, np.nan), u, mean=mean)
    np.testing.assert_allclose(mean[:, 0], PATH)


def test_a_records_inputs_are_matched_too():
    def record(**columns):
        times = pd.date_range("2025-01-01", periods=3)
        lab, inputs = pd.DataFrame({"y": 0.0}, times), pd.DataFrame(columns, times)
        return srtm.Record.from_frames(None, lab, inputs, step="1D", channels=["y"])

    model = MODELS["linear"]()
    np.testing.assert_allclose(srtm.smooth(model, record(air=0, **SWAPPED)).fast.mean[:, 0], PATH)
    with pytest.raises(ValueError, match="table of inputs needs one column named 'feed'"):
        srtm.smooth(model, record(steam=1, fuel=2))


def test_constant_inputs_may_be_a_row_of_a_table_and_arrays_count_by_position():
    model = MODELS["linear"]()
    for u in pd.DataFrame(SWAPPED).iloc[0], [1, 2], pd.DataFrame([[1, 2]] * 3):
        np.testing.assert_allclose(path(model, u), PATH)


@every_table
def test_an_input_with_no_column_is_named(table):
    with pytest.raises(ValueError, match=r"u needs one column named 'steam'\. Did you mean 'stem'"):
        path(MODELS["linear"](), table({"stem": [2.0] * 3, "feed": [1.0] * 3}))


def test_labels_of_several_levels_and_of_a_series_count_too():
    means = pd.DataFrame(SWAPPED).groupby(level=0).agg(["mean"])
    np.testing.assert_allclose(path(MODELS["linear"](), means), PATH)
    fed = srtm.DualRateLinearModel(**BOILER | {"B": -5}, inputs=["feed"])
    table = pd.DataFrame(SWAPPED)
    np.testing.assert_allclose(path(fed, table["feed"]), PATH)
    for u in table["steam"], table[["steam"]].iloc[0]:
        with pytest.raises(ValueError, match="needs one column named 'feed'"):
            path(fed, u)


def test_plants_share_an_input_of_one_name():
    first = srtm.DualRateLinearModel(**BOILER, inputs=NAMES)
    second = srtm.DualRateLinearModel(**BOILER, inputs=["air", "feed"])
    third = srtm.DualRateLinearModel(**BOILER | {"B": 7})
    total = parts.Plant(first) + parts.Plant(second) + parts.Plant(third, name="fan")
    model = srtm.compose(total, R=1)
    assert model.input_names == ("feed", "steam", "air", "fan.u0")
    np.testing.assert_array_equal(model.B, [[1, -3, 0, 0], [-3, 0, 1, 0], [0, 0, 0, 7]])
    reordered = srtm.compose(total, R=1, inputs=model.input_names[::-1])
    np.testing.assert_array_equal(reordered.B, model.B[:, ::-1])
    with pytest.raises(ValueError, match="The parts call their inputs"):
        srtm.compose(total, R=1, inputs=list("abcd"))


def test_the_names_must_suit_B():
    with pytest.raises(ValueError, match="inputs must hold 2 names"):
        srtm.ContinuousTimeModel(**BOILER, dt=1, inputs=["feed"])
    with pytest.raises(ValueError, match="has no B"):
        srtm.CSTR(B=None, inputs=["feed"])
    with pytest.raises(ValueError, match=r"u must have shape \(3, 2\)"):
        path(MODELS["nonlinear"](), np.ones((3, 3)))


Y = noise(6, 2).round(3)


def signal(y):
    model = srtm.compose({"lab": parts.Level(1), "probe": parts.Level(2)}, R=np.diag([1, 3]))
    return srtm.smooth(model, y).signal.mean


@every_table
def test_measurements_are_matched_likewise(table):
    y = table({"Probe": Y[:, 1], "lab": Y[:, 0]})
    wider = table({"probe": Y[:, 1], "batch": list("abcdef"), "lab": Y[:, 0]})
    renamed = table({"lab": Y[:, 0], "other": Y[:, 1]})
    samples = [srtm.Samples.regular(y, 1, channels=given) for given in (None, ["lab", "probe"])]
    samples += [srtm.Samples.regular(wider, 1, channels=["lab", "probe"])]
    for data in y, wider, renamed, *samples:
        np.testing.assert_allclose(signal(data), signal(Y), atol=1e-14)


@pytest.mark.parametrize("channels", [None, ["a", "b"]])
def test_variances_and_flags_follow_their_values(channels):
    white = {name: parts.ARMA(variance=1) for name in "ab"}
    model, y = srtm.compose(white, R=np.eye(2)), pd.DataFrame({"b": [2.0], "a": [1.0]})
    variance, below = pd.DataFrame({"a": [0], "b": [1]}), pd.DataFrame({"a": [0], "b": [1]})
    samples = srtm.Samples(y, 0, 1, channels=channels, variance=variance)
    np.testing.assert_allclose(srtm.smooth(model, samples).signal.mean, [[1, 1]])
    limits = srtm.Samples(y, 0, 1, channels=channels, below=below)
    assert limits.values[limits.below].tolist() == [2]


def test_plain_variances_beside_a_reordered_table_are_ambiguous():
    y = pd.DataFrame({"b": [2.0], "a": [1.0]})
    with pytest.raises(ValueError, match="variance could follow either"):
        srtm.Samples(y, 0, 1, channels=["a", "b"], variance=[[0, 1]])


def test_a_column_in_another_channels_place_is_an_error():
    y = pd.DataFrame(Y, columns=["probe", "other"])
    for data in y, srtm.Samples.regular(y, 1):
        with pytest.raises(ValueError, match="needs one column named 'lab'"):
            signal(data)


@every_table
def test_decimals_and_nulls_are_numbers(table):
    lab, gapped = [None, *(Decimal(f"{value:.3f}") for value in Y[1:, 0])], Y.copy()
    gapped[0, 0] = np.nan
    np.testing.assert_allclose(signal(table({"probe": Y[:, 1], "lab": lab})), signal(gapped))


def test_elapsed_times_must_run_forward():
    y = pd.DataFrame(Y, pd.to_timedelta(range(6), "min"))
    np.testing.assert_array_equal(signal(y), signal(Y))
    with pytest.raises(ValueError, match="y is not in time order"):
        signal(y[::-1])
