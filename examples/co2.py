"""Recover weekly CO2 at Mauna Loa from its 13-week means.

The weekly record (Keeling and Whorf, Scripps; public domain) ships with statsmodels.
The smoother sees only the means, and the true weeks then score it.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import co2

import srtm
from srtm import parts

WEEKS_PER_MEAN = 13
WEEKS_PER_YEAR = 365.25 / 7


def TrendAndSeason(slope, season, weather, persistence=0.5):
    """A smooth trend, yearly and half-yearly waves, and passing weather, seen as exact means.

    Args:
        slope: Standard deviation of the weekly change in the trend's slope.
        season: The same for each wave's states.
        weather: The same for the weather's weekly shock.
        persistence: The share of the weather that lasts into the next week.
    """
    ppm = (
        parts.Trend(level=0, slope=slope**2)
        + parts.Seasonal(WEEKS_PER_YEAR, season**2, harmonics=2)
        + parts.ARMA([persistence], variance=weather**2, name="weather")
    )
    return srtm.compose({"co2": ppm}, R=0, l=WEEKS_PER_MEAN)


# Maximum likelihood on the means alone, in ppm. The persistence is chosen instead:
# means say next to nothing about the inside of a quarter. It hardly moves the
# estimate, but it sets the band, which covers 98% at 0.3 and 87% at 0.7.
NOISE_SCALES = {"slope": 0.0026, "season": 0.0059, "weather": 0.32}


def load():
    """The weekly series, and its means: NaN for a quarter that lacks a week."""
    weeks = co2.load_pandas().data["co2"]
    weeks = weeks.iloc[: len(weeks) - len(weeks) % WEEKS_PER_MEAN]
    return weeks, weeks.to_numpy().reshape(-1, WEEKS_PER_MEAN).mean(axis=1)


def interpolate(means):
    """Straight lines between the middles of the known means."""
    known = np.flatnonzero(~np.isnan(means))
    middles = known * WEEKS_PER_MEAN + (WEEKS_PER_MEAN - 1) / 2
    return np.interp(np.arange(len(means) * WEEKS_PER_MEAN), middles, means[known])


def report(weeks, means, estimate):
    """Print each method's error on the weeks that lie under a known mean."""
    truth, held = weeks.to_numpy(), np.repeat(means, WEEKS_PER_MEAN)
    scored = ~np.isnan(held)
    print(f"Mauna Loa CO2: {scored.sum()} weeks from {np.isfinite(means).sum()} means")
    print("Root-mean-square error against the true weeks:")
    for method, values in {
        "each mean held flat": held,
        "means interpolated": interpolate(means),
        "srtm": np.asarray(estimate.mean[:, 0]),
    }.items():
        error = np.sqrt(np.mean((values - truth)[scored] ** 2))
        print(f"  {method:<20} {error:.3f} ppm")
    low, high = (np.asarray(edge[:, 0]) for edge in estimate.interval(0.95))
    covered = ((low <= truth) & (truth <= high))[scored].mean()
    print(f"The 95% band holds {covered:.1%} of the true weeks.")


def draw(weeks, means, estimate, path):
    """Plot the last four years."""
    quarters = 16
    shown = slice(-quarters * WEEKS_PER_MEAN, None)
    weeks = weeks.iloc[shown]
    # A week's date is its last day.
    time = weeks.index - np.timedelta64(7, "D")
    figure, ax = plt.subplots(figsize=(8, 3.2), layout="constrained")
    given = srtm.Samples.regular(means[-quarters:], WEEKS_PER_MEAN)
    srtm.plot.samples(given, time=time, names=["13-week means"], color="C1", ax=ax)
    srtm.plot.states(estimate[shown], time=time, names=["recovered weeks"], ax=ax)
    middles = time + np.timedelta64(84, "h")
    ax.plot(middles, weeks, ".", color="0.15", markersize=3, label="true weeks, unseen")
    ax.set(ylabel="CO$_2$ at Mauna Loa (ppm)")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="lower right", ncols=3, frameon=False)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=120)
    print(f"Saved {path}")


def main():
    weeks, means = load()
    estimate = srtm.smooth(TrendAndSeason(**NOISE_SCALES), means).signal
    report(weeks, means, estimate)
    draw(weeks, means, estimate, Path("build/co2.png"))


if __name__ == "__main__":
    main()
