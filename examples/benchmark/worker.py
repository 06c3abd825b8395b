"""Check and time one contender on one job. The harness runs this in a new process."""

import importlib
import pickle
import resource
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import workloads

Answer = dict[str, np.ndarray]

TOLERANCE = 1e-6  # dynamax adds 1e-9 to every matrix that it inverts.
_STRIDE = 61  # A prime, so that the steps compared fall all over their intervals.
_REPEAT_SECONDS = 1.0
_SLOW_SECONDS = 3.0


@dataclass(frozen=True)
class Contender:
    """A library, and one way to use it."""

    label: str
    library: str
    variant: str = ""

    @property
    def uses_jax(self) -> bool:
        """Whether it compiles on its first call and runs on the chosen device."""
        return self.library != "statsmodels"


@dataclass(frozen=True)
class Measurement:
    """Seconds and bytes, or the reason why there are none."""

    first: float | None = None
    steady: float | None = None
    peak: float | None = None
    output: float | None = None
    error: float | None = None  # None if there was no other answer to compare with.
    failure: str = ""


def measure(
    job: workloads.Job, contender: Contender, reference: Answer | None
) -> tuple[Measurement, Answer]:
    """Call once, compare with the reference, and only then time further calls."""
    if contender.uses_jax:
        import jax

        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_enable_compilation_cache", False)
    library = importlib.import_module(f"run_{contender.library}")
    call = library.prepare(job, workloads.build(job), contender.variant)

    first, result = _timed(call, contender)
    answer, output = summarise(result), _size(result)
    del result
    error = None if reference is None else disagreement(answer, reference)
    if error is not None and not error <= TOLERANCE:
        return Measurement(error=error, failure=f"disagrees ({error:.0e})"), answer

    # A slow call with nothing to compile would only take as long again.
    times = [first] if first > _SLOW_SECONDS and not contender.uses_jax else []
    while sum(times) < (_REPEAT_SECONDS if len(times) >= 3 else _SLOW_SECONDS):
        times.append(_timed(call, contender)[0])
    steady = statistics.median(times)
    return Measurement(first, steady, _peak_memory(contender), output, error), answer


def summarise(result: dict[str, Any]) -> Answer:
    """Keep the numbers to compare: a sample of the steps or series, and all else."""
    answer = {}
    for name, value in result.items():
        if name in ("mean", "cov"):
            answer[name] = np.asarray(value)[::_STRIDE].copy()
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


def _timed(call: Callable[[], Any], contender: Contender) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    if contender.uses_jax:
        sys.modules["jax"].block_until_ready(result)
    return time.perf_counter() - start, result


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
