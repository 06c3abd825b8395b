"""Time a table of series beside a loop over statsmodels' `dentonm`, and a large `reconcile`.

python examples/benchmark/office.py [rounds] [series] [years]

Each figure is a first call in a fresh process, without the imports or the making of the data.
"""

import json
import resource
import subprocess
import sys
import time

import numpy as np
import pandas as pd


def ragged_table(count, per_year):
    """Series of 10 to 40 years, which start and end at different times."""
    rng, years = np.random.default_rng(0), 45
    steps = pd.period_range("1980", periods=years * per_year, freq="Q" if per_year == 4 else "M")
    shape = len(steps), count
    indicators = 100 * np.exp(0.02 * rng.normal(size=shape).cumsum(0))
    truth = indicators * (
        2 + 0.02 * rng.normal(size=shape).cumsum(0) + 0.02 * rng.normal(size=shape)
    )
    last = years - rng.integers(0, 5, count)
    year = np.arange(len(steps))[:, None] // per_year
    is_held = (last - rng.integers(10, 41, count) <= year) & (year < last)
    truth, indicators = (
        pd.DataFrame(np.where(is_held, table, np.nan), steps).add_prefix("s")
        for table in (truth, indicators)
    )
    return truth.groupby(steps.asfreq("Y")).sum(min_count=1), indicators


def accounts(years):
    """50 monthly series with their yearly totals, and 10 identities that tie them all together."""
    rng, months = np.random.default_rng(0), pd.period_range("1700", periods=12 * years, freq="M")
    shape = len(months), 50
    truth = pd.DataFrame(rng.lognormal(3, 1, 50) * rng.uniform(0.8, 1.2, shape), months)
    groups = [[j % 50 for j in range(5 * i, 5 * i + 7)] for i in range(10)]
    identities = [(dict.fromkeys(group, 1), truth[group].sum(axis=1)) for group in groups]
    series = truth * rng.normal(1, 0.03, shape)
    return series, truth.groupby(months.asfreq("Y")).sum(), identities


def by_statsmodels(count, per_year):
    from statsmodels.tsa.interp.denton import dentonm

    low, indicators = ragged_table(count, per_year)
    pairs = [(indicators[name].dropna().to_numpy(), low[name].dropna().to_numpy()) for name in low]
    return lambda: np.concatenate([dentonm(*pair, "other", k=per_year) for pair in pairs])


def by_srtm(count, per_year, method, full=True):
    import srtm

    low, indicators = ragged_table(count, per_year)

    def call():
        result = srtm.disaggregate(low, indicators, method=method, full=full)
        lower, upper = result.interval()
        values = ((lower + upper) / 2).to_numpy().T
        return values[~np.isnan(values)]

    return call


def reconciling(years):
    import scipy.sparse.csgraph  # noqa: F401  srtm would import it during the call.

    import srtm

    series, low, identities = accounts(years)
    return lambda: srtm.reconcile(series, low, identities=identities).values.to_numpy()


def measure(name, *arguments):
    call = globals()[name](*arguments)
    before, begun = peak_mib(), time.perf_counter()
    found = call()
    seconds = time.perf_counter() - begun
    print(json.dumps([seconds, peak_mib(), peak_mib() - before, float(np.sum(found**2))]))


def peak_mib():
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def medians(rounds, *jobs):
    """Each job's seconds, peak memory, its growth and a checksum. The jobs take turns."""

    def run(job):
        command = [sys.executable, __file__, "--measure", json.dumps(job)]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)

    return np.median([[run(job) for job in jobs] for _ in range(rounds)], axis=0)


def main(rounds=3, count=500, years=30):
    for label, per_year in {"quarterly": 4, "monthly": 12}.items():
        options = {
            "Denton, textbook bands": ("denton-cholette", False),
            "Denton": ("denton-cholette", True),
            "Chow-Lin": ("chow-lin", True),
        }
        jobs = [("by_srtm", count, per_year, *own) for own in options.values()]
        peer, *ours = medians(rounds, ("by_statsmodels", count, per_year), *jobs)
        np.testing.assert_allclose(ours[0][3], peer[3], 1e-9)
        print(f"{count} {label} series: dentonm {peer[0]:.3f} s", end="")
        for name, (seconds, *_) in zip(options, ours, strict=True):
            print(f"; {name} {seconds:.3f} s, {seconds / peer[0]:.2f}×", end="")
        print()
    short, long = medians(rounds, ("reconciling", years), ("reconciling", 10 * years))
    print(f"Reconciling {years} years: {short[0]:.2f} s, and {short[1]:.0f} MiB for the process")
    time_ratio, _, memory_ratio, _ = long / np.maximum(short, 1e-9)
    print(f"Ten times as long: {time_ratio:.1f}× the time, {memory_ratio:.1f}× the call's memory")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(*json.loads(sys.argv[2]))
    else:
        main(*map(int, sys.argv[1:]))
