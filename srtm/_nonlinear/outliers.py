"""Which values to discount. Under Student's t, each choice can be a peak of the posterior."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._backend.arrays import AnyArray, Scalar, namespace, to_host
from srtm._backend.fixed_points import while_loop
from srtm._kalman.estimate import Strategy
from srtm._kalman.outputs import Outputs
from srtm._nonlinear.linearisation import Linearisation, linear_job, with_offsets
from srtm._nonlinear.problem import Problem
from srtm._nonlinear.sites import Site, Sites, first_guess
from srtm._nonlinear.values import Mask, Values, Vector
from srtm._runtime.run import run_one_pass

Numbers = Int[np.ndarray, " values"]
Flags = Bool[np.ndarray, " values"]

_DISCOUNTED = 0.25  # A trust. With 4 degrees of freedom it is that of a value 4 scales away.
_MOST_PASSES, _SETTLED = 12, 0.2  # Reweighting stops once no weight changes by this share.
_IGNORED = 1e-6  # The trust in a value that is set aside.
_APART = 5  # Two peaks count once each is so many of its standard deviations from a point between.
_YOUNG = 2  # An estimate with fewer values for each state is outnumbered by two that agree.
_LEAST_LOG_ODDS = -3  # About one in twenty.


def are_heavy(values: Values) -> Mask:
    """Whether each value has Student's t for its noise, and is no limit."""
    assert values.df is not None
    return values.has_site & (values.df > 0) & (True if values.side is None else values.side == 0)


def errors_of(values: Values, mean: Vector) -> tuple[Vector, Vector]:
    """Each value's error where a linear job's aggregates are `mean`, and its slope in them."""
    xp, most = namespace(mean, values.y, values.is_logged), np.log(np.finfo(mean.dtype).max) / 2
    aggregate = xp.where(values.is_logged, xp.exp(xp.minimum(mean, most)), mean)
    return values.y - aggregate, xp.where(values.is_logged, aggregate, 1)


def cost_of(values: Values, mean: Vector) -> Vector:
    """Minus the log-density of those errors, but for a constant."""
    assert values.df is not None
    errors, _ = errors_of(values, mean)
    xp = namespace(errors, values.df, values.noise)
    spread = xp.where(are_heavy(values), values.df * values.noise, np.inf)
    return (values.df + 1) / 2 * xp.log1p(errors**2 / spread)


class _Estimate(NamedTuple):
    """Some sites, and the moments that they give the aggregates."""

    sites: Sites
    mean: Vector
    variance: Vector


class Reweighting(NamedTuple):
    """Iteratively reweighted least squares on a linear job.

    It climbs to the nearest peak, where expectation propagation from afar may leap to any.
    """

    problem: Problem
    linear: Linearisation | None
    strategy: Strategy

    def estimate(self, sites: Sites) -> _Estimate:
        job = linear_job(self.problem, self.linear, sites)
        found = to_host(run_one_pass(job, self.strategy, Outputs.of("aggregate"), 0))
        mean, variance = self.problem.layout.moments_in(found.outputs["aggregate"])
        return _Estimate(sites, with_offsets(self.linear, mean), variance)

    def climbed(self, sites: Sites, trust: Vector | float = 1.0) -> _Estimate:
        """From some `trust` in each such value. Any other values keep their sites."""
        values, is_heavy = self.problem.values, are_heavy(self.problem.values)
        xp = namespace(values.y, values.noise, is_heavy, *sites.used)
        y, precision = first_guess(values)

        def weighted(trust: Vector | float) -> Sites:
            own = Site(y, trust * precision)
            site = Site(*(xp.where(is_heavy, a, b) for a, b in zip(own, sites.used, strict=True)))
            return sites._replace(used=site, proposed=site)

        def step(state: tuple[_Estimate, Scalar, Scalar]) -> tuple[_Estimate, Scalar, Scalar]:
            (old, mean, variance), passes, _ = state
            assert values.df is not None
            new = weighted((values.df + 1) / (values.df + ((y - mean) ** 2 + variance) * precision))
            ratio = new.used.precision / old.used.precision
            return self.estimate(new), passes + 1, abs(ratio - 1).max(initial=0)

        first = self.estimate(weighted(trust))
        start = first, np.int32(0), np.asarray(np.inf, values.y.dtype)
        return while_loop(lambda s: (s[1] < _MOST_PASSES) & (s[2] > _SETTLED), step, start, self)[0]


def other_peak(reweighting: Reweighting, sites: Sites, channels: Numbers) -> int | None:
    """A discounted value that a second, distant peak of the posterior believes, if there is one.

    The search starts by believing all such values, and none of their neighbours. Each stretch of
    the record in which it ends somewhere else is then compared on its own, on NumPy.
    """
    values, layout = reweighting.problem.values, reweighting.problem.layout
    is_heavy = np.asarray(are_heavy(values))
    if not (is_discounted := is_heavy & (sites.trust < _DISCOUNTED)).any():
        return None
    (heavy,) = is_heavy.nonzero()
    time, channel, trust = np.asarray(layout.place)[heavy], channels[heavy], np.ones_like(values.y)
    trust[heavy[_neighbours(time, channel, is_discounted[heavy])]] = _IGNORED
    here, there = reweighting.estimate(sites), reweighting.climbed(sites, trust)
    move = np.where(is_heavy, there.mean - here.mean, 0)
    distance = abs(move) / (np.sqrt(here.variance) + np.sqrt(there.variance))

    # A site pulls as hard as the prior resists, so the mean pull over a move is the prior's cost.
    pulls = [site.precision * (site.mean - mean) for (site, *_), mean, _ in (here, there)]
    costs = [cost_of(values, each.mean) for each in (here, there)]
    log_odds = np.where(is_heavy, costs[0] - costs[1] - (pulls[0] + pulls[1]) / 2 * move, 0)
    stretch = _stretches(time, channel, distance[heavy] > 0.25)
    is_likely = (stretch > 0) & (np.bincount(stretch, log_odds[heavy])[stretch] > _LEAST_LOG_ODDS)
    found = heavy[is_likely & (is_discounted & (distance > _APART))[heavy]]
    return int(found[0]) if len(found) else None


