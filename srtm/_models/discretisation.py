"""The exact transitions of a linear stochastic differential equation, over steps of any lengths.

A few lengths are each doubled up from a vanishing step. Of many, each is a whole number of short
steps, taken digit by digit from tables, and a remainder, whose Taylor series is for all of them one
matrix product. No `exp(-F h)` appears for stiff modes to overflow, as it does in Van Loan's method.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, Scalar, concatenate, namespace, pad, pick, stop_gradient
from srtm._backend.control import branch, numpy_or_jit, repeat, scan
from srtm._backend.linalg import diagonal, dot, einsum, epsilon, eye, symmetrise

Matrix = Float[AnyArray, "_ _"]

# Over a short step the norm of the drift is at most 1/4, and so many terms then give every digit.
_SHORT, _TERMS = 0.25, 18
_FEW_LENGTHS = 16  # Doubling is the quicker to compile, and far the slower to run.
_MOST_DOUBLINGS = 80  # From the quickest rate to the longest step, or to the slowest rate.


class Transition(NamedTuple):
    """`z → z + change z + N(0, cov)`. Carrying `exp(F h) - I` keeps slow modes exact."""

    change: Float[AnyArray, "*batch g g"]
    cov: Float[AnyArray, "*batch g g"]


@numpy_or_jit
def discretise(
    A: Matrix, B: Matrix | None, C: Matrix, Q: Matrix, lengths: Float[AnyArray, " T"]
) -> tuple[Float[AnyArray, "T n n"], Float[AnyArray, "T n nu"] | None, Float[AnyArray, "T n n"]]:
    """`A, B, Q` for each length, with the average of each row of `C x` as a further state.

    The average over no time is `C x` itself.
    """
    (ny, nx), nu, xp = C.shape, 0 if B is None else B.shape[1], namespace(A, B, C, Q, lengths)
    n, drive = nx + ny, np.zeros((nx, 0), A.dtype) if B is None else B
    # The states are followed by the channels' integrals, and then by the inputs, which stay.
    F = pad(concatenate([A, C], -2), (0, nu), (0, ny + nu)) + pad(drive, (0, ny + nu), (n, 0))
    Q = pad(Q, (0, ny + nu), (0, ny + nu))
    if len(lengths) <= _FEW_LENGTHS:
        change, cov = _by_doubling(
            F[None] * lengths[:, None, None], Q[None] * lengths[:, None, None]
        )
    else:
        short = _short_step(A, longest=1 + stop_gradient(lengths).max())
        change, cov = _by_digits(lengths / short, F * short, Q * short)

    is_integral, spans = np.arange(n)[None] >= nx, xp.where(lengths > 0, lengths, 1)
    factors = xp.where(is_integral, 1 / spans[:, None], 1)[..., None]
    change, cov = change[:, :n] * factors, cov[:, :n, :n] * factors * factors.mT
    at_once = (lengths == 0)[:, None, None] * pad(C, (nx, 0), (0, 0))[None]
    # The averages restart at every step, so nothing depends on their old values.
    A = pad(change[..., :nx] + at_once + eye(n, A.dtype)[None, :, :nx], (0, ny))
    return A, None if B is None else change[..., n:], cov


@numpy_or_jit
def at_rest_in_continuous_time(
    A: Float[AnyArray, "nx nx"], drive: Float[AnyArray, "nx 1"], Q: Float[AnyArray, "nx nx"]
) -> tuple[Float[AnyArray, "nx 1"], Float[AnyArray, "nx nx"]]:
    """The mean and covariance at rest, by doubling the horizon; NaN if `A` is unstable."""
    nx, xp = len(A), namespace(A, drive, Q)
    h = epsilon(A) ** 0.5 * _short_step(A, longest=epsilon(A) ** -2)
    F, Q = pad(concatenate([A, drive], -1), (0, 1), (0, 0)), pad(Q, (0, 1), (0, 1))
    first = _vanishing(F * h, Q * h)

    def left(over: Transition) -> Scalar:
        return abs(1 + diagonal(over.change)[:nx]).max()

    def double(pair: tuple[Transition, Transition]) -> tuple[Transition, Transition]:
        return pair[1], _compose(pair[1], pair[1])

    rounds = _MOST_DOUBLINGS + np.finfo(A.dtype).nmant // 2  # The first ones reach a short step.
    # One horizon can seem to have forgotten its start, after a quarter turn. Two in a row cannot.
    before, after = repeat(
        double, (first, first), rounds, until=lambda pair: max(map(left, pair)) == 0
    )
    has_decayed = xp.maximum(left(before), left(after)) < epsilon(A) ** 0.5
    mean, cov = after.change[:nx, nx:], after.cov[:nx, :nx]
    return xp.where(has_decayed, mean, np.nan), xp.where(has_decayed, cov, np.nan)


def _short_step(A: Matrix, longest: Scalar) -> Scalar:
    """A step for the Taylor series, whose convergence the integrals and inputs do not slow."""
    norm = abs(stop_gradient(A)).sum(1).max()
    return _SHORT / namespace(norm, longest).maximum(norm, _SHORT / longest)


def _vanishing(F: Float[AnyArray, "*T g g"], Q: Float[AnyArray, "*T g g"]) -> Transition:
    """The transition over a unit of time in which the drift's square is lost in rounding."""
    return Transition(F + dot(F, F) / 2, Q + symmetrise(dot(F, Q)))


