"""All that a stream remembers: a prior at a recent step, and everything since."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from srtm._checks import require_memory
from srtm._core import diffuse, evidence
from srtm._core.expand import Resolved
from srtm._core.job import Evidence, Lessons, Prior
from srtm._forms.types import Belief
from srtm._streaming import program
from srtm._streaming.buffer import Ledger, empty_ledger
from srtm._streaming.model import Setup, Steps, blank_steps, some_of, with_root
from srtm._streaming.segment import Mark, Stretch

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
        held: A row for each step from `start`.
        ledger: All other readings.
        marks: As much of the filter's work since `start` as still holds.
    """

    setup: Setup
    lag: int
    capacity: int
    steps: int
    prior: Prior
    held: Steps
    ledger: Ledger
    marks: tuple[Mark, ...] = ()

    @property
    def start(self) -> int:
        return self.steps - len(self.held["u"])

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
            program.prepare(self._stretch(prior, ledger, 0, blank_steps(self.setup, 1)).job)
        return self

    def extended(self, steps: Steps) -> "Memory":
        """The memory after some more steps."""
        count, held = self.steps + len(steps["u"]), self.held
        if self.steps and steps["u"].shape[1] != held["u"].shape[1]:
            raise ValueError(
                f"The stream has had {held['u'].shape[1]} inputs at each step, but now gets "
                f"{steps['u'].shape[1]}."
            )
        if not self.steps:
            return self._replace(steps=count).revised(steps, 0)
        held = {name: np.concatenate([rows, steps[name]]) for name, rows in held.items()}
        return self._replace(steps=count, held=held)

    def revised(self, held: Steps, step: int) -> "Memory":
        """The memory with other steps, from `step` on. A stationary mean follows the first."""
        is_at_rest = not step and self.setup.plant.m0 is None
        prior = self.setup.prior(held["u"][0]) if is_at_rest else self.prior
        return self._replace(
            held=held, prior=prior, marks=tuple(m for m in self.marks if m.step <= step)
        )

    def folded(self) -> "Memory":
        """The same knowledge, with the steps before the lag in the prior, if they are many."""
        oldest = self.open_steps.start
        if oldest - self.start <= _SLACK:
            return self
        near = [mark.step for mark in self.marks if oldest - _SLACK // 2 < mark.step <= oldest]
        return self.starting_at(max(near, default=oldest))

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
            # Views would pin all the rows.
            held={name: rows[step - self.start :].copy() for name, rows in self.held.items()},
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
            posterior, scale = diffuse.sized(posterior, mean, prior.scale), prior.scale[: system.nx]
            belief = diffuse.with_unseen(belief, posterior, scale).marked()
        return Belief(belief.mean[:, 0], belief.cov)

    def log_likelihood(self) -> float:
        """The log-density of every reading up to the last mark."""
        return float(evidence.log_likelihood(self._evidence_after(self.marks))[0])

    def recent(self) -> Resolved:
        """The user's states at the open steps."""
        if not self.steps:
            nx = self.setup.system.nx
            return Resolved(np.zeros((0, nx)), np.zeros((0, nx, nx)))
        smoothed = Stretch(
            self.setup.system, self.prior, self.ledger, self.start, self.held
        ).smoothed()
        first = self.open_steps.start - self.start
        return Resolved(*(rows[first:] for rows in smoothed if rows is not None))

    def forecast(self, steps: Steps) -> Resolved:
        """The user's states at the steps to come."""
        now = self.starting_at(self.steps) if self.steps else self.revised(steps, 0)
        return Stretch(self.setup.system, now.prior, now.ledger, self.steps, steps).smoothed()

    def innovations(self, since: float) -> dict[int, float]:
        """By tag and in time order, those of the readings that end `since` some step."""
        marks = self._marks_until(self.steps)
        earlier = [mark for mark in marks if mark.step < since]
        if not (later := marks[len(earlier) :]):
            return {}
        lessons = _joined(later)
        errors = lessons.innovation
        if len(self.prior.evidence.precision):
            with np.errstate(all="ignore"):
                _, errors = evidence.running(self._evidence_after(earlier), lessons)
        tags = np.concatenate([mark.tags for mark in later])
        return dict(zip(tags[tags >= 0].tolist(), errors[0, tags >= 0, 0].tolist(), strict=True))

    def _marks_until(self, stop: int) -> tuple[Mark, ...]:
        marks = [mark for mark in self.marks if mark.step <= stop]
        while (start := marks[-1].step if marks else self.start) < stop:
            rows = slice(start - self.start, min(stop, start + _LONGEST_STRETCH) - self.start)
            prior = self._prior_after(marks)
            if not evidence.pivots_of(prior.evidence.triangle).all():  # It may yet fade unseen.
                prior = prior._replace(evidence=self._evidence_after(marks))
            marks += self._stretch(prior, self.ledger, start, some_of(self.held, rows)).marks()
        return tuple(marks)

    def _stretch(self, prior: Prior, ledger: Ledger, start: int, steps: Steps) -> Stretch:
        system, room = self.setup.system, program.room_for(self.setup.plant)
        return Stretch(system, prior, ledger, start, steps, room)

    def _prior_after(self, marks: Sequence[Mark]) -> Prior:
        """The prior at the last of some marks, but for its evidence, which no mark depends on."""
        if not marks:
            return self.prior
        step, mean, root, *_ = marks[-1]
        under_way = (self.ledger.first < step) & (self.ledger.stop > step)
        size = self.setup.system.n + np.count_nonzero(under_way)
        return with_root(self.prior, mean[:size], root[:size, :size])  # It is a lower triangle.

    def _evidence_after(self, marks: Sequence[Mark]) -> Evidence:
        earlier = self.prior.evidence
        return evidence.updated(earlier, _joined(marks)) if marks else earlier


def _joined(marks: Sequence[Mark]) -> Lessons:
    """The lessons of some marks, as those of one interval."""
    lessons = zip(*(mark.lessons for mark in marks), strict=True)
    log_peaks, innovation, terms = ([row[0] for row in rows] for rows in lessons)
    return Lessons(
        np.concatenate(log_peaks)[None], np.concatenate(innovation)[None], np.sum(terms, 0)[None]
    )
