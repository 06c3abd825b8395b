"""Many values of an interval as a few that say as much about the state before it.

Whiten the values given that state, and turn them until only the first `s` depend on it. Those
are the digest, which the recursions take as measurements with unit noise. The rest reveal only
the interval's own noise. All push its end as known inputs do, so that no step of a recursion
cancels what they reveal. Intervals of one pattern share the turn.
"""

import math
from typing import NamedTuple, TypeVar

import jax
from jaxtyping import Bool, Float, Int

from srtm._backend.arrays import AnyArray, concatenate, namespace, pad, pick
from srtm._backend.linalg import diagonal, dot, eye, restrict, rotation, symmetrise, whitener
from srtm._core.boundary import Readout
from srtm._core.lower import Lowered, own_variances, times
from srtm._core.plan import is_worth_pooling
from srtm._scans.series import Series, at, table_rows

Table = TypeVar("Table")


class Digest(NamedTuple):
    """Tables with a row for each pattern, and what they make of the data.

    Attributes:
        pattern: Of each interval, unless there is one for all or one for each.
        kind: Of each pattern, likewise.
        turn: From an interval's values to the digest, and then the rest.
        W: Of the outcome that has the digest in place of the values. So is `noise`.
        pushes: What the turned values add to the interval's end, whose noise is then its own.
        observed: Which values there are.
        R: The variance of each one's own noise.
        spread: Its variance given the state before the interval.
        repeats: The largest ratio of such a variance to what the earlier values leave of it.
        turned: Each interval's values, less their offsets and turned.
        log_density: What the turn and the rest add to that of each interval's digest.
    """

    pattern: Int[AnyArray, " N"] | None
    kind: Int[AnyArray, " P"] | None
    turn: Float[AnyArray, "P r m"]
    W: Float[AnyArray, "P two s"]
    noise: Float[AnyArray, "P two two"]
    pushes: Float[AnyArray, "P s r"]
    observed: Bool[AnyArray, "P m"]
    R: Float[AnyArray, "P m"]
    spread: Float[AnyArray, "P m"]
    repeats: Float[AnyArray, " P"]
    turned: Float[AnyArray, "N r c"]
    log_density: Float[AnyArray, " N"]

    @property
    def size(self) -> int:
        return self.W.shape[-1]

    def in_turn(self, table: Table) -> Series[Table]:
        """The row for each interval, of a table that has one for each pattern."""
        return table_rows(table, len(self.turned), self.pattern)

    def by_pattern(self, table: Table) -> Table:
        """From a table that has a row for each kind."""
        return _rows(table, self.kind)

    def lift(self) -> Float[AnyArray, "P d three"]:
        """From a boundary of the digest to one of all the values, if the rest were zero."""
        s = self.size
        of_values = concatenate([self.turn[:, :s].mT, -dot(self.pushes, self.turn).mT], -1)
        identity = eye(3 * s, self.W.dtype)[None]
        return concatenate([identity[:, :s], pad(of_values, (s, 0)), identity[:, 2 * s :]], -2)

    def lifted(self, boundary: Float[AnyArray, "N three c"]) -> Float[AnyArray, "N d c"]:
        """The boundaries of all the values."""
        xp, s = namespace(boundary), self.size
        later = boundary[:, 2 * s :]
        turned = xp.concatenate([boundary[:, s : 2 * s], self.turned[:, s:]], 1)
        turned = turned - times(self.pushes.mT, self.pattern, later)
        return xp.concatenate(
            [boundary[:, :s], times(self.turn.mT, self.pattern, turned), later], 1
        )

    def revealed(self) -> Float[AnyArray, "P d d"]:
        """What the rest take from a `boundary_cov`."""
        rest, edge = self.turn[:, self.size :], (self.size, self.size)
        return pad(dot(rest.mT, rest), edge, edge)

    def readout(self, readout: Readout) -> Readout:
        """For each pattern, a kind's readout on the digest's boundary, given the rest."""
        (maps, noise), s = self.by_pattern(readout), self.size
        rows = maps.reshape(len(maps), -1, maps.shape[-1])  # One product serves all the steps.
        lifted, shares = (
            a.reshape(len(a), *maps.shape[1:-1], -1)
            for a in (dot(rows, self.lift()), dot(rows[..., s:-s], self.turn[:, self.size :].mT))
        )
        return Readout(lifted, noise - symmetrise(dot(shares, shares.mT)))


class _Whitened(NamedTuple):
    """A map that makes values standard, given the state before their interval.

    It may have fewer rows than there are values, if what it leaves out is their own noise alone.

    Attributes:
        log_scale: The logarithm of its determinant, with what it leaves out.
        misfit: The squared length of what it leaves out, in the first column of data.
    """

    map: Float[AnyArray, "P r m"]
    R: Float[AnyArray, "P m"]
    log_scale: Float[AnyArray, " P"]
    repeats: Float[AnyArray, " P"]
    misfit: Float[AnyArray, " N"] | float = 0.0


