"""Time a nowcast from the New York Fed's vintages beside statsmodels' `DynamicFactorMQ`.

python examples/benchmark/nowcast.py [rounds] [row ...]

The job fits a factor model to one vintage, nowcasts GDP's growth from the next, and splits the
change into its news. Each figure is the CPU time of that job in a fresh process, without the
imports or the reading of the files, which statsmodels ships.
"""

import json
import subprocess
import sys
import time
from importlib.resources import files

import numpy as np
import pandas as pd

US = files("statsmodels") / "tsa/statespace/tests/results/frbny_nowcast/Nowcasting/data/US"
# The first series of each panel anchor its factors, so they must load strongly on them.
FEW = ["PAYEMS", "TCU", "CPIAUCSL", "UNRATE", "RSAFS", "TTLCONS", "GDPC1"]
ANCHORS_OF_ALL = ["PAYEMS", "CPIAUCSL"]
QUARTERLY = ["GDPC1", "ULCNFB", "A261RX1Q020SBEA"]
SURVEYS = ["GACDISA066MSFRBNY", "GACDFSA066MSFRBPHI"]  # Balances of opinion, which have no trend.
# Whether all the series are taken, the number of factors, and whether the errors are AR(1).
ROWS = [(whole, k, ar) for whole in (False, True) for k in (1, 2) for ar in (False, True)]


def vintages(whole):
    """Two vintages' monthly and quarterly growth since 2000, standardised as the first is."""
    found = []
    for day in ("2016-06-29", "2016-07-29"):
        levels = pd.read_csv(US / f"{day}.csv", index_col=0, date_format="%m/%d/%y").to_period("M")
        levels = levels.loc["2000":]
        growth = levels.pct_change()
        growth[QUARTERLY], growth[SURVEYS] = levels[QUARTERLY].pct_change(3), levels[SURVEYS]
        found.append(growth[list(dict.fromkeys([*ANCHORS_OF_ALL, *growth])) if whole else FEW])
    found = [(table - found[0].mean()) / found[0].std() for table in found]
    quarterly = found[0].columns.intersection(QUARTERLY)
    return [(t.drop(columns=quarterly), t[quarterly].resample("Q").last()) for t in found]


def by_statsmodels(old, new, factors, has_ar):
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    def model():
        options = {"factor_multiplicities": factors, "idiosyncratic_ar1": has_ar}
        return DynamicFactorMQ(old[0], endog_quarterly=old[1], standardize=False, **options)

    def job():
        fitted = model().fit(disp=False)
        updated = fitted.apply(new[0], endog_quarterly=new[1])
        news = updated.news(fitted, impact_date="2016-09", impacted_variable="GDPC1")
        return fitted, news.post_impacted_forecasts["GDPC1"].item()

    # EM also estimates the first state. srtm's likelihood is from a stationary start.
    return job, lambda fitted: model().loglike(fitted.params)


def by_srtm(old, new, factors, has_ar):
    import srtm
    from srtm import parts

    names = [*old[0], *old[1]]
    count, weights = len(names), {name: [1, 2, 3, 2, 1] for name in old[1]}

    def build(p):
        # The first series fix the factors' scales and rotation: each loads 1 on its own, and 0 on
        # any later one. The factors' shocks can then be taken as uncorrelated.
        common = list(parts.VAR(p["ar"], p["shocks"] * np.eye(factors)))
        series = dict.fromkeys(names, 0) | dict(zip(names, common, strict=False))
        for j, factor in enumerate(common):
            for name, loading in zip(names[j + 1 :], p["loadings"][j], strict=True):
                series[name] += loading * factor
        R = dict(zip(names, p["variances"], strict=True))
        for i, name in enumerate(names):
            if has_ar or name in weights:
                series[name] += parts.ARMA(p["own"][i] if has_ar else (), variance=R[name])
                R[name] = 0
        return srtm.compose(series, R=R, aggregation=weights)

    guess = {"ar": 0.5 * np.eye(factors)[None], "shocks": np.ones(factors)}
    guess["loadings"] = [np.full(count - j - 1, 0.1) for j in range(factors)]
    guess["variances"] = np.ones(count)
    guess |= {"own": np.zeros(count)} if has_ar else {}

    def job():
        before, after = (srtm.Record.from_frames(list(tables)) for tables in (old, new))
        fitted = srtm.fit(build, guess, before, progress=False)
        news = srtm.news(fitted.model, before, after, channel="GDPC1", period="2016Q3")
        return fitted, news.after

    return job, lambda fitted: fitted.log_likelihood


def measure(library, whole, factors, has_ar):
    job, log_likelihood = globals()[library](*vintages(whole), factors, has_ar)
    begun = time.process_time()
    fitted, nowcast = job()
    print(json.dumps([time.process_time() - begun, float(log_likelihood(fitted)), nowcast]))


def main(rounds=3, *rows):
    def run(*job):
        command = [sys.executable, __file__, "--measure", json.dumps(job)]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)

    for whole, factors, has_ar in [ROWS[row] for row in rows] or ROWS:
        jobs = [(library, whole, factors, has_ar) for library in ("by_statsmodels", "by_srtm")]
        peer, ours = np.median([[run(*job) for job in jobs] for _ in range(rounds)], axis=0)
        print(
            f"{'All' if whole else len(FEW)} series, {factors} factor{'s' * (factors > 1)}, "
            f"{'AR(1)' if has_ar else 'white'} errors: DynamicFactorMQ {peer[0]:.2f} s; srtm "
            f"{ours[0]:.2f} s, {ours[0] / peer[0]:.1f}×. Log-likelihoods {peer[1]:.2f} and "
            f"{ours[1]:.2f}; nowcasts {peer[2]:.3f} and {ours[2]:.3f}",
            flush=True,
        )
        assert ours[1] >= peer[1], "srtm ended on a lower peak."


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(*json.loads(sys.argv[2]))
    else:
        main(*map(int, sys.argv[1:]))
