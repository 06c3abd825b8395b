"""The identities that `reconcile` takes, and the groups of series that they link."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from srtm._arrays import as_doubles
from srtm._checks import require_memory
from srtm._tables.cells import read_numbers
from srtm._tables.table import Column
from srtm._workflows.disaggregation.options import checked_number
from srtm._workflows.disaggregation.reading.dates import matching_rows
from srtm._workflows.disaggregation.reading.panel import Columns
from srtm._workflows.disaggregation.reading.sheets import periods_if_any, read_sheet

_FORM = 'a pair such as ({"c": 1, "m": -1}, total), of weights by column and a Series or a number'
_MAX_TERMS_SHOWN = 6
_BYTES_PER_WEIGHT = 32  # Four copies of their matrix.

_FEW_SERIES = 8  # Smaller groups share a job, whose fixed cost would be most of theirs.
_COPIES = 8  # How many copies of the measurement matrices the smoother holds at its peak.


class Identities(NamedTuple):
    """`weights @ values[t] = totals[t]`, wherever that total is not NaN."""

    weights: Float[np.ndarray, "q n"]
    totals: Float[np.ndarray, "fast q"]
    names: list[str]


def read_identities(given: Any, fast: Columns) -> Identities:
    """Read a list of pairs, or a dict of them by name. Raise early if they cannot fit in memory."""
    if not isinstance(given, Mapping | list | tuple):
        raise TypeError(f"identities must be a list, each {_FORM}; got {type(given).__name__}.")
    pairs = list(given.items() if isinstance(given, Mapping) else enumerate(given))
    q, n = len(pairs), len(fast.names)
    what = f"A table of {n:,} series with {q:,} identities"
    require_memory(what, _BYTES_PER_WEIGHT * q * n, "Reconcile it in parts.")
    weights = np.zeros((q, n))
    for i, (key, pair) in enumerate(pairs):
        subject = f"identity {key!r}"
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and hasattr(pair[0], "items")):
            raise TypeError(f"identities must be a list, each {_FORM}; {subject} is not.")
        for name, weight in pair[0].items():
            column = fast.find(name, f"The {subject} names a series, but indicators")
            weights[i, column] += checked_number(f"The weight of {name!r} in {subject}", weight)
        if not weights[i].any():
            raise ValueError(f"The {subject} gives no series a weight.")
    is_in = weights != 0
    for series in groups_of(is_in, np.zeros(n, bool)):
        check_group_memory(len(series), len(fast.numbers), int(is_in[:, series].any(1).sum()))

    totals, names = np.zeros((len(fast.numbers), q)), []
    for i, (key, pair) in enumerate(pairs):
        totals[:, i] = _read_total(pair[1], fast, f"The total of identity {key!r}")
        names.append(f"identity {key!r} ({_equation_text(*pair)})")
    return Identities(weights, totals, names)


def _read_total(given: Any, fast: Columns, subject: str) -> Float[np.ndarray, " fast"] | float:
    if isinstance(given, str):
        raise TypeError(
            f"{subject} is the name {given!r}. Give its Series; or, if it may move too, give it a "
            "weight of -1 and the total 0."
        )
    if not np.ndim(given):
        return checked_number(subject, given)
    if isinstance(given, pd.Series):
        return _align_total(
            pd.Series(read_numbers(Column(subject, given)), given.index), fast, subject
        )
    if hasattr(given, "to_pandas") and np.ndim(given) == 1:  # With no index, it goes by position.
        given = read_numbers(Column(subject, given.to_pandas()))
    numbers = as_doubles(subject, given)
    if numbers.shape != (len(fast.numbers),) or np.isinf(numbers).any():
        raise ValueError(
            f"{subject} must hold a finite number or NaN for each of the {len(fast.numbers)} "
            f"steps; got shape {numbers.shape}."
        )
    return numbers


def _align_total(total: pd.Series, fast: Columns, subject: str) -> Float[np.ndarray, " fast"]:
    """Match a total to the steps by its periods, or else by the table's row labels."""
    if total.index.equals(fast.own_index):
        return total.to_numpy()
    if (total := total.loc[total.index.notna()]).index.has_duplicates:
        raise ValueError(f"{subject} has two rows for {total.index[total.index.duplicated()][0]}.")
    sheet = read_sheet(subject, total, years_count=False, are_series=False)
    periods = periods_if_any(replace(sheet, requires_side=False))
    if periods is not None and fast.periods is not None:
        rows = matching_rows(fast.periods, periods, subject)
        numbers = np.append(total.to_numpy()[periods.rows], np.nan)[rows]
    else:
        index = fast.index if fast.index.dtype == total.index.dtype else fast.own_index
        is_alike = index.is_unique and index.dtype.kind == total.index.dtype.kind
        numbers = total.reindex(index).to_numpy() if is_alike else np.full(len(index), np.nan)
    if np.isnan(numbers).all():
        raise ValueError(
            f"{subject} has a value at none of the steps, which are labelled like "
            f"{fast.index[0]}. Give it the index of indicators."
        )
    return numbers


def _equation_text(weights: Any, total: Any) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} '}{name}"
        for name, weight in weights.items()
    ]
    if len(terms) > _MAX_TERMS_SHOWN:
        terms[_MAX_TERMS_SHOWN - 1 : -1] = ["+ ..."]
    name = getattr(total, "name", None) if np.ndim(total) else f"{float(total):g}"
    return f"{' '.join(terms).removeprefix('+ ')} = {'its total' if name is None else name}"


def groups_of(
    is_in: Bool[np.ndarray, "q n"], has_totals: Bool[np.ndarray, " n"]
) -> list[Int[np.ndarray, " series"]]:
    """The groups of series that identities link, each of which is reconciled by itself.

    `is_in` says which series each identity has. A series under no constraint is in no group.
    """
    (q, n), (identity, series) = is_in.shape, np.nonzero(is_in)
    links = csr_array((np.ones(len(series)), (series, n + identity)), shape=(n + q, n + q))
    component = connected_components(links, directed=False)[1][:n]
    groups: list[np.ndarray] = []
    for label in np.unique(component[is_in.any(0) | has_totals]):
        series = np.flatnonzero(component == label)
        if groups and len(groups[-1]) + len(series) <= _FEW_SERIES:
            series = np.append(groups.pop(), series)
        groups.append(series)
    return groups


def check_group_memory(series: int, steps: int, identity_rows: int) -> None:
    """Raise if a group, with so many rows of identities in an interval, would not fit in memory."""
    require_memory(
        f"A table of {series:,} series that identities tie together, over {steps:,} steps,",
        _COPIES * 8 * steps * series * (identity_rows + 3 * series),
        "Reconcile it in parts.",
    )
