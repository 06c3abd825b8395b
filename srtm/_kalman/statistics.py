"""The smoother's statistics: a few numbers for each interval that determine everything in it.

Let `x` be the slow state before an interval, and take any `z = Φ x + noise` whose noise has the
covariance `G` with the interval's outcome. The mean of `z` given the data is `[Φ G]` times the
interval's statistic, which is the smoothed `x` stacked on the adjoint of the outcome. Its
covariance follows likewise. These are (17) and (21) for any `z`; `[Φ G]` is called its `Readout`.

In square-root form the statistic is `x` stacked on the standard noise that drives the outcome.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Float, Int

from srtm._backend.arrays import AnyArray, Scalar, concatenate, namespace, pad
from srtm._backend.factorisations import lengths
from srtm._backend.linalg import clip_variances, diagonal, dot, eye, sandwich, symmetrise
from srtm._kalman.collapse import Collapsed
from srtm._kalman.condense import OutcomeMaps, keeps_each_steps_noise, noises_of
from srtm._kalman.forms.equations import Conditioned, Equations
from srtm._kalman.forms.square_root import Factored, smoothed_statistic
from srtm._kalman.forms.types import (
    Adjoint,
    BackwardPass,
    Belief,
    CondensedProblem,
    ForwardPass,
    Gain,
    Readout,
)
from srtm._kalman.interior import (
    Bridge,
    bridge_of,
    interior_of,
    joint_noise,
    joint_noise_before_data,
    states_of_step_noises,
)
from srtm._kalman.lower import IntervalModel
from srtm._kalman.units import with_prior_root
from srtm._scans.series import Series, each, each_distinct, rows_of

# The relative error of some states' variances, from the size of the terms that cancel in them.
RelativeError = Callable[[AnyArray, AnyArray], Scalar | AnyArray]


class StatisticCov(NamedTuple):
    """The covariance `P` before an interval, its outcome's map `W`, and what the data take away.

    With no `Λ` only the interval's own data count, and with no `gain` either, none do.
    """

    P: Float[AnyArray, "*N s s"]
    W: Float[AnyArray, "*N z s"] | None = None
    gain: Gain | None = None
    Λ: Float[AnyArray, "*N s s"] | None = None

    def of(self, readout: Readout) -> Float[AnyArray, "... z z"]:
        """The covariance of `z`."""
        size = self.P.shape[-1]
        Φ, G = readout.maps[..., :size], readout.maps[..., size:]
        ΦP = dot(Φ, self.P)
        cov = dot(ΦP, Φ.mT) + readout.noise
        if self.W is not None:
            cov = self._given_data(cov, dot(ΦP, self.W.mT) + G)
        return clip_variances(symmetrise(cov))

    def adjoint_rows(self) -> Float[AnyArray, "... z d"]:
        """The adjoint's rows of the `V` that gives any `z` the covariance `noise + maps V mapsᵀ`.

        It is `_given_data` for the statistic itself, block by block, since most blocks are trivial.
        """
        assert self.W is not None and self.gain is not None and self.Λ is not None
        (whitener, K), m = self.gain, self.gain.K.shape[-1]
        cross = dot(self.W, self.P)
        own = concatenate([dot(whitener, cross[..., :m, :]), whitener], -1)
        later = dot(K, own) - pad(cross[..., m:, :], (0, m))
        of_end = concatenate([dot(self.Λ, later), -self.Λ], -1)
        of_values = dot(-whitener.mT, dot(K.mT, of_end) + pad(own, (0, K.shape[-2])))
        return concatenate([of_values, of_end], -2)

    def mean(
        self,
        m: Float[AnyArray, "*N s c"],
        innovation: Float[AnyArray, "*N m c"],
        λ: Float[AnyArray, "*N s c"] | None,
    ) -> Float[AnyArray, "*N d c"]:
        """The statistic, from the filtered mean before its interval and the adjoint after it."""
        assert self.W is not None and self.gain is not None
        whitener, K = self.gain
        later: AnyArray = namespace(m).zeros_like(m) if λ is None else λ
        adjoint = concatenate([dot(whitener.mT, innovation - dot(K.mT, later)), later], -2)
        return concatenate([m + dot(self.P, self.W.mT, adjoint), adjoint], -2)

    def gain_on_statistic(self) -> Float[AnyArray, "*N d m"]:
        """What each of the interval's whitened innovations adds to the statistic."""
        assert self.W is not None and self.gain is not None
        adjoint = pad(self.gain.whitener.mT, (0, self.P.shape[-1]), (0, 0))
        return concatenate([dot(self.P, self.W.mT, adjoint), adjoint], -2)

    def _given_data(
        self, cov: Float[AnyArray, "*N z z"], cross: Float[AnyArray, "*N z outcomes"]
    ) -> Float[AnyArray, "*N z z"]:
        """Condition on the interval's measurements, and then on those after it."""
        assert self.gain is not None
        (whitener, K), m = self.gain, self.gain.K.shape[-1]
        U = dot(cross[..., :m], whitener.mT)
        cov = cov - dot(U, U.mT)
        if self.Λ is not None:
            cov = cov - sandwich(cross[..., m:] - dot(U, K.mT), self.Λ)
        return cov


