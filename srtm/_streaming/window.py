"""All that a stream remembers: a belief at a recent step, and everything since."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._streaming.ledger import Ledger, empty_ledger
from srtm._streaming.sweep import Moments, Sweep
from srtm._streaming.system import Belief, System
from srtm._streaming.tape import usual_widths

# Steps that have left the lag are folded into the belief this many at a time.
_SLACK = 32


class Window(NamedTuple):
    """The steps from `start` up to `steps`, whose last `lag` are open.

    No new sample may start before the open steps, so every reading that touches an
    earlier one is known. The belief can therefore move up to them and lose nothing, even
    through a chain of overlapping windows: it carries their unfinished sums along.

    Attributes:
        belief: Of the state just before `start`, given the readings complete by then.
        inputs: A row for each step from `start`.
        ledger: All other readings.
    """

    system: System
    lag: int
    capacity: int
    steps: int
    belief: Belief
    inputs: Float[np.ndarray, "held nu"]
    ledger: Ledger

    @property
    def start(self) -> int:
        return self.steps - len(self.inputs)

    @property
    def open_steps(self) -> range:
        return range(max(self.steps - self.lag, 0), self.steps)

    @property
    def longest(self) -> int:
        """The most steps that it holds, and so that one sweep takes."""
        return self.lag + _SLACK

    def sweep(self, steps: int, smoothed: int = 0) -> Sweep:
        """Filter the first `steps` of those held, and smooth the last of these."""
        return Sweep(
            self.system,
            self.belief,
            self.ledger,
            self.inputs[:steps],
            start=self.start,
            smoothed=smoothed,
            length=self.longest,
        )

    def advanced(self, inputs: Float[np.ndarray, "steps nu"]) -> "Window":
        """The window after some more steps."""
        window = self._replace(
            steps=self.steps + len(inputs), inputs=np.concatenate([self.inputs, inputs])
        )
        return window.settled() if len(window.inputs) > self.longest else window

    def settled(self) -> "Window":
        """The same knowledge, with only the open steps held."""
        window = self
        while steps := min(window.open_steps.start - window.start, self.longest):
            window = window._replace(
                belief=window.sweep(steps).belief,
                inputs=window.inputs[steps:],
                ledger=window.ledger.only(window.ledger.stop > window.start + steps),
            )
        return window._replace(inputs=window.inputs.copy())  # A view would pin them all.

    def forecast(self, now: Belief, inputs: Float[np.ndarray, "steps nu"]) -> Moments:
        """The states that follow a belief which has no reading under way."""
        window, parts = self._replace(ledger=empty_ledger(len(now.cov))), []
        for first in range(0, len(inputs), self.longest):
            stretch = inputs[first : first + self.longest]
            window = window._replace(belief=now, inputs=stretch)
            sweep = window.sweep(len(stretch), len(stretch))
            now = sweep.belief
            parts.append(sweep.smoothed())
        means, covs = zip(*parts, strict=True)
        return np.concatenate(means), np.concatenate(covs)

    def warm_up(self) -> None:
        """Compile all that any later sweep needs, by sweeps of no steps."""
        n, belief = len(self.system.scale), self.belief
        for width in usual_widths(self.system):
            # Readings of nothing that are under way, to fill the width.
            ones, zeros = np.ones(width - n, np.int64), np.zeros(width - n)
            loadings = np.zeros((2 * (width - n), n))
            first, stop = ones * (self.start - 1), ones * (self.start + 1)
            sweep = self._replace(
                belief=belief._replace(mean=belief.mean[:n], cov=belief.cov[:n, :n]),
                ledger=Ledger(first, stop, zeros, zeros, ones > 0, loadings),
            ).sweep(0)
            for read in (sweep.last, sweep.smoothed, sweep.log_likelihood):
                read()
