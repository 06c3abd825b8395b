"""Check and time one contender on one job. The harness runs this in a new process."""

import gc
import importlib
import pickle
import resource
import statistics
import sys
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import warming
import workloads

Answer = dict[str, np.ndarray]

_STRIDE = 61  # A prime, so that the steps compared fall all over their intervals.
_REPEAT_SECONDS = 1.0
_SLOW_SECONDS = 3.0
_HUNDRED_CALLS_SECONDS = 10.0
# Either library may put these off until a call, and importing is not what is measured.
_SCIPY = ("linalg", "optimize", "signal", "sparse", "special", "stats")


@dataclass(frozen=True)
class Contender:
    """A library, and one way to use it."""

    label: str
    library: str
    variant: str = ""

    @property
    def uses_jax(self) -> bool:
        """Whether it may compile, and runs on the chosen device."""
        return self.library not in ("statsmodels", "numpy")


@dataclass(frozen=True)
class Measurement:
    """Seconds and bytes, or the reason why there are none."""

    first: float | None = None
    steady: float | None = None
    peak: float | None = None
    output: float | None = None
    error: float | None = None  # None if there was no other answer to compare with.
    compiling: float = 0.0  # XLA's part of the first call and the warm-up.
    failure: str = ""
    passes: int = 1  # Those of a call that iterates.
    ten: float | None = None  # The first ten calls together.
    hundred: float | None = None
    calls: int = 1  # How many were made. Any others in those totals count at the steady time.


def measure(
    job: workloads.Job, contender: Contender, reference: Answer | None, warm_up: float = 0
) -> tuple[Measurement, Answer]:
    """Call once, warm srtm up, compare with the reference, and only then time further calls."""
    call, skip, times = _prepare(job, contender), job.first_compared, []

    def timed() -> dict[str, Any]:
        start = time.perf_counter()
        result = call()
        if contender.uses_jax:
            sys.modules["jax"].block_until_ready(result)
        times.append(time.perf_counter() - start)
        return result

    gc.collect()  # Or the first call may be the one to sweep up after the imports.
    with warming.compilations() if contender.uses_jax else nullcontext([]) as compiled:
        result = timed()
        answers, output = [summarise(result, skip)], _size(result)
        passes = int(result["whole"].iterations) if job.task == "iterated" else 1
        del result
        if contender.library == "srtm" and not job.is_whole:
            warming.warm_up(timed, compiled, warm_up)
            answers.append(summarise(timed(), skip))  # By now it may come from other code.
    measured = Measurement(
        times[0], None, _peak_memory(contender), output, None, sum(compiled), passes=passes
    )

    if reference is not None:
        error = float(np.max([_error(job, answer, reference) for answer in answers]))
        if not error <= job.tolerance:
            return Measurement(error=error, failure=f"disagrees ({error:.0e})"), answers[0]
        measured = replace(measured, error=error)
    if job.is_whole:
        return measured, answers[0]

    warm = len(times)  # A first call is never a steady one, even with nothing to compile.
    while sum(times[warm:]) < (_REPEAT_SECONDS if len(times) - warm >= 3 else _SLOW_SECONDS):
        timed()
    while contender.library == "srtm" and len(times) < 100 and sum(times) < _HUNDRED_CALLS_SECONDS:
        timed()
    steady = statistics.median(times[warm:])
    ten, hundred = (sum(times[:n]) + max(n - len(times), 0) * steady for n in (10, 100))
    totals = {"ten": ten, "hundred": hundred, "calls": len(times)}
    return replace(measured, steady=steady, peak=_peak_memory(contender), **totals), answers[0]


def _prepare(job: workloads.Job, contender: Contender) -> Callable[[], dict[str, Any]]:
    if contender.uses_jax:
        import jax

        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_enable_compilation_cache", False)
    if job.is_nonlinear:
        return importlib.import_module("nonlinear_srtm").prepare(job)
    if job.is_first_answer or job.is_whole:
        for name in _SCIPY:
            importlib.import_module(f"scipy.{name}")
        kind = "whole" if job.is_whole else "first"
        return importlib.import_module(f"{kind}_{contender.library}").prepare(job)
    library = importlib.import_module(f"run_{contender.library}")
    return library.prepare(job, workloads.build(job), contender.variant)


def summarise(result: dict[str, Any], skip: int = 0) -> Answer:
    """Keep the numbers to compare: a sample of the steps or series, and all else."""
    answer = {}
    for name, value in result.items():
        if name in ("mean", "cov", "low", "high"):
            answer[name] = np.asarray(value)[skip::_STRIDE].copy()
        elif name in ("Q", "R"):  # Only a symmetric change to these has a meaning.
            answer[name] = (np.asarray(value) + np.asarray(value).T) / 2
        elif name != "whole":
            answer[name] = np.atleast_1d(value)
    return answer


def disagreement(answer: Answer, reference: Answer) -> float:
    """The largest difference in any field, relative to that field's largest value.

    A record too long for the peers is compared over the first half of a shorter
    record, where the smoother has long forgotten that the ends differ.
    """
    errors = []
    for name, got in answer.items():
        want = reference[name]
        if len(got) > len(want):
            got, want = got[: len(want) // 2], want[: len(want) // 2]
        errors.append(np.abs(got - want).max() / np.abs(want).max())
    return float(np.max(errors))


def _error(job: workloads.Job, answer: Answer, reference: Answer) -> float:
    """A whole fit may find a better optimum than the reference's, so only a worse one counts.

    An approximate band differs between releases, so it is judged by the simulated truth.
    """
    if "coverage" in answer:
        return abs(answer["coverage"].item() - 0.95)
    if job.is_whole and "parameters" in answer:
        estimates = answer["parameters"], reference["parameters"]
        return importlib.import_module("whole_srtm").shortfall(job, *estimates)
    return disagreement(answer, reference)


def _size(result: dict[str, Any]) -> int:
    if "whole" in result:
        arrays = sys.modules["jax"].tree.leaves(result["whole"])
    else:
        arrays = result.values()
    return sum(np.asarray(array).nbytes for array in arrays)


def _peak_memory(contender: Contender) -> int:
    """The accelerator's peak use or, on a CPU, the whole process's."""
    if contender.uses_jax and (use := sys.modules["jax"].devices()[0].memory_stats()):
        return use["peak_bytes_in_use"]
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def serve(mailbox: Path) -> None:
    """Replace the request that the harness left in a file with its outcome."""
    mailbox.write_bytes(pickle.dumps(measure(*pickle.loads(mailbox.read_bytes()))))
