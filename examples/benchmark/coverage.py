"""How often 95% bands hold the true signal, when the parameters are fitted to a short record.

python examples/benchmark/coverage.py [records of each kind] [seed]

Each record has 15 to 30 values on each channel, and true parameters of its own. NumPy simulates it.
"""

import sys
import time
import warnings

import jax.numpy as jnp
import numpy as np

import srtm
from srtm import parts

L = 4  # Steps in an interval.
LEVELS = 0.5, 0.8, 0.95, 0.99


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def measured(rng, signal, std):
    means = signal.reshape(-1, L).mean(1)
    return means + rng.normal(0, std, len(means))


def level(rng, n):
    """A random walk with a diffuse start, seen through noisy means."""

    def build(p):
        return srtm.compose({"y": parts.Level(p["q"])}, R=p["r"], l=L)

    signal = 10 + rng.normal(size=n * L).cumsum()
    y = measured(rng, signal, log_uniform(rng, 0.5, 4))
    return signal, (build, {"q": 1.0, "r": 1.0}, y, None), None


def plant(rng, n):
    """A stationary first-order plant, whose input steps every three intervals."""

    def build(p):
        a = jnp.exp(-1 / p["tau"])
        B = p["gain"] * (1 - a)
        return srtm.DualRateLinearModel(A=a, B=B, C=1, Q=p["q"], R=p["r"], P0="stationary", l=L)

    a, gain = np.exp(-1 / log_uniform(rng, 3, 15)), rng.uniform(1, 5)
    u = rng.normal(size=n).repeat(3 * L)[: n * L]
    x, signal = rng.normal(0, 0.5 / np.sqrt(1 - a**2)), np.zeros(n * L)
    for t in range(n * L):
        x = signal[t] = a * x + gain * (1 - a) * u[t] + rng.normal(0, 0.5)
    y = measured(rng, signal, log_uniform(rng, 0.25, 1.5))
    guess = {"tau": 5.0, "gain": 1.0, "q": 1.0, "r": 1.0}
    return signal, (build, guess, y, u), {"tau": (0, None)}


def sensor(rng, n):
    """A lab's means, and a sensor with an unknown gain and offset at each interval's end."""

    def build(p):
        x = parts.Level(p["q"])
        channels = {"lab": x, "sensor": p["gain"] * x + parts.Level(0, name="offset")}
        R = {"lab": p["lab"], "sensor": p["sensor"]}
        return srtm.compose(channels, R=R, l=L, aggregation={"sensor": "last"})

    signal = 10 + rng.normal(size=n * L).cumsum()
    lab = measured(rng, signal, log_uniform(rng, 0.5, 2))
    noise = rng.normal(0, log_uniform(rng, 0.5, 2), n)
    y = np.column_stack([lab, 3 + rng.uniform(0.5, 2) * signal[L - 1 :: L] + noise])
    return signal, (build, {"q": 1.0, "gain": 1.0, "lab": 1.0, "sensor": 1.0}, y, None), None


def score(kind, rng):
    """Whether the fit is doubtful; for plain and full bands, the share held at each of the
    `LEVELS`; and the ratio of their widths.
    """
    truth, (build, guess, y, u), bounds = kind(rng, rng.integers(15, 31))
    with warnings.catch_warnings(action="ignore", category=srtm.FitWarning):
        fitted = srtm.fit(build, guess, y, u, bounds=bounds, progress=False)
    signals = srtm.smooth(fitted.model, y, u).signal, fitted.smooth(y, u).signal
    bands = np.array([[signal.interval(level) for level in LEVELS] for signal in signals])[..., 0]
    held = ((bands[:, :, 0] <= truth) & (truth <= bands[:, :, 1])).mean(-1)
    plain, full = (np.mean(signal.std[:, 0]) for signal in signals)
    is_doubtful = any("at its bound" in text or "Weakly" in text for text in fitted.warnings)
    return is_doubtful, held, full / plain if plain else np.inf


def study(kind, records, seed):
    """Each of `score`'s results, with a row for each record."""
    scores = [score(kind, np.random.default_rng([seed, i])) for i in range(records)]
    return tuple(map(np.array, zip(*scores, strict=True)))


def main(records=200, seed=0):
    at_95 = LEVELS.index(0.95)
    for kind in level, plant, sensor:
        begun = time.process_time()
        is_doubtful, held, ratios = study(kind, records, seed)
        print(f"{kind.__name__}: {(time.process_time() - begun) / records:.2f} s a record")
        for label, rows in {"all": slice(None), "at a bound or weak": is_doubtful}.items():
            if len(shares := 100 * held[rows, :, at_95]) > 1:
                (plain, full), error = shares.mean(0), shares[:, 1].std() / len(shares) ** 0.5
                print(
                    f"  {label}, {len(shares)}: plain {plain:.1f}%, "
                    f"full {full:.1f} ± {error:.1f}%, "
                    f"median ratio of widths {np.median(ratios[rows]):.2f}"
                )
        print(f"  full bands at {LEVELS}: {(100 * held[:, 1].mean(0)).round(1)}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
