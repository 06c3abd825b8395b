"""Continuous time, cut wherever a window has an edge or an estimate is wanted.

The pieces between the cuts are the steps of a time-varying model in discrete time, and every window
covers whole ones. So the engine is exact for any edges, and a long gap costs it a single step.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from srtm._arrays import Integer, Numbers
from srtm._backend.arrays import AnyArray, pick
from srtm._checks import Verdict, positive_integer, require_memory
from srtm._data.placement import Source
from srtm._data.samples import Samples
from srtm._data.schedule import Column
from srtm._kalman.outputs import Outputs
from srtm._models.plant import Plant
from srtm._utilities.ranges import distinct
from srtm._windows import Windows, checked_instants, normalised

_STEPS_FOR_A_WINDOW = 32  # With more, cutting is quicker than crossing every step.


class Cuts(NamedTuple):
    """The instants at which a record of some `steps` is cut, from 0 on.

    An instant comes twice where something reads the piece of no length that lies between.

    Attributes:
        at: The instants of the results' rows, unless those are the ends of the steps.
        rows: The piece whose end each of those rows shows.
        rule: Where else than at the windows' edges it was cut.
    """

    times: Float[np.ndarray, " cuts"]
    steps: int
    at: Float[np.ndarray, " rows"] | None
    rows: Int[np.ndarray, " rows"]
    rule: "CutRule"

    @property
    def pieces(self) -> int:
        return len(self.times) - 1

    @property
    def step(self) -> Int[np.ndarray, " pieces"]:
        """The step in which each piece begins."""
        return np.minimum(self.times[:-1].astype(np.int64), self.steps - 1)

    def intervals(self, l: int, first: int = 0) -> Windows | None:
        """The pieces in each of the model's intervals that has any, unless each has only one.

        The instant 0 counts as the end of interval number `first`.
        """
        interval = np.maximum(np.ceil(self.times[1:] / l), first)
        edges = np.flatnonzero(np.diff(interval, prepend=-1, append=np.inf)).astype(float)
        return None if len(edges) == len(self.times) else Windows(edges[:-1], edges[1:])


class CutRule(NamedTuple):
    """Where a call cuts time, besides the edges of its windows.

    Attributes:
        at_every_step: Whether to cut at the end of each step.
        at: The instants of the results' rows. Without any, those are the ends of the steps if it
            `shows_steps`, and otherwise of the pieces.
    """

    at: Windows | None
    shows_steps: bool
    at_every_step: bool


def instants_for(plant: Plant, at: Numbers, outputs: Outputs, steps: Integer | None) -> Windows:
    """Check the argument `at` against the others of its call."""
    if not plant.is_linear_sde:
        raise ValueError(
            "at= needs a linear model in continuous time, such as a ContinuousTimeModel. Any other "
            "has estimates only at its steps, so take those rows of the result."
        )
    if "joint" in outputs.names:
        raise ValueError("joint=True relates the steps of an interval, so it takes no at=.")
    instants = checked_instants(at)
    if steps is not None:
        is_late = instants.stop > positive_integer("steps", steps)
        Verdict().forbid(is_late, f"The instant{{row}} of at is past steps={steps}.")
    return instants


def cut_rule_for(
    samples: tuple[Samples, ...],
    u: Float[AnyArray, "... nu"] | None,
    steps: int,
    at: Windows | None,
    outputs: Outputs,
    is_record: bool,
) -> CutRule | None:
    """How a call must cut continuous time; or `None`, if whole steps are exact and no slower."""
    shows_steps = outputs.have_states and at is None
    at_every_step = shows_steps or (u is not None and u.ndim == 2)
    if shows_steps and is_record:  # A record's tables date each row by the start of its step.
        require_memory(f"A record of {steps:,} steps", 64 * steps, "Use a coarser step, or at=.")
        at = Windows(np.arange(0.0, steps), np.arange(0.0, steps))
    windows = [one._windows for one in samples]
    is_sparse = not at_every_step and steps > _STEPS_FOR_A_WINDOW * sum(map(len, windows)) > 0
    windows += [one._known for one in samples if one._known and outputs.are_filtered]
    if at is None and not is_sparse and all(one.are_whole_steps for one in windows):
        return None
    return CutRule(at, shows_steps, at_every_step)


def cut(
    plant: Plant, sources: tuple[Source, ...], steps: int, rule: CutRule
) -> tuple[Cuts, tuple[Source, ...]]:
    """The cuts for some sources, and those sources on the pieces."""
    structure = tuple((source.columns, source.is_weighted) for source in sources)
    cuts, placed = _cuts_for(structure, steps, rule)

    def on_pieces(source: Source, own: tuple["_Pieces", ...]) -> Source:
        columns, weights = [], []
        for column, given, pieces in zip(source.columns, source.weights, own, strict=True):
            row = plant.row_read(column.channel, "last") if pieces.are_points else column.row
            columns.append(Column(pieces.windows, column.channel, "weights", row, pieces.known))
            weights.append(_weights(column, given, source.flow, pieces, cuts))
        fields = {"columns": tuple(columns), "weights": tuple(weights), "exists": source.defined()}
        return source._replace(**fields, flow=None)

    return cuts, tuple(map(on_pieces, sources, placed))


class _Pieces(NamedTuple):
    """What a column reads: the ends of some pieces if they `are_points`, and else their averages.

    Attributes:
        known: As for a `Column`.
        shares: The length of each of the windows' entries, or 1 for a point reading.
    """

    windows: Windows
    known: Windows | None
    are_points: bool
    shares: Float[np.ndarray, " entries"]


@functools.lru_cache(maxsize=8)
def _cuts_for(
    structure: tuple[tuple[tuple[Column, ...], bool], ...], steps: int, rule: CutRule
) -> tuple[Cuts, tuple[tuple[_Pieces, ...], ...]]:
    spans = {c: c.windows.times_read_by(c.aggregation) for own, _ in structure for c in own}
    at = np.zeros(0) if rule.at is None else rule.at.stop
    # Only a piece of no length can end at 0.
    instants, twice = [np.zeros(1), at], [at[at == 0]]
    for column, (start, stop) in spans.items():
        instants += [start, stop, column.arrival]
        twice.append(stop[start == stop] if (start < stop).any() else stop[stop == 0])
    if rule.at_every_step:
        instants.append(np.arange(steps + 1.0))
    for own, is_weighted in structure:  # Weights and flows change from step to step.
        instants += [column.windows.entries()[1] for column in own if is_weighted]
    times, twice = distinct(np.concatenate(instants)), distinct(np.concatenate(twice))
    times = np.insert(times, times.searchsorted(twice), twice)
    times = times if len(times) > 1 else np.array([0.0, steps])

    shown = at if rule.at is not None else None if rule.shows_steps else times[1:]
    rows = times.searchsorted(np.arange(1, steps + 1) if shown is None else shown, side="right") - 2
    pieces = tuple(
        tuple(_pieces_of(times, *spans[c], c.arrival) for c in own) for own, _ in structure
    )
    return Cuts(times, steps, shown, rows, rule), pieces


def _pieces_of(
    times: Float[np.ndarray, " cuts"],
    start: Float[np.ndarray, " rows"],
    stop: Float[np.ndarray, " rows"],
    arrival: Float[np.ndarray, " rows"],
) -> _Pieces:
    is_point, end = start == stop, times.searchsorted(stop)
    are_points = bool(is_point.all())
    # A column reads one row of `C`. So among windows, a point is the average of an empty piece.
    end = np.maximum(end, 1) if are_points else end + is_point
    first = np.where(is_point, end, times.searchsorted(start, side="right")) - 1
    windows = Windows(first.astype(float), end.astype(float))
    # A sample's values must arrive together, since `R` may correlate them.
    arrives = np.maximum(times.searchsorted(arrival, side="right") - 1, end)
    known = None if (arrives == end).all() else Windows(windows.start, arrives.astype(float))
    entries = int(windows.lengths.sum())
    require_memory(
        f"Windows that overlap in {entries:,} pieces",
        64 * entries,
        "Use fewer overlapping windows.",
    )
    row, piece = windows.entries()
    return _Pieces(windows, known, are_points, np.where(is_point[row], 1, np.diff(times)[piece]))


def _weights(
    column: Column,
    given: Float[AnyArray, " _"] | None,
    flow: Float[AnyArray, " T"] | None,
    pieces: _Pieces,
    cuts: Cuts,
) -> Float[AnyArray, " entries"]:
    """The weight of each piece of each window, from the column's `given` weights or its flow."""
    if pieces.are_points:
        return pieces.shares
    (row, piece), whole = pieces.windows.entries(), column.windows
    if given is not None:
        before = whole.lengths.cumsum() - whole.lengths - whole.first_step
        return pick(given, before[row] + cuts.step[piece]) * pieces.shares.astype(given.dtype)
    weights = pieces.shares
    if flow is not None:
        weights = pick(flow, cuts.step[piece]) * weights.astype(flow.dtype)
    return normalised(weights, row, len(whole)) if column.aggregation == "mean" else weights
