"""`Fleet`: independent units, and their tables."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from srtm._checks import describe
from srtm._data.fleet import FleetLike, naming
from srtm._models.base import Models, model_of
from srtm._results import FilterResult, Gaussian, SmootherResult
from srtm._tables.record import Record, table_of
from srtm._typing import Count, Names, Real
from srtm._utilities.extras import require

if TYPE_CHECKING:
    import pandas as pd

    from srtm._tables.record import Duration, Frame

Estimate = FilterResult | SmootherResult | Gaussian | Mapping[str, Gaussian]


class Fleet(FleetLike):
    """Independent units, each with its own length, schedule and inputs. Pass it as `y`.

    It maps each unit's name to its `(y, u, steps)`.

    Args:
        units: A dict by name, or a list. A unit is any `y` that a call takes, or a tuple
            `(y, u)` or `(y, u, steps)`. A call's own `u` and `steps` serve the units that
            have none.
    """

    _heading: Hashable = "unit"  # Of the units' names, in a table.

    @classmethod
    def from_frames(
        cls,
        lab: "Frame | None",
        sensors: "Frame | None" = None,
        inputs: "Frame | None" = None,
        *,
        unit: str,
        step: "Duration | pd.offsets.BaseOffset",
        channels: Names[str | None],
        **options: Any,
    ) -> Self:
        """Read long tables that name each row's unit, into a `Record` for each unit.

        The units are sorted by name, and `fleet[name].y` is a unit's record. All have the same
        `channels`, though a unit may have no data for some.

        Args:
            lab: As for `Record.from_frames`, with a column or an index level of units.
            sensors: Likewise. Beside a `lab`, a table with no such column is shared by all.
            inputs: Likewise, or shared by all. So is `flow`.
            unit: The name of that column.
            step: One step of the model.
            channels: The channels to read.
            **options: The other arguments of `Record.from_frames`. `origin` and `until` may
                also be dicts by unit.

        Raises:
            ValueError: If a cell is wrong or ambiguous, or the tables disagree about the units.
                The message names the unit, the table, the column and the row.
        """
        require("pandas")
        from srtm._tables.fleet_records import read_records

        tables = {"lab": lab, "sensors": sensors, "inputs": inputs}
        fleet = cls(read_records(unit, **tables, step=step, channels=channels, **options))
        fleet._heading = unit
        return fleet

    def to_frame(
        self,
        results: Mapping[Any, Estimate],
        names: Names[str] | None = None,
        *,
        of: Literal["signal", "fast"] = "signal",
        level: Real = 0.95,
        first: Count | None = None,
    ) -> "pd.DataFrame":
        """Tabulate the units' estimates in one long table.

        Args:
            results: What `smooth` or `filter` gave for the fleet. Or a dict for any of its units,
                of results or of whatever `Record.to_frame` takes.
            names: A name for each column of the estimates; by default their own.
            of: What to take from a result: the channels' `"signal"`, or the `"fast"` states.
            level: The probability that the band holds.
            first: The step of the first row, if the estimates are slices.

        Returns:
            The columns of `Record.to_frame`, indexed by unit and then by time, or for a unit that
            is no `Record`, by step. Times in several zones are given in UTC.
        """
        if not isinstance(results, Mapping) or not results:
            raise TypeError(
                "results must be those of a fleet, or a dict of estimates by unit; got "
                f"{describe(results)}."
            )
        if of not in ("signal", "fast"):
            raise ValueError(f"of must be 'signal' or 'fast'; got {of!r}.")
        tables = {}
        for name, found in results.items():
            y = self[name].y
            with naming(name):
                is_result = isinstance(found, FilterResult | SmootherResult)
                states = getattr(found, of) if is_result else found
                tabulate = y.to_frame if isinstance(y, Record) else _table_by_step
                tables[name] = tabulate(states, names, level=level, first=first)
        return _stacked(tables, self._heading)

    def aggregate(
        self, model: Models, by: "Duration | pd.offsets.BaseOffset", **options: Any
    ) -> "pd.DataFrame":
        """Estimate each unit's channels over periods of the calendar, in one long table.

        Args:
            model: The plant, or a dict with one for each unit.
            by: The periods, such as `"monthly"`.
            **options: The other arguments of `Record.aggregate`.
        """
        tables = {}
        for name, (y, u, steps) in self.items():
            with naming(name):
                if not isinstance(y, Record) or u is not None or steps is not None:
                    raise TypeError("Periods of the calendar need a Record, with no u or steps.")
                tables[name] = y.aggregate(model_of(model, name), by, **options)
        return _stacked(tables, self._heading)


def _table_by_step(
    states: Any, names: Names[str] | None, *, level: Real, first: Count | None
) -> "pd.DataFrame":
    """As `Record.to_frame`, for a unit that has no times."""
    pd = require("pandas")
    if isinstance(states, Mapping) and states and names is None:
        parts = [_table_by_step(part, [n], level=level, first=first) for n, part in states.items()]
        return pd.concat(parts, axis=1)
    if not isinstance(states, Gaussian) or states.mean.ndim != 2:
        raise TypeError(
            f"The estimate must be a Gaussian with a row a step; got {describe(states)}."
        )
    if first is not None and (not isinstance(first, Count) or first < 0):
        raise ValueError(f"first must be a step, counted from 0; got {first!r}.")
    return table_of(states, names, level, pd.RangeIndex(len(states), name="step") + (first or 0))


def _stacked(tables: "Mapping[Hashable, pd.DataFrame]", heading: Hashable) -> "pd.DataFrame":
    """Join the units' tables, with their names as the first level of the index."""
    pd = require("pandas")
    own = list(tables.values())
    zones = [getattr(table.index, "tz", None) for table in own]
    if all(zones) and len(set(map(str, zones))) > 1:
        own = [table.tz_convert("UTC") for table in own]
    joined = pd.concat(own)
    units = pd.Index(list(tables), tupleize_cols=False)
    unit_codes = np.repeat(np.arange(len(own)), [len(table) for table in own])
    time_codes, times = joined.index.factorize(sort=joined.index.dtype != object)
    index = pd.MultiIndex([units, times], [unit_codes, time_codes])
    return joined.set_axis(index.set_names([heading, joined.index.name]))
