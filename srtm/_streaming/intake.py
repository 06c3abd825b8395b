"""From `Samples` to scalar readings with independent noises."""

import warnings

import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import is_traced
from srtm._checks import Verdict, callers_level, require_memory
from srtm._ranges import spread
from srtm._samples import Samples, aggregation_of, counted_from
from srtm._strategies.sources import source_of
from srtm._streaming.ledger import Ledger
from srtm._streaming.setup import FLOAT, Setup

_ROUNDING = 16 * np.finfo(np.float64).eps


def readings_of(setup: Setup, samples: Samples, name: str, open_steps: range) -> Ledger:
    """Check some samples against the model and the open steps, and convert them."""
    if is_traced(samples):
        raise TypeError(f"A Stream runs on the host, so {name} cannot be traced.")
    _check_inside(samples, name, open_steps)
    plant, windows = setup.plant, samples._windows
    entries = int(windows.lengths.sum(dtype=float)) * samples.values.shape[1]
    require_memory(
        f"The {entries:,} weights of {name}",
        entries * 8 * (3 + 2 * setup.system.n),
        "Use fewer or shorter windows.",
    )
    local = counted_from(samples, _first_step_of_flow(samples, name, open_steps))
    span = max(local._windows.end, 0 if samples.flow is None else len(samples.flow))
    source = source_of(plant, local, name, span, FLOAT, Verdict())
    _, channels, _, reads = (list(field) for field in zip(*source.columns, strict=True))

    values = np.asarray(source.values)
    observed, (row, _) = ~np.isnan(values), windows.entries()
    loadings = np.array(source.entry_weights()).T[:, :, None] * setup.system.C[reads]

    R = np.asarray(setup.system.R)[channels][:, channels]
    if samples.variance is not None:
        variance = np.asarray(samples.variance, np.float64)
    elif np.count_nonzero(R) == np.count_nonzero(R.diagonal()):
        variance = R.diagonal()[None].repeat(len(values), axis=0)
    else:
        unmix, variance = _decorrelate(R, observed)
        values = np.einsum("rij,rj->ri", unmix, np.where(observed, values, 0))
        rounding = _ROUNDING * (abs(unmix[row]) @ abs(loadings))
        loadings = unmix[row] @ loadings
        loadings[abs(loadings) < rounding] = 0

    rows, columns = observed.nonzero()
    first, lengths = windows.first_step[rows], windows.lengths[rows]
    owner, entry = spread(row.searchsorted(rows), lengths)
    return Ledger(
        first=first,
        stop=first + lengths,
        value=values[observed],
        variance=variance[observed],
        leads=observed.cumsum(axis=1)[observed] == 1,
        loadings=loadings[entry, columns[owner]],
    )


def check_blank_rows(setup: Setup, samples: Samples, name: str, left: Ledger) -> None:
    """Refuse to withdraw a row with no value from a window where its channels have one `left`."""
    windows, plant = samples._windows, setup.plant
    channels = samples.channels or range(plant.ny)
    reads = [plant.row_read(c, aggregation_of(samples, c, plant.aggregation[c])) for c in channels]
    C = np.asarray(setup.system.C)[reads]
    for row in np.flatnonzero(np.isnan(np.asarray(samples.values)).all(axis=1)):
        first, stop = windows.first_step[row], windows.first_step[row] + windows.lengths[row]
        if left.only((left.first == first) & (left.stop == stop)).reads_any(C):
            raise ValueError(
                f"The stream holds no such sample: row {row} of {name} is missing (NaN), but "
                f"the sample over the steps {first} <= t < {stop} has a value. Pass that value, "
                "or leave the row out."
            )


def _first_step_of_flow(samples: Samples, name: str, open_steps: range) -> int:
    """The step that `flow[0]` belongs to, which its length tells."""
    if samples.flow is None or not len(samples):
        return 0
    flow, windows = np.asarray(samples.flow), samples._windows
    first, end = int(windows.first_step.min()), windows.end
    # Spans of one length are one span, since the windows lie in the open steps.
    origin = {len(open_steps): open_steps.start, end - first: first}.get(len(flow))
    if len(flow) < end:
        if origin is None:
            raise ValueError(
                f"The flow of {name} has {len(flow)} weights. It needs {end - first} for the steps "
                f"{first} <= t < {end} that the windows span, {len(open_steps)} for the open "
                f"steps, or at least {end} to count from step 0."
            )
        return origin
    if origin and (flow[first:end] != flow[first - origin : end - origin]).any():
        warnings.warn(
            f"The flow of {name} is read from step 0, but its {len(flow)} weights could also be "
            f"those of the open steps, from step {origin}. To leave no doubt, pass only the "
            f"weights of the steps {first} <= t < {end}.",
            stacklevel=callers_level(),
        )
    return 0


def _check_inside(samples: Samples, name: str, open_steps: range) -> None:
    start, stop = samples.start, samples.stop
    (outside,) = ((start < open_steps.start) | (stop > open_steps.stop)).nonzero()
    if not len(outside):
        return
    row = outside[0]
    window = f"Row {row} of {name}, from {start[row]:.15g} to {stop[row]:.15g},"
    if stop[row] > open_steps.stop:
        raise ValueError(
            f"{window} ends in the future: the stream is at step {open_steps.stop}. "
            "Advance it first."
        )
    raise ValueError(
        f"{window} starts before the lag: the oldest open step is {open_steps.start}. "
        "The lag must cover a sample's window and its delay."
    )


def _decorrelate(
    R: Float[np.ndarray, "m m"], observed: Bool[np.ndarray, "rows m"]
) -> tuple[Float[np.ndarray, "rows m m"], Float[np.ndarray, "rows m"]]:
    """For each row, a map that makes its noises independent, and their variances.

    Each value loses the part of its noise that the observed ones before it explain. The
    map has determinant 1, so it leaves the likelihood alone, and `R` may be singular.
    """
    m = len(R)
    rest = R * (observed[:, :, None] & observed[:, None, :])
    both = np.concatenate([rest, np.broadcast_to(np.eye(m), rest.shape)], axis=2)
    variance = np.zeros(observed.shape)
    for j in range(m):
        pivot = both[:, j, j]
        is_noisy = pivot > _ROUNDING * R[j, j]
        variance[:, j] = np.where(is_noisy, pivot, 0)
        share = both[:, j + 1 :, j] / np.where(is_noisy, pivot, np.inf)[:, None]
        both[:, j + 1 :] -= share[:, :, None] * both[:, j, None]
    return both[:, :, m:], variance