class StatisticRoot(NamedTuple):
    """In square-root form, a factor of the statistic's covariance."""

    root: Float[AnyArray, "*N d w"]

    def of(self, readout: Readout) -> Float[AnyArray, "... z z"]:
        """The covariance of `z`."""
        half = self.root.shape[-1] // 2  # In halves, a small model's products need no library.
        a, b = (dot(readout.maps, part) for part in (self.root[..., :half], self.root[..., half:]))
        return symmetrise(dot(a, a.mT) + dot(b, b.mT)) + readout.noise


class Update(NamedTuple):
    """An interval's own data move its statistic from `before`, by `gain @ innovation`."""

    before: Float[AnyArray, "*N d c"]
    gain: Float[AnyArray, "*N d m"]
    innovation: Float[AnyArray, "*N m c"]


class AdjointMoments(NamedTuple):
    """What the likelihood's gradient is made of.

    Attributes:
        means: The statistics of the covariance form.
        V: The `StatisticCov.adjoint_rows` of each.
        initial: The adjoint before the first interval.
        root: A factor of minus the adjoint's block of `V`, if the form has one.
    """

    means: Float[AnyArray, "N d c"]
    V: Float[AnyArray, "N z d"]
    initial: Adjoint
    root: Float[AnyArray, "N z w"] | None = None


