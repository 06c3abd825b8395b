"""All that a stream remembers: a prior at a recent step, and everything since."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._checks import require_memory
from srtm._core import diffuse, evidence
from srtm._core.job import Evidence, Lessons, Prior
from srtm._forms.types import Belief
from srtm._streaming import program
from srtm._streaming.ledger import Ledger, empty_ledger
from srtm._streaming.setup import Setup, with_root
from srtm._streaming.stretch import Mark, Stretch

_SLACK = 64  # Steps that have left the lag are folded into the prior about this many at a time.
_LONGEST_STRETCH = 4096
_MARK_BYTES = 768  # Mostly the headers of its arrays.


class Memory(NamedTuple):
    """The steps from `start` up to `steps`, whose last `lag` are open.

    No new sample may start before the open steps, so every reading that touches an
    earlier one is known. The prior can therefore move up to them and lose nothing, even
    through a chain of overlapping windows: it carries their unfinished sums along.

    Attributes:
        prior: Of the state just before `start`, given the readings complete by then.
        inputs: A row for each step from `start`.
        ledger: All other readings.
        marks: As much of the filter's work since `start` as still holds.
    """

    setup: Setup
    lag: int
    capacity: int
    steps: int
    prior: Prior
    inputs: Float[np.ndarray, "held nu"]
    ledger: Ledger
    marks: tuple[Mark, ...] = ()

    @property
    def start(self) -> int:
        return self.steps - len(self.inputs)

    @property
    def open_steps(self) -> range:
        return range(max(self.steps - self.lag, 0), self.steps)

    def require_room_to_filter(self, what: str, steps: int, remedy: str) -> None:
        """Refuse steps whose inputs and marks, one in 32 steps at the least, cannot fit."""
        mark = _MARK_BYTES + 8 * self.setup.system.n**2
        require_memory(what, steps * 8 * self.setup.nu + steps // 32 * mark, remedy)

    def require_room_to_smooth(self, what: str, steps: int, remedy: str) -> None:
        """Refuse steps whose means and covariances, with the work for them, cannot fit."""
        n = self.setup.system.n
        require_memory(what, steps * 8 * (self.setup.nu + 6 * n * (n + 1)), remedy)

    def prepared(self) -> "Memory":
        """The memory, once its usual turn is compiled."""
        if program.room_for(self.setup.plant).intervals:
            prior, ledger = self.setup.prior(), empty_ledger(self.setup.system.n)
            program.prepare(self._stretch(prior, ledger, 0, np.zeros((1, self.setup.nu))).job)
        return self

    def advanced(self, inputs: Float[np.ndarray, "steps nu"]) -> "Memory":
        """The memory after some more steps."""
        memory = self._replace(
            steps=self.steps + len(inputs), inputs=np.concatenate([self.inputs, inputs])
        )
        oldest = memory.open_steps.start
        if oldest - memory.start <= _SLACK:
            return memory
        near = [mark.step for mark in self.marks if oldest - _SLACK // 2 < mark.step <= oldest]
        return memory.starting_at(max(near, default=oldest))

    def amended(self, ledger: Ledger, changed: Ledger) -> "Memory":
        """The memory with another ledger, which differs in the readings that have `changed`."""
        first = changed.first.min(initial=self.steps)
        return self._replace(ledger=ledger, marks=tuple(m for m in self.marks if m.step <= first))

    def filtered(self) -> "Memory":
        """The same knowledge, with marks up to the last step."""
        return self._replace(marks=self._marks_until(self.steps))

    def starting_at(self, step: int) -> "Memory":
        """The same knowledge, with the steps before `step` folded into the prior."""
        marks = self._marks_until(step)
        return self._replace(
            prior=self._prior_after(marks)._replace(evidence=self._evidence_after(marks)),
            inputs=self.inputs[step - self.start :].copy(),  # A view would pin them all.
            ledger=self.ledger.only(self.ledger.stop > step),
            marks=tuple(mark for mark in self.marks if mark.step > step),
        )

    def current(self) -> Belief:
        """The user's states at the last mark."""
        system, prior = self.setup.system, self._prior_after(self.marks)
        mean, cov = prior.belief
        belief = Belief(mean[: system.nx], cov[: system.nx, : system.nx])
        if len(prior.evidence.precision):
            posterior = evidence.posterior_from(self._evidence_after(self.marks))
            assert posterior is not None
            scale = prior.scale[: system.nx] if any(system.diffuse) else None
            belief = diffuse.resolve(belief, diffuse.sized(posterior, mean, prior.scale), scale)
        return Belief(belief.mean[:, 0], belief.cov)

    def log_likelihood(self) -> float:
        """The log-density of every reading up to the last mark."""
        return float(evidence.log_likelihood(self._evidence_after(self.marks))[0])

    def recent(self) -> Belief:
        """The user's states at the open steps."""
        if not self.steps:
            nx = self.setup.system.nx
            return Belief(np.zeros((0, nx)), np.zeros((0, nx, nx)))
        smoothed = Stretch(
            self.setup.system, self.prior, self.ledger, self.start, self.inputs
        ).smoothed()
        return Belief(*(rows[self.open_steps.start - self.start :] for rows in smoothed))

    def forecast(self, inputs: Float[np.ndarray, "steps nu"]) -> Belief:
        """The user's states at the steps to come."""
        now = self.starting_at(self.steps)
        return Stretch(self.setup.system, now.prior, now.ledger, self.steps, inputs).smoothed()

    def _marks_until(self, stop: int) -> tuple[Mark, ...]:
        marks = [mark for mark in self.marks if mark.step <= stop]
        while (start := marks[-1].step if marks else self.start) < stop:
            inputs = self.inputs[start - self.start : stop - self.start][:_LONGEST_STRETCH]
            prior = self._prior_after(marks)
            if not evidence.pivots_of(prior.evidence.triangle).all():  # It may yet fade unseen.
                prior = prior._replace(evidence=self._evidence_after(marks))
            marks += self._stretch(prior, self.ledger, start, inputs).marks()
        return tuple(marks)

    def _stretch(
        self, prior: Prior, ledger: Ledger, start: int, inputs: Float[np.ndarray, "steps nu"]
    ) -> Stretch:
        system, room = self.setup.system, program.room_for(self.setup.plant)
        return Stretch(system, prior, ledger, start, inputs, room)

    def _prior_after(self, marks: Sequence[Mark]) -> Prior:
        """The prior at the last of some marks, but for its evidence, which no mark depends on."""
        if not marks:
            return self.prior
        step, mean, root, _ = marks[-1]
        under_way = (self.ledger.first < step) & (self.ledger.stop > step)
        size = self.setup.system.n + np.count_nonzero(under_way)
        return with_root(self.prior, mean[:size], root[:size, :size])  # It is a lower triangle.

    def _evidence_after(self, marks: Sequence[Mark]) -> Evidence:
        if not marks:
            return self.prior.evidence
        lessons = zip(*(mark.lessons for mark in marks), strict=True)
        log_peaks, innovation, terms = ([row[0] for row in rows] for rows in lessons)
        whole = Lessons(
            np.concatenate(log_peaks)[None], np.concatenate(innovation)[None], np.array(terms)
        )
        return evidence.updated(self.prior.evidence, whole)
