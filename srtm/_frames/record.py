"""`Record`: time-stamped tables as the arguments of a filter or smoother."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from typing import TYPE_CHECKING, Self, TypeAlias

import numpy as np
from jaxtyping import Float

from srtm._extras import require
from srtm._results import Gaussian
from srtm._samples import Samples
from srtm._typing import Names, Real

if TYPE_CHECKING:
    import pandas as pd
    from pandas.api.typing import NaTType

    # pandas declares that `Timestamp(...)` and `Timedelta(...)` may give NaT.
    Instant: TypeAlias = str | date | np.datetime64 | pd.Period | NaTType
    Duration: TypeAlias = str | timedelta | np.timedelta64 | NaTType


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """Time-stamped measurements and inputs, laid on a grid of equal steps.

    Step `t` covers the time from `origin + t * step` up to the next step. Build a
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
        step: The length of a step.
        channels: The names of the rows of `C`.
    """

    samples: list[Samples]
    rows: "list[pd.Index]"
    u: Float[np.ndarray, "T nu"] | None
    steps: int
    origin: "pd.Timestamp"
    step: "pd.Timedelta"
    channels: tuple[str | None, ...]

    @classmethod
    def from_frames(
        cls,
        lab: "pd.DataFrame | pd.Series | None",
        sensors: "pd.DataFrame | pd.Series | None" = None,
        inputs: "pd.DataFrame | pd.Series | None" = None,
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
        flow: "pd.DataFrame | pd.Series | None" = None,
        input_names: Names[str] | None = None,
        origin: "Instant | None" = None,
        until: "Instant | None" = None,
    ) -> Self:
        """Read a lab table, a sensor export and a table of inputs.

        Names match whatever their letter case and stray spaces. Rows may come in any
        order, and empty rows and other columns are passed over.

        Args:
            lab: One window a row, from `start` up to `end`, or a period of its
                `PeriodIndex`. The model's `aggregation` says what a value means.
            sensors: Point readings. Each belongs to the step that contains its time.
            inputs: The columns of `u`, each held from one value to the next.
            step: The fixed length of one step of the model, such as `"1min"`.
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
                tables, rounded down to a whole step.
            until: The time that the steps must reach. By default the latest one in
                the three tables; a later one forecasts.

        Raises:
            ValueError: If a cell is wrong or ambiguous. The message names its table,
                column and row, and the cure.
        """
        require("pandas")
        from srtm._frames import channels as naming
        from srtm._frames import grid as grids
        from srtm._frames import readings, signals

        for name, names in {"channels": channels, "input_names": input_names}.items():
            if isinstance(names, str | set):
                raise TypeError(f"{name} must be a list of names; got {names!r}.")
        if lab is None and any(x is not None for x in (duration, variance, flow)):
            raise ValueError("duration, variance and flow describe lab, which is None.")

        known = naming.Channels(tuple(channels), channel, value)
        tables = []
        if lab is not None:
            tables.append(readings.read_lab(lab, known, start, end, duration, variance))
        if sensors is not None:
            tables.append(readings.read_sensors(sensors, known, time))
        readings.require_channels(tables, known)
        held = [] if inputs is None else signals.read_inputs(inputs, time, input_names)
        rate = None if flow is None else signals.read_flow(flow, time)

        grid = grids.lay_grid(
            starts=[table.starts for table in tables],
            ends=[table.ends for table in tables if table.ends],
            changes=[signal.times for signal in held],
            step=step,
            origin=origin,
            until=until,
        )
        placed = [table.on_grid(grid, rate) for table in tables]
        return cls(
            samples=[samples for samples, _ in placed],
            rows=[rows for _, rows in placed],
            u=signals.input_matrix(held, grid) if held else None,
            steps=grid.steps,
            origin=grids.timestamp(grid.origin, grid.zone),
            step=require("pandas").Timedelta(grid.step, "us"),
            channels=tuple(channels),
        )

    @property
    def time(self) -> "pd.DatetimeIndex":
        """The start of each step."""
        return self._step_starts(self.steps)

    def to_frame(
        self, states: Gaussian, names: Names[str] | None = None, *, level: Real = 0.95
    ) -> "pd.DataFrame":
        """Tabulate an estimate against the start of each step.

        Args:
            states: A row for each step, such as `result.fast` or `result.realtime`.
                Rows past the end of the record are forecasts, and carry on its grid.
            names: A name for each state; by default `x0`, `x1` and so on.
            level: The probability that the band holds.

        Returns:
            The columns `name` (the mean), `name_low` and `name_high` for each state.
        """
        if not isinstance(states, Gaussian):
            raise TypeError(
                f"states must be a Gaussian, such as result.fast; got {type(states).__name__}."
            )
        if states.mean.ndim != 2 or len(states.mean) < self.steps:
            raise ValueError(
                f"states must have a row for each of the record's {self.steps} steps; "
                f"got means of shape {states.mean.shape}. Pass result.fast, from a "
                "call with steps=record.steps."
            )
        steps, nx = states.mean.shape
        names = [f"x{i}" for i in range(nx)] if names is None else names
        columns = [f"{name}{part}" for name in names for part in ("", "_low", "_high")]
        if isinstance(names, str) or not len(set(columns)) == len(columns) == 3 * nx:
            raise ValueError(f"names must list {nx} different names, one a state; got {names!r}.")
        numbers = np.stack([states.mean, *states.interval(level)], axis=-1)
        return require("pandas").DataFrame(
            numbers.reshape(steps, -1), self._step_starts(steps), columns
        )

    def _step_starts(self, steps: int) -> "pd.DatetimeIndex":
        return require("pandas").date_range(
            self.origin, periods=steps, freq=self.step, name="time", unit="us"
        )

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
