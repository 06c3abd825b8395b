"""Collapsing an interval's many values to as many as the slow state has entries, `s`.

The method is that of Jungbacker and Koopman (2015). Whiten the values given the state before the
interval, and rotate them until only the first `s` depend on it. The recursions take those as
measurements with unit noise. The others are residuals, which reveal only the interval's own noise.
All of them shift its end as known inputs do, so no step of a recursion has to cancel what they
reveal. Intervals of one pattern share their rotation.
"""

import math
from typing import NamedTuple, TypeVar

import jax
from jaxtyping import Bool, Float, Int

from srtm._backend.arrays import AnyArray, concatenate, namespace, pad, pick
from srtm._backend.linalg import diagonal, dot, eye, restrict, rotate_rows, symmetrise, whitener
from srtm._kalman.forms.types import Readout
from srtm._kalman.lower import IntervalModel, own_variances, times
from srtm._models.system import System
from srtm._scans.series import Series, at, table_rows

Table = TypeVar("Table")

_FEW_VALUES = 8


def is_worth_collapsing(m: int, size: int) -> bool:
    """Whether intervals have so many values that collapsing them to `size` pays."""
    return m > max(2 * size, _FEW_VALUES)


def is_worth_projecting(system: System, m: int, l: int, size: int) -> bool:
    """Whether values are independent, and far more than the numbers that they read."""
    return system.has_many_sensors and m >= 2 * (size + (l - 1) * system.n)


class Collapsed(NamedTuple):
    """The collapsed values, and tables with an entry for each of `P` patterns.

    Attributes:
        pattern: That of each interval, unless there is one for all or one for each.
        kind: That of each pattern, likewise.
        rotation: From an interval's values to the collapsed ones, and then the residuals.
        W: The map of the outcome that has the collapsed values in it. Likewise its `noise`.
        end_gain: What the rotated values add to the interval's end.
        observed: Which values there are.
        R: The variance of each one's own noise.
        variance: Its variance given the state before the interval.
        collinearity: The largest ratio of such a variance to what the earlier values leave of it.
        rotated: Each interval's values, less their offsets and rotated.
        log_density: What the rotation and the residuals add to the log-likelihood.
    """

    pattern: Int[AnyArray, " N"] | None
    kind: Int[AnyArray, " P"] | None
    rotation: Float[AnyArray, "P r m"]
    W: Float[AnyArray, "P two s"]
    noise: Float[AnyArray, "P two two"]
    end_gain: Float[AnyArray, "P s r"]
    observed: Bool[AnyArray, "P m"]
    R: Float[AnyArray, "P m"]
    variance: Float[AnyArray, "P m"]
    collinearity: Float[AnyArray, " P"]
    rotated: Float[AnyArray, "N r c"]
    log_density: Float[AnyArray, " N"]

    @property
    def size(self) -> int:
        return self.W.shape[-1]

    def per_interval(self, table: Table) -> Series[Table]:
        """The row for each interval, of a table that has one for each pattern."""
        return table_rows(table, len(self.rotated), self.pattern)

    def by_pattern(self, table: Table) -> Table:
        """From a table that has a row for each kind."""
        return _rows(table, self.kind)

    def lift(self) -> Float[AnyArray, "P d three"]:
        """From the statistic of the collapsed values to that of all, if the residuals were zero."""
        s = self.size
        of_values = concatenate(
            [self.rotation[:, :s].mT, -dot(self.end_gain, self.rotation).mT], -1
        )
        identity = eye(3 * s, self.W.dtype)[None]
        return concatenate([identity[:, :s], pad(of_values, (s, 0)), identity[:, 2 * s :]], -2)

    def whole_statistics(self, statistic: Float[AnyArray, "N three c"]) -> Float[AnyArray, "N d c"]:
        """The statistics of all the values, from those of the collapsed ones."""
        xp, s = namespace(statistic), self.size
        later = statistic[:, 2 * s :]
        rotated = xp.concatenate([statistic[:, s : 2 * s], self.rotated[:, s:]], 1)
        rotated = rotated - times(self.end_gain.mT, self.pattern, later)
        return xp.concatenate(
            [statistic[:, :s], times(self.rotation.mT, self.pattern, rotated), later], 1
        )

    def residual_precision(self) -> Float[AnyArray, "P z d"]:
        """What the residuals take from the `StatisticCov.adjoint_rows`."""
        rest, s = self.rotation[:, self.size :], self.size
        return pad(dot(rest.mT, rest), (0, s), (s, s))

    def readout(self, readout: Readout) -> Readout:
        """For each pattern, its kind's readout on the collapsed statistic, given the residuals."""
        (maps, noise), s = self.by_pattern(readout), self.size
        rows = maps.reshape(len(maps), -1, maps.shape[-1])  # One product serves all the steps.
        whole_statistics, shares = (
            a.reshape(len(a), *maps.shape[1:-1], -1)
            for a in (
                dot(rows, self.lift()),
                dot(rows[..., s:-s], self.rotation[:, self.size :].mT),
            )
        )
        return Readout(whole_statistics, noise - symmetrise(dot(shares, shares.mT)))


class _Whitened(NamedTuple):
    """A map that makes values standard, given the state before their interval.

    It may have fewer rows than there are values, if what it leaves out is their own noise alone.

    Attributes:
        log_scale: The logarithm of its determinant, with what it leaves out.
        residual_squares: The squared length of what it leaves out, in the first column of data.
    """

    map: Float[AnyArray, "P r m"]
    R: Float[AnyArray, "P m"]
    log_scale: Float[AnyArray, " P"]
    collinearity: Float[AnyArray, " P"]
    residual_squares: Float[AnyArray, " N"] | float = 0.0


