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
from srtm._scans.base import Scan, shifted, take
from srtm._scans.loop import loop
from srtm._scans.prefixes import prefixes
from srtm._scans.series import Series, each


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


class SquareRootForm:
    """See `StableForm` for what a form does."""

    takes_padding = True
    is_factored = True

    def forward(self, condensed: Condensed, scan: Scan | None) -> Forward:
        """Filter by a scan, or by a loop if there is none."""
        assert condensed.roots is not None
        root, noises = condensed.roots
        start, series = Factored(condensed.prior.mean, root), (condensed.intervals, noises)
        step = functools.partial(filter_step, scale=condensed.scale)
        if scan is None:
            steps = loop(lambda *item: ((found := step(*item)).after, found), start, *series)[1]
            before, drift = shifted(steps.after, start), None
        else:
            found = _filtered_by_scan(start, each(stretch_of, *series), condensed.scale, scan)
            before = shifted(found, start)
            steps = each(step, before, *series).stack()
            drift = each(
                functools.partial(_drift, scale=condensed.scale), found, steps.after
            ).stack()
        after = each(_squared, steps.after).stack()
        factors = Factors(before.root, steps.after.root, steps.excess, steps.recipe)
        earlier = shifted(after, _squared(start))
        return Forward(earlier, after, steps.gain, steps.innovation, drift=drift, factors=factors)

    def backward(self, condensed: Condensed, forward: Forward, scan: Scan | None) -> Backward:
        """What the data after each interval say about its end."""
        assert condensed.roots is not None
        (s, c), scale = condensed.prior.mean.shape, condensed.scale
        op = functools.partial(combine, scale=scale)
        stretches = each(stretch_of, condensed.intervals, condensed.roots[1], condensed.restarts)
        terminal = condensed.terminal or no_stretch(s, c, scale.dtype, with_state=False)
        if scan is None:
            known = prefixes(None, op, stretches, terminal, reverse=True)
        else:
            identity = no_stretch(s, c, scale.dtype, with_state=True)
            elements = each(lambda stretch: op(stretch, identity), stretches)
            suffixes = prefixes(scan, op, elements, identity, reverse=True)
            known = each(lambda suffix: op(suffix, terminal), suffixes).stack()
        return Backward(shifted(known, terminal, reverse=True), take(known, 0))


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


def _filtered_by_scan(
    start: Factored, stretches: Series[Relation], scale: Float[AnyArray, " s"], scan: Scan
) -> Factored:
    xp, (s, c) = namespace(start.root), start.mean.shape
    identity = no_stretch(s, c, scale.dtype, with_state=True)
    op = functools.partial(combine, scale=scale)

    def element(stretch: Relation, is_first: AnyArray) -> Relation:
        prior = Relation(0 * start.root, start.root, start.mean)
        nothing = Relation(identity.maps[s:], 0 * start.root, 0 * start.mean)
        origin = jax.tree.map(lambda *a: xp.where(is_first[..., None, None], *a), prior, nothing)
        return op(chained(origin, stretch), identity)

    found = prefixes(scan, op, each(element, stretches, xp.arange(len(stretches)) == 0), identity)
    return each(
        lambda k: Factored(k.values, compressed(k.noise)), found.rows(slice(s, None))
    ).stack()
