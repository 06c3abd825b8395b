"""Integrating the unknowns `δ` of the start out of a belief."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from srtm._backend.arrays import AnyArray, namespace, pick, stop_gradient
from srtm._backend.control import branch, for_whole_batch
from srtm._backend.factorisations import lengths, negligible
from srtm._backend.linalg import dot, symmetrise, with_infinite
from srtm._kalman.diffuse.information import StartPosterior
from srtm._kalman.diffuse.prior import Prior, states_of_unknowns
from srtm._kalman.forms.types import Belief
from srtm._models.system import System


class Estimate(NamedTuple):
    """A normal distribution, or a stack of them, that no longer depends on `δ`.

    Attributes:
        mean: With a last axis of data columns only if the data had one.
        cov: An entry that the data do not identify has an infinite variance. It is an array,
            unless the call asked for `DeferredCovariances`.
        finite: If any state is diffuse, the covariance that ignores the unidentified directions.
        unidentified: How far each entry moves along each of those. A sum of entries in which
            they cancel is identified, and has its variance from `finite`.
    """

    mean: Float[AnyArray, "..."]
    cov: Any
    finite: Float[AnyArray, "*time n n"] | None = None
    unidentified: Float[AnyArray, "*time n u"] | None = None

    @property
    def moments(self) -> "Estimate":
        """The mean and the covariance alone."""
        return Estimate(self.mean, self.cov)


def mean_given(
    mean: Float[AnyArray, "... n c"], δ: StartPosterior | None
) -> Float[AnyArray, "... n k"]:
    """A conditional mean at the posterior mean of `δ`."""
    return mean if δ is None else mean[..., : δ.mean.shape[-1]] + dot(effects_in(mean, δ), δ.mean)


def integrate_out(belief: Belief, δ: StartPosterior | None) -> Belief:
    """Integrate over the identified directions of `δ`, and hold the others at zero."""
    if δ is None:
        return belief
    spread = dot(effects_in(belief.mean, δ), δ.root)
    return Belief(mean_given(belief.mean, δ), belief.cov + symmetrise(dot(spread, spread.mT)))


class Resolver:
    """Turns a record's beliefs, which are conditional on `δ`, into estimates.

    Args:
        before: The mean of the slow state before each interval.
        has_columns: Whether the data have an axis of columns, which the means then keep.

    Attributes:
        scale: The natural variance of each of the user's states.
    """

    def __init__(
        self, system: System, prior: Prior, before: Float[AnyArray, "N s c"], has_columns: bool
    ) -> None:
        self._prior, self._before, self._has_columns = prior, before, has_columns
        states = states_of_unknowns(system.diffuse, len(prior.information.precision))
        self._diffuse_unknowns = np.flatnonzero(np.array(system.diffuse)[states])
        self.scale = prior.scale[: system.nx]

    def resolve(
        self,
        belief: Belief,
        δ: StartPosterior | None,
        interval: Int[AnyArray, "..."],
        scale: Float[AnyArray, "... n"] | None = None,
    ) -> Estimate:
        """Integrate `δ` out of a belief, or out of a stack of them.

        Args:
            δ: One posterior for all the beliefs, or one for each.
            interval: The interval that each belief lies in.
            scale: The natural variance of each entry; by default they are the user's states.
        """
        mean, cov = integrate_out(belief, δ)
        if δ is None or not len(self._diffuse_unknowns):
            return Estimate(self.like_data(mean), cov)
        effects = self._unidentified_effects(belief.mean, δ, interval, scale)
        marked = with_infinite(cov, (effects != 0).any(-1))
        return Estimate(self.like_data(self._with_draws(mean, effects)), marked, cov, effects)

    def resolve_means(
        self,
        means: Float[AnyArray, "T nx c"],
        δ: StartPosterior | None,
        interval: Int[AnyArray, " T"],
    ) -> Float[AnyArray, "T nx ..."]:
        """`resolve` for the means of the user's states alone."""
        mean = mean_given(means, δ)
        if δ is not None and self._prior.unidentified_draws is not None:
            mean = self._with_draws(mean, self._unidentified_effects(means, δ, interval, None))
        return self.like_data(mean)

    def like_data(self, mean: Float[AnyArray, "... k"]) -> Float[AnyArray, "..."]:
        """Drop the axis of columns, unless the data have one."""
        return mean if self._has_columns else mean[..., 0]

    def _with_draws(self, mean: AnyArray, effects: AnyArray) -> AnyArray:
        draws = self._prior.unidentified_draws
        return mean if draws is None else mean + dot(effects, draws[self._diffuse_unknowns])

    def _unidentified_effects(
        self,
        mean: Float[AnyArray, "... n c"],
        δ: StartPosterior,
        interval: Int[AnyArray, "..."],
        scale: Float[AnyArray, "... n"] | None,
    ) -> Float[AnyArray, "... n u"]:
        """How far each entry moves along each unidentified direction; zero if by rounding alone."""
        xp, τ, effects = namespace(mean, *δ), negligible(mean), effects_in(mean, δ)
        directions = stop_gradient(δ.unidentified)[..., self._diffuse_unknowns]
        shape = *effects.shape[:-1], len(self._diffuse_unknowns)

        def above_rounding() -> AnyArray:
            # An infinite variance stays infinite however far it decays. So scale each direction
            # until the terms of its effect on some state have that state's natural size.
            before = pick(effects_in(self._before, δ), interval)
            size = largest_effect(dot(abs(before), abs(directions)), self._prior.scale)
            size = xp.where(size > 0, size, 1)[..., None, :]
            moved = dot(effects, directions) / size
            floor = xp.broadcast_to(δ.floor[..., None, self._diffuse_unknowns], size.shape) / size
            variance = self.scale if scale is None else scale
            std = xp.sqrt(xp.broadcast_to(variance, shape[:-1]))[..., None]

            # Rounding is then the share `τ` of `std`. The rescaled `floor` is a second measure of
            # that share, from the innovations' terms. The smaller one holds where natural sizes
            # mislead, as they do beside a regressor that grows by many powers of ten.
            of_cancellation = std * xp.where(floor > 0, xp.minimum(floor, τ), τ)
            # The direction itself is known only up to changes that move the innovations by `floor`.
            # That excuses at most a marginal effect, of which `DiffuseStart.error` warns.
            of_direction = floor * lengths(stop_gradient(dot(effects, δ.root)))[..., None]
            rounding = of_cancellation + xp.minimum(of_direction, τ**0.5 * std)
            return xp.where(xp.any(abs(moved) > rounding, -1, keepdims=True), moved, 0)

        is_all_identified = for_whole_batch(~(directions != 0).any())
        return branch(is_all_identified, lambda: xp.zeros(shape, mean.dtype), above_rounding)


def largest_effect(
    effects: Float[AnyArray, "*time s u"], scale: Float[AnyArray, " n"]
) -> Float[AnyArray, "*time u"]:
    """The largest effect of each direction on any state, in that state's natural units."""
    xp, effects = namespace(effects, scale), stop_gradient(effects[..., : len(scale), :])
    units = xp.sqrt(xp.where(scale > 0, scale, np.inf))[(None,) * (effects.ndim - 2)]
    return (abs(effects) / units[..., None]).max(-2)


def effects_in(mean: Float[AnyArray, "... n c"], δ: StartPosterior) -> Float[AnyArray, "... n q"]:
    """The columns of a conditional mean that multiply `δ`."""
    return mean[..., -δ.root.shape[-1] :]
