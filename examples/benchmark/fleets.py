"""Time the fit of a fleet beside that of one record of its total length.

python examples/benchmark/fleets.py [--rounds 3] [--units 200]

Each measurement has a process of its own, and is timed from NumPy's arrays, after the imports.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from exposures import afresh
from scipy.signal import lfilter

import srtm
from srtm import parts

SHORTEST, LONGEST = 50, 150  # Values in a unit.


class Workload(NamedTuple):
    """A model, with a function from a generator, a length and a gain to a unit's `(y, u)`."""

    build: Callable[[Any], Any]
    guess: dict[str, float]
    simulate: Callable[[np.random.Generator, int, float], tuple[Any, Any]]


def tank(p: Any) -> srtm.DualRateLinearModel:
    A = jnp.exp(-1 / p["tau"])
    B = p["gain"] * (1 - A)
    return srtm.DualRateLinearModel(A=A, B=B, C=1, Q=p["q"], R=p["r"], P0="stationary", l=8)


def composites(rng: np.random.Generator, values: int, gain: float) -> tuple[Any, Any]:
    A, u = np.exp(-1 / 10), rng.normal(size=values).repeat(8)
    x = lfilter([1], [1, -A], gain * (1 - A) * u + 0.1 * rng.normal(size=8 * values))
    return x.reshape(-1, 8).mean(1) + 0.2 * rng.normal(size=values), u


def gauge(p: Any) -> srtm.DualRateLinearModel:
    level = parts.Level(p["q"])
    return srtm.compose(
        {"lab": level, "gauge": p["gain"] * level}, R={"lab": 0.01, "gauge": p["r"]}
    )


def ragged_windows(rng: np.random.Generator, values: int, gain: float) -> tuple[Any, Any]:
    edges = np.append(0, rng.integers(4, 12, values // 5).cumsum())
    level = 10 + 0.1 * rng.normal(size=edges[-1]).cumsum()
    means = np.add.reduceat(level, edges[:-1]) / np.diff(edges)
    read = np.arange(0, edges[-1], 2)
    lab = srtm.Samples(rng.normal(means, 0.1), edges[:-1], edges[1:], channels=["lab"])
    own = srtm.Samples(rng.normal(gain * level[read], 0.3), read, read + 1, channels=["gauge"])
    return [lab, own], None


WORKLOADS = {
    "A tank with an input": Workload(tank, dict(tau=3.0, gain=1.0, q=1.0, r=1.0), composites),
    "A diffuse level, a lab and a gauge": Workload(
        gauge, dict(gain=1.0, q=1.0, r=1.0), ragged_windows
    ),
}


def seconds(name: str, units: int, kind: str) -> float:
    """Those of one fit: of a "record", or of a fleet that is "pooled" or has a gain "each"."""
    (build, guess, simulate), rng = WORKLOADS[name], np.random.default_rng(0)
    lengths = rng.integers(SHORTEST, LONGEST + 1, units)
    gains = rng.uniform(1, 3, units) if kind == "each" else np.full(units, 2.0)
    if kind == "record":
        data = simulate(rng, lengths.sum(), 2.0)
    else:
        data = [simulate(rng, *unit) for unit in zip(lengths, gains, strict=True)]

    begun = time.perf_counter()
    if kind == "record":
        fitted = srtm.fit(build, guess, *data, progress=False)
    else:
        each = ["gain"] if kind == "each" else None
        fitted = srtm.fit(build, guess, srtm.Fleet(data), each=each, progress=False)
    taken = time.perf_counter() - begun
    errors = (fitted.params["gain"] - gains) / fitted.stderr["gain"]
    assert fitted.converged and abs(errors).max() < 6, fitted
    return taken


def smoothing_seconds(name: str, units: int, is_fleet: bool) -> float:
    """Those of smoothing the units: as a fleet, or by a call for each."""
    (build, guess, simulate), rng = WORKLOADS[name], np.random.default_rng(0)
    data = [simulate(rng, length, 2.0) for length in rng.integers(SHORTEST, LONGEST + 1, units)]
    model, begun = build(guess), time.perf_counter()
    for arguments in [(srtm.Fleet(data),)] if is_fleet else data:
        srtm.smooth(model, *arguments)
    return time.perf_counter() - begun


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--units", type=int, default=200)
    arguments = parser.parse_args()
    U = arguments.units
    jobs = [(U, "record"), (U, "pooled"), (U, "each"), (10 * U, "pooled"), (10 * U, "each")]
    for name in WORKLOADS:
        rounds = [[afresh(seconds, name, *job) for job in jobs] for _ in range(arguments.rounds)]
        record, *fleets = np.median(rounds, axis=0)
        print(f"{name}. One record as long as {U:,} units: {record:.2g} s")
        for kind, few, many in zip(("pooled", "each"), fleets[:2], fleets[2:], strict=True):
            print(f"  {kind}: {few / record:.2g}× as long; {10 * U:,} units {many / few:.2g}× that")
        rounds = [
            [afresh(smoothing_seconds, name, U, is_fleet) for is_fleet in (True, False)]
            for _ in range(arguments.rounds)
        ]
        together, apart = np.median(rounds, axis=0)
        print(f"  smooth: {together / apart:.2g}× as long as a call for each unit")


if __name__ == "__main__":
    main()
