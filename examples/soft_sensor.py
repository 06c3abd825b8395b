"""Hourly carbon monoxide from a lab's daily means and a cheap sensor that nobody calibrated.

`soft_sensor` goes from the two tables to a fitted model, a table and a plot. Here the tables
are simulated, and the unseen hours then score the estimate.

A few daily means cannot rule out a sensor that ignores CO, so the gain is bounded.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.signal import lfilter

import srtm
from srtm import parts


def soft_sensor(lab, sensors):
    record = srtm.Record.from_frames(lab, sensors, step="1h", channels=["co", "sensor"])
    heat = parts.Regression(sensors["temperature"].interpolate(limit_direction="both"))

    def build(p):
        daily = parts.Seasonal(24, p["daily"], harmonics=2)
        co = parts.Level(p["level"]) + daily + parts.ARMA([p["ar"]], variance=p["traffic"])
        error = parts.Level(p["drift"], name="drift") + parts.ARMA([p["ar"]], variance=p["error"])
        channels = {"co": co, "sensor": p["gain"] * co + heat + error}
        return srtm.compose(channels, R={"co": 0.01, "sensor": 0})

    guess = dict(level=1e-3, daily=1e-3, ar=0.8, traffic=0.3, drift=1e-3, error=0.1, gain=1.7)
    fitted = srtm.fit(build, guess, record, bounds={"ar": (0, 0.999), "gain": (1, 3)})
    result = fitted.smooth(record)
    srtm.plot.signal(result, record)
    return fitted, record.to_frame(result.signal)


def simulate(days):
    """The lab's table, the sensors', and the true CO."""
    rng, hours = np.random.default_rng(0), np.arange(24 * days)
    time = pd.date_range("2025-03-03", periods=len(hours), freq="h")

    def noise(scale, persistence):
        return lfilter([scale], [1, -persistence], rng.normal(size=len(hours)))

    rush = (1.2 + noise(0.03, 1)) * np.sin(2 * np.pi * (hours - 5) / 12)
    co = pd.Series(6 + rush + noise(0.15, 1) + noise(0.5, 0.7), time)
    temperature = 12 - 4 * np.cos(2 * np.pi * hours / 24) + noise(0.5, 0.95)
    sensor = 4 + 1.5 * co + 0.1 * temperature + noise(0.15, 1) + noise(0.4, 0.7)
    lab = co.resample("D").mean().to_period("D") + rng.normal(0, 0.1, days)
    return lab.to_frame("co"), pd.DataFrame({"sensor": sensor, "temperature": temperature}), co


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="simulate 5 days, not 14")
    days = 5 if parser.parse_args().quick else 14
    lab, sensors, truth = simulate(days)
    fitted, table = soft_sensor(lab, sensors)
    print(f"{fitted}\n\n{table.head(3).round(2)}\n")

    print("Root-mean-square error against the true hours:")
    held = lab["co"].to_numpy().repeat(24)
    for method, values in {"each mean held flat": held, "srtm": table["co"]}.items():
        print(f"  {method:<20} {np.sqrt(np.mean((values - truth) ** 2)):.3f}")
    covered = truth.between(table["co_low"], table["co_high"]).mean()
    reach = (table["co_high"] - table["co"]).mean()
    print(f"The 95% band holds {covered:.1%} of the true hours, within {reach:.2f} either side.")

    path = Path("build/soft_sensor.png")
    path.parent.mkdir(exist_ok=True)
    plt.savefig(path, dpi=120)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
