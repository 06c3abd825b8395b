"""The impact of each value that changed, and those impacts laid out like the data."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from srtm._columns import in_order
from srtm._extras import require
from srtm._frames import Record
from srtm._news.result import Change
from srtm._news.vintage import Vintage, counterparts


def changes_between(old: Vintage, new: Vintage) -> tuple[list[Change], list[int]]:
    """Revise, withdraw, and then add. Each change comes with its cell of `new`, or -1."""
    place, is_kept = counterparts(old, new)
    kept = [np.full(len(vintage.values), np.nan) for vintage in (old, new)]
    kept[0][is_kept] = kept[1][place[is_kept]] = new.values[place[is_kept]]
    is_revised = is_kept & (kept[0] != old.values)
    is_withdrawn, is_new = (
        ~is_kept & ~np.isnan(old.values),
        np.isnan(kept[1]) & ~np.isnan(new.values),
    )

    def listed(kind: str, vintage: Vintage, chosen: np.ndarray, *numbers: np.ndarray) -> list:
        found = zip(np.flatnonzero(chosen), *(a[chosen].tolist() for a in numbers), strict=True)
        return [
            Change(
                cell.start,
                cell.stop,
                cell.channel,
                kind,
                value,
                expected,
                w,
                w * (value - expected),
            )
            for i, value, expected, w in found
            for cell in [vintage.cells[i]]
        ]

    changes = []
    if (is_revised | is_withdrawn).any():
        weights = old.weights()
        changes += listed("revised", old, is_revised, kept[0], old.values, weights)
        if is_withdrawn.any():
            expected = old.expected(kept[0])
            changes += listed("withdrawn", old, is_withdrawn, old.values, expected, -weights)
    if is_new.any():
        changes += listed("new", new, is_new, new.values, new.expected(kept[1]), new.weights())
    places = place[is_revised], place[is_withdrawn], np.flatnonzero(is_new)
    return changes, np.concatenate(places).tolist()


def laid_out(vintage: Vintage, new: Any, changes: list[Change], places: list[int]) -> Any:
    flat: Float[np.ndarray, " values"] = np.zeros(len(vintage.values))
    for change, place in zip(changes, places, strict=True):
        if place < 0:
            raise ValueError(
                f"old has a value of channel {change.channel!r} for the steps from "
                f"{change.start:g} to {change.stop:g}, and new has no place for its impact. To "
                "withdraw a value, keep its row and make it NaN."
            )
        flat[place] += change.impact
    call = vintage.call
    shapes = [source.values.shape for source in call.placement.sources[:-1]]
    parts = np.split(flat, np.cumsum([math.prod(shape) for shape in shapes]))
    tables = tuple(map(np.reshape, parts, shapes))
    if not call.is_array:
        return tables if call.is_list else tables[0]
    table = tables[0].reshape(np.shape([] if new is None else in_order(new, call.labels.channels)))
    return _labelled(table, new, call.labels.channels) if hasattr(new, "iloc") else table


def _labelled(impacts: np.ndarray, like: Any, channels: tuple[str, ...] | None) -> Any:
    pandas = require("pandas")
    if impacts.ndim == 1:
        return pandas.Series(impacts, like.index, name=like.name)
    table = pandas.DataFrame(impacts, like.index, in_order(like, channels).columns)
    return (
        table
        if table.columns.equals(like.columns)
        else table.reindex(columns=like.columns, fill_value=0.0)
    )


def dated(
    record: Record, vintage: Vintage, changes: list[Change], channels: Sequence[Any]
) -> tuple[list[Change], Any]:
    from srtm._frames.periods import times_at

    held = [vintage.cells[i].start for i in np.flatnonzero(~np.isnan(vintage.values))]
    starts = np.unique([*held, *(change.start for change in changes)])
    table = np.zeros((len(starts), len(channels)))
    for change in changes:
        table[starts.searchsorted(change.start), channels.index(change.channel)] += change.impact
    edges = [one.start for one in changes], [one.stop for one in changes]
    edges = (times_at(record.step, record.origin, edge) for edge in edges)
    changes = [one._replace(start=a, stop=b) for one, a, b in zip(changes, *edges, strict=True)]
    time = times_at(record.step, record.origin, starts.tolist())
    return changes, require("pandas").DataFrame(table, time, list(channels))
