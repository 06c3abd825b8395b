"""The filter over a stretch: compiled in advance for one usual size, and on NumPy for any other."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray
from srtm._backend.compiling import compiled_in_double
from srtm._core.diffuse import log_peaks
from srtm._core.health import peak_variance
from srtm._core.job import Health, Job, Wanted
from srtm._core.path import Strategy, filtered
from srtm._forms import STABLE
from srtm._models.plant import Plant
from srtm._recent import Recent
from srtm._strategies.recursions import Looped
from srtm._strategies.routes import quickest_on_host

_LARGEST_COMPILED = 24  # Beyond this many states, padding costs more than NumPy's calls do.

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
    key, loop = _sizes(job), Strategy(Looped(STABLE), Looped(STABLE))
    _programs[key] = _programs.get(key) or compiled_in_double(lambda job: _filter(job, loop), job)


def run(job: Job) -> Filtered:
    """Filter. This never compiles."""
    if (program := _programs.get(_sizes(job))) is not None:
        return program(job)
    with np.errstate(all="ignore"):
        return _filter(job, quickest_on_host(job, Wanted.LIKELIHOOD))


def _filter(job: Job, strategy: Strategy) -> Filtered:
    forward, health, lowered = filtered(job, strategy)
    peak = peak_variance(lowered, forward)[: lowered.n]
    return Filtered(*forward.after, log_peaks(forward.gain), forward.innovation, peak, health)


def _sizes(job: Job) -> Hashable:
    leaves, structure = jax.tree.flatten(job)
    return structure, *[getattr(leaf, "shape", ()) for leaf in leaves]
