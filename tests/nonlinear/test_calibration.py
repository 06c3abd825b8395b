"""How often a positive model's bands hold the truth, over many simulated records.

Run with `-s` for the figures of the manual.
"""

import numpy as np
import pytest

import srtm
from srtm import parts

RUNS, WEEK = 200, 7


def counts(rng, totals):
    return rng.poisson(totals).astype(float), dict(R=0.0, noise=srtm.Poisson())


def composites(rng, totals):
    y, start = totals * rng.lognormal(0, 0.3, len(totals)), WEEK * np.arange(len(totals))
    limit = np.quantile(y, 1 / 3)
    samples = srtm.Samples(np.maximum(y, limit), start, start + WEEK, below=y < limit)
    return samples, dict(R=0.09, noise=srtm.LogNormal())


def half_measured(rng, totals):
    return np.where(rng.permutation(len(totals)) % 2, totals, np.nan), dict(R=0.0)


# How the weeks are measured, and how many; the days' mean logarithm, autocorrelation and shocks.
KINDS = {
    "sparse counts": (counts, 30, -2.3, 0.9, 0.1),
    "lognormal, a third below the limit": (composites, 30, 0, 0.8, 0.3),
    "half the weeks unmeasured": (half_measured, 52, 0, 0.8, 0.5),
    "half the weeks unmeasured, independent days": (half_measured, 52, 0, 0, 1),
}


def one_run(rng, measure, weeks, level, a, q):
    """The truth and its estimate, for the days, the weeks that are not known, and the total."""
    logs = [rng.normal(0, (q / (1 - a * a)) ** 0.5)]
    for shock in rng.normal(0, q**0.5, WEEK * weeks):
        logs.append(a * logs[-1] + shock)
    days = np.exp(level + np.array(logs[1:]))
    y, noise = measure(rng, totals := days.reshape(weeks, WEEK).sum(1))
    part = parts.Level(0.0) + parts.ARMA([a], variance=q)
    model = srtm.Positive(srtm.compose(part, l=WEEK, aggregation="sum", **noise))
    result = srtm.smooth(model, y)
    rows = np.flatnonzero(np.isnan(y)) if measure is half_measured else np.arange(weeks)
    whole = srtm.aggregate(model, y, start=[0], stop=[len(days)])
    return (days, result.signal), (totals[rows], result.aggregate[rows]), (days.sum(), whole)


@pytest.mark.thorough
@pytest.mark.parametrize("name", KINDS)
def test_bands_hold_and_means_are_unbiased(name):
    runs = [one_run(np.random.default_rng(seed), *KINDS[name]) for seed in range(RUNS)]

    for what, pairs in zip(("days", "weeks", "total"), zip(*runs, strict=True), strict=True):
        columns = [(truth, g.mean, g.var, *g.interval()) for truth, g in pairs]
        truth, mean, var, low, high = (np.ravel(column) for column in zip(*columns, strict=True))
        held, bias = (
            np.mean((low < truth) & (truth < high)),
            np.mean(mean - truth) / var.mean() ** 0.5,
        )
        print(f"{name}, {what}: {held:.1%} held, bias {bias:+.2f}")
        assert 0.92 <= held <= 0.98
        assert abs(bias) < 0.1
