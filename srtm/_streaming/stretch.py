"""A stretch of a stream's steps, as a job for the core's path."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import lengthened
from srtm._checks import AccuracyWarning, callers_level
from srtm._core.diffuse import log_peaks
from srtm._core.grid import edges_at, lanes_for
from srtm._core.health import is_sound, peak_variance, tolerated_loss
from srtm._core.job import Health, Job, Prior, Wanted
from srtm._core.path import Strategy, estimate, filtered
from srtm._core.plan import Plan, steps_of_grid
from srtm._core.readings import Readings
from srtm._forms import STABLE
from srtm._forms.types import Belief
from srtm._models.system import System
from srtm._strategies.recursions import Looped
from srtm._streaming.ledger import Ledger
from srtm._streaming.setup import FLOAT

_LOOP = Strategy(Looped(STABLE), Looped(STABLE))
_GROWTH = (
    "A variance grew far beyond what the samples then leave of it: A is unstable, or "
    "the samples have an enormous gap. Start a new Stream after such a gap."
)


class Mark(NamedTuple):
    """What the filter knew just before `step`, and what it learned since the mark before."""

    step: int
    mean: Float[np.ndarray, "s c"]
    cov: Float[np.ndarray, "s s"]
    log_peaks: Float[np.ndarray, " m"]
    innovation: Float[np.ndarray, "m c"]
    peak: Float[np.ndarray, " n"]


class Stretch:
    """The steps from `start`, one for each input, with the readings that touch them.

    The prior's accumulators are the readings under way at `start`, in the ledger's order.
    """

    def __init__(
        self,
        system: System,
        prior: Prior,
        ledger: Ledger,
        start: int,
        inputs: Float[np.ndarray, "steps nu"],
    ) -> None:
        stop = start + len(inputs)
        (touching,) = ((ledger.stop > start) & (ledger.first < stop)).nonzero()
        first, ends = ledger.first[touching], ledger.stop[touching]
        cuts = np.array(sorted({start, stop, *ends[ends < stop].tolist()}))
        edges = edges_at(cuts)
        value, held, m = lanes_for(edges, first, ends)
        self._ledger, self._edges = ledger, edges
        self._reading = reading = np.append(touching, -1)[value]

        # A reading's loadings change from step to step, so each lane has its own row of `C`.
        length, width = edges[1:] - edges[:-1], value.shape[1]
        C = ledger.loadings_at(reading.repeat(length, axis=0), np.arange(start, stop)[:, None])
        lanes = np.arange(width)[None]
        plan = Plan(
            length, lanes, held if width > m else None, 0 * lanes[:, :m], lanes[:, :m],
            **steps_of_grid(edges),
        )  # fmt: skip
        taps = np.arange(length.max())[None, :, None] < length[:, None, None] + 0 * lanes[None]
        y, variance = (
            lengthened(a, len(a) + 1)[reading[:, :m]] for a in (ledger.value, ledger.variance)
        )
        u = None if system.B is None else inputs
        readings = Readings(taps.astype(FLOAT), y, reading[:, :m] >= 0, variance, u)
        self._job = Job(dataclasses.replace(system, C=C), plan, readings, prior)

    def marks(self) -> list[Mark]:
        """Filter, and leave a mark at the end of each interval."""
        with np.errstate(all="ignore"):
            forward, health, lowered = filtered(self._job, _LOOP)
            self._check(health, bool(np.isfinite(forward.after.mean[-1]).all()))
            peak = peak_variance(lowered, forward)[: lowered.n]
        rows = self._edges[1:].tolist(), *forward.after, log_peaks(forward.gain), forward.innovation
        return [Mark._make((*row, peak)) for row in zip(*rows, strict=True)]

    def smoothed(self) -> Belief:
        """The user's states at each step, given all the readings."""
        with np.errstate(all="ignore"):
            found = estimate(self._job, _LOOP, Wanted.MEANS | Wanted.COVARIANCES)
        self._check(found.health, bool(found.ok))
        return Belief(np.asarray(found.means), np.asarray(found.covariances))

    def _check(self, health: Health, is_finite: bool) -> None:
        if health.singular_at >= 0:
            slots = self._job.readings.observed.shape[1]
            reading = self._reading[divmod(int(health.singular_at), slots)]
            raise ValueError(
                "The innovation covariance is singular for a sample over the steps "
                f"{self._ledger.first[reading]} <= t < {self._ledger.stop[reading]}: the model "
                "leaves it no variance, so it repeats or contradicts exact samples or "
                "states. Give it a variance, or withdraw the other."
            )
        if not (is_sound(health) and is_finite):
            raise ValueError(
                f"The estimates overflowed, or rounding left no correct digit. {_GROWTH}"
            )
        if health.loss > tolerated_loss(FLOAT):
            message = f"Rounding may cost the estimates a relative error of {health.loss:.0e}."
            warnings.warn(f"{message} {_GROWTH}", AccuracyWarning, stacklevel=callers_level())
