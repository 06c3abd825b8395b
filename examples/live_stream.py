"""Run a stream beside the paper's reactor, whose lab results come up to 14 intervals late.

Each turn advances one interval, observes the result that is due, and reads the state. The
script times the turns, watches memory and compilations, and ends with the batch smoother.
"""

import argparse
import resource
import time

import jax
import numpy as np

import srtm

LAG, U = 256, np.ones(1)


def arrivals(intervals, l):
    """The row that arrives at each turn: each batch of eight comes in a shuffled order."""
    rows = np.arange(intervals).reshape(-1, LAG // l // 2)
    shuffled = np.random.default_rng(0).permuted(rows, axis=1).ravel()
    return rows.shape[1], shuffled


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="run 6,400 steps, not a million")
    intervals = 400 if parser.parse_args().quick else 62_504

    model = srtm.CSTR(l=16)
    y = np.asarray(model.simulate(jax.random.key(0), intervals, U)[1])
    delay, order = arrivals(intervals, model.l)
    stream = srtm.Stream(model, lag=LAG).advance((delay - 1) * model.l, U)

    events, seconds, peaks = [], np.empty(intervals), []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    for turn, row in enumerate(order):
        result = srtm.Samples.regular(y[row : row + 1], model.l, offset=row * model.l)
        began = time.perf_counter()
        stream = stream.advance(model.l, U).observe(result)
        _ = stream.current
        seconds[turn] = time.perf_counter() - began
        if turn in (intervals // 10, intervals - 1):
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    median, mean = np.median(seconds) * 1e3, seconds.mean() * 1e3
    print(f"{stream.steps:,} steps; a turn takes {median:.2f} ms (median), {mean:.2f} ms (mean)")
    print(f"Compilations: {sum(name.endswith('backend_compile_duration') for name in events)}")
    print(f"Peak memory grew by {peaks[1] / peaks[0] - 1:.1%} after the first tenth")

    batch = srtm.smooth(model, y, U, steps=stream.steps).fast[-LAG:]
    print(f"Distance from the batch smoother: {np.abs(stream.recent.mean - batch.mean).max():.0e}")


if __name__ == "__main__":
    main()
