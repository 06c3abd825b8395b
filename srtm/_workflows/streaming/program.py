"""The filter over a segment: compiled in advance for one usual size, and on NumPy for any other."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Float

from srtm._backend.arrays import AnyArray
from srtm._backend.programs import program_in_double
from srtm._kalman.diffuse.information import LikelihoodTerms
from srtm._kalman.error import ErrorEstimate
from srtm._kalman.estimate import JobResult, estimate
from srtm._kalman.job import Job
from srtm._kalman.outputs import Outputs
from srtm._models.plant import Plant
from srtm._runtime.router import sizes_of
from srtm._strategies.calls import run_on_host
from srtm._strategies.filters import SequentialIMKF
from srtm._utilities.recent import Recent

_LARGEST_COMPILED = 24  # Beyond this many states, padding costs more than NumPy's calls do.
_OUTPUTS = Outputs.of("forward", "likelihood_terms")

# A stream cannot go back for digits that it has lost, so its filter always carries factors.
_FORM = "square-root"

_programs: Recent[Callable[[Job], "Filtered"]] = Recent(32)


class Room(NamedTuple):
    """The sizes to which a segment is padded."""

    intervals: int = 0
    l: int = 1
    m: int = 1
    accumulators: int = 0


class Filtered(NamedTuple):
    """The state after each interval, and what that adds to the likelihood."""

    mean: Float[AnyArray, "N s c"]
    root: Float[AnyArray, "N s s"]
    likelihood_terms: LikelihoodTerms
    error: ErrorEstimate


def room_for(plant: Plant) -> Room:
    """Enough for the usual update, which filters again from where a late sample began."""
    if plant.nx + 2 * plant.ny > _LARGEST_COMPILED:
        return Room()
    return Room(16, min(max(plant.l, 8), 32), plant.ny, plant.ny + 1)


def prepare(job: Job) -> None:
    """Compile the filter for jobs of this one's sizes."""
    key = sizes_of(job)
    _programs[key] = _programs.get(key) or program_in_double(
        lambda job: _filtered(estimate(job, SequentialIMKF(), _OUTPUTS, (_FORM,))), job
    )


def run(job: Job) -> Filtered:
    """Filter. This never compiles."""
    if (program := _programs.get(sizes_of(job))) is not None:
        return program(job)
    return _filtered(run_on_host(job, _OUTPUTS, _FORM))


def _filtered(estimates: JobResult) -> Filtered:
    forward, terms = estimates.outputs["forward"], estimates.outputs["likelihood_terms"]
    return Filtered(forward.after.mean, forward.factors.after, terms, estimates.error)
