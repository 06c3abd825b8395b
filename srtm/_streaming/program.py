"""The filter over a stretch: compiled in advance for one usual size, and on NumPy for any other."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Float

from srtm._backend.arrays import AnyArray
from srtm._backend.compiling import compiled_in_double
from srtm._core.diffuse import log_peaks
from srtm._core.job import Estimates, Health, Job, Wanted
from srtm._core.path import Strategy, estimate
from srtm._forms import STABLE
from srtm._models.plant import Plant
from srtm._recent import Recent
from srtm._strategies.recursions import Looped
from srtm._strategies.routes import run_on_host, sizes_of

_LARGEST_COMPILED = 24  # Beyond this many states, padding costs more than NumPy's calls do.
_WANTED = Wanted.FORWARD | Wanted.HANDOVER

_programs: Recent[Callable[[Job], "Filtered"]] = Recent(32)


class Room(NamedTuple):
    """The sizes to which a stretch is padded."""

    intervals: int = 0
    l: int = 1
    slots: int = 1
    accumulators: int = 0


class Filtered(NamedTuple):
    """The state after each interval, what was learned there, and the peak of each variance."""

    mean: Float[AnyArray, "N s c"]
    cov: Float[AnyArray, "N s s"]
    log_peaks: Float[AnyArray, "N m"]
    innovation: Float[AnyArray, "N m c"]
    peak: Float[AnyArray, " n"]
    health: Health


def room_for(plant: Plant) -> Room:
    """Enough for the usual turn, which filters again from where a late sample began."""
    if plant.nx + 2 * plant.ny > _LARGEST_COMPILED:
        return Room()
    return Room(16, min(max(plant.l, 8), 32), plant.ny, plant.ny + 1)


def prepare(job: Job) -> None:
    """Compile the filter for jobs of this one's sizes."""
    key, loop = sizes_of(job), Strategy(Looped(STABLE), Looped(STABLE))
    _programs[key] = _programs.get(key) or compiled_in_double(
        lambda job: _filtered(estimate(job, loop, _WANTED)), job
    )


def run(job: Job) -> Filtered:
    """Filter. This never compiles."""
    if (program := _programs.get(sizes_of(job))) is not None:
        return program(job)
    return _filtered(run_on_host(job, _WANTED))


def _filtered(estimates: Estimates) -> Filtered:
    forward, handover = estimates.forward, estimates.handover
    assert forward is not None and handover is not None
    learned = log_peaks(forward.gain), forward.innovation
    return Filtered(*forward.after, *learned, handover.peak, estimates.health)
