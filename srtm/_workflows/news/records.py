"""Two vintages that are `Record`s: one grid for both, and the target's period on it."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from srtm._data.samples import Samples, counted_from
from srtm._labels import find
from srtm._tables.record import Record
from srtm._utilities.extras import require
from srtm._windows import Windows


def on_one_grid(old: Any, new: Record, needs_inputs: bool) -> tuple[Record, Record]:
    """Both records from the earlier origin and with the same inputs, so that only values differ."""
    from srtm._tables.record_periods import position_at

    if not isinstance(old, Record):
        raise TypeError(f"new is a Record, so old must be one too; got {type(old).__name__}.")
    first, second = sorted((old, new), key=lambda record: record.origin.value)
    is_alike = old.step == new.step and (old.origin.tz is None) == (new.origin.tz is None)
    if not is_alike or (gap := position_at(first.step, first.origin, "origin", second.origin)) % 1:
        raise ValueError(
            f"old has steps of {old.step} from {old.origin}, and new of {new.step} from "
            f"{new.origin}. Read both with the same step= and origin=."
        )
    old_gap, new_gap = (int(gap) * (record is second) for record in (old, new))
    u = None
    if needs_inputs and old.u is not None and new.u is not None:
        early, late = (old.u, new.u) if first is old else (new.u, old.u)
        shared = min(len(early) - int(gap), len(late))
        if shared < 0 or not np.array_equal(early[int(gap) :][:shared], late[:shared]):
            raise ValueError("The records' inputs differ. Say with u= which to use for both.")
        u = np.concatenate([early, late[shared:]])
    elif not new_gap:
        u = new.u
    steps = max(old.steps + old_gap, new.steps + new_gap)
    fields = {"origin": first.origin, "steps": steps, "u": u, "input_names": new.input_names}
    return _moved(old, old_gap, fields), _moved(new, new_gap, fields)


def _moved(record: Record, gap: int, fields: dict[str, Any]) -> Record:
    """The record with some new `fields`, whose origin is `gap` steps earlier."""

    def moved(samples: Samples) -> Samples:
        if samples.flow is not None:
            samples = eqx.tree_at(lambda s: s.flow, samples, np.pad(samples.flow, (gap, 0)))
        return counted_from(samples, -gap)

    at = record._instants and Windows(record._instants.start + gap, record._instants.stop + gap)
    samples = list(map(moved, record.samples))
    return dataclasses.replace(record, samples=samples, _instants=at, **fields)


def read_period(record: Record, period: Any, channel: str | None) -> Any:
    """Read a period. Text names a fiscal quarter or year if the channel's own rows are such."""
    pd = require("pandas")
    from srtm._tables.cells import single
    from srtm._tables.labels import read_labels

    if isinstance(period, pd.Period):
        return period
    problem = f"period must be a pandas.Period, or text like '2016Q3' or '2016-07'; got {period!r}."
    if not isinstance(period, str):
        raise TypeError(problem)
    try:  # This refuses what pandas would guess at, such as "03/04/2016".
        (label,) = read_labels(single("period", period))
        found = label if isinstance(label, pd.Period) else pd.Period(period)
        kind = type(found.freq)
    except (ValueError, AttributeError):
        raise ValueError(problem) from None
    number = find(channel, record.channels)
    for samples, rows in zip(record.samples, record.rows, strict=True):
        frequency = getattr(rows.dtype, "freq", None)
        if number in (samples.channels or ()) and type(frequency) is kind:
            return pd.Period(str(found), frequency)
    return found


def edge_in_steps(record: Record, name: str, edge: Any) -> Any:
    """An edge of the target's window in steps, whether it was given in steps or as a time."""
    from srtm._tables.record_periods import position_at

    if np.asarray(edge).dtype.kind in "fiu":
        return edge
    if (position := position_at(record.step, record.origin, name, edge)) < 0:
        raise ValueError(f"The target, at {edge}, lies before the records' start, {record.origin}.")
    return position
