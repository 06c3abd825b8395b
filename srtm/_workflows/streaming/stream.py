"""`Stream`, the public interface of live estimation."""

import functools
import os
from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from srtm._arrays import Integer, Numbers
from srtm._checks import describe, positive_integer, typechecked
from srtm._data.samples import Samples
from srtm._kalman.diffuse.resolve import Estimate
from srtm._models.base import Model
from srtm._results import Gaussian, gaussian_of
from srtm._tables.record import table_of
from srtm._typing import CheckedAs, Names, Real
from srtm._utilities.extras import require
from srtm._workflows.streaming import changes, linearisation, reports, storage
from srtm._workflows.streaming.buffer import empty_buffer
from srtm._workflows.streaming.changes import Contents
from srtm._workflows.streaming.fixed_lag import FixedLagSmoother
from srtm._workflows.streaming.model import Steps, checked_steps, setup_of, slice_steps, zero_steps
from srtm._workflows.streaming.row_store import empty_store, screen_impossible
from srtm._workflows.streaming.rows import IncomingRow, checked_ids, rows_of_samples

if TYPE_CHECKING:
    import pandas as pd

    from srtm._tables.record import Duration, Frame, Hold, Instant
    from srtm._workflows.streaming.clock import Clock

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
            confirm a jump in time of more than the lag.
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
            from srtm._workflows.streaming.clock import clock_of

            self._clock = clock_of(step, origin, model.input_names)
        lag = self._count_steps("lag", lag)
        capacity = positive_integer(
            "capacity", 2 * lag * model.ny if capacity is None else capacity
        )
        setup = setup_of(model)
        no_steps, buffer = zero_steps(setup, 0), empty_buffer(setup.system.n)
        smoother = FixedLagSmoother(setup, lag, capacity, 0, setup.prior(), no_steps, buffer)
        smoother.require_room_to_filter(f"A Stream with lag={lag:,}", lag, _SHORTER_LAG)
        self._contents = Contents(smoother.compile_filter(), empty_store(gate, patience, model.ny))

    @property
    def lag(self) -> int:
        """How many steps stay open."""
        return self._smoother.lag

    @property
    def capacity(self) -> int:
        """How many samples may touch the open steps."""
        return self._smoother.capacity

    @property
    def steps(self) -> int:
        """How many steps have passed. A sample's window may stop here at the latest."""
        return self._smoother.steps

    @property
    def current(self) -> Gaussian:
        """The state now, at step `steps - 1`; before any step, the prior."""
        plant = self._smoother.setup.plant
        if not self.steps and plant.starts_from_inputs:
            raise ValueError(
                'm0="stationary" means at rest under the first input, so there is no '
                "estimate until the stream has advanced."
            )
        return self._as_gaussian(self._filtered_smoother().current())

    @property
    def recent(self) -> Gaussian:
        """The states at the last `min(lag, steps)` steps, given all samples so far."""
        return self._as_gaussian(self._recent)

    @property
    def log_likelihood(self) -> float:
        """The log-density of all samples so far, less those withdrawn; if all noise is normal or
        lognormal.
        """
        smoother, store = self._contents
        channels = range(smoother.setup.plant.ny)
        has_sites = any(linearisation.is_non_gaussian(smoother.setup, c, 0) for c in channels)
        if has_sites or store.had_limits or store.has_limits():
            raise ValueError(
                "A Stream keeps no log-likelihood of limits, counts or StudentT noise. "
                "srtm.log_likelihood gives that of a whole record."
            )
        return linearisation.log_likelihood_of(self._filtered_smoother(), store.rows.values())

    @property
    def signal(self) -> Gaussian:
        """Each channel's noise-free value at those steps."""
        return self._signal(self._smoother, self._recent, self._open_step_data)

    @property
    def time(self) -> "pd.DatetimeIndex":
        """The time of each row of `recent`: its step's start, or in continuous time its end."""
        steps = self._smoother.open_steps
        return self._times_of_rows(steps.start, len(steps))

    @property
    def innovations(self) -> "pd.DataFrame":
        """How surprising each value in the open steps was, given those that end before it.

        A row for each, with the columns `id`, `channel`, `start`, `end`, `value`, `innovation`
        in standard deviations, and `rejected`. The innovation is NaN if the noise is not normal.
        """
        self._filtered_smoother()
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
        self._smoother.require_room_to_filter(f"Advancing by {steps:,} steps", steps, remedy)
        new = checked_steps(self._smoother.setup, steps, u, X, matrices)
        return self._from_contents(changes.apply_changes(self._contents, steps=new), self._clock)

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
        if id is None and _may_reject(late):
            raise ValueError('late="reject" lists a row by its id, so it needs id=.')
        contents = self._trimmed_contents()
        incoming_rows = [
            screen_impossible(self._smoother.setup, contents.store.gate, incoming)
            for incoming in self._incoming_rows(samples, id)
            if incoming.row.cells or incoming.row.key
        ]
        return self._with_rows(contents, self._clock, incoming_rows, late)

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
        clock, smoother = self._require_clock("update"), self._smoother
        from srtm._workflows.streaming import tables, unreadable

        frames = {"lab": lab, "sensors": sensors, "inputs": inputs, "flow": options.get("flow")}
        contents, may_reject = self._trimmed_contents(), _may_reject(late)

        def read(frames: Mapping[str, Any]) -> tables.Update:
            given = tables.read_update_tables(smoother.setup, clock, frames, channels, id, options)
            return tables.plan_update(
                contents, clock, given, id=id, until=until, hold=hold, may_reject=may_reject
            )

        layout = unreadable.TableLayout(smoother, clock, channels, id, options)
        update = layout.read_rejecting_faults(read, frames) if may_reject else read(frames)
        clock, store, incoming_rows, steps, unchanged = update
        contents, inputs_changed, known = Contents(smoother, store), False, len(smoother.open_steps)
        if steps is not None and unchanged < known:
            first = smoother.open_steps[unchanged]
            revised = slice_steps(steps, slice(unchanged, known))
            contents, inputs_changed = changes.revise_steps(contents, first, revised)
        new = steps and slice_steps(steps, slice(known, None))
        return self._with_rows(contents, clock, incoming_rows, late, new, inputs_changed)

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
            contents = changes.withdraw_rows(self._contents, self._incoming_rows(samples))
            return self._from_contents(contents, self._clock)
        rows, (smoother, store) = {}, self._contents
        values = reports.values_named(self._contents, self._clock, id, may_be_ahead=True)
        for row, cell in values:
            if row.serial >= 0:
                left = tuple(own for own in rows.get(row.key, row).cells if own != cell)
                rows[row.key] = row._replace(cells=left)
        store = store.without_waiting({cell.fingerprint for _, cell in values})
        clock = self._clock and self._clock.without_inputs(
            [row for row, _ in values if row.is_input]
        )
        return self._from_contents(
            changes.apply_changes(Contents(smoother, store), [*rows.values()]), clock
        )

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
        contents = changes.apply_changes(self._contents, list(rows.values()), is_gated=False)
        return self._from_contents(contents, self._clock)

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
        return self._as_gaussian(self._forecast(steps, u, X, matrices)[0])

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
        smoother = self._smoother
        if forecast is None:
            first, states, steps = smoother.open_steps.start, self._recent, self._open_step_data
        else:
            first, (states, steps) = self.steps, self._forecast(forecast, u, X, matrices)
            smoother = smoother.extend(steps)
        estimate = self._signal(smoother, states, steps) if signal else self._as_gaussian(states)
        if self._clock is None:
            index = require("pandas").RangeIndex(first, first + len(estimate), name="step")
        else:
            index = self._times_of_rows(first, len(estimate))
        names = estimate.names or [f"{'xy'[signal]}{i}" for i in range(estimate.mean.shape[1])]
        return table_of(estimate, names, level, index)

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
        (smoother, store), clock = storage.load(Path(path), model)
        return cls._from_contents(Contents(smoother.compile_filter(), store), clock)

    def __repr__(self) -> str:
        held = self._smoother.buffer.samples_after(self._smoother.open_steps.start)
        time = "" if self._clock is None else f" ({self._clock.time_of(self.steps)})"
        return (
            f"Stream(lag={self.lag}, capacity={self.capacity}, at step {self.steps}{time}, "
            f"{held} samples open)"
        )

    @classmethod
    def _from_contents(cls, contents: Contents, clock: "Clock | None") -> Self:
        stream = object.__new__(cls)
        stream._contents, stream._clock = contents, clock
        return stream

    @property
    def _smoother(self) -> FixedLagSmoother:
        return self._contents.smoother

    @property
    def _open_step_data(self) -> Steps:
        """The inputs and matrices of the open steps."""
        return slice_steps(
            self._smoother.step_data,
            slice(self._smoother.open_steps.start - self._smoother.start, None),
        )

    def _trimmed_contents(self) -> Contents:
        """The contents at the start of a call, with the oldest rejected rows dropped."""
        return self._contents._replace(store=self._contents.store.trim_rejected())

    def _require_clock(self, need: str) -> "Clock":
        if self._clock is None:
            raise ValueError(f"{need} needs a clock. Build the Stream with step= and origin=.")
        return self._clock

    def _times_of_rows(self, first: int, count: int) -> "pd.DatetimeIndex":
        is_at_ends = self._smoother.setup.plant.is_linear_sde
        return self._require_clock("time").starts(first + is_at_ends, count)

    def _count_steps(self, argument: str, steps: Any) -> int:
        """Read an argument that is a number of steps or a duration."""
        if isinstance(steps, str | timedelta | np.timedelta64):
            return self._require_clock(f"A duration as {argument}").steps_in(argument, steps)
        return positive_integer(argument, steps)

    def _as_gaussian(self, states: Estimate) -> Gaussian:
        return gaussian_of(states.mean, states.cov, self._smoother.setup.plant.labels.states)

    def _signal(self, smoother: FixedLagSmoother, states: Estimate, steps: Steps) -> Gaussian:
        return linearisation.signal_of(smoother, self._contents.store.rows.values(), states, steps)

    def _filtered_smoother(self) -> FixedLagSmoother:
        """Filter up to now, and keep the checkpoints, which changes nothing that a user sees."""
        self._contents = self._contents._replace(smoother=self._smoother.filter_to_now())
        return self._smoother

    @functools.cached_property
    def _recent(self) -> Estimate:
        steps = len(self._smoother.open_steps)
        self._smoother.require_room_to_smooth(
            f"Smoothing {steps:,} open steps", steps, _SHORTER_LAG
        )
        return self._smoother.recent()

    def _forecast(
        self, steps: Any, u: Any, X: Any, matrices: dict[str, Any]
    ) -> tuple[Estimate, Steps]:
        """The states at the next steps, and those steps' inputs and matrices."""
        count, setup = self._count_steps("steps", steps), self._smoother.setup
        remedy = "Forecast fewer steps."
        self._smoother.require_room_to_smooth(f"A forecast of {count:,} steps", count, remedy)
        if self._clock is not None:
            regressors = [] if "C" in matrices else setup.regressors
            u, X = self._clock.inputs_for(u, X, regressors, range(self.steps, self.steps + count))
        new, smoother = checked_steps(setup, count, u, X, matrices), self._filtered_smoother()
        new = linearisation.linearise_ahead(smoother, new) if setup.plant.shape == "any" else new
        return smoother.forecast(new), new

    def _incoming_rows(
        self, samples: Samples | Sequence[Samples], id: Any = None
    ) -> list[IncomingRow]:
        named, setup, open_steps = (
            _samples_by_name(samples),
            self._smoother.setup,
            self._smoother.open_steps,
        )
        ids = None if id is None else checked_ids(id, sum(map(len, named.values())))
        return [
            row
            for name, one in named.items()
            for row in rows_of_samples(setup, one, name, open_steps, ids)
        ]

    def _with_rows(
        self,
        contents: Contents,
        clock: "Clock | None",
        incoming_rows: list[IncomingRow],
        late: Late,
        steps: Steps | None = None,
        inputs_changed: bool = False,
    ) -> Self:
        """The stream after some rows and new steps; the last part of `observe` and `update`."""
        oldest = self._smoother.open_steps.start

        def describe_oldest() -> str:
            return f"the oldest open step is {oldest if clock is None else clock.time_of(oldest)}"

        store, rows = contents.store.merge(
            incoming_rows, oldest, _may_reject(late), describe_oldest
        )
        contents = changes.apply_changes(
            contents._replace(store=store), rows, steps, inputs_changed=inputs_changed
        )
        smoother = contents.smoother
        if (count := smoother.buffer.samples_after(smoother.open_steps.start)) > self.capacity:
            raise ValueError(
                f"The open steps would hold {count} samples, past the capacity of "
                f"{self.capacity}. Advance first, or build the Stream with more capacity."
            )
        return self._from_contents(contents, clock)


def _may_reject(late: str) -> bool:
    """Check the argument `late`, and say whether faulty rows are listed and not raised."""
    if late not in ("raise", "reject"):
        raise ValueError(f'late must be "raise" or "reject"; got {late!r}.')
    return late == "reject"


def _samples_by_name(samples: Samples | Sequence[Samples]) -> dict[str, Samples]:
    """Name each `Samples` of an argument as error messages will."""
    if isinstance(samples, Samples):
        return {"samples": samples}
    if not isinstance(samples, list | tuple) or not all(isinstance(s, Samples) for s in samples):
        raise TypeError(f"samples must be a Samples or a list of them; got {describe(samples)}.")
    return {f"samples[{i}]": one for i, one in enumerate(samples)}