class Statistics:
    """Those of the covariance form, from its two passes.

    Attributes:
        backward: `None` if no interval takes any later data into account.
        is_steady: True where a statistic's covariance is that of the interval before.
    """

    def __init__(
        self,
        model: IntervalModel,
        problem: CondensedProblem,
        outcomes: OutcomeMaps,
        forward: ForwardPass,
        backward: BackwardPass | None,
    ) -> None:
        self.model, self.problem, self.outcomes = model, problem, outcomes
        self.forward, self.backward = forward, backward
        self.is_steady, self.nx = (backward or forward).is_steady, model.job.system.nx

    @functools.cached_property
    def covs(self) -> Series:
        """The covariance of each interval's statistic."""
        Λ = None if self.backward is None else self.backward.adjoint.Λ
        return each(StatisticCov, self.forward.before.cov, self._W, self.forward.gain, Λ)

    @functools.cached_property
    def means(self) -> Float[AnyArray, "N d c"]:
        """Each interval's statistic."""
        λ, forward = None if self.backward is None else self.backward.adjoint.λ, self.forward
        means = each(StatisticCov.mean, self.covs, forward.before.mean, forward.innovation, λ)
        return means.stack()

    def on_covs(self, readout: Readout) -> tuple[Readout, Int[AnyArray, " N"] | None]:
        """A readout as the `covs` take it: a table, and each interval's entry in it."""
        return readout, self.model.job.plan.kind

    def before_data(self, readout: Readout) -> tuple[Readout, Float[AnyArray, "N d c"], Series]:
        """A readout, with the `means` and `covs` that ignore an interval's own and later data."""
        m, P = self.forward.before
        return readout._replace(maps=readout.maps[..., : P.shape[-1]]), m, each(StatisticCov, P)

    @functools.cached_property
    def own_update(self) -> tuple[Update, Series]:
        """How each interval's own data move its statistic, and its covariance after them."""
        m, P = self.forward.before
        covs = each(StatisticCov, P, self._W, self.forward.gain)
        gain = each(StatisticCov.gain_on_statistic, covs).stack()
        before = pad(m, (0, gain.shape[1] - m.shape[1]), (0, 0))
        return Update(before, gain, self.forward.innovation), covs

    @property
    def measurements(self) -> Readout:
        """The readout of each measurement row's noise-free value, less its offset."""
        W, noise = (array[:, : self.model.m] for array in self.outcomes[:2])
        return Readout(concatenate([W, noise], -1), noise[..., : self.model.m])

    @functools.cached_property
    def interior(self) -> Readout:
        """The readout of the state at each step."""
        return interior_of(self.model, self.outcomes)

    @functools.cached_property
    def user_states(self) -> Readout:
        """The same for the user's states alone."""
        (maps, noise), nx = self.interior, self.nx
        return Readout(maps[:, :, :nx], noise[:, :, :nx, :nx])

    @property
    def joint_noise(self) -> Float[AnyArray, "K lnx lnx"]:
        """The noise of the user's states at all the steps, as in Remark 2."""
        return joint_noise_before_data(self.model, self.interior.noise, self.nx)

    @property
    def filtered(self) -> Belief:
        """The user's states at the end of each interval, given the data so far."""
        (mean, cov), nx = self.forward.after, self.nx
        return Belief(mean[:, :nx], clip_variances(cov[:, :nx, :nx]))

    @property
    def ends(self) -> Belief:
        """Those states given any later data too."""
        return self.filtered if self.backward is None else Belief(self.end_means, self._end_covs)

    @functools.cached_property
    def end_means(self) -> Float[AnyArray, "N nx c"]:
        """The means of the `ends`."""
        assert self.backward is not None
        λ, after, nx = self.backward.adjoint.λ, self.forward.after, self.nx
        return each(lambda x, λ: x.mean[..., :nx, :] + dot(x.cov[..., :nx, :], λ), after, λ).stack()

    @property
    def initial(self) -> Belief:
        """The user's states before the first interval, given all the data."""
        assert self.backward is not None
        (λ, Λ), (m, P) = self.backward.initial, self.model.prior
        return Belief(m[: self.nx] + dot(P[: self.nx], λ), self._smoothed_cov(P, Λ))

    def smoothing_error(self, relative_error: RelativeError, filter_terms: Series) -> Scalar:
        """The relative error of the smoothed variances.

        The filter's own error, from terms of the size given, stays in these smaller variances.
        """
        assert self.backward is not None

        def error(P: AnyArray, Λ: AnyArray, filter_terms: AnyArray) -> Scalar | AnyArray:
            root = namespace(Λ).sqrt(abs(diagonal(Λ)))[..., None]
            terms = dot(abs(P[..., : self.nx, :]), root)[..., 0] ** 2
            variances = diagonal(self._smoothed_cov(P, Λ))
            return relative_error(terms + filter_terms[..., : self.nx], variances)

        P = self.model.prior.cov
        first = error(P, self.backward.initial.Λ, diagonal(P))
        return namespace(first).maximum(first, self._at_each_end(error, filter_terms).max())

    def adjoint_moments(self) -> AdjointMoments:
        """What the likelihood's gradient is made of."""
        assert self.backward is not None
        V = each_distinct(
            lambda covs: each(StatisticCov.adjoint_rows, covs).stack(), self.is_steady, self.covs
        )
        return AdjointMoments(self.means, V, self.backward.initial)

    @property
    def _W(self) -> Series:
        return self.model.per_interval(self.outcomes.W)

    @property
    def _end_covs(self) -> Float[AnyArray, "N nx nx"]:
        return self._at_each_end(self._smoothed_cov)

    def _at_each_end(self, function: Callable[..., Scalar | AnyArray], *more: Series) -> AnyArray:
        assert self.backward is not None
        series = rows_of(self.forward.after.cov), rows_of(self.backward.adjoint.Λ), *more
        return each_distinct(lambda *s: each(function, *s).stack(), self.is_steady, *series)

    def _smoothed_cov(self, P: AnyArray, Λ: AnyArray) -> AnyArray:
        X = P[..., : self.nx, :]
        return clip_variances(symmetrise(X[..., : self.nx] - sandwich(X, Λ)))


