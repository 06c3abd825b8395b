"""Time the likelihood of a star's exposures beside smolgp, and watch the memory of `at=`.

python examples/benchmark/exposures.py [--rounds 3] [--sizes 200 100000]

Each measurement has a process of its own, and is timed from NumPy's arrays, after the imports.
The first answer is a plain call. The repeated one is under `jit`, with the parameters as arguments.
"""

import argparse
import importlib
import multiprocessing
import resource
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

YEAR = 365 * 86400.0
# The Sun's five-minute oscillation: its variance in (m/s)², its period in seconds, and its quality.
STAR, NOISE = np.array([0.35, 322.0, 7.63]), 0.09
INSTANTS, REPEAT_SECONDS = 10_000, 2.0

Column = Float[np.ndarray, " exposures"]


class Times(NamedTuple):
    log_likelihood: float
    first: float
    repeated: float


def exposures(count: int, years: float = 3) -> tuple[Column, Column, Column]:
    """Values, starts and stops. None overlap, which smolgp would need more instruments for."""
    rng, slot = np.random.default_rng(0), years * YEAR / count
    start = slot * np.arange(count) + rng.uniform(0, slot - 180, count)
    return rng.normal(0, 0.6, count), start, start + rng.uniform(55, 180, count)


def by_srtm(star: Any, y: Column, start: Column, stop: Column) -> Any:
    import srtm

    model = srtm.compose(srtm.parts.SHO(*star), R=NOISE, dt=1.0)
    return srtm.log_likelihood(model, srtm.Samples(y, start, stop))


def by_smolgp(star: Any, y: Column, start: Column, stop: Column) -> Any:
    import smolgp

    variance, period, quality = star
    kernel = smolgp.kernels.IntegratedSHO(2 * np.pi / period, quality, variance**0.5)
    windows = (start + stop) / 2, stop - start, np.zeros(len(y), int)
    return smolgp.GaussianProcess(kernel, windows, noise=np.full(len(y), NOISE)).log_probability(y)


def timed(library: str, count: int) -> Times:
    importlib.import_module(library)
    jax.config.update("jax_enable_x64", True)
    likelihood, data = {"srtm": by_srtm, "smolgp": by_smolgp}[library], exposures(count)

    def seconds(call: Callable[[Any], Any]) -> tuple[float, float]:
        begun = time.perf_counter()
        return float(call(STAR)), time.perf_counter() - begun

    value, first = seconds(lambda star: likelihood(star, *data))
    compiled, times = jax.jit(lambda star: likelihood(star, *data)), []
    np.testing.assert_allclose(seconds(compiled)[0], value, 1e-9)
    while len(times) < 3 or sum(times) < REPEAT_SECONDS:
        times.append(seconds(compiled)[1])
    return Times(value, first, statistics.median(times))


def peak_memory(count: int, years: float) -> int:
    """That of a process that gives a band at some instants, spread over the whole span."""
    import srtm

    model = srtm.compose(srtm.parts.SHO(*STAR), R=NOISE, dt=1.0)
    at = np.linspace(0, years * YEAR, INSTANTS)
    srtm.smooth(model, srtm.Samples(*exposures(count, years)), at=at).signal.interval()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def afresh(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--sizes", type=int, nargs="+", default=[200, 100_000])
    arguments = parser.parse_args()
    for count in arguments.sizes:
        libraries = ("srtm", "smolgp")
        rounds = [[afresh(timed, one, count) for one in libraries] for _ in range(arguments.rounds)]
        ours, theirs = (Times(*row) for row in np.median(rounds, axis=0))
        np.testing.assert_allclose(ours.log_likelihood, theirs.log_likelihood, 1e-9)
        error = abs(ours.log_likelihood / theirs.log_likelihood - 1)
        print(f"{count:,} exposures in three years, whose log-likelihoods agree to {error:.0e}:")
        for name, own, other in zip(Times._fields[1:], ours[1:], theirs[1:], strict=True):
            print(f"  {name}: srtm {own:.3g} s, smolgp {other:.3g} s: {own / other:.2g}× as long")
        short, long = (afresh(peak_memory, count, years) for years in (3, 3000))
        print(f"  peak memory with at=, over a thousand times the span: {long / short:.2f}×")


if __name__ == "__main__":
    main()
