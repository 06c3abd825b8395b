"""The tests for a fleet whose objective has no maximum."""

import numpy as np
from jaxtyping import Bool

from srtm._data.fleet import FleetLike, units_of
from srtm._utilities.progress import Progress
from srtm._workflows.fitting.concerns import COLLAPSED, describe_unbounded
from srtm._workflows.fitting.each.layout import FleetLayout
from srtm._workflows.fitting.each.surface import FleetSurface, Position
from srtm._workflows.fitting.likelihood import Problem, likelihood_of
from srtm._workflows.fitting.parameters import Rows
from srtm._workflows.fitting.surface import Flag
from srtm._workflows.fitting.unbounded import matches_exactly

_FAR = 12.0  # In coordinates. A noise that has shrunk this much may be matching its data exactly.
_EQUAL = 1e-10  # Units' parameters that a prior holds this close, as a share, count as equal.


def why_unbounded(
    problem: Problem,
    fleet: FleetSurface,
    layout: FleetLayout,
    at: Position,
    has_stalled: Flag = False,
) -> str | None:
    """The warning, if the objective rises without end from here."""
    if _has_collapsed(fleet, at):
        return COLLAPSED
    if (is_matched := _matched_exactly(problem, fleet, at, has_stalled)).any():
        return describe_unbounded(f"the data of {layout.listed_units(is_matched)}")
    return None


def _has_collapsed(fleet: FleetSurface, at: Position) -> bool:
    """Whether the spread in a hierarchical prior has shrunk to nothing during the search."""
    if (prior := fleet.prior) is None:
        return False
    signs = np.random.default_rng(0).choice([-1, 1], (len(at.own), 1)) * fleet.is_own

    def holds_equal(rows: Rows) -> bool:
        return -np.inf < prior(rows * (1 + _EQUAL * signs))[0] < prior(rows)[0] - len(rows)

    start = Position(fleet.pooled.origin, fleet.own.origin)
    return holds_equal(fleet.rows(at)) and not holds_equal(fleet.rows(start))


def _matched_exactly(
    problem: Problem, fleet: FleetSurface, at: Position, has_stalled: Flag
) -> Bool[np.ndarray, " units"]:
    """Which units have an unbounded likelihood. The test is slow, so only suspects take it.

    They are the likeliest unit, those that stalled, and those with a parameter that went far and
    still matters, unlike one that tends to a bound.
    """
    assert isinstance(problem.y, FleetLike)
    rows, is_matched = fleet.rows(at), np.zeros(len(at.own), bool)
    if not fleet.likelihoods.likelihood.is_exact:
        return is_matched
    is_far = abs(at.own - fleet.own.origin) > _FAR
    back = fleet.rows(at._replace(own=at.own - is_far * np.sign(at.own - fleet.own.origin)))
    values = fleet.likelihoods(rows, None)[0]
    is_suspect = (abs(fleet.likelihoods(back, None)[0] - values) > 0.01) | has_stalled
    is_suspect[np.where(values == 0, -np.inf, values).argmax()] = True  # An empty unit has 0.
    units = list(units_of(problem.y, problem.u, problem.steps).values())
    for i in np.flatnonzero(is_suspect):
        unit = likelihood_of(problem._replace(**units[i]._asdict()), Progress("", show=False))
        stalled = bool(np.broadcast_to(has_stalled, len(rows))[i])
        is_matched[i] = matches_exactly(unit, problem.start, rows[i], has_stalled=stalled)
    return is_matched