def _neighbours(time: Numbers, channel: Numbers, is_discounted: Flags) -> Flags:
    """The values around each run of discounted ones: as many on each side, and one more."""
    order = np.lexsort((time, channel))
    keys = np.where(is_discounted, channel, -1)[order]
    first = np.flatnonzero(np.diff(keys, prepend=-2))
    first, length = (a[keys[first] >= 0] for a in (first, np.diff(first, append=len(keys))))
    low, high = (channel[order].searchsorted(keys[first], side) for side in ("left", "right"))
    edges = (np.clip(at, low, high - 1) for at in (first - length - 1, first + 2 * length))
    start, last = (time[order[at]] for at in edges)
    # At the ends of a channel's record, take in the other channels' values of that time too.
    start, last = (
        np.where(first == low, 0, start),
        np.where(first + length == high, time.max(), last),
    )
    return _are_covered(start, last + 1, time.max() + 1)[time] & ~is_discounted


def _stretches(time: Numbers, channel: Numbers, has_moved: Flags) -> Numbers:
    """Number from 1 the stretches of time in which some channel has moved, and any others 0."""
    order = np.lexsort((time, channel))
    earlier, later = order[:-1], order[1:]
    is_linked = (channel[earlier] == channel[later]) & (has_moved[earlier] | has_moved[later])
    start, last = time[earlier[is_linked]], time[later[is_linked]]
    goes_on = _are_covered(start + 1, last + 1, time.max() + 1)
    return np.where(has_moved, np.cumsum(~goes_on)[time], 0)


def _are_covered(
    start: Int[np.ndarray, " spans"], stop: Int[np.ndarray, " spans"], size: int | np.integer
) -> Bool[np.ndarray, " size"]:
    opened, closed = (np.bincount(at, minlength=int(size) + 1) for at in (start, stop))
    return np.cumsum(opened - closed)[:-1] > 0


class Runs(NamedTuple):
    """For a filter, each channel's latest values that were discounted on one side.

    Attributes:
        length: How many there are, with the sign of their errors.
        cost: Their `cost_of`.
        support: How many values have agreed with the estimate since the filter last started over.
        error: That of the last value that was discounted.
    """

    length: Float[AnyArray, " ny"]
    cost: Float[AnyArray, " ny"]
    support: Float[AnyArray, " ny"]
    error: Float[AnyArray, " ny"]

    def after(
        self,
        values: Values,
        channel: Int[AnyArray, " values"],
        mean: Vector,
        variance: Vector,
        trust: Vector,
        relevance: Float[AnyArray, "values ny"],
        states: int,
    ) -> tuple["Runs", Mask]:
        """Take in a step's values, and say which of them show the estimate to be at fault.

        That is so once the run outnumbers the estimate's support, or has cost more than believing
        the value would. A smoother would then discount the earlier values instead.

        Args:
            mean: With the `variance`, the prediction of each of the linear job's aggregates.
            relevance: The squared correlation of each value's aggregate with each channel.
        """
        xp, (errors, slope) = namespace(mean, *self), errors_of(values, mean)
        is_own = channel[:, None] == np.arange(len(self.cost))[None]
        is_discounted = are_heavy(values) & (trust < _DISCOUNTED)
        agrees = values.observed & (trust >= _DISCOUNTED)
        agreement = xp.where(agrees[:, None], xp.where(is_own, 1, relevance), 0)

        def by_channel(terms: Vector) -> Float[AnyArray, " ny"]:
            return xp.where(is_own & is_discounted[:, None], terms[:, None], 0).sum(0)

        added = by_channel(xp.sign(errors))
        kept = (1 - agreement).prod(0) * (added * self.length >= 0)
        length, cost, support = kept * self.length + added, kept * self.cost, self.support
        outnumbers = (support > 0.5) & (abs(length) > support + 0.5)
        is_cheaper = errors**2 / 2 < (variance * slope**2 + values.noise) * cost[channel]
        # A first spike that went into a season spoils only the values that fall in its phase.
        last, reach = self.error[channel], 9 * (variance * slope**2 + values.noise)
        is_repeat = (last != 0) & ((errors - last) ** 2 < reach)
        recurs = is_repeat & (support[channel] < _YOUNG * states) & (support[channel] > 0.5)
        is_lost = is_discounted & (outnumbers[channel] | is_cheaper | recurs)

        number = by_channel(xp.ones_like(errors))
        error = xp.where(number > 0, by_channel(errors) / xp.maximum(number, 1), self.error)
        cost, support = cost + by_channel(cost_of(values, mean)), support + agreement.sum(0)
        starts_over = (is_own & is_lost[:, None]).any(0)
        return Runs(*(xp.where(starts_over, 0, a) for a in (length, cost, support, error))), is_lost
