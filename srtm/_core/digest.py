"""Many values of an interval as a few that say as much about the state before it.

Whiten the values given that state, and turn them until only the first `s` depend on it. Those
are the digest, which the recursions take as measurements with unit noise. The rest reveal only
the interval's own noise, so they act as known inputs. Intervals of one pattern share the turn.
"""

import math
from typing import NamedTuple, TypeVar

import jax
from jaxtyping import Bool, Float, Int

from srtm._backend.arrays import AnyArray, concatenate, namespace, pad, pick
from srtm._backend.linalg import diagonal, dot, eye, restrict, rotation, symmetrise, whitener
from srtm._core.boundary import Readout
from srtm._core.lower import Lowered, times
from srtm._scans.series import Series, at, table_rows

Table = TypeVar("Table")


class Digest(NamedTuple):
    """Tables with a row for each pattern, and what they make of the data.

    Attributes:
        pattern: Of each interval, unless there is one for all or one for each.
        kind: Of each pattern, likewise.
        turn: From an interval's values to the digest, and then the rest.
        W: Of the outcome that has the digest in place of the values. So is `noise`.
        pushes: What the rest add to the interval's end.
        observed: Which values there are.
        R: The variance of each one's own noise.
        spread: Its variance given the state before the interval.
        peak: One over its standard deviation given the earlier values too.
        turned: Each interval's values, less their offsets and turned.
    """

    pattern: Int[AnyArray, " N"] | None
    kind: Int[AnyArray, " P"] | None
    turn: Float[AnyArray, "P m m"]
    W: Float[AnyArray, "P two s"]
    noise: Float[AnyArray, "P two two"]
    pushes: Float[AnyArray, "P s rest"]
    observed: Bool[AnyArray, "P m"]
    R: Float[AnyArray, "P m"]
    spread: Float[AnyArray, "P m"]
    peak: Float[AnyArray, "P m"]
    turned: Float[AnyArray, "N m c"]

    @property
    def size(self) -> int:
        return self.W.shape[-1]

    @property
    def rest(self) -> Float[AnyArray, "N rest c"]:
        return self.turned[:, self.size :]

    def in_turn(self, table: Table) -> Series[Table]:
        """The row for each interval, of a table that has one for each pattern."""
        return table_rows(table, len(self.turned), self.pattern)

    def by_pattern(self, table: Table) -> Table:
        """From a table that has a row for each kind."""
        return _by_pattern(table, self.kind)

    def log_density(self, live: Bool[AnyArray, " N"] | None) -> Float[AnyArray, " N"]:
        """What the turn and the rest add to that of each interval's digest."""
        xp, constant = namespace(self.peak), math.log(2 * math.pi) / 2
        logs = xp.where(self.observed, xp.log(xp.where(self.observed, self.peak, 1)) - constant, 0)
        of_turn = self.in_turn(logs.sum(-1) + self.size * constant).stack()
        total = of_turn - (self.rest[..., 0] ** 2).sum(-1) / 2
        return total if live is None else xp.where(live, total, 0)

    def lift(self) -> Float[AnyArray, "P d three"]:
        """From a boundary of the digest to one of all the values, if the rest were zero."""
        s, (first, rest) = self.size, self._halves()
        of_values = concatenate([first.mT, -dot(self.pushes, rest).mT], -1)
        identity = eye(3 * s, self.W.dtype)[None]
        return concatenate([identity[:, :s], pad(of_values, (s, 0)), identity[:, 2 * s :]], -2)

    def lifted(self, boundary: Float[AnyArray, "N three c"]) -> Float[AnyArray, "N d c"]:
        """The boundaries of all the values."""
        xp, s = namespace(boundary), self.size
        later = boundary[:, 2 * s :]
        of_rest = self.rest - times(self.pushes.mT, self.pattern, later)
        turned = xp.concatenate([boundary[:, s : 2 * s], of_rest], 1)
        return xp.concatenate(
            [boundary[:, :s], times(self.turn.mT, self.pattern, turned), later], 1
        )

    def revealed(self) -> Float[AnyArray, "P d d"]:
        """What the rest take from a `boundary_cov`."""
        rest, edge = self._halves()[1], (self.size, self.size)
        return pad(dot(rest.mT, rest), edge, edge)

    def readout(self, readout: Readout) -> Readout:
        """For each pattern, a kind's readout on the digest's boundary, given the rest."""
        (maps, noise), s = self.by_pattern(readout), self.size
        rows = maps.reshape(len(maps), -1, maps.shape[-1])  # One product serves all the steps.
        lifted, shares = (
            a.reshape(len(a), *maps.shape[1:-1], -1)
            for a in (dot(rows, self.lift()), dot(rows[..., s:-s], self._halves()[1].mT))
        )
        return Readout(lifted, noise - symmetrise(dot(shares, shares.mT)))

    def _halves(self) -> tuple[Float[AnyArray, "P s m"], Float[AnyArray, "P rest m"]]:
        return self.turn[:, : self.size], self.turn[:, self.size :]


def digest_of(
    lowered: Lowered,
    W: Float[AnyArray, "K z s"],
    noise: Float[AnyArray, "K z z"],
    offset: Float[AnyArray, "_ z c"],
) -> Digest:
    """The digest of each interval, from the outcome of each kind."""
    plan, observed, m, s = lowered.job.plan, lowered.job.readings.observed, lowered.m, W.shape[-1]
    R, kind = lowered.R, plan.kind
    if plan.example is not None:
        R, observed = at(R, plan.example), pick(observed, plan.example)
        kind = plan.example if kind is None else pick(kind, plan.example)
    R, (W, noise) = R.stack(), _by_pattern((W, noise), kind)
    xp, whole = namespace(W, R, observed), noise[:, :m, :m] + R
    white = xp.where(observed[..., None], whitener(restrict(whole, observed)), 0)
    turn, triangle = rotation(dot(white, W[:, :m]), white)
    cross = dot(noise[:, m:, :m], turn.mT)
    kept, pushes = cross[..., :s], cross[..., s:]
    left = symmetrise(noise[:, m:, m:] - dot(pushes, pushes.mT))
    halves = pad(kept.mT, (s, 0)), concatenate([kept, left], -1)
    return Digest(
        pattern=plan.pattern,
        kind=kind,
        turn=turn,
        W=concatenate([triangle, W[:, m:]], -2),
        noise=concatenate(halves, -2),
        pushes=pushes,
        observed=observed,
        R=diagonal(R),
        spread=diagonal(whole),
        peak=diagonal(white),
        turned=times(turn, plan.pattern, _live(lowered, lowered.y - offset[:, :m])),
    )


def _by_pattern(table: Table, kind: Int[AnyArray, " P"] | None) -> Table:
    return jax.tree.map(lambda a: a if kind is None or len(a) == 1 else pick(a, kind), table)


def _live(lowered: Lowered, values: Float[AnyArray, "N m c"]) -> Float[AnyArray, "N m c"]:
    """Padding borrows a pattern, in which its values may count as observed."""
    live = lowered.job.plan.live
    return values if live is None else namespace(values).where(live[:, None, None], values, 0)
