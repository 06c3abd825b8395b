"""Time `Stream.update` of one sensor row beside `advance` and `observe`, and watch its memory.

python examples/benchmark/live.py [updates]
"""

import resource
import sys
import time

import jax
import numpy as np
import pandas as pd

import srtm

ORIGIN = pd.Timestamp("2026-01-01", tz="Europe/Helsinki")
TIMED = 2000  # The other stream takes turns for so long, so that both meet the same machine.


def main(updates: int = 100_000) -> None:
    """Each turn ends by reading the estimate, since a stream filters only when it is asked."""
    jax.config.update("jax_enable_x64", True)
    model = srtm.CSTR(channels=["lab", "probe"])
    by_step = srtm.Stream(model, lag=256)
    by_table = srtm.Stream(model, lag=256, step="1min", origin=ORIGIN)
    by_table = by_table.update(inputs=pd.DataFrame({"feed": [1.0]}, [ORIGIN]), until=ORIGIN)
    values, seconds, peaks = np.random.default_rng(0).normal(12, 1, updates), [], []
    for step, value in enumerate(values):
        row = pd.DataFrame({"probe": [value]}, [ORIGIN + pd.Timedelta(minutes=step)])
        begun = time.perf_counter()
        by_table = by_table.update(sensors=row)
        found = by_table.current
        if step < TIMED:
            between = time.perf_counter()
            sample = srtm.Samples([value], [step], [step + 1], channels="probe")
            by_step = by_step.advance(1, [1.0]).observe(sample)
            want = by_step.current
            seconds.append((between - begun, time.perf_counter() - between))
            np.testing.assert_allclose(found.mean, want.mean, 1e-9)
        if step in (updates // 10, updates // 2, updates - 1):
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    update, plain = 1e3 * np.median(seconds, axis=0)
    print(f"update {update:.2f} ms; advance and observe {plain:.2f} ms: {update / plain:.1f}×")
    print(f"Peak memory after {updates:,} updates, over that after a tenth and after half of them:")
    print(f"{peaks[2] / peaks[0]:.4f}×, {peaks[2] / peaks[1]:.4f}×")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
