"""The prior of a record, with its diffuse and very wide part kept out of the recursion.

The start is written as `m0 + L δ` (de Jong, 1991). Every mean is then linear in `δ`, so each
column of `L` passes through the recursion as one more column of the mean, and `evidence` solves
for `δ` afterwards. A noise-sized part of the prior stays in the recursion, which exact
measurements and unstable states need.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._backend.arrays import AnyArray, concatenate, is_traced, namespace, pad, stop_gradient
from srtm._backend.control import numpy_or_jit, scan
from srtm._backend.linalg import diagonal, epsilon, on_diagonal
from srtm._core.job import Evidence, Prior
from srtm._forms.types import Belief
from srtm._models.scales import Sensor, information, is_wide, natural_variances
from srtm._models.system import System


def priors_of(system: System, sensors: Sequence[Sensor]) -> tuple[Prior, Prior | None]:
    """A job's `prior`, and its `split` one if it cannot be told whether that is needed."""
    if all(system.diffuse):
        return prior_of(system, sensors, False), None
    if is_traced(system.A, system.C, system.Q, system.P0, sensors):
        return prior_of(system, sensors, False), prior_of(system, sensors, True)
    return prior_of(system, sensors, bool(is_wide(system.P0, information(system, sensors)))), None


def prior_of(system: System, sensors: Iterable[Sensor], splits_all: bool) -> Prior:
    """The prior for one column of data. If it `splits_all`, any state may get a column."""
    (wide,) = np.nonzero(np.array(system.diffuse) | splits_all)
    P0, is_diffuse = system.P0, np.array(system.diffuse)[wide]
    L, precision = np.zeros((system.n, 0), P0.dtype), np.zeros(0, P0.dtype)
    zeros = np.zeros(system.n, P0.dtype)
    if len(wide):
        informed = stop_gradient(information(system, sensors))
        P0, L, precision = _split(P0, wide, is_diffuse, informed)
    where = namespace(precision).where
    pivots = where(is_diffuse, 0, where(is_diffuse, 1, precision) ** 0.5)
    nothing = np.zeros((), P0.dtype), np.zeros(1, P0.dtype)
    triangle = pad(on_diagonal(pivots), (1, 0))
    evidence = Evidence(*nothing, triangle, precision, is_diffuse, zeros[: len(wide)])
    driven, scale = natural_variances(*stop_gradient((system.A, system.Q, P0)))
    belief = Belief(concatenate([system.m0[:, None], L], -1), P0)
    return Prior(belief, evidence, scale, zeros, driven)


def for_columns(prior: Prior, count: int) -> Prior:
    """The same prior for each of several columns of data."""

    def repeated(matrix: AnyArray) -> AnyArray:
        return concatenate([namespace(matrix).tile(matrix[:, :1], (1, count)), matrix[:, 1:]], -1)

    belief, evidence = prior[:2]
    misfit = np.zeros(count, belief.mean.dtype)
    evidence = evidence._replace(misfit=misfit, triangle=repeated(evidence.triangle))
    return prior._replace(belief=belief._replace(mean=repeated(belief.mean)), evidence=evidence)


@numpy_or_jit
def _split(
    P0: Float[AnyArray, "n n"],
    wide: Int[AnyArray, " q"],
    is_diffuse: Bool[AnyArray, " q"],
    information: Float[AnyArray, " n"],
) -> tuple[Float[AnyArray, "n n"], Float[AnyArray, "n q"], Float[AnyArray, " q"]]:
    """Take the wide part out of `P0`, by those steps of Cholesky that have large pivots."""
    xp, eps, position = namespace(P0), epsilon(P0), np.arange(len(P0))
    rounding, is_needed = 8 * eps * stop_gradient(diagonal(P0)), is_wide(P0, information)
    # Diffuse states go first and then the widest, so that no column dwarfs its own state.
    widths = stop_gradient(diagonal(P0) * information)[wide]
    order = xp.argsort(xp.where(is_diffuse, -np.inf, -widths))

    def peel(carry: tuple[AnyArray, AnyArray], state: tuple) -> tuple[tuple, tuple]:
        (rest, kept), (j, is_diffuse) = carry, state
        in_line = (position == j)[:, None] | (position == j)[None, :]
        pivot = rest[j, j]
        is_rounding = abs(pivot) < rounding[j]
        column = rest[j] / xp.where(pivot > rounding[j], pivot, 1)
        column = xp.where(is_diffuse, position == j, column)
        informed = stop_gradient((column**2 * information).sum())
        is_taken = is_diffuse | (is_needed & ~is_rounding & (pivot * informed > 2))
        share = 1 / xp.where(informed > 0, informed, 1)

        column = xp.where(is_taken, column, 0)
        outer = xp.outer(column, column)
        rest = rest - xp.where(in_line & is_rounding, stop_gradient(rest), 0)
        rest = xp.where(in_line & is_taken, 0, rest - pivot * outer)
        variance = xp.where(is_taken & ~is_diffuse, pivot - share, 1)
        precision = xp.where(is_diffuse, 0, 1 / variance)
        return (rest, kept + share * outer), (column, precision)

    states, back = (wide[order], is_diffuse[order]), xp.argsort(order)
    (rest, kept), (columns, precision) = scan(peel, (P0, 0 * P0), states, len(wide))
    return rest + kept, columns[back].T, precision[back]
