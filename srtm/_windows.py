"""Windows of steps, and the one rule for the weight that a window gives each of its steps."""

import functools
import hashlib
import math
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from jaxtyping import Float, Int, Shaped

from srtm._arrays import as_floats
from srtm._backend.arrays import AnyArray, is_traced, namespace, pick, sums_by
from srtm._checks import Verdict
from srtm._utilities.ranges import expand_ranges

AggregationName: TypeAlias = Literal["mean", "sum", "first", "last"]
AGGREGATIONS = get_args(AggregationName)
_LAST_STEP = 2**53  # Beyond it, float64 cannot hold every whole number.


class Windows:
    """Window `j` covers the steps `start[j] <= t < stop[j]`; a fractional edge counts in part.

    Equal windows have equal hashes, so that they can key a plan or a compiled program.

    Attributes:
        first_step: The first step that each window touches.
        lengths: How many steps each touches.
        end: The step after the last that any touches. The instant 0 counts as in the first.
    """

    def __init__(self, start: Float[np.ndarray, " rows"], stop: Float[np.ndarray, " rows"]) -> None:
        self.start, self.stop = start, stop
        self.first_step = np.floor(start).astype(np.int64)
        self.lengths = np.ceil(stop).astype(np.int64) - self.first_step
        self.end = max(math.ceil(stop.max()), 1) if len(stop) else 0

    def __len__(self) -> int:
        return len(self.start)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Windows) and self._digest == other._digest

    @functools.cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(self.start.tobytes() + self.stop.tobytes()).digest()

    @property
    def widths(self) -> Float[np.ndarray, " rows"]:
        return self.stop - self.start

    @functools.cached_property
    def are_whole_steps(self) -> bool:
        """Whether each covers one step or more, and none in part."""
        return bool(((self.widths == self.lengths) & (self.lengths > 0)).all())

    def entries(self) -> tuple[Int[np.ndarray, " entries"], Int[np.ndarray, " entries"]]:
        """Every step of every window, end to end: its row, and the step."""
        return expand_ranges(self.first_step, self.lengths)

    def take(self, rows: Shaped[np.ndarray, " _"]) -> "Windows":
        """The windows that some indices, or a mask, select."""
        return Windows(self.start[rows], self.stop[rows])

    def read_by(self, aggregation: str) -> "Windows":
        """The part of each window that an aggregation reads."""
        if aggregation not in ("first", "last"):
            return self
        step = np.floor(self.start) if aggregation == "first" else np.ceil(self.stop) - 1
        return Windows(step, step + 1)

    def times_read_by(
        self, aggregation: str
    ) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
        """From when until when an aggregation reads each window, in continuous time."""
        if aggregation == "weights":  # They apply to the averages of whole steps.
            return np.floor(self.start), np.ceil(self.stop)
        stop = np.minimum(self.first_step + 1, self.stop) if aggregation == "first" else self.stop
        return stop if aggregation in ("first", "last") else self.start, stop

    def weights(
        self, aggregation: str, flow: Float[AnyArray, " T"] | None = None
    ) -> Float[AnyArray, " entries"]:
        """The weight of each of the `entries`. A mean over no flow has weights of zero."""
        row, step = self.entries()
        weights = _fractions_covered(self.read_by(aggregation), row, step)
        if flow is not None:
            weights = pick(flow, step) * weights.astype(flow.dtype)
        if aggregation != "mean":
            return weights
        if flow is None:
            return weights / self.widths[row]
        return normalised(weights, row, len(self))

    def totals(self, columns: Float[np.ndarray, "T c"]) -> Float[np.ndarray, "rows c"]:
        """Sum each column over each window."""
        step, weights, first = self._terms
        # Differences of one running sum would lose digits on a long series.
        return np.add.reduceat(weights * columns[step], first)

    @functools.cached_property
    def _terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        row, step = self.entries()
        return (
            step,
            _fractions_covered(self, row, step)[:, None],
            self.lengths.cumsum() - self.lengths,
        )


