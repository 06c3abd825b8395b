"""Loads from grab samples and a flow, with no lab table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srtm
from srtm import parts

DAYS = pd.date_range("2025-01-01", "2025-03-31")
RNG = np.random.default_rng(0)
FLOW = pd.Series(RNG.lognormal(0, 1, len(DAYS)), DAYS)
GRABS = pd.Series(RNG.lognormal(0, 0.5, 13), DAYS[3::7] + pd.Timedelta("10h"), name="nitrate")


def record_of(flow=FLOW, **options):
    options = dict(step="1D", channels=["nitrate"], origin=DAYS[0], until="2025-04-01") | options
    return srtm.Record.from_frames(None, GRABS, flow=flow, **options)


def test_monthly_loads_weight_each_day_by_its_flow():
    logs = parts.Level(0.0) + parts.ARMA([0.9], variance=0.05)
    model = srtm.Positive(srtm.compose({"nitrate": logs}, R=0.01, noise=srtm.LogNormal()))
    record = record_of()

    loads = record.aggregate(model, "MS", aggregation="sum")

    daily = record.to_frame(srtm.smooth(model, record).signal)["nitrate"].to_numpy()
    assert_allclose(record.flow, FLOW)
    assert_allclose(loads["nitrate"], (daily * FLOW).resample("MS").sum(), rtol=1e-9)
    assert (loads["nitrate_low"] > 0).all()
    plain = record.aggregate(model, "MS", flow=False)["nitrate"]
    assert_allclose(plain, pd.Series(daily, DAYS).resample("MS").mean(), rtol=1e-9)


def test_a_flow_must_cover_the_record():
    with pytest.raises(ValueError, match="first value, but one is needed from 2025-01-01"):
        record_of(FLOW[2:])
    with pytest.warns(UserWarning, match="flow"):
        record_of(FLOW[:40])