def _by_doubling(F: Float[AnyArray, "T g g"], Q: Float[AnyArray, "T g g"]) -> Transition:
    """The transitions over a unit of time."""

    def double(half: Transition) -> Transition:
        change, cov = _compose(half, half)
        return Transition(change, cov / 2)  # It is carried per unit of time, or it would underflow.

    doublings = np.finfo(F.dtype).nmant + 12
    return repeat(double, _vanishing(F * 0.5**doublings, Q), doublings)


def _by_digits(lengths: Float[AnyArray, " T"], F: Matrix, Q: Matrix) -> Transition:
    """The transition over each of some lengths, in a unit of time that is a short step."""
    xp, series = namespace(lengths, F, Q), _series(F, Q)
    counts = xp.floor(stop_gradient(lengths))
    powers = xp.cumprod(xp.broadcast_to(lengths - counts, (_TERMS, len(lengths))), 0)
    found = Transition(*(einsum("kt,kij->tij", powers, terms) for terms in series))
    unit = Transition(*(terms.sum(0) for terms in series))
    bits = len(lengths).bit_length() // 2 + 2  # Of a digit. Its table costs less than its use.

    def add_digit(found: Transition, unit: Transition, counts: AnyArray) -> tuple:
        table, next_unit = _multiples(unit, bits, counts.max())
        higher = xp.floor(counts / 2**bits)
        digit = (counts - higher * 2**bits).astype(np.int32)
        added = Transition(*(pick(rows, digit) for rows in table))
        return _compose(found, added), next_unit, higher

    found, _, counts = repeat(
        lambda state: branch(state[2].max() > 0, lambda: add_digit(*state), lambda: state),
        (found, unit, counts),
        _MOST_DOUBLINGS // bits,
        until=lambda state: not state[2].any(),
    )
    return found._replace(cov=xp.where(counts.max() > 0, np.nan, found.cov))


def _series(F: Matrix, Q: Matrix) -> Transition:
    """The terms of the Taylor series in the length, from the first power on."""

    def step(term: Transition, order: Scalar) -> tuple[Transition, Transition]:
        change, moved = dot(F, term.change), dot(F, term.cov)
        return Transition(change / order, (moved + moved.T) / order), term

    xp, orders = namespace(F, Q), np.arange(2, _TERMS + 2, dtype=F.dtype)
    return scan(step, Transition(xp.asarray(F), xp.asarray(Q)), orders, _TERMS)[1]


def _multiples(unit: Transition, bits: int, most: Scalar) -> tuple[Transition, Transition]:
    """The transitions over `0, 1, … 2**bits - 1` units, and that over `2**bits`.

    Those far beyond the `most` that is needed are left wrong. If they overflowed, their NaN would
    reach the gradients.
    """
    xp, counts = namespace(*unit, most), np.arange(2**bits)[:, None, None]

    def add_bit(state: tuple[Transition, Transition], value: Scalar) -> tuple[tuple, None]:
        table, power = state
        has_bit = ((counts & value) > 0) & (value <= most)
        added = Transition(*(xp.where(has_bit, matrix[None], 0) for matrix in power))
        again = Transition(*(xp.where(2 * value <= most, matrix, 0) for matrix in power))
        return (_compose(table, added), _compose(power, again)), None

    empty = jax.tree.map(lambda a: xp.zeros((2**bits, *a.shape), a.dtype), unit)
    return scan(add_bit, (empty, unit), 2 ** np.arange(bits), bits)[0]


def _compose(first: Transition, then: Transition) -> Transition:
    moved = first.cov + dot(then.change, first.cov)
    cov = symmetrise(then.cov + moved + dot(then.change, moved.mT))
    return Transition(first.change + then.change + dot(then.change, first.change), cov)