class CollapsedStatistics(Statistics):
    """With collapsed values: the `means` are those of all the values, and the `covs` are small."""

    @functools.cached_property
    def means(self) -> Float[AnyArray, "N d c"]:
        return self._collapsed.whole_statistics(super().means)

    def on_covs(self, readout: Readout) -> tuple[Readout, Int[AnyArray, " N"] | None]:
        return self._collapsed.readout(readout), self._collapsed.pattern

    def adjoint_moments(self) -> AdjointMoments:
        collapsed, (means, V, initial, _) = self._collapsed, super().adjoint_moments()
        tables = map(collapsed.per_interval, (collapsed.lift(), collapsed.residual_precision()))

        def lifted(V: AnyArray, lift: AnyArray, precision: AnyArray) -> AnyArray:
            return dot(lift[..., collapsed.size :, collapsed.size :], V, lift.mT) - precision

        V = each(lifted, V, *tables).stack()
        if (live := self.model.job.plan.live) is not None:
            V = namespace(V, live).where(live[:, None, None], V, 0)
        return AdjointMoments(means, V, initial)

    @property
    def _W(self) -> Series:
        return self._collapsed.per_interval(self._collapsed.W)

    @property
    def _collapsed(self) -> Collapsed:
        assert self.outcomes.collapsed is not None
        return self.outcomes.collapsed