def digest_of(
    lowered: Lowered,
    W: Float[AnyArray, "K z s"],
    noise: Float[AnyArray, "K z z"],
    offset: Float[AnyArray, "_ z c"],
    gains: Float[AnyArray, "K l z n"],
    may_pool: bool,
) -> Digest:
    """The digest of each interval, from the outcome of each kind."""
    job, m, s = lowered.job, lowered.m, W.shape[-1]
    plan, observed, kind = job.plan, job.readings.observed, job.plan.kind
    if plan.example is not None:
        observed = pick(observed, plan.example)
        kind = plan.example if kind is None else pick(kind, plan.example)
    values, xp = lowered.y - offset[:, :m], namespace(W, observed, lowered.y)
    if plan.live is not None:  # Padding borrows a pattern, in which its values may be observed.
        values = xp.where(plan.live[:, None, None], values, 0)
    if may_pool and is_worth_pooling(job.system, m, lowered.l, s):
        white = _pooled(lowered, W, gains, kind, observed, values)
    else:
        white = _whitened(lowered, _rows(noise[:, :m, :m], kind), observed)

    W, of_end, own = _rows((W, noise[:, m:], diagonal(noise)[:, :m]), kind)
    turn, triangle = rotation(dot(white.map, W[:, :m]), white.map)
    pushes = dot(of_end[..., :m], turn.mT)
    left = symmetrise(of_end[..., m:] - dot(pushes, pushes.mT))
    turned = times(turn, plan.pattern, values)
    # The digest's `s` values will bring a constant of their own.
    constants = (s - observed.sum(-1).astype(turn.dtype)) * (math.log(2 * math.pi) / 2)
    of_turn = _rows(white.log_scale + constants, plan.pattern)
    log_density = of_turn - ((turned[:, s:, 0] ** 2).sum(-1) + white.misfit) / 2
    return Digest(
        pattern=plan.pattern,
        kind=kind,
        turn=turn,
        W=concatenate([triangle, W[:, m:] - dot(pushes[..., :s], triangle)], -2),
        noise=pad(left, (s, 0), (s, 0)),
        pushes=pushes,
        observed=observed,
        R=white.R,
        spread=own + white.R,
        repeats=white.repeats,
        turned=turned,
        log_density=log_density if plan.live is None else xp.where(plan.live, log_density, 0),
    )


def _whitened(
    lowered: Lowered, noise: Float[AnyArray, "#P m m"], observed: Bool[AnyArray, "P m"]
) -> _Whitened:
    R = _of_examples(lowered, lowered.R)
    xp, whole = namespace(noise, R, observed), restrict(noise + R, observed)
    white = whitener(whole)
    log_scale, repeats = _pivots(whole, white)
    return _Whitened(xp.where(observed[..., None], white, 0), diagonal(R), log_scale, repeats)


def _pooled(
    lowered: Lowered,
    W: Float[AnyArray, "K z s"],
    gains: Float[AnyArray, "K l z n"],
    kind: Int[AnyArray, " P"] | None,
    observed: Bool[AnyArray, "P m"],
    values: Float[AnyArray, "N m c"],
) -> _Whitened:
    """Independent values first pool into as many as there are numbers to read, in `O(m)`."""
    m, n, pattern = lowered.m, lowered.n, lowered.job.plan.pattern
    R = _of_examples(lowered, own_variances(lowered.job))
    xp, gains = namespace(W, R, observed), gains[:, :, :m]
    H, left, right = (
        a.swapaxes(1, 2).reshape(len(a), m, -1)
        for a in (lowered.H[:, :, :m], dot(gains, lowered.Q), gains)
    )
    reads, left, right = _rows((concatenate([H, W[:, :m, n:]], -1), left, right), kind)
    std = xp.sqrt(xp.where(observed, R, 1))
    scale = xp.where(observed, 1 / std, 0)
    span = xp.linalg.qr(scale[..., None] * reads)[0]
    pool = span.mT * scale[:, None]
    whole = symmetrise(dot(dot(pool, left), dot(pool, right).mT))
    whole = whole + eye(whole.shape[-1], whole.dtype)[None]
    white = whitener(whole)
    log_scale, repeats = _pivots(whole, white)

    data = values[..., :1]
    scaled = _rows(scale, pattern)[..., None] * data
    misfit = ((scaled - times(span, pattern, times(pool, pattern, data))) ** 2).sum((1, 2))
    return _Whitened(dot(white, pool), R, log_scale - xp.log(std).sum(-1), repeats, misfit)


def _pivots(
    cov: Float[AnyArray, "P r r"], white: Float[AnyArray, "P r r"]
) -> tuple[Float[AnyArray, " P"], Float[AnyArray, " P"]]:
    peaks = diagonal(white)
    return namespace(white).log(peaks).sum(-1), (diagonal(cov) * peaks**2).max(-1)


def _of_examples(lowered: Lowered, series: Series[AnyArray]) -> AnyArray:
    example = lowered.job.plan.example
    return (series if example is None else at(series, example)).stack()


def _rows(table: Table, index: Int[AnyArray, " _"] | None) -> Table:
    """A table's rows at an index. One row serves all."""
    return jax.tree.map(lambda a: a if index is None or len(a) == 1 else pick(a, index), table)
