"""The columns of a filter's innovations, and their names and rows in a record."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from srtm._tables.record import Record, labelled_columns
from srtm._workflows.diagnostics.columns import ChannelDiagnostics


def innovation_columns(result: Any) -> dict[str, Float[np.ndarray, " _"]]:
    """Name each column of innovations, with NaN wherever there is nothing to test."""
    if not np.asarray(getattr(result, "ok", True)).all():
        raise ValueError("The filter broke down (ok is False): nothing can be tested.")
    innovations = getattr(result, "innovations", result)
    if isinstance(innovations, tuple):
        sources = {f"y[{i}]": source for i, source in enumerate(innovations)}
    else:
        sources = {"y": innovations}

    predicted = getattr(result, "predicted", None)
    named = predicted if isinstance(predicted, tuple) else [predicted] * len(sources)
    columns = {}
    for (name, source), prediction in zip(sources.items(), named, strict=False):
        try:
            table = np.ma.filled(np.ma.asarray(source).astype(float), np.nan)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"diagnose takes a FilterResult or its innovations; got {type(source).__name__}."
            ) from error
        if table.ndim not in (1, 2):
            raise ValueError(
                f"The innovations must have shape (rows, channels); got {table.shape}. "
                "Diagnose a batch one series at a time."
            )
        if np.isinf(table).any():
            row = np.argwhere(np.isinf(table))[0, 0]
            raise ValueError(f"The innovations of {name} are infinite in row {row}.")
        for channel, column in enumerate(np.atleast_2d(table.T)):
            own = prediction.names[channel] if prediction and prediction.names else None
            own = f"{own} in {name}" if own in columns else own or f"{name}[:, {channel}]"
            columns[own] = np.where(column == 0, np.nan, column)
    return columns


def with_record_labels(
    record: Record, channels: tuple[ChannelDiagnostics, ...]
) -> tuple[ChannelDiagnostics, ...]:
    """The same checks, with the record's names, rows and times."""
    if not isinstance(record, Record):
        raise TypeError(f"record must be a Record; got {type(record).__name__}.")
    columns = labelled_columns(record)
    rows = [[len(labels) for _, labels, _ in columns], [len(c.innovations) for c in channels]]
    if rows[0] != rows[1]:
        raise ValueError(
            f"The record's columns have {rows[0]} rows, but the innovations have {rows[1]}. "
            "Pass the result of filtering all of record.samples."
        )
    named: dict[str, ChannelDiagnostics] = {}
    sensors = 0 if record._instants is None else record.samples[-1].values.shape[1]
    for channel, (name, labels, times) in zip(channels, columns, strict=True):
        if name in named:
            is_sensor = len(columns) - len(named) <= sensors
            name += " (sensors)" if is_sensor else f" (column {len(named)})"
        named[name] = replace(channel, name=name, labels=labels, times=times)
    return tuple(named.values())
