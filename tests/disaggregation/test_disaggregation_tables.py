"""Tables of totals as people have them give the same series as clean ones."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srtm

CSV = "year,sales\n2015,1210.5\n2016,1302.25\n2017,1288\n2018,1407.75\n"
TOTALS = [1210.5, 1302.25, 1288, 1407.75]
QUARTERS = pd.period_range("2015Q1", periods=16, freq="Q")
EXPORTS = pd.Series(np.random.default_rng(0).uniform(1, 2, 16), QUARTERS, name="exports")


def quarterly(low, indicators=EXPORTS, **options):
    return srtm.disaggregate(low, indicators, rho=0.5, **options)


@pytest.fixture(scope="module")
def expected():
    return quarterly(TOTALS, EXPORTS.to_numpy(), ratio=4).values


def read(text, index_col):
    return pd.read_csv(io.StringIO(text), index_col=index_col)


def with_years(form):
    return "year,sales\n" + "".join(f"{form.format(2015 + i)},{v}\n" for i, v in enumerate(TOTALS))


SAVED = {
    "clean": CSV,
    "an empty last row": CSV + ",\n , \n",
    "separator at line ends": CSV.replace("\n", ",\n"),
    "space after commas": CSV.replace(",", ", "),
    "byte-order mark": "\ufeff" + CSV,
    "another language": CSV.replace("year", "Jahr"),
    "newest first": "\n".join([CSV.split()[0], *CSV.split()[:0:-1]]),
    "a year to come": CSV + "2019,n/a\n",
    "remarks": CSV.replace("sales", "sales,remark").replace("1288", "1288,revised"),
    "floats": with_years("{}.0"),
    "first days": with_years("{}-01-01"),
    "last days": with_years("{}/12/31 00:00"),
    "named months": with_years("1 Jan {}"),
}


@pytest.mark.parametrize("index_col", [0, None])
@pytest.mark.parametrize("text", SAVED.values(), ids=SAVED)
def test_saved_forms(text, index_col, expected):
    result = quarterly(read(text, index_col))
    assert_allclose(result.values, expected, rtol=1e-12)
    assert result.values.name.strip() == "sales"


@pytest.mark.parametrize("index_col", [0, None])
@pytest.mark.parametrize(
    ("cell", "cure"),
    [("..", "not a number"), ("#DIV/0!", "not a number"), ('"1,288"', "thousands="), ("<5", "lim")],
)
def test_a_bad_cell_is_named(cell, cure, index_col):
    row = 2 if index_col is None else 2017
    with pytest.raises(ValueError, match=f"low, column 'sales', row {row}: .*{cure}"):
        quarterly(read(CSV.replace("1288", cell), index_col))


@pytest.mark.parametrize("index_col", [0, None])
def test_a_row_of_totals_is_named(index_col):
    with pytest.raises(ValueError, match=r"row 4: 'Total' is not a year.*drop the row"):
        quarterly(read(CSV + "Total,5208.5\n", index_col))
    with pytest.raises(ValueError, match=r"row 4: 'Total' is not a"):
        quarterly(read(CSV + "Total,5208.5\n", index_col), None, ratio=4)


def test_row_numbers_are_neither_years_nor_regressors(expected):
    frame = pd.DataFrame({"date": QUARTERS.start_time, "exports": EXPORTS.to_numpy()})
    for indicators in (frame.set_axis(range(1200, 1216)), read(frame.to_csv(), None)):
        assert_allclose(quarterly(read(CSV, None), indicators).values, expected, rtol=1e-12)


def test_by_position_no_year_may_be_left_out():
    with pytest.raises(ValueError, match="row 2: 2018 follows a period with no row"):
        quarterly(read(CSV.replace("2017,1288\n", ""), None), None, ratio=4)


def test_the_wrong_separator_is_named():
    for text in (CSV, with_years("{}-01-01")):
        with pytest.raises(ValueError, match="sep=';'"):
            quarterly(read(text.replace(",", ";"), None))


@pytest.mark.parametrize("form", ["%YQ%q", "%Y-Q%q", "%Y q%q", "Q%q %Y"])
def test_quarters_by_name(form, expected):
    result = quarterly(read(CSV, 0), EXPORTS.set_axis(QUARTERS.strftime(form))[::-1])
    assert_allclose(result.values, expected, rtol=1e-12)
    assert result.values.index.equals(QUARTERS)


@pytest.mark.parametrize("form", ["%YM%m", "%b %Y", "%Y %B", "%Y-%m", "%Y.%m"])
def test_months_by_name(form):
    months = pd.period_range("2008-08", periods=4, freq="M")
    low = pd.Series([31.0, 30, 31, 30], months.strftime(form))
    values = srtm.disaggregate(low, to="D", method="denton-cholette").values
    assert_allclose(values, np.ones(122))


@pytest.mark.parametrize("kind", ["timestamp[us][pyarrow]", "date32[pyarrow]"])
def test_arrow_dates(kind, expected):
    pytest.importorskip("pyarrow")
    low = pd.Series(TOTALS, pd.Index(QUARTERS.start_time[::4]).astype(kind), "float64[pyarrow]")
    assert_allclose(quarterly(low).values, expected, rtol=1e-12)


@pytest.mark.parametrize("by_position", [False, True])
def test_a_column_of_dates_is_no_regressor(by_position, expected):
    polars, _ = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    columns = {"date": list(QUARTERS.start_time.date), "exports": EXPORTS.to_numpy()}
    low, options = (TOTALS, {"ratio": 4}) if by_position else (read(CSV, None), {})
    for frame in (pd.DataFrame(columns), polars.DataFrame(columns)):
        result = quarterly(low, frame, **options)
        assert result.names == ("intercept", "exports")
        assert_allclose(result.values, expected, rtol=1e-12)
        assert list(result.values.index) == list(QUARTERS.start_time)
    plain = quarterly(TOTALS, polars.DataFrame(columns).drop("date"), ratio=4)
    assert isinstance(plain.values, np.ndarray) and plain.names == ("intercept", "exports")


def test_by_position_a_column_of_years_is_a_trend():
    frame = pd.DataFrame({"year": QUARTERS.year, "exports": EXPORTS.to_numpy()})
    assert quarterly(TOTALS, frame, ratio=4).names == ("intercept", "year", "exports")


def test_by_position_dates_must_run_forward():
    with pytest.raises(ValueError, match="indicators is not in time order"):
        quarterly(TOTALS, EXPORTS[::-1], ratio=4)
    with pytest.raises(ValueError, match="low is not in time order: 2017 follows 2018"):
        quarterly(read(CSV, 0)[::-1], EXPORTS.to_numpy(), ratio=4)
