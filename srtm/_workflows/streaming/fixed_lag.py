"""The fixed-lag smoother behind a stream: a prior at a recent step, and all the data since."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from srtm._checks import require_memory
from srtm._kalman.diffuse.information import (
    LikelihoodTerms,
    StartInformation,
    add_terms,
    add_terms_one_by_one,
    log_likelihood_of,
    posterior_of,
    recursive_residuals,
)
from srtm._kalman.diffuse.prior import Prior
from srtm._kalman.diffuse.resolve import Estimate, Resolver
from srtm._kalman.forms.types import Belief
from srtm._scans.base import take
from srtm._workflows.streaming import program
from srtm._workflows.streaming.buffer import Buffer, empty_buffer
from srtm._workflows.streaming.model import Setup, Steps, slice_steps, with_root, zero_steps
from srtm._workflows.streaming.segment import Checkpoint, Segment

_FOLD_EVERY = 64  # Steps. Folding copies all the open ones, so it is not done at each.
_LONGEST_SEGMENT = 4096  # Steps. It bounds the working memory of a long advance.
_CHECKPOINT_BYTES = 768  # Mostly the headers of its arrays.


class FixedLagSmoother(NamedTuple):
    """A smoother over the steps from `start` up to `steps`, of which the last `lag` are open.

    No new sample may start before the open steps, so every reading that touches an earlier step is
    known. The prior can therefore move up to them and lose nothing, even through a chain of
    overlapping windows: its accumulators carry their unfinished sums. Like a stream it is
    immutable, so its methods return a new smoother.

    Attributes:
        setup: The model from `start` on, which holds any earlier inputs that are still to act.
        prior: The state just before `start`, given the readings that are complete by then.
        step_data: The inputs and matrices of each step from `start`.
        buffer: The readings that are not complete by `start`.
        checkpoints: The filter's results since `start`, as far as no change has outdated them.
    """

    setup: Setup
    lag: int
    capacity: int
    steps: int
    prior: Prior
    step_data: Steps
    buffer: Buffer
    checkpoints: tuple[Checkpoint, ...] = ()

    @property
    def start(self) -> int:
        return self.steps - len(self.step_data["u"])

    @property
    def open_steps(self) -> range:
        return range(max(self.steps - self.lag, 0), self.steps)

    def require_room_to_filter(self, what: str, steps: int, remedy: str) -> None:
        """Refuse steps whose inputs and checkpoints (at least one in 32 steps) cannot fit."""
        checkpoint = _CHECKPOINT_BYTES + 8 * self.setup.system.n**2
        require_memory(what, steps * 8 * self.setup.nu + steps // 32 * checkpoint, remedy)

    def require_room_to_smooth(self, what: str, steps: int, remedy: str) -> None:
        """Refuse steps whose means and covariances, with the work for them, cannot fit."""
        n = self.setup.system.n
        require_memory(what, steps * 8 * (self.setup.nu + 6 * n * (n + 1)), remedy)

    def compile_filter(self) -> "FixedLagSmoother":
        """Compile the filter for a usual update, so that no later call has to."""
        if program.room_for(self.setup.plant).intervals:
            prior, buffer = self.setup.prior(), empty_buffer(self.setup.system.n)
            program.prepare(self._segment(prior, buffer, 0, zero_steps(self.setup, 1)).job)
        return self

    def extend(self, steps: Steps) -> "FixedLagSmoother":
        """Add some steps at the end."""
        count, step_data = self.steps + len(steps["u"]), self.step_data
        if self.steps and steps["u"].shape[1] != step_data["u"].shape[1]:
            raise ValueError(
                f"The stream has had {step_data['u'].shape[1]} inputs at each step, but now gets "
                f"{steps['u'].shape[1]}."
            )
        if not self.steps:
            return self._replace(steps=count).replace_steps(steps, 0)
        step_data = {name: np.concatenate([rows, steps[name]]) for name, rows in step_data.items()}
        return self._replace(steps=count, step_data=step_data)

    def replace_steps(self, step_data: Steps, step: int) -> "FixedLagSmoother":
        """Replace the steps' data, which differ from `step` on."""
        # A stationary mean depends on the first input.
        is_at_rest = not step and self.setup.plant.starts_from_inputs
        prior = self.setup.prior(step_data["u"][0]) if is_at_rest else self.prior
        checkpoints = self._kept_checkpoints(step)
        return self._replace(step_data=step_data, prior=prior, checkpoints=checkpoints)

    def fold_old_steps(self) -> "FixedLagSmoother":
        """Fold the steps that have left the lag into the prior, once there are enough of them."""
        oldest = self.open_steps.start
        if (
            not self.setup.plant.is_exact
        ):  # A value is linearised again only while it is held whole.
            oldest = int(self.buffer.first[self.buffer.stop > oldest].min(initial=oldest))
        if oldest - self.start <= _FOLD_EVERY:
            return self
        # Folding at a checkpoint needs no filtering, so take one if it is near.
        last = max((checkpoint.step for checkpoint in self._kept_checkpoints(oldest)), default=0)
        return self.starting_at(last if oldest - last < _FOLD_EVERY // 2 else oldest)

    def replace_buffer(self, buffer: Buffer, changed: Buffer) -> "FixedLagSmoother":
        """Replace the buffer, and drop the checkpoints that its `changed` readings outdate."""
        first = int(changed.first.min(initial=self.steps))
        return self._replace(buffer=buffer, checkpoints=self._kept_checkpoints(first))

    def filter_to_now(self) -> "FixedLagSmoother":
        """Run the filter from the last valid checkpoint to the last step."""
        return self._replace(checkpoints=self._checkpoints_until(self.steps))

    def starting_at(self, step: int) -> "FixedLagSmoother":
        """Fold all the steps before `step` into the prior."""
        earlier, first = self._checkpoints_until(step), step - self.start
        return self._replace(
            setup=self.setup.after_inputs(self.step_data["u"][:first]),
            prior=self._prior_after(earlier)._replace(information=self._information_after(earlier)),
            # A view would keep the old rows in memory.
            step_data={name: rows[first:].copy() for name, rows in self.step_data.items()},
            buffer=self.buffer.select(self.buffer.stop > step),
            checkpoints=tuple(later for later in self.checkpoints if later.step > step),
        )

    def current(self) -> Estimate:
        """The filtered estimate of the user's states at the last checkpoint."""
        system, prior = self.setup.system, self._prior_after(self.checkpoints)
        mean, cov = prior.belief
        belief, δ = Belief(mean[: system.nx], cov[: system.nx, : system.nx]), None
        if len(prior.information.precision):
            δ = posterior_of(self._information_after(self.checkpoints))
        resolver = Resolver(system, prior, before=mean[None], has_columns=False)
        return resolver.resolve(belief, δ, interval=np.array(0))

    def log_likelihood(self) -> float:
        """The log-density of every reading up to the last checkpoint."""
        return float(log_likelihood_of(self._information_after(self.checkpoints))[0])

    def recent(self) -> Estimate:
        """Smooth the user's states at the open steps."""
        if not self.steps:
            nx = self.setup.system.nx
            return Estimate(np.zeros((0, nx)), np.zeros((0, nx, nx)))
        segment = Segment(self.setup, self.prior, self.buffer, self.start, self.step_data)
        first = self.open_steps.start - self.start
        return take(segment.smooth(), slice(first, None))

    def forecast(self, steps: Steps) -> Estimate:
        """Predict the user's states at some steps to come."""
        now = self.starting_at(self.steps) if self.steps else self.replace_steps(steps, 0)
        return Segment(now.setup, now.prior, now.buffer, self.steps, steps).smooth()

    def innovations(self, since: float) -> dict[int, float]:
        """The standardised innovations from the step `since` on, by tag and in time order."""
        checkpoints = self._checkpoints_until(self.steps)
        earlier = [checkpoint for checkpoint in checkpoints if checkpoint.step < since]
        if not (later := checkpoints[len(earlier) :]):
            return {}
        likelihood_terms = _join_terms(later)
        errors = likelihood_terms.innovation
        if len(self.prior.information.precision):
            with np.errstate(all="ignore"):
                running = add_terms_one_by_one(self._information_after(earlier), likelihood_terms)
                errors = recursive_residuals(running, errors)
        tags = np.concatenate([checkpoint.tags for checkpoint in later])
        return dict(zip(tags[tags >= 0].tolist(), errors[0, tags >= 0, 0].tolist(), strict=True))

    def _kept_checkpoints(self, stop: int) -> tuple[Checkpoint, ...]:
        """The checkpoints up to `stop` that need no more filtering."""
        return tuple(checkpoint for checkpoint in self.checkpoints if checkpoint.step <= stop)

    def _checkpoints_until(self, stop: int) -> tuple[Checkpoint, ...]:
        """The valid checkpoints up to `stop`, and new ones from filtering the rest of the way."""
        checkpoints = list(self._kept_checkpoints(stop))
        while (start := checkpoints[-1].step if checkpoints else self.start) < stop:
            rows = slice(start - self.start, min(stop, start + _LONGEST_SEGMENT) - self.start)
            prior = self._prior_after(checkpoints)
            # A diffuse direction that is still unidentified may decay, which the filter must check.
            if not prior.information.pivots.all():
                prior = prior._replace(information=self._information_after(checkpoints))
            segment = self._segment(prior, self.buffer, start, slice_steps(self.step_data, rows))
            checkpoints += segment.checkpoints()
        return tuple(checkpoints)

    def _segment(self, prior: Prior, buffer: Buffer, start: int, steps: Steps) -> Segment:
        setup = self.setup.after_inputs(self.step_data["u"][: start - self.start])
        return Segment(setup, prior, buffer, start, steps, program.room_for(setup.plant))

    def _prior_after(self, checkpoints: Sequence[Checkpoint]) -> Prior:
        """The prior at the last of some checkpoints.

        Its `information` is left as it was, since the filter does not need that.
        """
        if not checkpoints:
            return self.prior
        step, mean, root, *_ = checkpoints[-1]
        under_way = (self.buffer.first < step) & (self.buffer.stop > step)
        size = self.setup.system.n + np.count_nonzero(under_way)
        return with_root(self.prior, mean[:size], root[:size, :size])  # `root` is lower triangular.

    def _information_after(self, checkpoints: Sequence[Checkpoint]) -> StartInformation:
        """The augmented terms of the diffuse start, updated with the checkpoints' innovations."""
        earlier = self.prior.information
        return add_terms(earlier, _join_terms(checkpoints)) if checkpoints else earlier


def _join_terms(checkpoints: Sequence[Checkpoint]) -> LikelihoodTerms:
    """Join the innovations and log-determinants of some checkpoints, as those of one interval."""
    likelihood_terms = zip(
        *(checkpoint.likelihood_terms for checkpoint in checkpoints), strict=True
    )
    log_normalisers, innovation, terms = ([row[0] for row in rows] for rows in likelihood_terms)
    return LikelihoodTerms(
        np.concatenate(log_normalisers)[None],
        np.concatenate(innovation)[None],
        np.sum(terms, 0)[None],
    )
