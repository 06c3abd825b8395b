"""Check and time the paper's experiment on JAX's default device, and then far longer records.

It needs only srtm's dependencies, and takes srtm from this checkout. Each row goes to results.csv,
and into run_time.svg, as soon as it is measured. The most important come first, and those for which
no time is left are skipped. The exit status is 1 if srtm failed or gave a wrong answer.
"""

import argparse
import csv
import itertools
import os
import statistics
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

sys.path.insert(1, str(Path(__file__).resolve().parents[2]))

import plot
from contenders import (
    BLOCKED,
    COPY,
    FACTORED,
    JIT,
    PLAIN,
    REACTOR,
    STRATEGIES,
    TREE,
    WITH_HOST_DATA,
    L,
    prepare,
)
from reference import Reference

from srtm._utilities.memory_limit import memory_limit

HEADLINE, PAPERS, LONG = 4096, (6000, 16, 1024, 128), (2**16, 2**20)
TOLERANCE = {"float64": 1e-9, "float32": 1e-3}
MOST_CALLS, REPEAT_SECONDS = 100, 1.0  # The paper averages 100 calls.
MEMORY_OVER_RESULTS = 6


class Case(NamedTuple):
    contender: str
    N: int
    precision: str = "float64"


class Row(NamedTuple):
    """Times in seconds, and the largest error as a share of the largest mean or covariance."""

    first: float | None = None
    repeated: float | None = None
    error: float | None = None
    verdict: str = ""


def cases() -> Iterator[Case]:
    """In order of importance. Trees come late, since each takes long to compile."""
    yield from (Case(name, HEADLINE) for name in (*STRATEGIES, JIT, COPY, PLAIN))
    yield from (Case(name, HEADLINE, "float32") for name in ("ParallelIMS", COPY))
    for N in PAPERS:
        yield from (Case(name, N) for name in (*STRATEGIES, COPY))
    for precision in TOLERANCE:
        yield from (Case(name, N, precision) for N in LONG for name in ("ParallelIMS", COPY))
    yield from (Case(name, N) for N in LONG for name in (JIT, "ParallelIMKF"))
    yield from (Case(name, N) for N in (HEADLINE, *LONG) for name in (*WITH_HOST_DATA, *BLOCKED))
    yield from (Case(PLAIN, N) for N in (16, 128, 6000))
    yield from (Case(PLAIN, HEADLINE, "float32"), Case(FACTORED, HEADLINE))
    yield from (Case(TREE, N) for N in (HEADLINE, *LONG))
    if jax.default_backend() != "cpu":  # On two cores, JAX 0.10.2 hangs in these.
        yield from (Case(PLAIN, N) for N in LONG)


def measure(case: Case, y: Float[np.ndarray, "N m"], reference: Reference) -> Row:
    """Time a first call and the median of later ones, and check the first's answer."""
    n, data = len(REACTOR.A), y.astype(case.precision)
    size = len(y) * L * n * (n + 1) * data.itemsize * (2 if "IMKF" in case.contender else 1)
    if MEMORY_OVER_RESULTS * size > memory_limit(jax.local_devices()[:1])[0]:
        return Row(verdict="too large")
    call = prepare(case.contender, data)

    def timed() -> tuple[float, Any]:
        start = time.perf_counter()
        found = jax.block_until_ready(call())
        return time.perf_counter() - start, found

    (first, found), times = timed(), []
    error = None if case.contender == COPY else largest_error(found, case, y, reference)
    del found
    while len(times) < MOST_CALLS and (len(times) < 2 or sum(times) < REPEAT_SECONDS):
        times.append(timed()[0])
    if error is None:
        return Row(first, statistics.median(times))
    verdict = "right" if error <= TOLERANCE[case.precision] else "WRONG"
    return Row(first, statistics.median(times), error, verdict)


def largest_error(
    moments: tuple[Any, Any], case: Case, y: Float[np.ndarray, "N m"], reference: Reference
) -> float:
    """That of some means and covariances, wherever the reference has them."""
    errors = []
    for steps, *right in reference.stretches(y, is_filtered="IMKF" in case.contender):
        pairs = zip((np.asarray(array[steps]) for array in moments), right, strict=True)
        errors += [abs(got - want).max() / abs(want).max() for got, want in pairs]
    return float(np.max(errors))


class Report:
    """The rows so far: on the terminal, in a table and in the plot."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.rows, self.lock = folder, dict[Case, Row](), threading.Lock()
        self.device = f"{jax.devices()[0].device_kind}, JAX {jax.__version__}"
        print(self.device, flush=True)

    def add(self, case: Case, row: Row) -> None:
        with self.lock:
            self.rows[case] = row
            print(f"{case.contender:23}{case.N:>9,} {case.precision}  {_in_words(row)}", flush=True)
            with open(self.folder / "results.csv", "w", encoding="utf-8", newline="") as file:
                rows = ((self.device, *case, *row) for case, row in self.rows.items())
                csv.writer(file).writerows([("device", *Case._fields, *Row._fields), *rows])
            curves: dict[str, dict[int, float]] = {}
            for (name, N, precision), row in self.rows.items():
                if precision == "float64" and row.repeated and row.verdict != "WRONG":
                    curves.setdefault(name, {})[N] = row.repeated
            drawing = plot.draw(curves, f"The reactor in float64: {self.device}")
            (self.folder / "run_time.svg").write_text(drawing, encoding="utf-8")

    def finish(self, planned: list[Case]) -> None:
        """Sum up and end the process, even in the middle of a compilation."""
        with self.lock:
            for ours, theirs in itertools.product(("ParallelIMS", JIT), (PLAIN, COPY)):
                a, b = (self.rows.get(Case(n, HEADLINE), Row()).repeated for n in (ours, theirs))
                if a and b:
                    print(f"At N = {HEADLINE:,}, {ours} takes {a / b:.2g} × the time of {theirs}.")
            print(f"{len(self.rows)} of {len(planned)} rows are in {self.folder}.", flush=True)
            verdicts = {row.verdict for case, row in self.rows.items() if case.contender != PLAIN}
            os._exit(bool(verdicts & {"WRONG", "failed"}))


def _in_words(row: Row) -> str:
    if row.first is None or row.repeated is None:
        return row.verdict
    times = f"first {row.first:6.2f} s, repeated {row.repeated * 1e3:9.3f} ms"
    return times if row.error is None else f"{times}, error {row.error:.0e}: {row.verdict}"


def main() -> None:
    parser = argparse.ArgumentParser("python examples/gpu_benchmark", description=__doc__)
    parser.add_argument("--seconds", type=float, default=460, help="stop after so long")
    parser.add_argument("--largest", type=int, default=LONG[1], help="leave out any larger N")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="only these contenders")
    parser.add_argument("--output", type=Path, default=Path("build/gpu_benchmark"))
    arguments = parser.parse_args()
    planned = [c for c in cases() if c.contender in (arguments.only or [c.contender])]
    if not (planned := [case for case in planned if arguments.largest >= case.N]):
        parser.error("these options leave nothing to measure")

    jax.config.update("jax_enable_x64", True)
    report, reference = Report(arguments.output), Reference(REACTOR, L)
    watchdog = threading.Timer(arguments.seconds, report.finish, [planned])
    watchdog.daemon = True
    watchdog.start()
    for case in planned:
        y = np.random.default_rng(0).normal(20, 5, (case.N, len(REACTOR.C)))
        try:
            report.add(case, measure(case, y, reference))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            print(error, file=sys.stderr)
            report.add(case, Row(verdict="failed"))
    report.finish(planned)


if __name__ == "__main__":
    main()
