"""The form that carries factors of covariances, and so loses half as many digits.

The filter carries each state as `mean + root @ ξ`. The backward pass restates all later data as
a few measurements of an interval's end, and `smoothed_statistic` then takes both sides in at once.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, concatenate, namespace, pad
from srtm._backend.factorisations import lengths, negligible, triangularise
from srtm._backend.linalg import dot, epsilon, symmetrise
from srtm._kalman.forms.equations import (
    Conditioned,
    Equations,
    chain,
    combine_equations,
    condition,
    empty_equations,
    term_sizes,
)
from srtm._kalman.forms.filtering import drift_between
from srtm._kalman.forms.recursion import Recursion
from srtm._kalman.forms.types import (
    BackwardPass,
    Belief,
    CondensedProblem,
    Factors,
    ForwardPass,
    Gain,
    Interval,
    Noise,
)
from srtm._scans.base import shifted, take
from srtm._scans.loop import Steps
from srtm._scans.series import Series, each


class Factored(NamedTuple):
    """A belief whose covariance is `root @ root.T`."""

    mean: Float[AnyArray, "*N s c"]
    root: Float[AnyArray, "*N s s"]


class Step(NamedTuple):
    """The state after an interval, with its gain and innovations. The rest is as in `Factors`."""

    after: Factored
    gain: Gain
    innovation: Float[AnyArray, "*N m c"]
    discrepancy: Float[AnyArray, "*N m"]
    combination: Float[AnyArray, "*N m m"]


class SquareRootFilter(Recursion[Equations, ForwardPass]):
    """The filter on factors of covariances. The loop's state is `Factored`."""

    def __init__(self, problem: CondensedProblem) -> None:
        assert problem.roots is not None
        root, noises = problem.roots
        self.start, self.scale = Factored(problem.prior.mean, root), problem.scale
        self.intervals = each(lambda *pair: pair, problem.intervals, noises)

    def step(self, before: Factored, interval: tuple[Interval, Noise]) -> tuple[Factored, Step]:
        found = filter_step(before, *interval, self.scale)
        return found.after, found

    def from_steps(self, steps: Steps) -> ForwardPass:
        return self._forward(shifted(steps.outputs.after, self.start), steps.outputs)

    def elements(self) -> Series[Equations]:
        (mean, root), identity = self.start, self.identity()
        xp, prior = namespace(root), Equations(0 * root, root, mean)
        nothing = Equations(identity.maps[len(root) :], 0 * root, 0 * mean)

        def element(interval: tuple[Interval, Noise], is_first: AnyArray) -> Equations:
            start = jax.tree.map(lambda *a: xp.where(is_first[..., None, None], *a), prior, nothing)
            return self.combine(chain(start, equations_of(*interval)), identity)

        return each(element, self.intervals, xp.arange(len(self.intervals)) == 0)

    def identity(self) -> Equations:
        return empty_equations(self.start.mean, with_state=True)

    def combine(self, i: Equations, j: Equations) -> Equations:
        return combine_equations(i, j, self.scale)

    def from_scan(self, prefixes: Equations) -> ForwardPass:
        states = prefixes.rows(slice(len(self.scale), None))
        filtered = each(lambda k: Factored(k.values, triangularise(k.noise)), states).stack()
        before = shifted(filtered, self.start)
        steps = each(lambda *item: self.step(*item)[1], before, self.intervals).stack()
        drift = each(functools.partial(_drift, scale=self.scale), filtered, steps.after).stack()
        return self._forward(before, steps)._replace(drift=drift)

    def _forward(self, before: Factored, steps: Step) -> ForwardPass:
        after = each(_squared, steps.after).stack()
        factors = Factors(before.root, steps.after.root, steps.discrepancy, steps.combination)
        earlier = shifted(after, _squared(self.start))
        return ForwardPass(earlier, after, steps.gain, steps.innovation, factors=factors)


