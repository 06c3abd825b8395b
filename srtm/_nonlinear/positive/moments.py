"""A positive model's moments in the data's units, from the normal posterior of its logarithms.

The lognormal formulas are exact where no value bears on a step. Elsewhere the logarithm is skewed,
for two reasons. A value that fixes a sum lightens the tails of its steps (`jensen_of`). And a
count, a limit or a value with added noise is not lognormal, which its tilted distribution shows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, is_traced, namespace, pad, pick
from srtm._backend.linalg import dot, epsilon
from srtm._kalman.autocovariances import Autocovariances
from srtm._nonlinear import sites as ep
from srtm._nonlinear.positive import logarithms
from srtm._nonlinear.positive.logarithms import LogLinearisation, Spread
from srtm._nonlinear.positive.pairs import sums_over_pairs, unmeasured_shares
from srtm._nonlinear.problem import ByChannel, ByEntry, Problem
from srtm._nonlinear.tilted import log_moments
from srtm._nonlinear.values import Vector
from srtm._results.gaussian import std_of
from srtm._results.skewed import Tilt
from srtm._scans.loop import recurrence
from srtm._scans.series import rows_of


class Logs(NamedTuple):
    """The moments of some logarithms, as for `exponential_of`."""

    mean: Float[AnyArray, "..."]
    variance: Float[AnyArray, "..."]
    tilt: Tilt

    @property
    def log_of_mean(self) -> AnyArray:
        return self.mean + self.tilt.mean + finite(self.variance + self.tilt.variance) / 2


class LogPosterior(NamedTuple):
    """The logarithms of the steps and of the values' aggregates.

    Attributes:
        steps: With the tilts of the values' laws, and with the `offset` in their means.
        offset: What lighter tails take off the logarithm of each step's mean.
        is_measured: Whether any value bears on each step.
    """

    steps: Logs
    values: Logs
    spread: Spread
    offset: ByChannel
    is_measured: Bool[AnyArray, "T ny"]

    @property
    def lightening(self) -> ByChannel:
        """The tilt in variance that goes with the `offset`.

        To first order both stand for a third cumulant, of which the offset is a sixth and this the
        whole. In this form no variance becomes negative.
        """
        xp, variance = (
            namespace(self.offset),
            finite(self.steps.variance + self.steps.tilt.variance),
        )
        cumulant = 6 * xp.minimum(self.offset, 0)
        return variance * cumulant / xp.where(variance > 0, variance - cumulant, 1)

    @property
    def signal_tilt(self) -> Tilt:
        return _with_variance(self.steps.tilt, self.lightening)


def finite(array: AnyArray) -> AnyArray:
    """With zeros in place of infinities."""
    return namespace(array).where(namespace(array).isinf(array), 0, array)


def log_posterior(
    problem: Problem,
    linear: LogLinearisation,
    sites: ep.Sites | None,
    logs: ByChannel,
    variances: ByChannel,
    mean: Vector,
    variance: Vector,
    bears: Bool[AnyArray, " entries"],
    *,
    is_smoothed: bool,
) -> LogPosterior:
    """From the moments of `C x`, and the `mean` and `variance` of the linear job's aggregates.

    A step takes its corrections from each value that `bears` on it. Each is an estimate of the same
    thing, so they are averaged. But exact values come first, since the means must add up to them.
    """
    entries, values, shape = problem.entries, problem.values, problem.shape
    own = entries.at(variances)
    spread = logarithms.spread_of(problem, linear, own, variance, ep.variances_of(values, sites))
    of_values = _value_logs(problem, linear, sites, mean, variance)
    xp = namespace(*spread, bears, entries.weight)
    bears = bears & (entries.weight > 0) & xp.isfinite(own)
    is_exact = bears & pick(values.is_exact, entries.value)
    is_fixed = entries.at(entries.sums_by_step(is_exact.astype(own.dtype), shape)) > 0
    counts = is_exact | (bears & ~is_fixed)
    number = entries.sums_by_step(counts.astype(own.dtype), shape)

    def averaged(terms: ByEntry) -> ByChannel:
        return entries.sums_by_step(xp.where(counts, terms, 0), shape) / xp.maximum(number, 1)

    offset = logarithms.jensen_of(problem, spread, by_step=is_smoothed).entries - spread.entries / 2
    if is_smoothed:  # With the iteration's own, the totals hold to the last digit.
        offset = xp.where(is_exact, problem.jensen.entries - finite(own) / 2, offset)
    offset = averaged(offset)
    # A step that is better known than its window takes less of the window's skew.
    total = pick(of_values.variance, entries.value)
    is_narrower = counts & (own < total)
    share = std_of(xp.where(is_narrower, own, 1) / xp.where(is_narrower, total, 1)) ** 3
    tilt = Tilt(*(averaged(share * pick(a, entries.value)) for a in of_values.tilt))
    return LogPosterior(Logs(logs + offset, variances, tilt), of_values, spread, offset, number > 0)


def _value_logs(
    problem: Problem,
    linear: LogLinearisation,
    sites: ep.Sites | None,
    mean: Vector,
    variance: Vector,
) -> Logs:
    values, (mean, variance) = problem.values, linear.in_logs(mean, variance)
    xp = namespace(mean, variance, *jax.tree.leaves(values))
    # Below this variance the skew is negligible, and rounding would be most of what is found.
    is_skewed = values.has_site & (variance > epsilon(mean) ** 0.5) & (variance < np.inf)
    if sites is None:
        return Logs(mean, variance, Tilt(xp.zeros_like(mean), xp.zeros_like(mean)))

    m, v, y, precision = (xp.where(is_skewed, a, 1) for a in (mean, variance, *sites.used))
    others = xp.maximum(1 / v - precision, epsilon(mean) ** 0.3 * precision)  # The cavity's.
    first, second = log_moments(values, m + precision / others * (m - y), 1 / others)
    spread = xp.maximum(second - 2 * first, 0)
    tilt = first - spread / 2 - m, spread - v
    is_skewed = is_skewed & xp.isfinite(second)
    return Logs(mean, variance, Tilt(*(xp.where(is_skewed, a, 0) for a in tilt)))


def has_tilted_gaps(posterior: LogPosterior) -> bool:
    """Whether a channel may have both steps with a tilt and steps that no value bears on."""
    tilt, is_measured = posterior.steps.tilt.variance, posterior.is_measured
    return is_traced(tilt, is_measured) or bool((tilt.any(0) & ~is_measured.all(0)).any())


def with_gaps_tilted(posterior: LogPosterior, lagged: Autocovariances) -> LogPosterior:
    """Give each unmeasured step its part of the tilts of the nearest measured ones.

    A third cumulant passes through a regression with the cube of its slope.
    """
    (_, variances, tilt), is_measured = posterior.steps, posterior.is_measured
    xp = namespace(*tilt, is_measured, variances, *lagged)
    is_usable = is_measured & (variances > 0)
    precision = xp.where(is_usable, 1 / xp.where(is_usable, variances, 1), 0)[..., None]
    tilts, (earlier, links, later, common) = xp.stack(tilt, -1), lagged

    def step(nearest: tuple, links: AnyArray, is_measured: AnyArray, own: tuple) -> tuple:
        moved = dot(nearest[0], links), *nearest[1:]
        return jax.tree.map(lambda a, b: xp.where(is_measured[:, None], a, b), own, moved)

    def from_one_side(source: AnyArray, links: AnyArray, target: AnyArray, reverse: bool) -> tuple:
        own = source * precision, common * precision, tilts
        start = tuple(xp.zeros_like(a[0]) for a in own)
        series = map(rows_of, (links, is_measured, own))
        carried, shared, theirs = recurrence(step, start, *series, reverse=reverse)
        slope = (carried * target).sum(-1) + (shared * common).sum(-1)
        return xp.clip(slope, -1, 1)[..., None] ** 3, theirs

    a, before = from_one_side(earlier, links, later, reverse=False)
    b, after = from_one_side(
        later, pad(links[1:].mT, (0, 1), (0, 0), (0, 0)), earlier, reverse=True
    )
    found = (a * before + b * after) / xp.maximum(abs(a) + abs(b), 1)
    found = xp.where(is_measured[..., None], tilts, found)
    tilt = Tilt(found[..., 0], xp.maximum(found[..., 1], -variances))
    return posterior._replace(steps=posterior.steps._replace(tilt=tilt))


def aggregate_logs(
    problem: Problem,
    linear: LogLinearisation,
    posterior: LogPosterior,
    lagged: Callable[[], Autocovariances],
) -> Logs:
    """Those of every row's aggregate, whose mean is that of the steps' means.

    A measured one has the variance of its own tilted distribution.
    """
    entries, observed, (steps, own, spread, *_) = (
        problem.entries,
        problem.values.observed,
        posterior,
    )
    xp = namespace(*jax.tree.leaves((posterior, entries)))
    is_unknown = logarithms.are_unidentified(entries, entries.at(steps.variance))
    logs, is_geometric = entries.at(steps.log_of_mean), np.zeros(len(observed), bool)
    log_of_mean, shares = logarithms.log_totals(entries, logs, is_geometric)
    log_of_mean = xp.where(is_unknown, own.log_of_mean, log_of_mean)
    log_of_mean = xp.where(entries.sums(entries.weight) > 0, log_of_mean, -np.inf)

    found = own.variance + spread.residual * (1 - spread.leverage) ** 2, own.tilt
    if is_traced(is_summed := ~observed & ~is_unknown) or is_summed.any():
        rows = np.ones(len(observed), bool) if is_traced(is_summed) else np.asarray(is_summed)
        summed = _summed(problem, linear, posterior, lagged, rows, shares)
        found = jax.tree.map(lambda a, b: xp.where(is_summed, a, b), summed, found)
    at_zero = Logs(
        0 * own.mean, found[0], found[1]
    )  # The NaN of a row that has no meaning must stay.
    return at_zero._replace(mean=log_of_mean - at_zero.log_of_mean)


def _summed(
    problem: Problem,
    linear: LogLinearisation,
    posterior: LogPosterior,
    lagged: Callable[[], Autocovariances],
    rows: Bool[np.ndarray, " values"],
    shares: ByEntry,
) -> tuple[Vector, Tilt]:
    """The variance and the tilt of the logarithms of some rows, from all pairs of their steps."""
    entries, (steps, own, spread, *_) = problem.entries, posterior
    xp, plain = (
        namespace(*jax.tree.leaves((posterior, entries))),
        entries.at(finite(steps.variance)),
    )
    unmeasured = unmeasured_shares(entries, rows, spread.leverage * (spread.within > 0))
    # The tails are lighter so that a sum can hold. For that sum itself it is not counted again.
    tilt = Tilt(*map(entries.at, steps.tilt))
    tilt = _with_variance(tilt, unmeasured * entries.at(posterior.lightening))
    tilted = xp.maximum(plain + tilt.variance, 0)
    factors = std_of(xp.where(plain > 0, tilted / xp.where(plain > 0, plain, 1), 1))
    by_step = plain, linear.shares, shares, factors, unmeasured
    as_linear, in_full = sums_over_pairs(problem, lagged, rows, *by_step)
    # The job has the linear term exactly, and the sums over pairs only sample long lags.
    variance = xp.log1p(xp.maximum(own.variance + in_full - as_linear, 0))

    # A sum is as skewed as its steps if they move together, and not at all if they are many and
    # independent.
    typical = entries.sums(shares * tilted)
    together = xp.minimum(variance / xp.where(typical > 0, typical, 1), 1)
    tilt = Tilt(*(together * entries.sums(shares * a) for a in tilt))
    tilt = _with_variance(tilt, (together - 1) * tilt.variance)
    return xp.maximum(variance - tilt.variance, 0), tilt


def _with_variance(tilt: Tilt, added: AnyArray) -> Tilt:
    """A tilt that gives the same mean, with more variance."""
    return Tilt(tilt.mean - added / 2, tilt.variance + added)
