"""Values that a table marks as limits."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import srtm

DAYS = pd.period_range("2024-03-01", periods=4, freq="D")
VALUES, BELOW, ABOVE = [0.5, 0.01, 2.0, np.nan], [0, 1, 0, 0], [0, 0, 1, 0]
SIGNS = ["", "<", ">", None]


def record(columns, channels=("lead",), **options):
    lab = pd.DataFrame(columns, DAYS).iloc[::-1]
    return srtm.Record.from_frames(lab, step="6h", channels=channels, **options)


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"lead": ["0.5", "< 0.01", "≥2", ""]}, {"censored": True}),
        ({"lead": [0.5, "<=0.01", ">2", None]}, {"censored": True}),
        (
            {"lead": VALUES, "low": BELOW, "high": np.array(ABOVE, bool)},
            {"below": "low", "above": "high"},
        ),
        ({"lead": VALUES, "sign": SIGNS}, {"below": "sign", "above": {"Lead": "sign"}}),
        ({"channel": "lead", "value": VALUES, "sign": SIGNS}, {"below": "sign", "above": "sign"}),
        ({"channel": "lead", "value": ["0.5", "<0.01", ">2", ""]}, {"censored": True}),
    ],
)
def test_limits_are_read(columns, options):
    found = record(columns, **options)
    model = srtm.DualRateLinearModel(A=0.9, C=1, Q=0.2, R=0.01, P0=1, l=4)
    by_hand = srtm.Samples.regular(VALUES, 4, below=BELOW, above=ABOVE)
    np.testing.assert_array_equal(found.samples[0].below, by_hand.below)
    np.testing.assert_array_equal(found.samples[0].above, by_hand.above)
    assert srtm.log_likelihood(model, found) == srtm.log_likelihood(model, by_hand)


def test_each_channel_has_its_own_flags():
    columns = {"lead": VALUES, "zinc": 1.0, "low": BELOW}
    (samples,) = record(columns, ["zinc", "lead"], below={"lead": "low"}).samples
    np.testing.assert_array_equal(samples.below, np.column_stack([np.zeros(4), BELOW]))
    with pytest.raises(ValueError, match="must be a dict"):
        record(columns, ["zinc", "lead"], below="low")


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"lead": ["1", "<0.01", "1", "1"]}, {}, "2024-03-02.*censored=True"),
        ({"lead": ["1", "<", "1", "1"]}, {"censored": True}, "needs its limit"),
        ({"lead": ["1", "<LOD", "1", "1"]}, {"censored": True}, "not a number"),
        ({"lead": VALUES, "low": BELOW}, {"below": "lwo"}, "no column 'lwo'"),
        ({"lead": VALUES, "low": BELOW}, {"below": {"led": "low"}}, "must name channels"),
        ({"lead": VALUES, "sign": SIGNS}, {"below": "sign"}, "'>' is no flag"),
        ({"lead": VALUES, "low": [0, 0.01, 0, 0]}, {"below": "low"}, "0.01 is no flag"),
        ({"lead": VALUES, "low": [0, 0, 0, 1]}, {"below": "low"}, "is missing"),
        ({"lead": VALUES, "low": BELOW}, {"below": "low", "above": "low"}, "both below and above"),
    ],
)
def test_a_doubtful_limit_is_refused(columns, options, message):
    with pytest.raises(ValueError, match=message):
        record(columns, **options)


def test_a_limit_is_drawn_with_an_arrowhead():
    found = record({"lead": ["0.5", "<0.01", ">2", ""]}, censored=True)
    ax = srtm.plot.samples(found, ax=Figure().subplots())
    heads = {line.get_marker(): line.get_ydata().tolist() for line in ax.lines[1:]}
    assert heads == {"v": [0.01], "^": [2.0]}