class SquareRootSmoother(Recursion[Equations, BackwardPass]):
    """A backward information filter. The loop's state is the `Equations` of all later data."""

    def __init__(self, problem: CondensedProblem) -> None:
        assert problem.roots is not None
        self.scale, self.mean = problem.scale, problem.prior.mean
        self.start = problem.terminal or empty_equations(self.mean, with_state=False)
        self.intervals = each(equations_of, problem.intervals, problem.roots[1], problem.restarts)

    def step(self, later: Equations, interval: Equations) -> tuple[Equations, Equations]:
        return self.combine(interval, later), later

    def from_steps(self, steps: Steps) -> BackwardPass:
        return BackwardPass(steps.outputs, steps.last)

    def elements(self) -> Series[Equations]:
        return each(lambda interval: self.combine(interval, self.identity()), self.intervals)

    def identity(self) -> Equations:
        return empty_equations(self.mean, with_state=True)

    def combine(self, i: Equations, j: Equations) -> Equations:
        return combine_equations(i, j, self.scale)

    def from_scan(self, suffixes: Equations) -> BackwardPass:
        before = each(lambda suffix: self.combine(suffix, self.start), suffixes).stack()
        return BackwardPass(shifted(before, self.start, reverse=True), take(before, 0))


def equations_of(
    interval: Interval, noise: Noise, restarts: Bool[AnyArray, "*N"] | None = None
) -> Equations:
    """One interval, (9) and (10). One that `restarts` says nothing of the state before it."""
    where = namespace(*noise, interval.C, restarts).where
    maps = concatenate([where(noise.is_void[..., None], 0, interval.C), interval.A], -2)
    if restarts is not None:
        maps = where(restarts[..., None, None], 0, maps)
    return Equations(maps, noise.root, concatenate([-interval.y, interval.b], -2))


def filter_step(
    before: Factored, interval: Interval, noise: Noise, scale: Float[AnyArray, " s"]
) -> Step:
    """Predict and update across one interval: (12), by conditioning."""
    xp, m, equations = namespace(*before), interval.C.shape[-2], equations_of(interval, noise)
    terms = dot(abs(interval.C), _std(before, scale)[..., None])[..., 0]
    terms = terms + lengths(noise.root[..., :m, :])
    floor = xp.where(noise.is_own, 0, negligible(scale) * terms)
    rows, values = _starting_from(before, equations)
    found = condition(rows, values, floor)
    # What exact values leave of a state is rounding, which a trend would go on to amplify.
    is_left = lengths(found.root) > 32 * epsilon(scale) * lengths(rows[..., m:, :])
    after = Factored(found.mean, triangularise(found.root * is_left[..., None]))
    gain = Gain(found.whitener, found.gain)
    return Step(after, gain, found.innovation, found.discrepancy[..., 0], found.combination)


def smoothed_statistic(
    before: Factored,
    interval: Interval,
    noise: Noise,
    later: Equations | None,
    scale: Float[AnyArray, " s"],
) -> Conditioned:
    """The state before an interval and the noise of its outcome, given all data: (17) and (21).

    With no `later` data, its innovations are the filter's.
    """
    (m, s), c, dtype = interval.C.shape[-2:], before.mean.shape[-1], scale.dtype
    xp, equations, w = namespace(*before), equations_of(interval, noise), noise.root.shape[-1] - m
    in_any_order, later = later is not None, later or empty_equations(before.mean, with_state=False)
    known = chain(equations, later)
    floor = negligible(scale) * term_sizes(equations, later, _std(before, scale))
    floor = xp.where(pad(noise.is_own, (0, s), fill=False), 0, floor)
    asked = np.eye(s + w, s + known.noise.shape[-1], dtype=dtype)
    asked = asked[:, :s], asked[:, s:], np.zeros((s + w, c), dtype)
    rows = known._make(concatenate(pair, -2) for pair in zip(known, asked, strict=True))
    return condition(*_starting_from(before, rows), floor, in_any_order=in_any_order)


def _starting_from(before: Factored, relation: Equations) -> tuple[AnyArray, AnyArray]:
    """The noise and the values of some rows, once `x` is a belief."""
    noise = concatenate([dot(relation.maps, before.root), relation.noise], -1)
    return noise, dot(relation.maps, before.mean) + relation.values


def _std(belief: Factored, scale: Float[AnyArray, " s"]) -> Float[AnyArray, "*N s"]:
    """What is known exactly still holds the rounding of its natural size."""
    own = lengths(belief.root)
    return own + namespace(scale).sqrt(scale)[(None,) * (own.ndim - 1)]


def _drift(found: Factored, redone: Factored, scale: Float[AnyArray, " s"]) -> AnyArray:
    return drift_between(*((x.mean, lengths(x.root) ** 2) for x in (found, redone)), scale=scale)


def _squared(belief: Factored) -> Belief:
    return Belief(belief.mean, symmetrise(dot(belief.root, belief.root.mT)))
