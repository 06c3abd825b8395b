"""`Record`: time-stamped tables as the arguments of a filter or smoother."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import TYPE_CHECKING, Any, Literal, Protocol, Self, TypeAlias

import numpy as np
from jaxtyping import Float

from srtm._checks import require_memory
from srtm._extras import require
from srtm._results import Gaussian
from srtm._samples import Samples
from srtm._typing import Count, Names, Real

if TYPE_CHECKING:
    import pandas as pd
    from pandas.api.typing import NaTType

    # pandas declares that `Timestamp(...)` and `Timedelta(...)` may give NaT.
    Instant: TypeAlias = str | date | np.datetime64 | pd.Period | NaTType
    Duration: TypeAlias = str | timedelta | np.timedelta64 | NaTType
    Hold: TypeAlias = Duration | Literal["forever"]
    Frame: TypeAlias = "pd.DataFrame | pd.Series | SupportsPandas"


class SupportsPandas(Protocol):
    """A table of polars, Arrow or the like."""

    def to_pandas(self) -> Any: ...


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """Time-stamped measurements and inputs, laid on a grid of steps.

    Step `t` starts at `time[t]`, which is `t` times `step` after `origin`. Build a
    record with `from_frames`; it needs pandas.

    ```python
    record = srtm.Record.from_frames(lab, sensors, step="1min", channels=["purity"])
    result = smoother.smooth(model, record.samples, record.u, steps=record.steps)
    table = record.to_frame(result.fast, names=["purity", "drift"])
    ```

    Attributes:
        samples: The `Samples` of `lab` and then of `sensors`, each in time order.
        rows: For each of `samples`, the labels of the table's rows that it came from.
        u: The mean of each input over each step, or None if there are no inputs.
        steps: The number of steps.
        origin: The start of step 0.
        step: The length of a step, or for steps of the calendar a pandas offset.
        channels: The names of the rows of `C`.
    """

    samples: list[Samples]
    rows: "list[pd.Index]"
    u: Float[np.ndarray, "T nu"] | None
    steps: int
    origin: "pd.Timestamp"
    step: "pd.Timedelta | Any"
    channels: tuple[str | None, ...]
    # As `rows`, for each column: the values of one sample come from several rows of a long table.
    _value_rows: "list[list[pd.Index]] | None" = field(default=None, kw_only=True)

    @classmethod
    def from_frames(
        cls,
        lab: "Frame | None",
        sensors: "Frame | None" = None,
        inputs: "Frame | None" = None,
        *,
        step: "Duration | pd.offsets.BaseOffset",
        channels: Names[str | None],
        start: str = "start",
        end: str = "end",
        duration: "Duration | None" = None,
        time: str = "time",
        channel: str = "channel",
        value: str = "value",
        variance: str | Mapping[str, str] | None = None,
        flow: "Frame | None" = None,
        input_names: Names[str] | None = None,
        origin: "Instant | None" = None,
        until: "Instant | None" = None,
        hold: "Hold | Mapping[str, Hold] | None" = None,
    ) -> Self:
        """Read a lab table, a sensor export and a table of inputs.

        Names match whatever their letter case and stray spaces. Rows may come in any
        order, and empty rows and other columns are passed over. A table is a pandas
        DataFrame or Series, or whatever has `to_pandas()`.

        Args:
            lab: One window a row, from `start` up to `end`, or the period that its
                index labels. The model's `aggregation` says what a value means.
            sensors: Point readings. Each belongs to the step that contains its time.
            inputs: The columns of `u`, each held from one value to the next.
            step: One step of the model: a length of elapsed time, such as `"1min"`, or a
                step of the local calendar, such as `"daily"`, `"B"` or `"monthly"`.
            channels: A name for each row of `C`, or None for a row with no data.
            start: The column of `lab` where windows start.
            end: The column of `lab` where they end.
            duration: A column of `lab`, or one length such as `"8h"`, to stand in for
                either `start` or `end`.
            time: The column of times in a `sensors` or `inputs` with no time index.
            channel: The column of channel names in a long `lab` or `sensors`, which is
                one that has no column named after a channel.
            value: The column of values in a long table.
            variance: The column of `lab` whose noise variances replace `R`, or a dict
                from each of its channels to such a column.
            flow: A flow rate on a time index, held like an input, that weights the
                time within each window of `lab`.
            input_names: The columns of `inputs` in the order of the columns of `B`.
                By default all of them, in the table's order.
            origin: The start of step 0. By default the earliest time in the three
                tables, rounded down to a whole step, or to its day for several days.
            until: The time that the steps must reach. By default the latest one in
                the three tables; a later one forecasts.
            hold: The longest that a value of `inputs` or `flow` may hold, or `"forever"`;
                or a dict of these by input's name and `"flow"`. A longer one is an error.
                By default, one held far longer than its neighbours draws a warning.

        Raises:
            ValueError: If a cell is wrong or ambiguous. The message names its table,
                column and row, and the cure.
        """
        require("pandas")
        from srtm._frames import channels as naming
        from srtm._frames import grid as grids
        from srtm._frames import holds, readings, signals, steps

        for name, names in {"channels": channels, "input_names": input_names}.items():
            if isinstance(names, str | set):
                raise TypeError(f"{name} must be a list of names; got {names!r}.")
        if lab is None and any(x is not None for x in (duration, variance, flow)):
            raise ValueError("duration, variance and flow describe lab, which is None.")

        known, kind = naming.Channels(tuple(channels), channel, value), steps.read_step(step)
        tables = [] if sensors is None else [readings.read_sensors(sensors, known, time)]
        held = [] if inputs is None else signals.read_inputs(inputs, time, input_names)
        rate = None if flow is None else signals.read_flow(flow, time)
        if lab is not None:
            others = [table.starts for table in tables] + [s.times for s in (*held, rate) if s]
            zone = next((times.zone for times in others if times.zone), None)
            tables.insert(0, readings.read_lab(lab, known, start, end, duration, variance, zone))
        readings.require_channels(tables, known)

        grid = grids.lay_grid(
            starts=[table.starts for table in tables],
            ends=[table.ends for table in tables if table.ends],
            changes=[signal.times for signal in held],
            step=kind,
            origin=origin,
            until=until,
        )
        placed = [table.on_grid(grid, rate) for table in tables]
        u = signals.input_matrix(held, grid) if held else None
        uses = [(str(signal.column.cells.name), signal, grid.span()) for signal in held]
        holds.check_holds(
            hold,
            grid.calendar,
            uses + ([("flow", rate, tables[0].measured_spans())] if rate else []),
        )
        labels = [
            (table.table.frame.index, sources)
            for table, (_, sources) in zip(tables, placed, strict=True)
        ]
        return cls(
            samples=[samples for samples, _ in placed],
            rows=[index[sources.max(axis=1, initial=-1)] for index, sources in labels],
            u=u,
            steps=grid.steps,
            origin=grid.time_of(0),
            step=kind.offset,
            channels=tuple(channels),
            _value_rows=[[index[rows] for rows in sources.T] for index, sources in labels],
        )

    @property
    def time(self) -> "pd.DatetimeIndex":
        """The start of each step."""
        return self._step_starts(0, self.steps)

    def to_frame(
        self,
        states: Gaussian,
        names: Names[str] | None = None,
        *,
        level: Real = 0.95,
        first: Count | None = None,
    ) -> "pd.DataFrame":
        """Tabulate an estimate against the start of each step.

        Args:
            states: A row for each step, such as `result.fast` or `result.realtime`.
                Rows past the end of the record are forecasts, and carry on its grid.
            names: A name for each state; by default `x0`, `x1` and so on.
            level: The probability that the band holds.
            first: The step of the first row, if `states` is a slice: 4 for `result.fast[4:]`.

        Returns:
            The columns `name` (the mean), `name_low` and `name_high` for each state.
        """
        if not isinstance(states, Gaussian):
            raise TypeError(
                f"states must be a Gaussian, such as result.fast; got {type(states).__name__}."
            )
        if first is not None and (not isinstance(first, Count) or first < 0):
            raise ValueError(f"first must be a step, counted from 0; got {first!r}.")
        if states.mean.ndim != 2 or (first is None and len(states.mean) < self.steps):
            raise ValueError(
                f"states must have a row for each of the record's {self.steps} steps; "
                f"got means of shape {states.mean.shape}. Pass result.fast, from a "
                "call with steps=record.steps, or date a slice with first=."
            )
        steps, nx = states.mean.shape
        names = [f"x{i}" for i in range(nx)] if names is None else names
        columns = [f"{name}{part}" for name in names for part in ("", "_low", "_high")]
        if isinstance(names, str) or not len(set(columns)) == len(columns) == 3 * nx:
            raise ValueError(f"names must list {nx} different names, one a state; got {names!r}.")
        numbers = np.stack([states.mean, *states.interval(level)], axis=-1)
        return require("pandas").DataFrame(
            numbers.reshape(steps, -1), self._step_starts(int(first or 0), steps), columns
        )

    def _step_starts(self, first: int, count: int) -> "pd.DatetimeIndex":
        require("pandas")
        from srtm._frames.steps import read_step

        require_memory(f"The times of {count:,} steps", 32 * count, "Take a longer step.")
        return read_step(self.step).starts(self.origin, first, count).rename("time")

    def __repr__(self) -> str:
        lines = [f"Record of {self.steps} steps of {self.step} from {self.origin}"]
        for samples in self.samples:
            counts = np.sum(~np.isnan(samples.values), axis=0)
            lines += [
                f"  {self.channels[channel]}: {count} values"
                for channel, count in zip(samples.channels or (), counts, strict=True)
            ]
        if self.u is not None:
            lines.append(f"  inputs: {self.u.shape[1]}")
        return "\n".join(lines)


def labelled_columns(record: Record) -> "list[tuple[str, pd.Index]]":
    """A distinct name for each column of the samples, and the labels of its values' rows."""
    columns = {}
    for table, samples in enumerate(record.samples):
        for place, channel in enumerate(samples.channels or range(len(record.channels))):
            name = str(record.channels[channel])
            rows = record._value_rows[table][place] if record._value_rows else record.rows[table]
            columns[f"{name} (sensors)" if name in columns else name] = rows
    return list(columns.items())
