"""A segment of a stream's steps, as a job for the engine."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from srtm._backend.arrays import AnyArray
from srtm._data.grid import assign_rows, edges_at
from srtm._kalman.diffuse.information import LikelihoodTerms
from srtm._kalman.diffuse.prior import Prior
from srtm._kalman.diffuse.resolve import Estimate
from srtm._kalman.error import has_correct_digits
from srtm._kalman.forms.types import Belief
from srtm._kalman.job import Job, Plan, Readings
from srtm._kalman.lower import with_accumulators
from srtm._kalman.outputs import Outputs
from srtm._models.system import System, system_of
from srtm._runtime.failures import raise_or_warn
from srtm._scans.base import take
from srtm._strategies.calls import run_on_host
from srtm._workflows.streaming import program
from srtm._workflows.streaming.buffer import Buffer
from srtm._workflows.streaming.model import Setup, Steps, with_root
from srtm._workflows.streaming.program import Room

_NO_ROOM = Room()


class Checkpoint(NamedTuple):
    """The filter's state just before `step`, from which it can resume.

    Attributes:
        likelihood_terms: The innovations and log-determinants since the checkpoint before.
        tags: The buffer's tag for each of those innovations, or -1 for padding.
    """

    step: int
    mean: Float[AnyArray, "s c"]
    root: Float[AnyArray, "s s"]
    likelihood_terms: LikelihoodTerms
    tags: Int[np.ndarray, " m"]


class Segment:
    """Some consecutive steps from `start`, with the readings that touch them.

    It is cut into intervals wherever a reading ends, and padded to fill the `room` of a compiled
    program. The prior's accumulators are the readings under way at `start`, in the buffer's order.
    In continuous time, a step is cut into pieces at any edges that lie inside it.
    """

    def __init__(
        self,
        setup: Setup,
        prior: Prior,
        buffer: Buffer,
        start: int,
        steps: Steps,
        room: Room = _NO_ROOM,
    ) -> None:
        stop = start + len(steps["u"])
        steps = steps | {"u": np.asarray(setup.plant.with_delayed(steps["u"]))}
        (touching,) = ((buffer.stop > start) & (buffer.first < stop)).nonzero()
        first, ends = buffer.first[touching], buffer.stop[touching]
        cuts = np.array(sorted({start, stop, *ends[ends < stop].tolist()}))
        edges = edges_at(cuts, room.l) if room.intervals else edges_at(cuts)
        self._buffer, self._ends = buffer, edges[1:].tolist()
        if len(edges) - 1 > room.intervals:
            room = Room(len(edges) - 1, int(np.diff(edges).max()))
        edges = np.concatenate([edges, np.full(room.intervals + 1 - len(edges), stop)])
        value, held, m = assign_rows(edges, first, ends, fewest=(room.m, room.accumulators))
        self._reading = reading = np.concatenate([touching, [-1]])[value]

        system, times = setup.system, np.arange(start, stop + 1)
        spans = buffer.span[touching].ravel() if setup.plant.is_linear_sde else times[:0]
        if is_cut := len(inside := spans[(spans > start) & (spans < stop) & (spans % 1 > 0)]):
            times = np.union1d(times, inside)
            edges = times.searchsorted(edges) + start
            room = room._replace(l=int(np.diff(edges).max()))

        # Every interval has `l` rows, of which those past its end read nothing.
        piece = edges[:-1, None] + np.arange(room.l)[None]
        is_piece, piece = piece < edges[1:, None], np.minimum(piece - start, len(times) - 2)
        step = np.where(is_piece, times[piece].astype(np.int64), -1)
        self._is_step = is_piece & (times[piece + 1] == step + 1)
        if is_cut:
            system = system_of(setup.plant, cuts=times)
            matrices = {name: getattr(system, name) for name in "ABQ"}
            system = dataclasses.replace(system, **take(matrices, piece.ravel()))
        own = {
            name: rows.take(step.ravel() - start, axis=0, mode="clip")
            for name, rows in steps.items()
            if name != "C"
        }
        u = None if system.B is None else own.get("b", own["u"])
        system = dataclasses.replace(system, **{name: own[name] for name in "ABQ" if name in own})
        # A reading's loadings change from step to step, so each has its own row of `C`.
        C = buffer.loadings_at(reading[:, None], step[..., None])
        if is_cut:
            spans = np.concatenate([buffer.span, [[0, 0]]])[reading]
            C = C * _shares(system, times[piece], times[piece + 1], spans)
        width, length, measured = value.shape[1], edges[1:] - edges[:-1], reading[:, :m]
        rows, held = np.arange(width)[None], held if width > m else None
        plan = Plan(length, rows, held, 0 * rows[:, :m], rows[:, :m], live=length > 0)
        y, variance = (np.concatenate([a, [0]])[measured] for a in (buffer.value, buffer.variance))
        readings = Readings(np.ones((1, room.l, width)), y, measured >= 0, variance, u)
        assert prior.root is not None
        mean, root = with_accumulators(Belief(prior.belief.mean, prior.root), system.n + width - m)
        prior = with_root(prior, mean, root)
        system = dataclasses.replace(system, C=C.reshape(-1, width, system.n))
        self.job = Job(system, plan, readings, prior)

    def checkpoints(self) -> list[Checkpoint]:
        """Run the filter, and keep a checkpoint at the end of each interval."""
        mean, root, likelihood_terms, error = program.run(self.job)
        ok = bool(has_correct_digits(error) and np.isfinite(mean[-1]).all())
        raise_or_warn(self.job, ok, error, self._describe)
        tags = np.append(self._buffer.tag, -1)[
            self._reading[:, : likelihood_terms.innovation.shape[1]]
        ]
        return [
            Checkpoint(
                step,
                mean[k],
                root[k],
                LikelihoodTerms(*[rows[k : k + 1] for rows in likelihood_terms]),
                tags[k],
            )
            for k, step in enumerate(self._ends)
        ]

    def smooth(self) -> Estimate:
        """Estimate the user's states at each step, given all the readings."""
        found = run_on_host(self.job, Outputs.of("fast"))
        raise_or_warn(self.job, bool(found.ok), found.error, self._describe)
        return take(found.outputs["fast"], self._is_step.ravel())

    def _describe(self, interval: int, row: int) -> str:
        reading = self._reading[interval, row]
        first, stop = self._buffer.first[reading], self._buffer.stop[reading]
        return f"a sample over the steps {first} <= t < {stop}"


def _shares(
    system: System,
    start: Float[np.ndarray, "N l"],
    stop: Float[np.ndarray, "N l"],
    spans: Float[np.ndarray, "N rows 2"],
) -> Float[np.ndarray, "N l rows n"]:
    """The share of its step's loadings that each piece has, in readings over some `spans`.

    Loadings on the averages are spread over the part of the step that is read, and those on the
    states fall at its end.
    """
    start, stop, step = start[..., None], stop[..., None], np.floor(start)[..., None]
    first, last = np.maximum(spans[:, None, :, 0], step), np.minimum(spans[:, None, :, 1], step + 1)
    is_read = (first <= start) & (stop <= last)
    of_averages = is_read * (stop - start) / np.where(is_read, last - first, 1)
    shares = np.stack([stop == last, of_averages], -1)
    return shares.repeat([system.nx, system.n - system.nx], axis=-1)
