"""Run each measurement in a process of its own, references first."""

import os
import pickle
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from plan import CONTENDERS, Run, reference_of
from report import cell
from worker import Answer, Measurement
from workloads import Job

_SERVE = "import pathlib, sys, worker; worker.serve(pathlib.Path(sys.argv[1]))"
_CHECKOUT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Settings:
    """What all runs share. The command line's help says what each is."""

    device: str = "cpu"
    limit: float = 60
    shrink: int = 1
    warm_up: float = 8
    baseline: Path | None = None


def measure_all(runs: list[Run], settings: Settings) -> dict[Run, Measurement]:
    """Measure the runs in order, printing each one's outcome as it comes."""
    measurements: dict[Run, Measurement] = {}
    answers: dict[Run, Answer | None] = {}
    for count, run in enumerate(runs, start=1):
        job = shrunk(run.job, settings.shrink)
        name = run.contender + (" (baseline)" if run.baseline else "")
        print(f"[{count}/{len(runs)}] {job}: {name} ... ", end="", flush=True)
        reference = answers.get(reference_of(run))
        measured, answer = _spawn(run._replace(job=job), reference, settings)
        measurements[run], answers[run] = measured, None if measured.failure else answer
        print(_outcome(measured), flush=True)
    return measurements


def median(rounds: list[Measurement]) -> Measurement:
    """Each quantity's median over the rounds, or the first failure."""
    if failures := [each for each in rounds if each.failure]:
        return failures[0]
    quantities = ("first", "steady", "peak", "compiling", "ten", "hundred")
    quantities = [q for q in quantities if getattr(rounds[0], q) is not None]
    medians = {q: statistics.median(getattr(each, q) for each in rounds) for q in quantities}
    return replace(rounds[0], **medians)


def shrunk(job: Job, factor: int) -> Job:
    """The same job on fewer and shorter records, with shorter rolling windows."""
    intervals = max(job.intervals // factor, job.first_compared + 8)
    series, window = (-(-count // factor) for count in (job.series, job.window))
    return replace(job, intervals=intervals, series=series, window=window)


def _spawn(
    run: Run, reference: Answer | None, settings: Settings
) -> tuple[Measurement, Answer | None]:
    request = run.job, CONTENDERS[run.contender], reference, settings.warm_up
    # First on the path, a checkout wins over whichever srtm is installed.
    checkout = settings.baseline if run.baseline else _CHECKOUT
    path = os.pathsep.join(filter(None, [str(checkout), os.environ.get("PYTHONPATH")]))
    platforms = ",".join(dict.fromkeys([settings.device, "cpu"]))  # Small jobs stay on the CPU.
    with tempfile.TemporaryDirectory() as folder:
        mailbox = Path(folder, "mailbox")
        mailbox.write_bytes(pickle.dumps(request))
        try:
            process = subprocess.run(
                [sys.executable, "-c", _SERVE, mailbox],
                cwd=Path(__file__).parent,
                env=os.environ | {"JAX_PLATFORMS": platforms, "PYTHONPATH": path},
                capture_output=True,
                text=True,
                timeout=settings.limit,
            )
        except subprocess.TimeoutExpired:
            return Measurement(failure=f"over {settings.limit:g} s"), None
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
