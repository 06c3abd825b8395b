"""Nowcast quarterly growth as the releases come in, and say why the number moved.

The data are simulated. Monthly growth is a common factor plus noise of its own, and only its
quarterly mean is published, two months late. Two monthly surveys follow the factor.
"""

from itertools import pairwise
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import srtm
from srtm import parts

MONTHS = pd.period_range("2010-01", "2024-06", freq="M")
TARGET = pd.Period("2024Q2")
TODAYS = pd.period_range("2024-03", "2024-08", freq="M")


def economy():
    factor = parts.ARMA([0.8], variance=0.04, name="factor")
    growth = factor + parts.ARMA(variance=0.02, name="own")
    channels = {"growth": growth, "orders": factor, "hiring": 0.6 * factor}
    return srtm.compose(channels, R=np.diag([0.0, 0.03, 0.02]))


def simulate(model):
    """Quarterly growth, and the monthly surveys."""
    _, values = model.simulate(jax.random.key(0), len(MONTHS))
    monthly = pd.DataFrame(np.asarray(values), MONTHS, model.channel_names)
    return monthly[["growth"]].groupby(MONTHS.asfreq("Q")).mean(), monthly[["orders", "hiring"]]


def vintage(growth, surveys, today):
    """What was known at the end of a month. The latest hiring figure is always revised later."""
    published = growth[growth.index.asfreq("M", "end") + 2 <= today]
    answered = surveys[:today].copy()
    answered.loc[answered.index == today, "hiring"] += 0.1
    return srtm.Record.from_frames(
        published, answered.to_timestamp(), step="monthly", channels=["growth", *surveys]
    )


def draw(updates, path):
    """The nowcast in its band, above the impacts that moved it."""
    _, (above, below) = plt.subplots(2, figsize=(8, 5), sharex=True, layout="constrained")
    impacts = pd.DataFrame({str(today): news.impacts.sum() for today, news in updates.items()}).T
    means, stds = np.transpose([(news.after, news.std_after) for news in updates.values()])
    impacts.plot.bar(stacked=True, rot=0, ax=below, ylabel="impact")
    above.errorbar(range(len(means)), means, 1.96 * stds, fmt="o-", color="0.15")
    above.set(ylabel=f"growth in {TARGET} (%)")
    path.parent.mkdir(exist_ok=True)
    plt.savefig(path, dpi=120)
    print(f"Saved {path}")


def main():
    model = economy()
    growth, surveys = simulate(model)
    vintages = [vintage(growth, surveys, today) for today in TODAYS]
    updates = {
        today: srtm.news(model, old, new, start=TARGET, stop=TARGET, channel="growth")
        for today, (old, new) in zip(TODAYS[1:], pairwise(vintages), strict=True)
    }

    print(f"Growth in {TARGET}, in percent:")
    for today, news in updates.items():
        print(f"  {today}: {news.after:.3f}, std {news.std_after:.3f}, moved {news.revision:+.3f}")
    print(f"  published {growth.loc[TARGET, 'growth']:.3f}")
    print(f"\nIn May:\n{updates[pd.Period('2024-05')]}")
    draw(updates, Path("build/nowcast.png"))


if __name__ == "__main__":
    main()
