"""Tables as people have them give the same record as clean ones."""

import io
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from plant_tables import LAB_CSV, assert_same, inputs, lab, read, sensors, with_cell

import srtm


def on_times(convert):
    return lambda frame: frame.apply(
        lambda column: convert(column) if column.dtype.kind == "M" else column
    )


def as_text(form):
    return on_times(lambda column: column.dt.strftime(form))


UNTIDY = {
    "unsorted": lambda frame: frame.iloc[[2, 0, 1]],
    "empty rows": lambda frame: frame.reindex([7, 0, 1, 8, 2, 9]),
    "repeated labels": lambda frame: frame.set_axis([0, 0, 0]),
    "padding column": lambda frame: frame.assign(**{"Unnamed: 9": np.nan}),
    "case and spaces": lambda frame: frame.rename(columns=lambda c: f" {c.upper()}\xa0"),
    "all text": lambda frame: frame.map(lambda cell: f" {cell} "),
    "objects": lambda frame: frame.astype(object).where(frame.notna(), pd.NA),
    "nullable": lambda frame: frame.convert_dtypes(),
    "string type": lambda frame: frame.astype("string"),
    "categorical": lambda frame: frame.astype("category"),
    "times as index": lambda frame: frame.set_index(frame.columns[0]),
    "text as index": lambda frame: frame.astype(str).set_index(frame.columns[0]),
    "seconds": on_times(lambda column: column.dt.as_unit("s")),
    "nanoseconds": on_times(lambda column: column - pd.Timedelta(3, "ns")),
    "ISO with T": as_text("%Y-%m-%dT%H:%M:%S.%f"),
    "year first": as_text("%Y/%m/%d %H:%M"),
    "month by name": as_text("%d %b %Y %H:%M"),
    "month by name first": as_text("%B %d, %Y %I:%M %p"),
}


@pytest.mark.parametrize("spoil", UNTIDY.values(), ids=UNTIDY)
def test_untidy_tables(spoil):
    record = read(
        lab=spoil(lab()),
        sensors=spoil(sensors().reset_index(names="time")),
        inputs=spoil(inputs().reset_index(names="time")),
    )
    assert_same(record, read())


SAVED = {
    "byte-order mark": "\ufeff" + LAB_CSV,
    "space after commas": LAB_CSV.replace(",", ", "),
    "separator at line ends": LAB_CSV.replace("\n", ",\n"),
    "rows of separators": LAB_CSV + ",,,\n , , , \n",
    "padded n/a": LAB_CSV.replace("96.75,", "96.75, n/a"),
    "exponents": LAB_CSV.replace("98.25", "9.825E+01"),
    "mixed forms of time": LAB_CSV.replace("2024-03-14 12:15", "14 Mar 2024 12:15:00"),
}


@pytest.mark.parametrize("text", SAVED.values(), ids=SAVED)
def test_saved_forms(text):
    assert_same(read(lab=pd.read_csv(io.StringIO(text))), read())


def test_other_columns_are_not_read():
    noise = {"remark": "<0.01", "checked": "01/02/2024", "value": 1}
    assert_same(read(lab=lab().assign(**noise), sensors=sensors().assign(**noise)), read())


def test_text_keeps_every_digit_and_a_typeset_minus():
    table = with_cell(lab(), 0, "purity", "\N{MINUS SIGN}0.30000000000000004")
    assert read(lab=table).samples[0].values[0, 0] == -(0.1 + 0.2)


def test_points_may_be_periods_or_a_series():
    record = read(
        sensors=sensors()["temperature"].to_period("min"), inputs=inputs().to_period("min")
    )
    assert_same(record, read())


def test_repeated_inputs_that_agree_count_once():
    assert_same(read(inputs=pd.concat([inputs(), inputs()])), read())


def test_tables_may_be_in_different_zones():
    def zoned(lab_zone, other_zone):
        return read(
            lab=on_times(lambda c: c.dt.tz_localize("UTC").dt.tz_convert(lab_zone))(lab()),
            sensors=sensors().tz_localize("UTC").tz_convert(other_zone),
            inputs=inputs().tz_localize("UTC"),
        )

    record = zoned("America/New_York", "Asia/Kolkata")
    assert_same(record, zoned("UTC", "UTC"))
    assert str(record.time.tz) == "America/New_York"


@pytest.mark.parametrize(
    "step", ["60min", "h", timedelta(hours=1), np.timedelta64(1, "h"), pd.offsets.Hour()]
)
def test_forms_of_step(step):
    assert_same(read(step=step), read())


def test_the_tables_are_left_as_they_were():
    table = UNTIDY["all text"](lab())
    before = table.copy()
    read(lab=table)
    pd.testing.assert_frame_equal(table, before)


def test_other_libraries_tables():
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    record = read(
        lab=polars.from_pandas(lab()),
        sensors=arrow.table(sensors().reset_index(names="time")),
        inputs=polars.from_pandas(inputs().reset_index(names="time")),
    )
    assert_same(record, read())


@pytest.mark.parametrize("label", ["\ufeffpH in", " PH  IN ", "pH\N{NO-BREAK SPACE}in"])
def test_a_record_and_samples_match_the_same_spellings(label):
    table = pd.DataFrame({"other": [1.0], label: [7.0]}, pd.to_datetime(["2024-03-14"]))
    record = srtm.Record.from_frames(None, table, step="1h", channels=["pH in", "other"])
    samples = srtm.Samples(table, [0], [1], channels=["pH in", "other"])
    assert record.samples[0].values.tolist() == samples.values.tolist() == [[7.0, 1.0]]
