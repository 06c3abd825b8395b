"""A segment of a stream's steps, as a job for the engine."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from srtm._backend.arrays import AnyArray
from srtm._checks import AccuracyWarning, callers_level, tolerated_loss
from srtm._core.expand import Resolved
from srtm._core.grid import edges_at, lanes_for
from srtm._core.health import is_sound
from srtm._core.job import Health, Job, Lessons, Prior, Wanted
from srtm._core.lower import with_accumulators
from srtm._core.plan import Plan
from srtm._core.readings import Readings
from srtm._forms.types import Belief
from srtm._models.system import System
from srtm._strategies.causes import cause_of_loss
from srtm._strategies.routes import run_on_host
from srtm._streaming import program
from srtm._streaming.buffer import Buffer
from srtm._streaming.model import FLOAT, Steps, with_root
from srtm._streaming.program import Room

_NO_ROOM = Room()


class Checkpoint(NamedTuple):
    """The filter's state just before `step`, from which it can resume.

    Attributes:
        lessons: The innovations and log-determinants since the checkpoint before.
        tags: The buffer's tag for each of those innovations, or -1 for padding.
    """

    step: int
    mean: Float[AnyArray, "s c"]
    root: Float[AnyArray, "s s"]
    lessons: Lessons
    tags: Int[np.ndarray, " m"]


class Segment:
    """Some consecutive steps from `start`, with the readings that touch them.

    It is cut into intervals wherever a reading ends, and padded to fill the `room` of a compiled
    program. The prior's accumulators are the readings under way at `start`, in the buffer's order.
    """

    def __init__(
        self,
        system: System,
        prior: Prior,
        buffer: Buffer,
        start: int,
        steps: Steps,
        room: Room = _NO_ROOM,
    ) -> None:
        stop = start + len(steps["u"])
        (touching,) = ((buffer.stop > start) & (buffer.first < stop)).nonzero()
        first, ends = buffer.first[touching], buffer.stop[touching]
        cuts = np.array(sorted({start, stop, *ends[ends < stop].tolist()}))
        edges = edges_at(cuts, room.l) if room.intervals else edges_at(cuts)
        self._buffer, self._ends = buffer, edges[1:].tolist()
        if len(edges) - 1 > room.intervals:
            room = Room(len(edges) - 1, int(np.diff(edges).max()))
        edges = np.concatenate([edges, np.full(room.intervals + 1 - len(edges), stop)])
        value, held, m = lanes_for(edges, first, ends, fewest=(room.slots, room.accumulators))
        self._reading = reading = np.concatenate([touching, [-1]])[value]

        # Every interval has `l` rows, of which those past its end read nothing.
        step = edges[:-1, None] + np.arange(room.l)[None]
        self._is_step = step < edges[1:, None]
        step = np.where(self._is_step, step, -1)
        own = {
            name: rows.take(step.ravel() - start, axis=0, mode="clip")
            for name, rows in steps.items()
            if name != "C"
        }
        u = None if system.B is None else own.get("b", own["u"])
        system = dataclasses.replace(system, **{name: own[name] for name in "ABQ" if name in own})
        # A reading's loadings change from step to step, so each has its own row of `C`.
        C = buffer.loadings_at(reading[:, None], step[..., None])
        width, length, slots = value.shape[1], edges[1:] - edges[:-1], reading[:, :m]
        lanes, held = np.arange(width)[None], held if width > m else None
        plan = Plan(length, lanes, held, 0 * lanes[:, :m], lanes[:, :m], live=length > 0)
        y, variance = (np.concatenate([a, [0]])[slots] for a in (buffer.value, buffer.variance))
        readings = Readings(np.ones((1, room.l, width)), y, slots >= 0, variance, u)
        assert prior.root is not None
        mean, root = with_accumulators(Belief(prior.belief.mean, prior.root), system.n + width - m)
        prior = with_root(prior, mean, root)
        system = dataclasses.replace(system, C=C.reshape(-1, width, system.n))
        self.job = Job(system, plan, readings, prior)

    def checkpoints(self) -> list[Checkpoint]:
        """Run the filter, and keep a checkpoint at the end of each interval."""
        mean, root, lessons, health = program.run(self.job)
        self._check(health, bool(np.isfinite(mean[-1]).all()))
        tags = np.append(self._buffer.tag, -1)[self._reading[:, : lessons.innovation.shape[1]]]
        return [
            Checkpoint(
                step, mean[k], root[k], Lessons(*[rows[k : k + 1] for rows in lessons]), tags[k]
            )
            for k, step in enumerate(self._ends)
        ]

    def smooth(self) -> Resolved:
        """Estimate the user's states at each step, given all the readings."""
        found = run_on_host(self.job, Wanted.MEANS | Wanted.COVARIANCES | Wanted.UNSEEN)
        steps = self._is_step.ravel()
        self._check(found.health, bool(found.ok))
        rest = [found.covariances] if found.unseen is None else [found.finite, found.unseen]
        return Resolved(*(np.asarray(rows)[steps] for rows in (found.means, *rest)))

    def _check(self, health: Health, is_finite: bool) -> None:
        if health.singular_at >= 0:
            slots = self.job.readings.observed.shape[1]
            reading = self._reading[divmod(int(health.singular_at), slots)]
            raise ValueError(
                "The innovation covariance is singular for a sample over the steps "
                f"{self._buffer.first[reading]} <= t < {self._buffer.stop[reading]}: exact samples "
                "or states already determine it, and it contradicts them. Give it a variance, "
                "or withdraw the other."
            )
        if not (is_sound(health) and is_finite):
            cause = cause_of_loss(self.job, health)
            raise ValueError(
                f"The estimates overflowed, or rounding left no correct digit. {cause}"
            )
        if health.rounding > tolerated_loss(FLOAT):
            warnings.warn(
                f"Rounding may cost the estimates a relative error of {health.rounding:.0e}. "
                + cause_of_loss(self.job, health),
                AccuracyWarning,
                stacklevel=callers_level(),
            )
