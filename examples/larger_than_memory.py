"""Smooth 100 million steps of the paper's reactor, from disk to disk.

The means and variances fill 6 GiB of a temporary folder. Mapped pages belong to the system's
file cache, which gives them up at need, so the working memory shown leaves them out.
"""

import argparse
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
from numpy.lib.format import open_memmap

import srtm

STATUS = Path("/proc/self/status")


def watch_memory(peak):
    """Keep the largest private memory of this process, in KiB, in `peak[0]`."""
    while STATUS.exists():
        peak[0] = max(peak[0], int(STATUS.read_text().partition("RssAnon:")[2].split()[0]))
        time.sleep(0.005)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="smooth 160,000 steps")
    parser.add_argument("--parallel", action="store_true", help="use ParallelIMS")
    options = parser.parse_args()
    threading.Thread(target=watch_memory, args=(peak := [0],), daemon=True).start()

    model = srtm.CSTR(l=16)
    smoother = srtm.ParallelIMS() if options.parallel else srtm.SequentialIMS()
    steps = 160_000 if options.quick else 100_000_000
    with tempfile.TemporaryDirectory() as folder:
        y = open_memmap(Path(folder, "y.npy"), "w+", float, (steps // model.l, model.ny))
        y[:] = np.random.default_rng(0).normal(10, 3, y.shape)
        y[::100] = np.nan
        mean = open_memmap(Path(folder, "mean.npy"), "w+", float, (steps, model.nx))
        var = open_memmap(Path(folder, "var.npy"), "w+", float, (steps, model.nx))

        began = time.perf_counter()
        smoother.smooth_in_chunks(model, y, [1.0], mean=mean, var=var)
        print(f"{steps:,} steps in {time.perf_counter() - began:.0f} s")
        print(f"Last means {mean[-1].round(2)} and variances {var[-1].round(2)}")
    if peak[0]:
        print(f"Working memory: {peak[0] / 2**20:.2f} GiB")


if __name__ == "__main__":
    main()