def normalised(
    weights: Float[AnyArray, " entries"], row: Int[np.ndarray, " entries"], rows: int
) -> Float[AnyArray, " entries"]:
    """Scale each row's weights to sum to 1, unless they are all zero."""
    totals = sums_by(row, weights, rows)
    return weights / pick(namespace(totals).where(totals > 0, totals, 1), row)


def _fractions_covered(
    windows: Windows, row: np.ndarray, step: np.ndarray
) -> Float[np.ndarray, " entries"]:
    """The fraction of each step that its row's window covers."""
    shares = np.minimum(windows.stop[row], step + 1) - np.maximum(windows.start[row], step)
    return np.maximum(shares, 0)


def single_steps(steps: Int[np.ndarray, " rows"]) -> Windows:
    """A window for each of some steps."""
    return Windows(steps + 0.0, steps + 1.0)


def joined(windows: Sequence[Windows], shifts: Int[np.ndarray, " parts"] | None = None) -> Windows:
    """Concatenate the rows of several `Windows`, each moved on by its shift."""
    shift = 0 if shifts is None else shifts.repeat([len(part) for part in windows])
    start, stop = zip(*((part.start, part.stop) for part in windows), strict=True)
    return Windows(np.concatenate(start) + shift, np.concatenate(stop) + shift)


def checked_windows(start: Any, stop: Any) -> Windows:
    """Check the edges that a user gave, and make windows of them."""
    start, stop = _checked_edges("start", start), _checked_edges("stop", stop)
    if len(start) != len(stop):
        raise ValueError(f"start and stop must be equally long; got {len(start)} and {len(stop)}.")
    verdict = Verdict()
    verdict.forbid(start < 0, "The window{row} starts before step 0.")
    verdict.forbid(stop < start, "The window{row} is reversed: stop < start.")
    verdict.forbid(
        stop > _LAST_STEP,
        f"The window{{row}} ends past step {_LAST_STEP:.1e}, the limit for telling steps apart. "
        "If start and stop are Unix times, count them in steps from the record's start.",
    )
    return Windows(start, stop)


def require_steps(windows: Windows, verdict: Verdict, of: str = "") -> None:
    """Refuse windows of no length, for a model that has no instants to read."""
    verdict.forbid(
        windows.start == windows.stop,
        f"The window{{row}}{of} is empty. Step t alone is start=t, stop=t + 1. Only a linear model "
        "in continuous time can be read at an instant.",
    )


def checked_instants(at: Any) -> Windows:
    """Check the instants at which a user wants estimates, and make windows of no length."""
    instants, verdict = _checked_edges("at", at), Verdict()
    verdict.forbid(instants < 0, "The instant{row} of at is before step 0.")
    verdict.forbid(instants > _LAST_STEP, "The instant{row} of at is too late. It counts steps.")
    return Windows(instants, instants)


def until_reported(windows: Windows, reported: Any) -> Windows:
    """Extend each window to the time at which its values became known."""
    given = as_floats("reported", reported)
    if given.shape != windows.stop.shape and (given.ndim or len(windows) > 1):
        raise ValueError(f"reported must have shape {windows.stop.shape}; got {given.shape}.")
    if not is_traced(given):
        given = np.where(np.isnan(given), windows.stop, np.asarray(reported, float))
    stop = _checked_edges("reported", given)
    Verdict().forbid(
        stop < windows.stop,
        "reported is before stop{row}. It is the step at which a row became known, not its delay.",
    )
    return Windows(windows.start, np.minimum(stop, _LAST_STEP))


def _checked_edges(name: str, value: Any) -> Float[np.ndarray, " rows"]:
    if is_traced(as_floats(name, value)):
        raise TypeError(f"{name} fixes the schedule, so it must be concrete, not traced.")
    edges = np.array(value, np.float64, ndmin=1)
    if edges.ndim != 1:
        raise ValueError(f"{name} must have shape (rows,); got {edges.shape}.")
    Verdict().finite(name, np.where(np.ma.getmaskarray(value), np.nan, edges))
    # Time arithmetic gives 0.3 / 0.1 = 2.9999999999999996 where 3 is meant.
    whole = np.round(edges) + 0.0
    edges = np.where(np.abs(edges - whole) <= 1e-9 + 1e-15 * whole, whole, edges)
    edges.flags.writeable = False
    return edges