def collapse(
    model: IntervalModel,
    W: Float[AnyArray, "K z s"],
    noise: Float[AnyArray, "K z z"],
    offset: Float[AnyArray, "_ z c"],
    gains: Float[AnyArray, "K l z n"],
    may_project: bool,
) -> Collapsed:
    """Collapse each interval's values, given the maps of each kind's outcome."""
    job, m, s = model.job, model.m, W.shape[-1]
    plan, observed, kind = job.plan, job.readings.observed, job.plan.kind
    if plan.example is not None:
        observed = pick(observed, plan.example)
        kind = plan.example if kind is None else pick(kind, plan.example)
    values, xp = model.y - offset[:, :m], namespace(W, observed, model.y)
    if plan.live is not None:  # Padding borrows a pattern, in which its values may be observed.
        values = xp.where(plan.live[:, None, None], values, 0)
    if may_project and is_worth_projecting(job.system, m, model.l, s):
        white = _project_and_whiten(model, W, gains, kind, observed, values)
    else:
        white = _whiten(model, _rows(noise[:, :m, :m], kind), observed)

    W, of_end, own = _rows((W, noise[:, m:], diagonal(noise)[:, :m]), kind)
    rotation, triangle = rotate_rows(dot(white.map, W[:, :m]), white.map)
    end_gain = dot(of_end[..., :m], rotation.mT)
    left = symmetrise(of_end[..., m:] - dot(end_gain, end_gain.mT))
    rotated = times(rotation, plan.pattern, values)
    # The `s` collapsed values will bring a constant of their own.
    constants = (s - observed.sum(-1).astype(rotation.dtype)) * (math.log(2 * math.pi) / 2)
    of_rotation = _rows(white.log_scale + constants, plan.pattern)
    log_density = of_rotation - ((rotated[:, s:, 0] ** 2).sum(-1) + white.residual_squares) / 2
    return Collapsed(
        pattern=plan.pattern,
        kind=kind,
        rotation=rotation,
        W=concatenate([triangle, W[:, m:] - dot(end_gain[..., :s], triangle)], -2),
        noise=pad(left, (s, 0), (s, 0)),
        end_gain=end_gain,
        observed=observed,
        R=white.R,
        variance=own + white.R,
        collinearity=white.collinearity,
        rotated=rotated,
        log_density=log_density if plan.live is None else xp.where(plan.live, log_density, 0),
    )


def _whiten(
    model: IntervalModel, noise: Float[AnyArray, "#P m m"], observed: Bool[AnyArray, "P m"]
) -> _Whitened:
    R = _of_examples(model, model.R)
    xp, whole = namespace(noise, R, observed), restrict(noise + R, observed)
    white = whitener(whole)
    log_scale, collinearity = _pivots(whole, white)
    return _Whitened(xp.where(observed[..., None], white, 0), diagonal(R), log_scale, collinearity)


def _project_and_whiten(
    model: IntervalModel,
    W: Float[AnyArray, "K z s"],
    gains: Float[AnyArray, "K l z n"],
    kind: Int[AnyArray, " P"] | None,
    observed: Bool[AnyArray, "P m"],
    values: Float[AnyArray, "N m c"],
) -> _Whitened:
    """Project independent values on the span of their loadings first, which takes `O(m)`."""
    m, n, pattern = model.m, model.n, model.job.plan.pattern
    R = _of_examples(model, own_variances(model.job))
    xp, gains = namespace(W, R, observed), gains[:, :, :m]
    H, left, right = (
        a.swapaxes(1, 2).reshape(len(a), m, -1)
        for a in (model.H[:, :, :m], dot(gains, model.Q), gains)
    )
    reads, left, right = _rows((concatenate([H, W[:, :m, n:]], -1), left, right), kind)
    std = xp.sqrt(xp.where(observed, R, 1))
    scale = xp.where(observed, 1 / std, 0)
    span = xp.linalg.qr(scale[..., None] * reads)[0]
    projection = span.mT * scale[:, None]
    whole = symmetrise(dot(dot(projection, left), dot(projection, right).mT))
    whole = whole + eye(whole.shape[-1], whole.dtype)[None]
    white = whitener(whole)
    log_scale, collinearity = _pivots(whole, white)

    data = values[..., :1]
    scaled = _rows(scale, pattern)[..., None] * data
    residuals = scaled - times(span, pattern, times(projection, pattern, data))
    residual_squares = (residuals**2).sum((1, 2))
    return _Whitened(
        dot(white, projection), R, log_scale - xp.log(std).sum(-1), collinearity, residual_squares
    )


def _pivots(
    cov: Float[AnyArray, "P r r"], white: Float[AnyArray, "P r r"]
) -> tuple[Float[AnyArray, " P"], Float[AnyArray, " P"]]:
    peaks = diagonal(white)
    return namespace(white).log(peaks).sum(-1), (diagonal(cov) * peaks**2).max(-1)


def _of_examples(model: IntervalModel, series: Series[AnyArray]) -> AnyArray:
    example = model.job.plan.example
    return (series if example is None else at(series, example)).stack()


def _rows(table: Table, index: Int[AnyArray, " _"] | None) -> Table:
    """A table's rows at an index. One row serves all."""
    return jax.tree.map(lambda a: a if index is None or len(a) == 1 else pick(a, index), table)
