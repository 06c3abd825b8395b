"""The prior of a record, with its diffuse and very wide part kept out of the recursions.

That part becomes the unknowns `δ`. A variance of about the noise's size stays in the recursions,
which exact measurements and unstable states need.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._backend.arrays import (
    AnyArray,
    Scalar,
    concatenate,
    is_traced,
    namespace,
    pad,
    stop_gradient,
)
from srtm._backend.control import numpy_or_jit, scan
from srtm._backend.linalg import diagonal, epsilon, eye, on_diagonal
from srtm._kalman.diffuse.information import StartInformation
from srtm._kalman.forms.types import Belief
from srtm._models.scales import Sensor, Sensors, early_information, natural_variances
from srtm._models.system import System

# A smoother's first variances lose about `epsilon * width**2`, where the width is the prior's
# variance over what one reading leaves of it. This power of `epsilon` is the widest prior at which
# that is under 2e-10 in float64, and so calls for no fallback.
_WIDEST = -0.19


class Prior(NamedTuple):
    """All that is known before the first interval, from the model or from earlier data.

    Attributes:
        belief: Of the states and any accumulators, given `δ`.
        information: What is known about `δ`.
        scale: A variance of the size that is natural for each state.
        peak: The largest variance that each state has had before a measurement.
        driven: The part of `scale` that comes from the process noise.
        root: A factor of the covariance, if it was computed as one.
        unidentified_draws: For posterior draws, how far each goes along the directions of `δ`
            that the data do not identify.
        sensors: Kept if the model is traced, so that this prior may be wide and yet is not split.
            `split_prior_of` needs them.
    """

    belief: Belief
    information: StartInformation
    scale: Float[AnyArray, " n"]
    peak: Float[AnyArray, " n"]
    driven: Float[AnyArray, " n"]
    root: Float[AnyArray, "s s"] | None = None
    unidentified_draws: Float[AnyArray, "q k"] | None = None
    sensors: Sensors | None = None


def prior_of(system: System, sensors: Sequence[Sensor]) -> Prior:
    """The prior for one column of data, which is split if it is known to be wide."""
    stacked = Sensors.of(sensors, system.A.dtype)
    if all(system.diffuse):
        return split_prior_of(system, stacked)
    if is_traced(system.A, system.C, system.Q, system.P0, stacked):
        return split_prior_of(system, stacked, may_be_wide=False)._replace(sensors=stacked)
    is_wide = bool(_is_wide(system.P0, early_information(system, stacked)))
    return split_prior_of(system, stacked, may_be_wide=is_wide)


def split_prior_of(system: System, sensors: Sensors, may_be_wide: bool = True) -> Prior:
    """The prior with an unknown for each diffuse state, or for every state if it `may_be_wide`."""
    states = states_of_unknowns(system.diffuse, system.nx if may_be_wide else sum(system.diffuse))
    P0, is_diffuse = system.P0, np.array(system.diffuse)[states]
    L, precision = np.zeros((system.n, 0), P0.dtype), np.zeros(0, P0.dtype)
    zeros = np.zeros(system.n, P0.dtype)
    if len(states):
        informed = stop_gradient(early_information(system, sensors))
        split = _split_diffuse if is_diffuse.all() else _split
        P0, L, precision = split(P0, states, is_diffuse, informed)
    where = namespace(precision).where
    pivots = where(is_diffuse, 0, where(is_diffuse, 1, precision) ** 0.5)
    no_data = np.zeros((), P0.dtype), np.zeros(1, P0.dtype)
    factor = pad(on_diagonal(pivots), (1, 0))
    information = StartInformation(*no_data, factor, precision, is_diffuse, zeros[: len(states)])
    driven, scale = natural_variances(*stop_gradient((system.A, system.Q, P0)))
    belief = Belief(concatenate([system.m0[:, None], L], -1), P0)
    return Prior(belief, information, scale, zeros, driven)


def states_of_unknowns(is_diffuse: tuple[bool, ...], q: int) -> Int[np.ndarray, " _"]:
    """The state that each of `q` unknowns belongs to: the diffuse ones, or else all."""
    return np.flatnonzero(np.array(is_diffuse) | (q == len(is_diffuse)))


def for_columns(prior: Prior, count: int) -> Prior:
    """The same prior for each of several columns of data."""

    def repeated(matrix: AnyArray) -> AnyArray:
        return concatenate([namespace(matrix).tile(matrix[:, :1], (1, count)), matrix[:, 1:]], -1)

    belief, information = prior.belief, prior.information
    return prior._replace(
        belief=belief._replace(mean=repeated(belief.mean)),
        information=information._replace(
            residual_squares=np.zeros(count, belief.mean.dtype), factor=repeated(information.factor)
        ),
    )


def _is_wide(P0: Float[AnyArray, "n n"], information: Float[AnyArray, " n"]) -> Scalar:
    with np.errstate(all="ignore"):
        return ~((diagonal(P0) * information).max() < epsilon(P0) ** _WIDEST)


def _split_diffuse(
    P0: Float[AnyArray, "n n"],
    states: Int[np.ndarray, " q"],
    is_diffuse: Bool[np.ndarray, " q"],
    information: Float[AnyArray, " n"],
) -> tuple[Float[AnyArray, "n n"], Float[AnyArray, "n q"], Float[AnyArray, " q"]]:
    """What `_split` comes to if all the states are diffuse, as they covary with none."""
    L = eye(len(P0), P0.dtype)[:, states]
    left_behind = L.sum(1) / namespace(information).where(information > 0, information, 1)
    return P0 + on_diagonal(left_behind), L, np.zeros(len(is_diffuse), P0.dtype)


@numpy_or_jit
def _split(
    P0: Float[AnyArray, "n n"],
    states: Int[AnyArray, " q"],
    is_diffuse: Bool[AnyArray, " q"],
    information: Float[AnyArray, " n"],
) -> tuple[Float[AnyArray, "n n"], Float[AnyArray, "n q"], Float[AnyArray, " q"]]:
    """Write `P0` as a narrow part plus `L diag(1 / precision) Lᵀ`, and return those three.

    This is an LDL factorisation that takes only the steps whose pivots are wide. Each leaves behind
    the variance `1 / information` that a reading would leave.
    """
    xp, position = namespace(P0), np.arange(len(P0))
    # What a few subtractions leave of a variance that other states explain in full.
    rounding, is_needed = 8 * epsilon(P0) * stop_gradient(diagonal(P0)), _is_wide(P0, information)
    # Diffuse states go first and then the widest, so that no column dwarfs its own state.
    widths = stop_gradient(diagonal(P0) * information)[states]
    order = xp.argsort(xp.where(is_diffuse, -np.inf, -widths))

    def eliminate(carry: tuple[AnyArray, AnyArray], state: tuple) -> tuple[tuple, tuple]:
        (rest, kept), (j, is_diffuse) = carry, state
        in_line = (position == j)[:, None] | (position == j)[None, :]
        pivot = rest[j, j]
        is_rounding = abs(pivot) < rounding[j]
        column = rest[j] / xp.where(pivot > rounding[j], pivot, 1)
        column = xp.where(is_diffuse, position == j, column)
        informed = stop_gradient((column**2 * information).sum())
        # A pivot under twice what is left behind would lose digits in the subtraction.
        is_taken = is_diffuse | (is_needed & ~is_rounding & (pivot * informed > 2))
        left_behind = 1 / xp.where(informed > 0, informed, 1)

        column = xp.where(is_taken, column, 0)
        outer = xp.outer(column, column)
        rest = rest - xp.where(in_line & is_rounding, stop_gradient(rest), 0)
        rest = xp.where(in_line & is_taken, 0, rest - pivot * outer)
        variance = xp.where(is_taken & ~is_diffuse, pivot - left_behind, 1)
        precision = xp.where(is_diffuse, 0, 1 / variance)
        return (rest, kept + left_behind * outer), (column, precision)

    in_order, back = (states[order], is_diffuse[order]), xp.argsort(order)
    (rest, kept), (columns, precision) = scan(eliminate, (P0, 0 * P0), in_order, len(states))
    return rest + kept, columns[back].T, precision[back]
