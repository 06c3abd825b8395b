"""Covariances that are left in factors, since they are large and few may ever be read."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._backend.arrays import AnyArray, aligned_empty, pick
from srtm._backend.linalg import dot, sandwich, symmetrise
from srtm._kalman.diffuse.information import StartPosterior
from srtm._kalman.expand import covariances
from srtm._kalman.forms.types import Readout
from srtm._kalman.job import positions
from srtm._kalman.statistics import StatisticCov, StatisticRoot, Statistics
from srtm._scans.base import take
from srtm._scans.series import each, rows_of, table_rows

_BLOCK = 2**19  # Entries of the covariances that are computed at once.

Weights = Float[np.ndarray, "#B #l k z"]


class Spread(NamedTuple):
    """The uncertainty of `δ` adds the square of `maps @ root`, with a map for each kind."""

    maps: Float[AnyArray, "K l z d"]
    kinds: Int[AnyArray, " N"] | None
    root: Float[AnyArray, "N d q"]


class DeferredCovariances(NamedTuple):
    """Those of `l` readouts in each of `N` intervals, as the arguments of `expand.covariances`.

    Attributes:
        statistics: Without their `W`, which has an entry only for each kind of interval.
        rows: Which of the `N l` covariances are wanted, unless it is all of them in turn.
    """

    readouts: Readout
    kinds: Int[AnyArray, " N"] | None
    is_steady: Bool[AnyArray, " N"] | None
    statistics: StatisticCov | StatisticRoot
    W: Float[AnyArray, "_ z s"] | None
    spread: Spread | None
    rows: Int[AnyArray, " rows"] | None

    @property
    def shape(self) -> tuple[int, int, int]:
        """`N`, `l`, and the size of a covariance."""
        _, l, size, _ = self.readouts.maps.shape
        return len(self.statistics[0]), l, size

    def every(self, steps: slice) -> "DeferredCovariances":
        """Only some of those that are wanted."""
        N, l, _ = self.shape
        return self._replace(
            rows=np.arange(N * l)[steps] if self.rows is None else self.rows[steps]
        )

    def at_ends(self) -> "DeferredCovariances":
        """The last of each interval alone."""
        spread = self.spread and self.spread._replace(maps=self.spread.maps[:, -1:])
        readouts = Readout(*(table[:, -1:] for table in self.readouts))
        return self._replace(readouts=readouts, spread=spread, rows=None)

    def compute(
        self,
        intervals: Int[np.ndarray, " B"],
        weights: Weights | None = None,
        keep: Callable[[np.ndarray], np.ndarray] = lambda cov: cov,
    ) -> Float[np.ndarray, "B l ..."]:
        """On the host, what is to `keep` of those in some sorted intervals, a block at a time.

        With `weights` they are those of linear combinations, and no whole matrix is formed.
        """
        _, l, z = self.shape
        examples, index = intervals, None
        if (
            self.is_steady is not None
            and self.spread is None
            and (weights is None or len(weights) == 1)
        ):
            run = np.cumsum(~self.is_steady)[intervals]
            is_first = np.diff(run, prepend=-1) > 0
            examples, index = intervals[is_first], is_first.cumsum() - 1
        size, table = max(_BLOCK // (l * z * (z if weights is None else weights.shape[2])), 1), None
        for start in range(0, len(examples), size):
            block = slice(start, start + size)
            own = weights if weights is None or len(weights) == 1 else weights[block]
            found = keep(self._in_intervals(examples[block], own))
            if table is None:
                table = aligned_empty((len(examples), *found.shape[1:]), found.dtype)
            table[block] = found
        assert table is not None
        return (
            table if index is None or len(table) == len(index) else np.asarray(pick(table, index))
        )

    def _in_intervals(
        self, intervals: Int[np.ndarray, " B"], weights: Weights | None
    ) -> Float[np.ndarray, "B l k k"]:
        def own(table: AnyArray, kinds: AnyArray | None) -> AnyArray:
            return (
                table
                if len(table) == 1
                else table[intervals if kinds is None else kinds[intervals]]
            )

        maps, noise = (own(table, self.kinds) for table in self.readouts)
        if weights is not None:
            maps, noise = dot(weights, maps), sandwich(weights, noise)
        covs = rows_of(take(self.statistics, intervals))
        if self.W is not None:
            W = table_rows(own(self.W, self.kinds), len(intervals))
            covs = each(lambda cov, W: cov._replace(W=W), covs, W)
        cov = np.asarray(covariances(Readout(maps, noise), None, covs))
        if self.spread is None:
            return cov
        maps = own(self.spread.maps, self.spread.kinds)
        root = dot(
            maps if weights is None else dot(weights, maps), self.spread.root[intervals, None]
        )
        return cov + symmetrise(dot(root, root.mT))


def deferred(
    statistics: Statistics, readout: Readout, δ: StartPosterior | None = None, *, by_step: bool
) -> DeferredCovariances:
    """Those of a readout, with a `δ` that the data identify integrated out.

    The readout is `by_step`, or else by sample.
    """
    plan, covs, W, spread, rows = statistics.model.job.plan, statistics.covs, None, None, None
    if statistics.problem.form != "square-root":
        covs = each(lambda cov: cov._replace(W=None), covs)
        W = (statistics.outcomes.collapsed or statistics.outcomes).W
    if δ is not None:
        spread = Spread(readout.maps, plan.kind, dot(statistics.means[..., -len(δ.root) :], δ.root))
    if by_step and plan.interval is not None:
        rows = plan.interval * statistics.model.l + positions(plan, statistics.model.l)
    return DeferredCovariances(
        *statistics.on_covs(readout), statistics.is_steady, covs.stack(), W, spread, rows
    )
