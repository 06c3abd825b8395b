"""A user's first calls, and then 500 lengths. Prints what they compiled and kept, as JSON.

A program of its own, where no earlier test has compiled anything or filled any cache.
"""

import gc
import json
import mmap
import sys
from pathlib import Path

import jax
import numpy as np
from jax.extend.backend import get_backend

import srtm

PAGES = Path("/proc/self/statm")  # Only Linux has it.
STRATEGIES = srtm.SequentialIMKF(), srtm.ParallelIMKF(), srtm.SequentialIMS(), srtm.ParallelIMS()


def first_calls():
    rng = np.random.default_rng(0)
    for N in (5, 23, 61):
        model, u = srtm.CSTR(l=4), np.ones(1)
        y = np.where(rng.random((N, 2)) < 0.1, np.nan, rng.normal(size=(N, 2)))
        start = rng.uniform(0, 4 * N - 7, N)
        windows = srtm.Samples(y, start, start + rng.uniform(1, 6, N))
        lab = srtm.Samples.regular(y[:, 0], 3, channels=[0], variance=0.5)
        for data in (y, windows, [windows, lab]):
            calls = [s.filter if isinstance(s, srtm.Filter) else s.smooth for s in STRATEGIES]
            for call in [*calls, srtm.filter, srtm.smooth]:
                call(model, data, u, steps=4 * N + 3).fast.interval()
            for owner in [*STRATEGIES[:2], srtm]:
                owner.log_likelihood(model, data, u)


def smooth_a_record(N):
    rng = np.random.default_rng(N)
    model = srtm.DualRateLinearModel(A=0.9, C=1, Q=1 + N / 500, R=1, P0=1, l=2)
    y, edges = rng.normal(size=N), np.cumsum(rng.integers(1, 4, N + 1))
    srtm.smooth(model, y if N % 2 else srtm.Samples(y, edges[:-1], edges[1:])).fast[1:].interval()


def holdings():
    executables = len(get_backend().live_executables())
    jax.clear_caches()  # JAX remembers some thousands of shapes, which would hide a leak of srtm's.
    gc.collect()
    return {
        "executables": executables,
        "arrays": len(jax.live_arrays()),
        "objects": sys.getallocatedblocks(),
        "bytes": int(PAGES.read_text().split()[1]) * mmap.PAGESIZE if PAGES.exists() else 0,
    }


def main():
    jax.config.update("jax_enable_x64", True)
    lowered = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            lowered.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    first_calls()
    findings = {"first_calls": lowered.copy(), "holdings": []}

    lengths = np.random.default_rng(0).permutation(500) + 2
    for part in np.split(lengths, [100]):  # The first hundred fill the caches of schedules.
        for N in part:
            smooth_a_record(int(N))
        findings["holdings"].append(holdings())
    jax.jit(lambda x: x + 1)(0)
    print(json.dumps(findings | {"in_all": lowered}))


if __name__ == "__main__":
    main()
