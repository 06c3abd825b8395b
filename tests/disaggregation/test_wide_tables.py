"""Thousands of series or breaks are refused at once, unless they come apart into small jobs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srtm


def table(steps, series):
    values = np.random.default_rng(0).uniform(1, 2, (steps, series))
    return pd.DataFrame(values, pd.period_range("2000Q1", periods=steps, freq="Q"))


def test_5000_tied_series_are_refused():
    wide = table(400, 5000)
    with pytest.raises(ValueError, match=r"5,000 series that identities tie together.*GiB"):
        srtm.reconcile(wide, identities=[(dict.fromkeys(wide, 1), 7500)])


def test_5000_breaks_are_refused():
    with pytest.raises(ValueError, match=r"regression on 5,001 indicators and breaks.*GiB"):
        srtm.disaggregate(np.ones(10_000), ratio=20, breaks=list(range(10, 200_000, 40)))


def test_series_that_nothing_ties_cost_next_to_nothing():
    wide = table(8, 5000)
    low = pd.DataFrame({4999: [8.0, 4]}, pd.period_range("2000", periods=2, freq="Y"))
    values = srtm.reconcile(wide, low, identities=[({0: 1, 1: 1}, 4)], rho=0, power=0.5).values
    assert_allclose(values[0], 4 * wide[0] / (wide[0] + wide[1]))
    assert_allclose(values[4999].to_numpy().reshape(2, 4).sum(1), [8, 4])
    assert_allclose(values[2], wide[2])


def test_a_contradiction_in_a_later_group_names_its_own_identity():
    wide = table(8, 20)
    low = wide.groupby(lambda quarter: quarter.asfreq("Y")).sum()
    identities = {name: ({name: 1, name + 1: 1}, wide[name] + wide[name + 1]) for name in (0, 18)}
    low.iloc[1, 19] += 1
    with pytest.raises(ValueError, match=r"For 2001, low contradicts identity 18 .*a gap of 1\."):
        srtm.reconcile(wide, low, identities=identities)
