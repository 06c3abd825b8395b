"""The index lists every page, and what the tutorial says of its data is true."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.datasets import elnino

import srtm

ROOT = Path(__file__).parents[1]


def test_the_index_and_the_navigation_list_every_page_in_one_order():
    navigation = re.findall(r": (\w+\.md)$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.M)
    assert sorted(navigation) == sorted(page.name for page in ROOT.glob("docs/*.md"))
    index = (ROOT / "docs/index.md").read_text("utf-8")
    listed = re.findall(r"^\| \[.*?\]\((\w+\.md)\)", index, re.M)
    assert navigation == ["tutorial.md", "index.md", *listed]


@pytest.mark.thorough
def test_what_the_tutorial_says_of_its_data():
    page = (ROOT / "docs/tutorial.md").read_text("utf-8")
    *blocks, _plot = re.findall(r"```python\n(.*?)```", page, re.S)
    code, names = "".join(blocks), {}
    exec(code, names)
    monthly, means = names["monthly"], names["table"]["sea"].to_numpy()
    truth = elnino.load_pandas().data.set_index("YEAR").loc[1991:2000].to_numpy().ravel()
    assert means == pytest.approx(truth.reshape(40, 3).mean(axis=1), abs=0.005)
    errors = [np.sqrt(np.mean((x - truth) ** 2)) for x in (monthly["sea"], means.repeat(3))]
    assert errors == pytest.approx([0.32, 0.82], abs=0.005)
    assert ((monthly["sea_low"] < truth) & (truth < monthly["sea_high"])).all()

    exec(code.replace(" + parts.Seasonal(12, harmonics=1)", ""), names)
    report = srtm.diagnose(srtm.filter(names["fitted"].model, names["record"]))
    assert not report.passed
    assert report.channels[0].whiteness < 0.001


def test_a_newcomers_slips_get_errors_that_name_them():
    lab = pd.DataFrame(
        {"y": [1.0, 3, 2, 4]}, pd.date_range("2026-03-02 06:00", periods=4, freq="8h")
    )
    with pytest.raises(ValueError, match="say which with stamp="):
        srtm.Record.from_frames(lab, step="1h")
    record = srtm.Record.from_frames(lab, step="1h", stamp="start")
    fitted = srtm.fit(lambda q: srtm.compose(srtm.parts.Level(q), R=0.01), 1.0, record)
    for call in (lambda: srtm.smooth(fitted, record), lambda: record.aggregate(fitted, "daily")):
        with pytest.raises(TypeError, match=r"model must be .*; got a FitResult\.$"):
            call()
