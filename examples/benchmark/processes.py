"""Run each measurement in a process of its own, references first."""

import os
import pickle
import statistics
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from plan import CONTENDERS, Run, reference_of
from report import cell
from worker import Answer, Measurement
from workloads import Job

_SERVE = "import pathlib, sys, worker; worker.serve(pathlib.Path(sys.argv[1]))"


def measure_all(
    runs: list[Run], *, device: str, limit: float, shrink: int
) -> dict[Run, Measurement]:
    """Measure the runs in order, printing each one's outcome as it comes."""
    measurements: dict[Run, Measurement] = {}
    answers: dict[Run, Answer | None] = {}
    for count, run in enumerate(runs, start=1):
        job = shrunk(run.job, shrink)
        print(f"[{count}/{len(runs)}] {job}: {run.contender} ... ", end="", flush=True)
        reference = answers.get(reference_of(run))
        measured, answer = _spawn(job, run.contender, reference, device, limit)
        measurements[run], answers[run] = measured, None if measured.failure else answer
        print(_outcome(measured), flush=True)
    return measurements


def median(rounds: list[Measurement]) -> Measurement:
    """Each quantity's median over the rounds, or the first failure."""
    if failures := [each for each in rounds if each.failure]:
        return failures[0]
    quantities = ("first", "steady", "peak")
    medians = {q: statistics.median(getattr(each, q) for each in rounds) for q in quantities}
    return replace(rounds[0], **medians)


def shrunk(job: Job, factor: int) -> Job:
    """The same job on shorter records, and fewer of them."""
    intervals, series = max(job.intervals // factor, 8), -(-job.series // factor)
    return replace(job, intervals=intervals, series=series)


def _spawn(
    job: Job, contender: str, reference: Answer | None, device: str, limit: float
) -> tuple[Measurement, Answer | None]:
    with tempfile.TemporaryDirectory() as folder:
        mailbox = Path(folder, "mailbox")
        mailbox.write_bytes(pickle.dumps((job, CONTENDERS[contender], reference)))
        try:
            process = subprocess.run(
                [sys.executable, "-c", _SERVE, mailbox],
                cwd=Path(__file__).parent,
                env=os.environ | {"JAX_PLATFORMS": device},
                capture_output=True,
                text=True,
                timeout=limit,
            )
        except subprocess.TimeoutExpired:
            return Measurement(failure=f"over {limit:g} s"), None
        if process.returncode != 0:
            print(f"\n{process.stderr}", file=sys.stderr)
            return Measurement(failure=f"failed (exit {process.returncode})"), None
        return pickle.loads(mailbox.read_bytes())


def _outcome(measured: Measurement) -> str:
    if measured.failure:
        return measured.failure
    figures = [f"{name} {cell(measured, name)}" for name in ("steady", "first", "peak")]
    if measured.error is not None:
        figures.append(f"agrees to {measured.error:.0e}")
    return ", ".join(figures)
