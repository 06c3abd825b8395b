"""A virus's daily load in wastewater, its growth rate, and the chance that it is rising.

`virus_load` goes from a lab's table and a table of flows to a fitted model and those three. The lab
measures a concentration, which is the load diluted by that day's flow, and reports 0 where it found
none. Here the tables are simulated, and the true loads then score the estimate.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import srtm
from srtm import parts


def virus_load(lab, flows, limit):
    lab = lab.assign(virus=lab["concentration"].replace(0, limit), absent=lab["concentration"] == 0)
    columns = dict(channels=["virus"], start="date", duration="1D", below="absent")
    record = srtm.Record.from_frames(lab, step="1D", **columns)
    dilution = parts.Known(np.log(flows.groupby("date")["flow"].mean().reindex(record.time)))

    def build(p):
        load = parts.Trend(0, p["slope"]) + parts.ARMA(variance=p["daily"])
        channels, R = {"virus": load - dilution, "load": load}, {"virus": p["lab"], "load": 0}
        return srtm.Positive(srtm.compose(channels, R=R, noise=srtm.LogNormal()))

    fitted = srtm.fit(build, {"slope": 1e-4, "daily": 0.1, "lab": 0.1}, record)
    result = fitted.smooth(record)
    table = record.to_frame({"load": result.signal["load"], "growth": result.fast["trend.slope"]})
    return fitted, table.assign(rising=result.fast["trend.slope"].probability(above=0)[:, 0])


def simulate(days, limit):
    """The lab's table, with two replicates on most days; the flows; and the true loads."""
    rng, t = np.random.default_rng(0), np.arange(days)
    dates = pd.date_range("2025-10-01", periods=days, name="date")
    wave = 4 * np.exp(-(((t - 0.5 * days) / (0.2 * days)) ** 2))
    load = pd.Series(4e11 * np.exp(wave + rng.normal(0, 0.3, days)), dates)
    flow = pd.Series(1.5e11 * (1 + rng.exponential(0.3, days)), dates, name="flow")
    sampled = (load / flow)[(rng.random(days) < 0.6) | (t == 0) | (t == days - 1)].repeat(2)
    measured = sampled * rng.lognormal(0, 0.4, len(sampled))
    lab = measured.where(measured > limit, 0).rename("concentration")
    return lab.reset_index(), flow.reset_index(), load


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="simulate 100 days, not 210")
    lab, flows, truth = simulate(100 if parser.parse_args().quick else 210, limit=2.0)
    fitted, table = virus_load(lab, flows, limit=2.0)
    print(f"{fitted}\n\n{table[['load', 'growth', 'rising']].iloc[::15]}\n")
    print(f"{(lab['concentration'] == 0).sum()} of {len(lab)} values were below the limit.")
    covered = truth.between(table["load_low"], table["load_high"]).mean()
    print(f"The 95% band holds {covered:.1%} of the true loads.")

    _, (top, bottom) = plt.subplots(2, sharex=True, height_ratios=[3, 1], layout="constrained")
    top.fill_between(table.index, table["load_low"], table["load_high"], alpha=0.3, label="95%")
    top.plot(table["load"], label="estimate")
    top.plot(truth, ".", color="black", markersize=3, label="truth")
    top.set(yscale="log", ylabel="copies a day")
    top.legend()
    bottom.plot(table["rising"])
    bottom.set(ylabel="chance of a rise")
    path = Path("build/wastewater.png")
    path.parent.mkdir(exist_ok=True)
    plt.savefig(path, dpi=120)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
