"""How often the 95% bands of `disaggregate` hold the true quarters of US macroeconomic series.

python examples/benchmark/coverage_of_bands.py [years between the ends of the samples]

The data (Federal Reserve Bank of St. Louis; public domain) ship with statsmodels. Each case has
the yearly sums of 12, 20 or 30 years, and indicators that run one year further.
"""

import itertools
import sys

import pandas as pd
from statsmodels.datasets import macrodata

import srtm

PAIRS = [
    ("realgdp", ["realcons", "realinv"]),
    ("realgdp", ["realcons"]),
    ("realcons", ["realdpi"]),
    ("realcons", ["realgdp"]),
    ("realinv", ["realgdp"]),
    ("realdpi", ["realgdp"]),
]
REGRESSIONS = ["chow-lin", "fernandez", "litterman", "dynamic"]
ADJUSTMENTS = ["denton-cholette", "denton", "cholette-dagum", "growth"]


def backtest(table, method, stride):
    """The mean shares that each band holds, within the totals and in the year after."""
    rows, options = [], {"method": method, "bias": "ratio" if method == "cholette-dagum" else None}
    for (name, indicators), years in itertools.product(PAIRS, (12, 20, 30)):
        indicators = indicators if method in REGRESSIONS else indicators[:1]
        for end in range(years, 50, stride):
            sample = table[4 * (end - years) : 4 * (end + 1)]
            truth, X = sample[name].to_numpy(), sample[indicators].to_numpy()
            result = srtm.disaggregate(truth[:-4].reshape(-1, 4).sum(1), X, ratio=4, **options)
            row = {}
            for band, full in {"default": None, "textbook": False}.items():
                low, high = result.interval(0.95, full=full)
                holds = (low <= truth) & (truth <= high)
                row |= {f"{band}, within": holds[:-4].mean(), f"{band}, after": holds[-4:].mean()}
            rows.append(row)
    return pd.DataFrame(rows).mean()


def main(stride=2):
    table = macrodata.load_pandas().data
    shares = {method: backtest(table, method, stride) for method in REGRESSIONS + ADJUSTMENTS}
    print(f"In percent:\n{(100 * pd.DataFrame(shares).T).round(1).to_string()}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
