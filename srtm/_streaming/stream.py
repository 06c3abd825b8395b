"""The public face of live estimation."""

import functools
import os
from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from srtm._arrays import Integer, Numbers
from srtm._checks import describe, positive_integer, typechecked
from srtm._core.expand import Resolved
from srtm._extras import require
from srtm._forms.types import Belief
from srtm._frames.record import table_of
from srtm._models.base import Model
from srtm._results import Gaussian, gaussian_of
from srtm._samples import Samples
from srtm._streaming import changes, linearisation, reports, storage
from srtm._streaming.buffer import empty_ledger
from srtm._streaming.changes import Contents
from srtm._streaming.fixed_lag import Memory
from srtm._streaming.model import Steps, blank_steps, setup_of, some_of, steps_of
from srtm._streaming.row_store import register_of, screened
from srtm._streaming.rows import Delivery, checked_ids, deliveries_of
from srtm._typing import CheckedAs, Names, Real

if TYPE_CHECKING:
    import pandas as pd

    from srtm._frames.record import Duration, Frame, Hold, Instant
    from srtm._streaming.clock import Clock

Late = Literal["raise", "reject"]

_SHORTER_LAG = "Use a shorter lag: it need only cover a sample's window and its delay."


class Stream:
    """A running estimate, for samples that arrive late, out of order, or wrong.

    It keeps the last `lag` steps open to new samples, and at every moment it equals the
    batch smoother on the samples received so far. It is immutable: each change returns a
    new stream, and a change that raises leaves the old one as it was. Its memory is
    bounded, and for a linear Gaussian model it compiles only when it is built or loaded.

    ```python
    stream = srtm.Stream(srtm.CSTR(), lag=256).advance(40, u=[1.0])
    stream = stream.observe(srtm.Samples([[5.1, 11.9]], start=[8], stop=[24]))
    stream.current.mean
    ```

    With a clock, `update` takes a plant's own tables, and needs pandas.

    ```python
    stream = srtm.Stream(model, lag="8h", step="1min", origin="2026-03-01", gate=5)
    stream = stream.update(lab=rows, sensors=readings, id="sample")
    stream.to_frame(), stream.innovations, stream.rejected
    ```

    Args:
        model: Any model. One that is not linear and Gaussian is iterated over the open steps.
        lag: How many steps stay open; with a clock, also a duration. It must cover a sample's
            window and its delay.
        capacity: How many samples (rows of `Samples`) may touch the open steps; by
            default `2 * lag * model.ny`.
        step: The length of a step, as for `Record.from_frames`.
        origin: The start of step 0. Its zone is the stream's.
        gate: A new value is kept out if it is more than this many standard deviations from its
            prediction. Limits, counts and values with `StudentT` noise pass if they are possible.
        patience: After so many of a channel's values running were kept out on one side, the
            gate takes it for a true jump, and lets the next ones in. So many rows that agree also
            confirm a leap in time of more than the lag.
    """

    _contents: Contents
    _clock: "Clock | None"

    @typechecked
    def __init__(
        self,
        model: Model,
        *,
        lag: CheckedAs["Integer | Duration", object],
        capacity: Integer | None = None,
        step: CheckedAs["Duration | pd.offsets.BaseOffset | None", object] = None,
        origin: CheckedAs["Instant | None", object] = None,
        gate: Real | None = None,
        patience: Integer = 3,
    ) -> None:
        if (step is None) != (origin is None):
            raise ValueError("A clock needs both step= and origin=.")
        self._clock = None
        if step is not None:
            require("pandas")
            from srtm._streaming.clock import clock_of

            self._clock = clock_of(step, origin, model.input_names)
        lag = self._count("lag", lag)
        capacity = positive_integer(
            "capacity", 2 * lag * model.ny if capacity is None else capacity
        )
        setup = setup_of(model)
        held, ledger = blank_steps(setup, 0), empty_ledger(setup.system.n)
        memory = Memory(setup, lag, capacity, 0, setup.prior(), held, ledger)
        memory.require_room_to_filter(f"A Stream with lag={lag:,}", lag, _SHORTER_LAG)
        self._contents = Contents(memory.prepared(), register_of(gate, patience, model.ny))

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
        return self._shown(self._filtered().current())

    @property
    def recent(self) -> Gaussian:
        """The states at the last `min(lag, steps)` steps, given all samples so far."""
        return self._shown(self._recent.marked())

    @property
    def log_likelihood(self) -> float:
        """The log-density of all samples so far, less those withdrawn; if all noise is normal."""
        memory, register = self._contents
        if memory.setup.plant.laws or register.had_limits or register.has_limits():
            raise ValueError(
                "A Stream keeps no log-likelihood of limits, counts or StudentT noise. "
                "srtm.log_likelihood gives that of a whole record."
            )
        return self._filtered().log_likelihood()

    @property
    def signal(self) -> Gaussian:
        """Each channel's noise-free value at those steps."""
        return self._signal(self._memory, self._recent, self._open)

    @property
    def time(self) -> "pd.DatetimeIndex":
        """The start of each open step, and so of each row of `recent`."""
        steps = self._memory.open_steps
        return self._timed("time").starts(steps.start, len(steps))

    @property
    def innovations(self) -> "pd.DataFrame":
        """How surprising each value in the open steps was, given those that end before it.

        A row for each, with the columns `id`, `channel`, `start`, `end`, `value`, `innovation`
        in standard deviations, and `rejected`. The innovation is NaN if the noise is not normal.
        """
        self._filtered()
        return reports.innovations_of(self._contents, self._clock)

    @property
    def rejected(self) -> "pd.DataFrame":
        """The values that were kept out, replaced or doubted, each with its `reason`.

        The other columns are those of `innovations`, with NaN or NaT for what could not be read. Of
        the rows that can no longer be let in, the last thousand stay, and any more that the latest
        call added.
        """
        return reports.rejected_of(self._contents, self._clock)

    def advance(
        self,
        steps: Integer = 1,
        u: Numbers | None = None,
        *,
        X: Numbers | Mapping[str, Numbers] | None = None,
        **matrices: Numbers,
    ) -> Self:
        """Let time pass.

        Args:
            steps: How many steps; it may be 0.
            u: Their inputs: `(steps, nu)`, `(steps,)` for one input, or `(nu,)` held. A table is
                matched to the model's `input_names`.
            X: Their regressors, for a model with `Regression` parts: likewise, or by name.
            **matrices: Their `A`, `B`, `C` or `Q`, for each that varies in the model. The model's
                own rows are not used.
        """
        if isinstance(steps, int | np.integer) and steps == 0:
            return self
        steps = positive_integer("steps", steps)
        remedy = "Advance by fewer at a time. It takes a number of steps, not a time."
        self._memory.require_room_to_filter(f"Advancing by {steps:,} steps", steps, remedy)
        new = steps_of(self._memory.setup, steps, u, X, matrices)
        return self._holding(changes.changed(self._contents, steps=new), self._clock)

    def observe(
        self, samples: Samples | Sequence[Samples], *, id: Any = None, late: Late = "raise"
    ) -> Self:
        """Take in samples, in any order. Their steps count from the stream's start.

        Args:
            id: Text or a number for each row. A row replaces any that has its id.
            late: With `"reject"`, a row with an id that comes too late is listed in `rejected`.

        Raises:
            ValueError: If a sample starts before the lag, ends in the future, is past
                the capacity, or is exact and contradicts other exact ones.
        """
        if id is None and _sets_aside(late):
            raise ValueError('late="reject" lists a row by its id, so it needs id=.')
        contents = self._trimmed()
        deliveries = [
            screened(self._memory.setup, contents.register.gate, delivery)
            for delivery in self._deliveries(samples, id)
            if delivery.row.cells or delivery.row.key
        ]
        return self._taking(contents, self._clock, deliveries, late)

    def update(
        self,
        lab: "Frame | None" = None,
        sensors: "Frame | None" = None,
        inputs: "Frame | None" = None,
        *,
        id: str | None = None,
        until: "Instant | None" = None,
        late: Late = "raise",
        channels: Names[str | None] | None = None,
        hold: "Hold | Mapping[str, Hold] | None" = None,
        **options: Any,
    ) -> Self:
        """Take in the tables of `Record.from_frames`, and advance to the latest time in them.

        Any table or channel may be absent. A row that comes again changes nothing, and one that
        comes changed replaces the earlier one, which is then listed in `rejected`. A sensor's
        reading or an input is identified by its column and time, and a lab's row by its `id`, or
        else by its window.

        A row that would move the clock by more than the lag waits in `rejected`, until `until` or
        `patience` rows that agree confirm it.

        Args:
            inputs: The columns of `u`, and any regressors by name. Each value holds until the next.
            id: The column of `lab` that identifies a sample.
            until: A time to advance to. It confirms the dates of all rows before it.
            late: With `"reject"`, a row that cannot be read, is too late for the lag, lies after
                `until` or repeats a time with no zone is no error. It is listed in `rejected`, and
                the other rows are taken. A fault of a whole table is still an error.
            channels: A name for each of the model's channels, if it has none.
            hold: As for `Record.from_frames`, but there is no limit by default.
            **options: Its other keywords that describe the tables, such as `start`, `duration`,
                `variance`, `flow` and `censored`.

        Raises:
            ValueError: As `Record.from_frames` and `observe` do, or if a table lacks a channel and
                has a column that nearly spells it. The stream is then unchanged.
        """
        clock, memory = self._timed("update"), self._memory
        from srtm._streaming import tables, unreadable

        frames = {"lab": lab, "sensors": sensors, "inputs": inputs, "flow": options.get("flow")}
        choices = {"id": id, "until": until, "hold": hold, "sets_aside": _sets_aside(late)}
        contents = self._trimmed()

        def read(frames: Mapping[str, Any]) -> tables.Update:
            given = tables.tables_of(memory.setup, clock, frames, channels, id, options)
            return tables.update_of(contents, clock, given, **choices)

        sieve = unreadable.Sieve(memory, clock, channels, id, options)
        update = sieve.sifted(read, frames) if choices["sets_aside"] else read(frames)
        clock, register, deliveries, steps, unchanged = update
        contents, is_stale, known = Contents(memory, register), False, len(memory.open_steps)
        if steps is not None and unchanged < known:
            first, earlier = memory.open_steps[unchanged], some_of(steps, slice(unchanged, known))
            contents, is_stale = changes.revised(contents, first, earlier)
        new = steps and some_of(steps, slice(known, None))
        return self._taking(contents, clock, deliveries, late, new, is_stale)

    def withdraw(
        self, samples: Samples | Sequence[Samples] | None = None, *, id: Any = None
    ) -> Self:
        """Forget samples that start inside the lag, or rows that wait, as if they had never come.

        Args:
            samples: The rows to forget, each as it was observed.
            id: Or their id, or a list of ids. That of a sensor's reading is `(channel, time)`.
        """
        if (samples is None) == (id is None):
            raise TypeError("withdraw takes either samples or id=.")
        if samples is not None:
            contents = changes.withdrawn(self._contents, self._deliveries(samples))
            return self._holding(contents, self._clock)
        rows, (memory, register) = {}, self._contents
        values = reports.values_named(self._contents, self._clock, id, may_be_ahead=True)
        for row, cell in values:
            if row.serial >= 0:
                left = tuple(own for own in rows.get(row.key, row).cells if own != cell)
                rows[row.key] = row._replace(cells=left)
        register = register.without_waiting({cell.stamp for _, cell in values})
        clock = self._clock and self._clock.without([row for row, _ in values if row.is_input])
        return self._holding(changes.changed(Contents(memory, register), [*rows.values()]), clock)

    def admit(self, id: Any) -> Self:
        """Let in values that the gate kept out, while they still start inside the lag.

        Args:
            id: One from `rejected`, or a list of them.
        """
        rows = {}
        for row, cell in reports.values_named(self._contents, self._clock, id):
            if cell.fault is not None:
                own = rows.get(row.key, row)
                rows[row.key] = own.with_cell(cell.channel, fault=None, innovation=None)
        contents = changes.changed(self._contents, list(rows.values()), is_gated=False)
        return self._holding(contents, self._clock)

    def correct(self, old: Samples | Sequence[Samples], new: Samples | Sequence[Samples]) -> Self:
        """Withdraw `old` and observe `new`, which may differ from it in any way.

        Raises:
            ValueError: If the stream does not hold `old`, or `observe` refuses `new`.
        """
        return self.withdraw(old).observe(new)

    def forecast(
        self,
        steps: "Integer | Duration",
        u: Numbers | None = None,
        *,
        X: Numbers | Mapping[str, Numbers] | None = None,
        **matrices: Numbers,
    ) -> Gaussian:
        """The states at the next `steps` steps, under inputs given as to `advance`.

        With a clock, `steps` may be a duration, and the inputs are the tables' by default.
        """
        return self._shown(self._ahead(steps, u, X, matrices)[0].marked())

    def to_frame(
        self,
        forecast: "Integer | Duration | None" = None,
        u: Numbers | None = None,
        *,
        X: Numbers | Mapping[str, Numbers] | None = None,
        signal: bool = False,
        level: Real = 0.95,
        **matrices: Numbers,
    ) -> "pd.DataFrame":
        """Tabulate the open steps, or a forecast, as `Record.to_frame` does.

        Args:
            forecast: How far to forecast. It and `u`, `X` and the `matrices` are as for `forecast`.
            signal: Whether to give the channels in place of the states.
            level: The probability that the band holds.
        """
        memory = self._memory
        if forecast is None:
            first, states, steps = memory.open_steps.start, self._recent, self._open
        else:
            first, (states, steps) = self.steps, self._ahead(forecast, u, X, matrices)
            memory = memory.extended(steps)
        shown = self._signal(memory, states, steps) if signal else self._shown(states.marked())
        if self._clock is None:
            index = require("pandas").RangeIndex(first, first + len(shown), name="step")
        else:
            index = self._clock.starts(first, len(shown))
        names = shown.names or [f"{'xy'[signal]}{i}" for i in range(shown.mean.shape[1])]
        return table_of(shown, names, level, index)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the stream and its model's matrices to one file, atomically.

        If the process dies meanwhile, `path` is the old file or the new one, whole.
        """
        storage.save(self._contents, self._clock, Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, model: Model | None = None) -> Self:
        """Resume a stream saved by this release or an earlier one. No code is read.

        Args:
            model: The stream's own. A `NonlinearModel` is needed, as no file holds functions.

        Raises:
            ValueError: If the file is truncated, damaged, foreign or too new, or if the model is
                missing or is not the file's.
        """
        (memory, register), clock = storage.load(Path(path), model)
        return cls._holding(Contents(memory.prepared(), register), clock)

    def __repr__(self) -> str:
        held = self._memory.ledger.samples_after(self._memory.open_steps.start)
        time = "" if self._clock is None else f" ({self._clock.time_of(self.steps)})"
        return (
            f"Stream(lag={self.lag}, capacity={self.capacity}, at step {self.steps}{time}, "
            f"{held} samples open)"
        )

    @classmethod
    def _holding(cls, contents: Contents, clock: "Clock | None") -> Self:
        stream = object.__new__(cls)
        stream._contents, stream._clock = contents, clock
        return stream

    @property
    def _memory(self) -> Memory:
        return self._contents.memory

    @property
    def _open(self) -> Steps:
        return some_of(
            self._memory.held, slice(self._memory.open_steps.start - self._memory.start, None)
        )

    def _trimmed(self) -> Contents:
        return self._contents._replace(register=self._contents.register.trimmed())

    def _timed(self, need: str) -> "Clock":
        if self._clock is None:
            raise ValueError(f"{need} needs a clock. Build the Stream with step= and origin=.")
        return self._clock

    def _count(self, argument: str, steps: Any) -> int:
        if isinstance(steps, str | timedelta | np.timedelta64):
            return self._timed(f"A duration as {argument}").steps_in(argument, steps)
        return positive_integer(argument, steps)

    def _shown(self, states: Belief) -> Gaussian:
        return gaussian_of(*states, self._memory.setup.plant.labels.states)

    def _signal(self, memory: Memory, states: Resolved, steps: Steps) -> Gaussian:
        return linearisation.signal_of(memory, self._contents.register.rows.values(), states, steps)

    def _filtered(self) -> Memory:
        """The memory, filtered up to now. Keeping that work changes nothing that a user sees."""
        self._contents = self._contents._replace(memory=self._memory.filtered())
        return self._memory

    @functools.cached_property
    def _recent(self) -> Resolved:
        steps = len(self._memory.open_steps)
        self._memory.require_room_to_smooth(f"Smoothing {steps:,} open steps", steps, _SHORTER_LAG)
        return self._memory.recent()

    def _ahead(
        self, steps: Any, u: Any, X: Any, matrices: dict[str, Any]
    ) -> tuple[Resolved, Steps]:
        count, setup = self._count("steps", steps), self._memory.setup
        remedy = "Forecast fewer steps."
        self._memory.require_room_to_smooth(f"A forecast of {count:,} steps", count, remedy)
        if self._clock is not None:
            regressors = [] if "C" in matrices else setup.regressors
            u, X = self._clock.held(u, X, regressors, range(self.steps, self.steps + count))
        new, memory = steps_of(setup, count, u, X, matrices), self._filtered()
        new = linearisation.with_prediction(memory, new) if setup.plant.shape == "any" else new
        return memory.forecast(new), new

    def _deliveries(self, samples: Samples | Sequence[Samples], id: Any = None) -> list[Delivery]:
        named, setup, open_steps = _named(samples), self._memory.setup, self._memory.open_steps
        ids = None if id is None else checked_ids(id, sum(map(len, named.values())))
        return [
            d
            for name, one in named.items()
            for d in deliveries_of(setup, one, name, open_steps, ids)
        ]

    def _taking(
        self,
        contents: Contents,
        clock: "Clock | None",
        deliveries: list[Delivery],
        late: Late,
        steps: Steps | None = None,
        is_stale: bool = False,
    ) -> Self:
        oldest = self._memory.open_steps.start

        def when() -> str:
            return f"the oldest open step is {oldest if clock is None else clock.time_of(oldest)}"

        register, rows = contents.register.taking(deliveries, oldest, _sets_aside(late), when)
        contents = changes.changed(
            contents._replace(register=register), rows, steps, is_stale=is_stale
        )
        memory = contents.memory
        if (count := memory.ledger.samples_after(memory.open_steps.start)) > self.capacity:
            raise ValueError(
                f"The open steps would hold {count} samples, past the capacity of "
                f"{self.capacity}. Advance first, or build the Stream with more capacity."
            )
        return self._holding(contents, clock)


def _sets_aside(late: str) -> bool:
    if late not in ("raise", "reject"):
        raise ValueError(f'late must be "raise" or "reject"; got {late!r}.')
    return late == "reject"


def _named(samples: Samples | Sequence[Samples]) -> dict[str, Samples]:
    """Each `Samples` of an argument, by the name that messages give it."""
    if isinstance(samples, Samples):
        return {"samples": samples}
    if not isinstance(samples, list | tuple) or not all(isinstance(s, Samples) for s in samples):
        raise TypeError(f"samples must be a Samples or a list of them; got {describe(samples)}.")
    return {f"samples[{i}]": one for i, one in enumerate(samples)}
