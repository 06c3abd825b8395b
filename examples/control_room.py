"""Run the Arrhenius reactor live for a week, from the CSV files that a control room would get.

A thermocouple reads every minute, and the lab's hourly composites come two hours late. One is
mistyped, one is corrected, and the program restarts once. `--quick` runs for eight hours.
"""

import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from arrhenius import ArrheniusReactor, coolant

import srtm

ORIGIN = pd.Timestamp("2026-03-25", tz="Europe/Helsinki")  # The clocks change on the fifth day.
HOUR = pd.Timedelta("1h")


def simulate(model, hours):
    """The true concentration, and the plant's log and the lab's table as they should read."""
    u = coolant(60 * hours)
    x, y = map(np.asarray, model.simulate(jax.random.key(0), len(u), u))
    minutes = pd.date_range(ORIGIN, periods=len(u), freq="min", name="time")
    log = pd.DataFrame({"thermocouple": y[:, 1], "coolant": u}, minutes)
    means = np.random.default_rng(0).normal(x[:, 0].reshape(hours, 60).mean(axis=1), 0.01)
    lab = pd.DataFrame({"sample": 5000 + np.arange(hours), "start": minutes[::60], "lab": means})
    return x[:, 0], log, lab.assign(end=lab["start"] + HOUR, reported=lab["start"] + 3 * HOUR)


def write_files(folder, log, lab):
    """A file of each kind for each hour, with the lab's slips."""
    typed = lab.copy()
    typed.loc[3, "lab"] *= 10
    typed.loc[5, "lab"] += 0.02
    typed = pd.concat([typed, lab.loc[[5]].assign(reported=lab.loc[6, "reported"])])
    for hour in range(len(lab)):
        log[60 * hour : 60 * (hour + 1)].to_csv(folder / f"log_{hour}.csv")
        news = typed[typed["reported"] == ORIGIN + (hour + 1) * HOUR]
        news.to_csv(folder / f"lab_{hour}.csv", index=False)


def run_live(model, folder, hours):
    """The last stream, and its estimate of the concentration at the end of each hour."""
    # The gate is wide, since a true ignition is many deviations off a linear prediction.
    stream, estimates = srtm.Stream(model, lag="5h", step="1min", origin=ORIGIN, gate=50), []
    for hour in range(hours):
        log, lab = (pd.read_csv(folder / f"{name}_{hour}.csv") for name in ("log", "lab"))
        stream = stream.update(lab, log, log, id="sample", input_names=["coolant"])
        estimates.append(stream.current["concentration"].mean[0])
        stream.save(folder / "reactor.npz")
        if hour == hours // 2:  # The restart.
            stream = srtm.Stream.load(folder / "reactor.npz", model=model)
    return stream, np.array(estimates)


def main():
    model, hours = ArrheniusReactor(), 8 if "--quick" in sys.argv else 7 * 24
    truth, log, lab = simulate(model, hours)
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder), log, lab)
        stream, live = run_live(model, Path(folder), hours)

    options = {"channels": model.channel_names, "input_names": ["coolant"], "reported": "reported"}
    record = srtm.Record.from_frames(lab, log, log, step="1min", **options)
    replayed = srtm.filter(model, record).realtime["concentration"].mean[59::60, 0]
    print(stream)
    print(stream.rejected[["id", "value", "reason"]].to_string(index=False))
    print("Root-mean-square error of the concentration, at the end of each hour:")
    for name, estimates in {"live": live, "extended filter, with no slips": replayed}.items():
        print(f"  {name:<32}{np.sqrt(np.mean((estimates - truth[59::60]) ** 2)):.5f}")


if __name__ == "__main__":
    main()
