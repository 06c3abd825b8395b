"""Data that bound a diffuse start on one side only, so that it has no posterior."""

import numpy as np

from srtm._backend.arrays import to_numpy
from srtm._backend.linalg import epsilon
from srtm._data.call import Call
from srtm._kalman.estimate import Strategy
from srtm._kalman.outputs import Outputs
from srtm._nonlinear import sites as ep
from srtm._nonlinear.linearisation import job_at
from srtm._nonlinear.positive.logarithms import linearise_at_data
from srtm._nonlinear.problem import Problem, place_of
from srtm._nonlinear.values import Values, Vector
from srtm._runtime.run import run_one_pass


class UnboundedError(ValueError):
    """The data leave a diffuse start free to go to infinity."""


def require_two_sided(call: Call, problem: Problem, strategy: Strategy) -> None:
    """Refuse concrete data under which a diffuse start can run off, and only gain in likelihood."""
    values, sides = problem.values, _sides_of(problem.values)
    if problem.functions is not None or not any(problem.job.system.diffuse) or not sides.any():
        return
    linear = linearise_at_data(problem) if problem.is_positive else None
    targets = ep.targets_of(values, ep.sites_from(ep.first_guess(values)))
    job = job_at(problem, problem.layout, linear, *targets, values.observed & (sides == 0))
    found = run_one_pass(job, strategy, Outputs.of("unidentified_aggregates"), 0)
    moves = problem.layout.of_samples(to_numpy(found.outputs["unidentified_aggregates"]))
    (bounds,) = np.nonzero((sides != 0) & moves.any(1))
    if not len(bounds) or not found.ok:
        return

    from scipy.optimize import linprog  # Slow to import.

    # Look for a direction that takes some aggregate further inside its bound, and none outside.
    towards = sides[bounds, None] * moves[bounds]
    towards = towards / abs(towards).max(1, keepdims=True)
    basis, sizes, _ = np.linalg.svd(towards, full_matrices=False)
    basis = basis[:, sizes > epsilon(sizes) ** 0.5 * sizes[0]]
    best = linprog(basis.sum(0), basis, np.zeros(len(basis)), bounds=(-1, 1))
    if best.success and best.fun < -0.5:
        first = bounds[np.argmin(basis @ best.x > -(epsilon(sizes) ** 0.25))]
        raise UnboundedError(
            "The data bound a diffuse level or trend on one side only, so it has no estimate: the "
            f"value in {place_of(call, problem, int(first))} is a limit or as good as zero, and no "
            "other holds it from the other side. Give it a prior, with m0 and P0 in place of "
            "diffuse; among parts, take a number plus an ARMA, or a Plant, for a Level or a Trend."
        )


def _sides_of(values: Values) -> Vector:
    """1 for a value whose likelihood only grows as its aggregate falls; -1 as it rises; else 0."""
    is_count = values.is_count
    is_floor = is_count & (values.y <= 0)
    if values.has_logs:  # Noise alone explains such a value about as well as any aggregate does.
        is_floor = is_floor | (~is_count & ~values.is_lognormal & (values.y <= values.noise**0.5))
    side = 0 if values.side is None else values.side
    return np.where(values.observed, np.where(side != 0, side, is_floor), 0).astype(values.y.dtype)
