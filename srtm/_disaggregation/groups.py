"""The series that identities tie together. Each such group is reconciled by itself."""

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from srtm._checks import require_memory

_FEW_SERIES = 8  # Smaller groups share a job, whose fixed cost would be most of theirs.
_COPIES = 8  # Of the readings' weights, at the peak.


def groups_of(
    is_in: Bool[np.ndarray, "q n"], has_totals: Bool[np.ndarray, " n"]
) -> list[Int[np.ndarray, " series"]]:
    """Given which series each identity has. One under no constraint is in no group."""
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


def require_room(series: int, steps: int, identity_rows: int) -> None:
    """For a group whose identities make so many measurement rows in an interval."""
    require_memory(
        f"A table of {series:,} series that identities tie together, over {steps:,} steps,",
        _COPIES * 8 * steps * series * (identity_rows + 3 * series),
        "Reconcile it in parts.",
    )
