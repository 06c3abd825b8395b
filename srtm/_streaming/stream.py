"""The public face of live estimation."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np
from jaxtyping import Float

from srtm._arrays import Integer, Numbers
from srtm._backend.arrays import is_traced
from srtm._checks import Verdict, describe, positive_integer, typechecked
from srtm._forms.types import Belief
from srtm._models.linear import DualRateLinearModel
from srtm._models.validation import checked_inputs
from srtm._results import Gaussian, gaussian_of
from srtm._samples import Samples
from srtm._streaming import storage
from srtm._streaming.intake import check_blank_rows, readings_of
from srtm._streaming.ledger import Ledger, empty_ledger
from srtm._streaming.memory import Memory
from srtm._streaming.setup import setup_of

_SHORTER_LAG = "Use a shorter lag: it need only cover a sample's window and its delay."


class Stream:
    """A running estimate, for samples that arrive late, out of order, or wrong.

    It keeps the last `lag` steps open to new samples, and at every moment it equals the
    batch smoother on the samples received so far. It is immutable: each change returns a
    new stream, and a change that raises leaves the old one as it was. Its memory is
    bounded, and it compiles only when it is built or loaded.

    ```python
    stream = srtm.Stream(srtm.CSTR(), lag=256).advance(40, u=[1.0])
    stream = stream.observe(srtm.Samples([[5.1, 11.9]], start=[8], stop=[24]))
    stream.current.mean
    ```

    Args:
        model: A time-invariant model.
        lag: How many steps stay open. It must cover a sample's window and its delay.
        capacity: How many samples (rows of `Samples`) may touch the open steps; by
            default `2 * lag * model.ny`.
    """

    _memory: Memory

    @typechecked
    def __init__(
        self, model: DualRateLinearModel, *, lag: Integer, capacity: Integer | None = None
    ) -> None:
        lag = positive_integer("lag", lag)
        capacity = 2 * lag * model.ny if capacity is None else capacity
        capacity = positive_integer("capacity", capacity)
        setup = setup_of(model)
        inputs, ledger = np.zeros((0, setup.nu)), empty_ledger(setup.system.n)
        memory = Memory(setup, lag, capacity, 0, setup.prior(), inputs, ledger)
        memory.require_room_to_filter(f"A Stream with lag={lag:,}", lag, _SHORTER_LAG)
        self._memory = memory.prepared()

    @property
    def lag(self) -> int:
        """How many steps stay open."""
        return self._memory.lag

    @property
    def capacity(self) -> int:
        """How many samples may touch the open steps."""
        return self._memory.capacity

    @property
    def steps(self) -> int:
        """How many steps have passed. A sample's window may stop here at the latest."""
        return self._memory.steps

    @property
    def current(self) -> Gaussian:
        """The state now, at step `steps - 1`; before any step, the prior."""
        plant = self._memory.setup.plant
        if not self.steps and plant.m0 is None and plant.B is not None:
            raise ValueError(
                'm0="stationary" means at rest under the first input, so there is no '
                "estimate until the stream has advanced."
            )
        return gaussian_of(*self._filtered().current())

    @property
    def recent(self) -> Gaussian:
        """The states at the last `min(lag, steps)` steps, given all samples so far."""
        return gaussian_of(*self._recent)

    @property
    def log_likelihood(self) -> float:
        """The log-density of all samples so far, less those withdrawn."""
        return self._filtered().log_likelihood()

    def advance(self, steps: Integer = 1, u: Numbers | None = None) -> Self:
        """Let time pass.

        Args:
            steps: How many steps; it may be 0.
            u: Their inputs: `(steps, nu)`, `(steps,)` for one input, or `(nu,)` held.
        """
        if isinstance(steps, int | np.integer) and steps == 0:
            return self
        steps = positive_integer("steps", steps)
        remedy = "Advance by fewer at a time. It takes a number of steps, not a time."
        self._memory.require_room_to_filter(f"Advancing by {steps:,} steps", steps, remedy)
        inputs = self._inputs(steps, u)
        return self._holding(self._started(inputs).advanced(inputs))

    def observe(self, samples: Samples | Sequence[Samples]) -> Self:
        """Take in samples, in any order. Their steps count from the stream's start.

        Raises:
            ValueError: If a sample starts before the lag, ends in the future, is past
                the capacity, or is exact and contradicts other exact ones.
        """
        new = self._readings(samples)
        memory = self._memory.amended(self._memory.ledger.joined(new), new)
        if (count := memory.ledger.samples_after(memory.open_steps.start)) > self.capacity:
            raise ValueError(
                f"The open steps would hold {count} samples, past the capacity of "
                f"{self.capacity}. Advance first, or build the Stream with more capacity."
            )
        stream = self._holding(memory)
        if not new.variance.all():
            stream._filtered()  # Refuse a contradictory exact sample while it can be left out.
        return stream

    def withdraw(self, samples: Samples | Sequence[Samples]) -> Self:
        """Forget samples that still start inside the lag, as if they had never come.

        Args:
            samples: The rows to forget, each as it was observed.
        """
        old = self._readings(samples)
        ledger = self._memory.ledger.without(old)
        for name, one in _named(samples).items():
            check_blank_rows(self._memory.setup, one, name, ledger)
        return self._holding(self._memory.amended(ledger, old))

    def correct(self, old: Samples | Sequence[Samples], new: Samples | Sequence[Samples]) -> Self:
        """Withdraw `old` and observe `new`, which may differ from it in any way.

        Raises:
            ValueError: If the stream does not hold `old`, or `observe` refuses `new`.
        """
        return self.withdraw(old).observe(new)

    def forecast(self, steps: Integer, u: Numbers | None = None) -> Gaussian:
        """The states at the next `steps` steps, under inputs given as to `advance`."""
        steps = positive_integer("steps", steps)
        remedy = "Forecast fewer steps."
        self._memory.require_room_to_smooth(f"A forecast of {steps:,} steps", steps, remedy)
        inputs = self._inputs(steps, u)
        memory = self._filtered() if self.steps else self._started(inputs)
        return gaussian_of(*memory.forecast(inputs))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the stream and its model's matrices to one file, atomically.

        If the process dies meanwhile, `path` is the old file or the new one, whole.
        """
        storage.save(self._memory, Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Resume a stream saved by this release or an earlier one. No code is read.

        Raises:
            ValueError: If the file is truncated, damaged, foreign or too new.
        """
        return cls._holding(storage.load(Path(path)).prepared())

    def __repr__(self) -> str:
        held = self._memory.ledger.samples_after(self._memory.open_steps.start)
        return (
            f"Stream(lag={self.lag}, capacity={self.capacity}, at step {self.steps}, "
            f"{held} samples open)"
        )

    @classmethod
    def _holding(cls, memory: Memory) -> Self:
        stream = object.__new__(cls)
        stream._memory = memory
        return stream

    def _filtered(self) -> Memory:
        """The memory, filtered up to now. Keeping that work changes nothing that a user sees."""
        self._memory = self._memory.filtered()
        return self._memory

    @functools.cached_property
    def _recent(self) -> Belief:
        steps = len(self._memory.open_steps)
        self._memory.require_room_to_smooth(f"Smoothing {steps:,} open steps", steps, _SHORTER_LAG)
        return self._memory.recent()

    def _started(self, inputs: Float[np.ndarray, "steps nu"]) -> Memory:
        """The memory, once a stationary mean has seen the first input."""
        plant = self._memory.setup.plant
        if self.steps or plant.m0 is not None:
            return self._memory
        return self._memory._replace(prior=self._memory.setup.prior(inputs[0]))

    def _inputs(self, steps: int, u: Numbers | None) -> Float[np.ndarray, "steps nu"]:
        plant = self._memory.setup.plant
        given = checked_inputs(plant, u, steps, Verdict())
        if is_traced(given):
            raise TypeError("A Stream runs on the host, so u cannot be traced.")
        inputs = np.empty((steps, self._memory.setup.nu))
        inputs[:] = 0 if given is None else given
        return inputs

    def _readings(self, samples: Samples | Sequence[Samples]) -> Ledger:
        setup, open_steps = self._memory.setup, self._memory.open_steps
        parts = (readings_of(setup, one, name, open_steps) for name, one in _named(samples).items())
        return empty_ledger(setup.system.n).joined(*parts)


def _named(samples: Samples | Sequence[Samples]) -> dict[str, Samples]:
    """Each `Samples` of an argument, by the name that messages give it."""
    if isinstance(samples, Samples):
        return {"samples": samples}
    if not isinstance(samples, list | tuple) or not all(isinstance(s, Samples) for s in samples):
        raise TypeError(f"samples must be a Samples or a list of them; got {describe(samples)}.")
    return {f"samples[{i}]": one for i, one in enumerate(samples)}
