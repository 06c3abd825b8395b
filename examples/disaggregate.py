"""Recover quarterly US GDP from its yearly means and two quarterly indicators.

The data (Federal Reserve Bank of St. Louis; public domain) ship with statsmodels. The
true quarters are hidden from every method and then score it.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from statsmodels.datasets import macrodata

import srtm


def load():
    """Quarterly GDP, its means over whole years, and the indicators."""
    table = macrodata.load_pandas().data
    table.index = pd.date_range("1959", periods=len(table), freq="QS")
    yearly = table["realgdp"][:"2008"].resample("YS").mean()
    return table["realgdp"], yearly, table[["realcons", "realinv"]]


def main():
    truth, yearly, indicators = load()
    results = {
        method: srtm.disaggregate(yearly, indicators, method=method, conversion="mean")
        for method in ("chow-lin", "fernandez", "litterman")
    }
    results["denton-cholette"] = srtm.disaggregate(
        yearly, indicators["realcons"], method="denton-cholette", conversion="mean"
    )
    print(results["chow-lin"])

    print("\nAgainst the true quarters of 1959-2008, in billions of 2005 dollars:")
    known = truth[:"2008"]
    print(f"  {'each mean held flat':<20} error {rmse(yearly.repeat(4), known):5.1f}")
    for method, result in results.items():
        low, high = result.interval(0.95)
        covered = truth.between(low, high)[:"2008"].mean()
        error = rmse(result.values[:"2008"], known)
        print(f"  {method:<20} error {error:5.1f}, 95% band holds {covered:.0%}")

    ax = srtm.plot.disaggregation(results["chow-lin"])
    middles = truth.index + pd.Timedelta(days=45)
    ax.plot(middles, truth, ".", color="0.15", label="true quarters, unseen")
    ax.set(xlim=pd.to_datetime(["2004", "2010"]), ylim=(12_000, 13_600))
    ax.set(ylabel="US GDP (billions of 2005 dollars)")
    ax.legend(loc="upper left")
    path = Path("build/disaggregate.png")
    path.parent.mkdir(exist_ok=True)
    plt.savefig(path, dpi=120)
    print(f"Saved {path}")


def rmse(estimate, truth):
    return np.sqrt(np.mean((estimate.to_numpy() - truth.to_numpy()) ** 2))


if __name__ == "__main__":
    main()
