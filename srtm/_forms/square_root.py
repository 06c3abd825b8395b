"""The form that carries factors of covariances, and so loses half as many digits.

The filter carries each state as `mean + root @ ξ`. The backward pass restates all later data as
a few measurements of an interval's end, and `smoothed` then takes both sides in at once.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, concatenate, namespace, pad
from srtm._backend.linalg import dot, epsilon, symmetrise
from srtm._backend.orthogonal import compressed, lengths, negligible
from srtm._forms.filtering import drift_between
from srtm._forms.relations import (
    Conditioned,
    Relation,
    chained,
    combine,
    condition,
    no_stretch,
    sizes,
)
from srtm._forms.types import Backward, Belief, Condensed, Factors, Forward, Gain, Interval, Noise
from srtm._scans.base import shifted, take
from srtm._scans.series import Series, each
from srtm._scans.steady_state import Steps


class Factored(NamedTuple):
    """A belief whose covariance is `root @ root.T`."""

    mean: Float[AnyArray, "*N s c"]
    root: Float[AnyArray, "*N s s"]


class Step(NamedTuple):
    """The state after an interval, and what was learned there."""

    after: Factored
    gain: Gain
    innovation: Float[AnyArray, "*N m c"]
    excess: Float[AnyArray, "*N m"]
    recipe: Float[AnyArray, "*N m m"]


class SquareRootFilter:
    """The filter of a problem on factors. Its members are those of `CovarianceFilter`."""

    steady_state = None

    def __init__(self, problem: Condensed) -> None:
        assert problem.roots is not None
        root, noises = problem.roots
        self.start, self.scale = Factored(problem.prior.mean, root), problem.scale
        self.intervals = each(lambda *pair: pair, problem.intervals, noises)

    def step(self, before: Factored, interval: tuple[Interval, Noise]) -> tuple[Factored, Step]:
        found = filter_step(before, *interval, self.scale)
        return found.after, found

    def from_steps(self, steps: Steps) -> Forward:
        return self._forward(shifted(steps.outputs.after, self.start), steps.outputs)

    def elements(self) -> Series[Relation]:
        (mean, root), identity = self.start, self.identity()
        xp, prior = namespace(root), Relation(0 * root, root, mean)
        nothing = Relation(identity.maps[len(root) :], 0 * root, 0 * mean)

        def element(interval: tuple[Interval, Noise], is_first: AnyArray) -> Relation:
            start = jax.tree.map(lambda *a: xp.where(is_first[..., None, None], *a), prior, nothing)
            return self.combine(chained(start, stretch_of(*interval)), identity)

        return each(element, self.intervals, xp.arange(len(self.intervals)) == 0)

    def identity(self) -> Relation:
        return no_stretch(*self.start.mean.shape, self.scale.dtype, with_state=True)

    def combine(self, i: Relation, j: Relation) -> Relation:
        return combine(i, j, self.scale)

    def from_prefixes(self, prefixes: Relation) -> Forward:
        states = prefixes.rows(slice(len(self.scale), None))
        filtered = each(lambda k: Factored(k.values, compressed(k.noise)), states).stack()
        before = shifted(filtered, self.start)
        steps = each(lambda *item: self.step(*item)[1], before, self.intervals).stack()
        drift = each(functools.partial(_drift, scale=self.scale), filtered, steps.after).stack()
        return self._forward(before, steps)._replace(drift=drift)

    def _forward(self, before: Factored, steps: Step) -> Forward:
        after = each(_squared, steps.after).stack()
        factors = Factors(before.root, steps.after.root, steps.excess, steps.recipe)
        earlier = shifted(after, _squared(self.start))
        return Forward(earlier, after, steps.gain, steps.innovation, factors=factors)


class SquareRootSmoother:
    """The backward information filter of a problem. Its members are those of `AdjointSmoother`."""

    steady_state = None

    def __init__(self, problem: Condensed) -> None:
        assert problem.roots is not None
        self.scale, self.shape = problem.scale, problem.prior.mean.shape
        self.start = problem.terminal or no_stretch(*self.shape, self.scale.dtype, with_state=False)
        self.intervals = each(stretch_of, problem.intervals, problem.roots[1], problem.restarts)

    def step(self, later: Relation, interval: Relation) -> tuple[Relation, Relation]:
        return self.combine(interval, later), later

    def from_steps(self, steps: Steps) -> Backward:
        return Backward(steps.outputs, steps.last)

    def elements(self) -> Series[Relation]:
        return each(lambda interval: self.combine(interval, self.identity()), self.intervals)

    def identity(self) -> Relation:
        return no_stretch(*self.shape, self.scale.dtype, with_state=True)

    def combine(self, i: Relation, j: Relation) -> Relation:
        return combine(i, j, self.scale)

    def from_suffixes(self, suffixes: Relation) -> Backward:
        before = each(lambda suffix: self.combine(suffix, self.start), suffixes).stack()
        return Backward(shifted(before, self.start, reverse=True), take(before, 0))


def stretch_of(
    interval: Interval, noise: Noise, restarts: Bool[AnyArray, "*N"] | None = None
) -> Relation:
    """One interval, (9) and (10). One that `restarts` says nothing of the state before it."""
    where = namespace(*noise, interval.C, restarts).where
    maps = concatenate([where(noise.is_void[..., None], 0, interval.C), interval.A], -2)
    if restarts is not None:
        maps = where(restarts[..., None, None], 0, maps)
    return Relation(maps, noise.root, concatenate([-interval.y, interval.b], -2))


def filter_step(
    before: Factored, interval: Interval, noise: Noise, scale: Float[AnyArray, " s"]
) -> Step:
    """Predict and update across one interval: (12), by conditioning."""
    xp, m, stretch = namespace(*before), interval.C.shape[-2], stretch_of(interval, noise)
    spread = dot(abs(interval.C), _std(before, scale)[..., None])[..., 0]
    spread = spread + lengths(noise.root[..., :m, :])
    floor = xp.where(noise.is_own, 0, negligible(scale) * spread)
    rows, values = _starting_from(before, stretch)
    found = condition(rows, values, floor)
    # What exact values leave of a state is rounding, which a trend would go on to amplify.
    is_left = lengths(found.root) > 32 * epsilon(scale) * lengths(rows[..., m:, :])
    after = Factored(found.mean, compressed(found.root * is_left[..., None]))
    gain = Gain(found.whitener, found.gain)
    return Step(after, gain, found.innovation, found.excess[..., 0], found.recipe)


def smoothed(
    before: Factored,
    interval: Interval,
    noise: Noise,
    later: Relation | None,
    scale: Float[AnyArray, " s"],
) -> Conditioned:
    """The state before an interval and the noise of its outcome, given all data: (17) and (21).

    With no `later` data, its innovations are the filter's.
    """
    (m, s), c, dtype = interval.C.shape[-2:], before.mean.shape[-1], scale.dtype
    xp, stretch, w = namespace(*before), stretch_of(interval, noise), noise.root.shape[-1] - m
    in_any_order, later = later is not None, later or no_stretch(s, c, dtype, with_state=False)
    known = chained(stretch, later)
    floor = negligible(scale) * sizes(stretch, later, _std(before, scale))
    floor = xp.where(pad(noise.is_own, (0, s), fill=False), 0, floor)
    asked = np.eye(s + w, s + known.noise.shape[-1], dtype=dtype)
    asked = asked[:, :s], asked[:, s:], np.zeros((s + w, c), dtype)
    rows = known._make(concatenate(pair, -2) for pair in zip(known, asked, strict=True))
    return condition(*_starting_from(before, rows), floor, in_any_order=in_any_order)


def _starting_from(before: Factored, relation: Relation) -> tuple[AnyArray, AnyArray]:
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