class SquareRootStatistics(Statistics):
    """The state before an interval, stacked on the standard noise `ω` of its outcome."""

    @functools.cached_property
    def covs(self) -> Series:
        return rows_of(self._given_all_data[1])

    @functools.cached_property
    def means(self) -> Float[AnyArray, "N d c"]:
        return self._given_all_data[0]

    def before_data(self, readout: Readout) -> tuple[Readout, Float[AnyArray, "N d c"], Series]:
        before, w = self._before, self._root.shape[-1]
        of_ω = pad(eye(w, before.root.dtype), *[(before.root.shape[-1], 0)] * 2)

        def with_ω(root: AnyArray) -> StatisticRoot:
            return StatisticRoot(pad(root, (0, w), (0, w)) + of_ω[(None,) * (root.ndim - 2)])

        return readout, pad(before.mean, (0, w), (0, 0)), each(with_ω, before.root)

    @functools.cached_property
    def own_update(self) -> tuple[Update, Series]:
        def own(found: Conditioned) -> tuple:
            return found.gain[..., :m], found.innovation[..., :m, :], StatisticRoot(found.root)

        m, before = self.model.m, pad(self._before.mean, (0, self._root.shape[-1]), (0, 0))
        gain, innovation, roots = each(own, self._conditioned(self._root, None)).stack()
        return Update(before, gain, innovation), rows_of(roots)

    @property
    def measurements(self) -> Readout:
        return self._outcome(slice(self.model.m))

    @functools.cached_property
    def interior(self) -> Readout:
        return states_of_step_noises(self.model) if self._bridge is None else self._bridge.state

    @property
    def joint_noise(self) -> Float[AnyArray, "K lnx lnx"]:
        if self._bridge is None:
            K, l, *_ = self.interior.maps.shape
            return namespace(self._root).zeros((K, l * self.nx, l * self.nx), self._root.dtype)
        return joint_noise(self._bridge, self.nx)

    @functools.cached_property
    def end_means(self) -> Float[AnyArray, "N nx c"]:
        mean = self.model.times(self._outcome(self._end_rows).maps, self.means)
        return mean + self.outcomes.offset[:, self._end_rows]

    @property
    def initial(self) -> Belief:
        root = self.covs.stack().root[0, : self.nx]
        return Belief(self.means[0, : self.nx], symmetrise(dot(root, root.T)))

    def smoothing_error(self, relative_error: RelativeError, filter_terms: Series) -> Scalar:
        left = each(lambda k: lengths(k.root[..., : self.nx, :]) ** 2, self.covs).stack()
        return relative_error(diagonal(self.forward.before.cov)[:, : self.nx], left).max()

    def adjoint_moments(self) -> AdjointMoments:
        m, s = self.model.m, len(self.problem.scale)

        def moments(found: Conditioned, later: Equations) -> tuple:
            own, ahead = found.whitener[..., :m], dot(found.whitener[..., m:], later.maps)
            reads = concatenate([own, ahead], -1)  # Each innovation's weights on the outcome.
            U = concatenate([found.gain[..., :s, :], reads.mT], -2)
            mean = concatenate([found.mean[..., :s, :], dot(reads.mT, found.innovation)], -2)
            return mean, -dot(reads.mT, U.mT), reads, found.innovation

        assert self.outcomes.root is not None and self.backward is not None
        later = self.backward.adjoint
        conditioned = self._conditioned(self.outcomes.root, later)
        means, V, reads, innovation = each(moments, conditioned, later).stack()
        first = dot(reads[0], self._W.stack()[0])
        initial = Adjoint(dot(first.T, innovation[0]), dot(first.T, first))
        return AdjointMoments(means, V, initial, reads.mT)

    @property
    def _end_covs(self) -> Float[AnyArray, "N nx nx"]:
        end = self.model.per_interval(self._outcome(self._end_rows))
        return each(StatisticRoot.of, self.covs, end).stack()

    @property
    def _end_rows(self) -> slice:
        return slice(self.model.m, self.model.m + self.nx)

    @functools.cached_property
    def _given_all_data(self) -> tuple[Float[AnyArray, "N d c"], StatisticRoot]:
        found = self._conditioned(self._root, self.backward and self.backward.adjoint)
        return each(lambda k: (k.mean, StatisticRoot(k.root)), found).stack()

    @functools.cached_property
    def _bridge(self) -> Bridge | None:
        return None if keeps_each_steps_noise(self.model) else bridge_of(self.model)

    @functools.cached_property
    def _root(self) -> Float[AnyArray, "K z w"]:
        """The factor that defines `ω`."""
        assert self.outcomes.root is not None
        if self._bridge is None:
            return self.outcomes.root
        return with_prior_root(self.model.job, self._bridge.root)

    @property
    def _before(self) -> Factored:
        assert self.forward.factors is not None
        return Factored(self.forward.before.mean, self.forward.factors.before)

    def _conditioned(
        self, root: Float[AnyArray, "K z w"], later: Equations | None
    ) -> Series[Conditioned]:
        noises = noises_of(self.model, self.outcomes.W, root)
        condition = functools.partial(smoothed_statistic, scale=self.problem.scale)
        return each(condition, self._before, self.problem.intervals, noises, later)

    def _outcome(self, rows: slice) -> Readout:
        maps = concatenate([self.outcomes.W[:, rows], self._root[:, rows]], -1)
        return Readout(maps, namespace(maps).zeros((*maps.shape[:2], maps.shape[1]), maps.dtype))


def statistics_of(
    model: IntervalModel,
    problem: CondensedProblem,
    outcomes: OutcomeMaps,
    forward: ForwardPass,
    backward: BackwardPass | None,
) -> Statistics:
    """The statistics that go with the problem's form."""
    kind = Statistics if outcomes.collapsed is None else CollapsedStatistics
    kind = SquareRootStatistics if problem.form == "square-root" else kind
    return kind(model, problem, outcomes, forward, backward)
