"""What a form's two passes say about each interval, in the terms that `expand` and `score` use.

A basis picks the `boundary` of each interval, and gives the readouts that go with that choice.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Float, Int

from srtm._backend.arrays import AnyArray, Scalar, concatenate, namespace, pad
from srtm._backend.linalg import diagonal, dot, eye, raised, sandwich, symmetrise
from srtm._backend.orthogonal import lengths
from srtm._core.boundary import (
    Readout,
    Root,
    Spread,
    boundary_cov,
    boundary_of,
    loadings_of,
)
from srtm._core.bridge import Bridge, bridge_of, joint_noise, pushed_states
from srtm._core.condense import Outcomes, keeps_each_steps_noise, noises_of
from srtm._core.digest import Digest
from srtm._core.interior import interior_of, joint_noise_before_data
from srtm._core.lower import Lowered
from srtm._forms.relations import Conditioned, Relation
from srtm._forms.square_root import Factored, smoothed
from srtm._forms.types import Adjoint, Backward, Belief, Condensed, Forward
from srtm._scans.series import Series, each, each_distinct, rows_of

# The relative error of some states' variances, from the size of the terms that cancel in them.
Judge = Callable[[AnyArray, AnyArray], Scalar | AnyArray]


class Moments(NamedTuple):
    """The state before each interval, stacked on the adjoint of its outcome.

    Attributes:
        boundaries: With their `boundary_cov`.
        initial: The adjoint before the first interval.
        root: A factor of minus the adjoint's block of that covariance, if the form has one.
    """

    boundaries: Belief
    initial: Adjoint
    root: Float[AnyArray, "N z w"] | None = None


class Arrival(NamedTuple):
    """An interval's boundary is its `start`, plus `loadings` times the whitened `innovation`."""

    start: Float[AnyArray, "*N d c"]
    loadings: Float[AnyArray, "*N d m"]
    innovation: Float[AnyArray, "*N m c"]


class Basis:
    """The smoothed state before an interval, stacked on the adjoint of its outcome.

    Attributes:
        repeats: True where an interval's spread is that of the one before.
    """

    is_factored = False

    def __init__(
        self,
        lowered: Lowered,
        condensed: Condensed,
        outcomes: Outcomes,
        forward: Forward,
        backward: Backward,
    ) -> None:
        self.lowered, self.condensed, self.outcomes = lowered, condensed, outcomes
        self.forward, self.backward = forward, backward
        self.repeats, self.nx = backward.repeats, lowered.job.system.nx

    @functools.cached_property
    def boundaries(self) -> tuple[Float[AnyArray, "N d c"], Series]:
        """Each interval's boundary and spread."""
        return self._boundaries(self.lowered.in_turn(self.outcomes.W))

    def on_spreads(self, readout: Readout) -> tuple[Readout, Int[AnyArray, " N"] | None]:
        """A kind's readout as the spreads take it: a table, and its row for each interval."""
        return readout, self.lowered.job.plan.kind

    def before_data(self, readout: Readout) -> tuple[Readout, Float[AnyArray, "N d c"], Series]:
        """A readout, with the boundaries and spreads that ignore an interval's own data."""
        m, P = self.forward.before
        return readout._replace(maps=readout.maps[..., : P.shape[-1]]), m, each(Spread, P)

    @functools.cached_property
    def arrivals(self) -> tuple[Arrival, Series]:
        """How each boundary comes about from its interval's own data, and the spread after them."""
        (m, P), gain, innovation = self.forward.before, *self.forward[2:4]
        spreads = each(Spread, P, self.lowered.in_turn(self.outcomes.W), gain)
        loadings = each(loadings_of, spreads).stack()
        start = pad(m, (0, loadings.shape[1] - m.shape[1]), (0, 0))
        return Arrival(start, loadings, innovation), spreads

    @property
    def measurements(self) -> Readout:
        """The noise-free value of each slot, less the offset."""
        W, noise = (array[:, : self.lowered.m] for array in self.outcomes[:2])
        return Readout(concatenate([W, noise], -1), noise[..., : self.lowered.m])

    @functools.cached_property
    def interior(self) -> Readout:
        """The state at each step."""
        return interior_of(self.lowered, self.outcomes)

    @property
    def joint_noise(self) -> Float[AnyArray, "K lnx lnx"]:
        """The noise of the user's states at all steps, as in Remark 2."""
        return joint_noise_before_data(self.lowered, self.interior.noise, self.nx)

    @property
    def filtered(self) -> Belief:
        """The user's states at the end of each interval, given the data so far."""
        (mean, cov), nx = self.forward.after, self.nx
        return Belief(mean[:, :nx], raised(cov[:, :nx, :nx]))

    @property
    def ends(self) -> Belief:
        """Those states given any later data too."""
        if self.backward.adjoint is None:
            return self.filtered
        λ, after, nx = self.backward.adjoint.λ, self.forward.after, self.nx
        mean = each(lambda x, λ: x.mean[..., :nx, :] + dot(x.cov[..., :nx, :], λ), after, λ)
        return Belief(mean.stack(), self._at_each_end(self._smoothed))

    @property
    def initial(self) -> Belief:
        """Likewise, before the first interval."""
        (λ, Λ), (m, P) = self.backward.initial, self.lowered.prior
        return Belief(m[: self.nx] + dot(P[: self.nx], λ), self._smoothed(P, Λ))

    def smoothing_loss(self, judge: Judge, inherited: Series) -> Scalar:
        """What taking in the later data adds to the rounding.

        The filter's error, from the `inherited` terms, stays in the smaller variances.
        """

        def loss(P: AnyArray, Λ: AnyArray, inherited: AnyArray) -> Scalar | AnyArray:
            spread = namespace(Λ).sqrt(abs(diagonal(Λ)))[..., None]
            terms = dot(abs(P[..., : self.nx, :]), spread)[..., 0] ** 2
            return judge(terms + inherited[..., : self.nx], diagonal(self._smoothed(P, Λ)))

        P = self.lowered.prior.cov
        first = loss(P, self.backward.initial.Λ, diagonal(P))
        return namespace(first).maximum(first, self._at_each_end(loss, inherited).max())

    def adjoint_moments(self) -> Moments:
        """What the gradient is made of."""
        (boundary, spreads), initial = self.boundaries, self.backward.initial
        assert isinstance(initial, Adjoint)
        V = each_distinct(lambda s: each(boundary_cov, s).stack(), self.repeats, spreads)
        return Moments(Belief(boundary, V), initial)

    def _boundaries(self, W: Series) -> tuple[Float[AnyArray, "N d c"], Series]:
        (λ, Λ), (m, P) = self.backward.adjoint or (None, None), self.forward.before
        spreads = each(Spread, P, W, self.forward.gain, Λ)
        return each(boundary_of, spreads, m, self.forward.innovation, λ).stack(), spreads

    def _at_each_end(self, function: Callable[..., Scalar | AnyArray], *more: Series) -> AnyArray:
        series = rows_of(self.forward.after.cov), rows_of(self.backward.adjoint.Λ), *more
        return each_distinct(lambda *s: each(function, *s).stack(), self.repeats, *series)

    def _smoothed(self, P: AnyArray, Λ: AnyArray) -> AnyArray:
        X = P[..., : self.nx, :]
        return raised(symmetrise(X[..., : self.nx] - sandwich(X, Λ)))


class DigestedBasis(Basis):
    """Boundaries of all the values, with the smaller spreads of their digest."""

    @functools.cached_property
    def boundaries(self) -> tuple[Float[AnyArray, "N d c"], Series]:
        boundary, spreads = self._boundaries(self._digest.in_turn(self._digest.W))
        return self._digest.lifted(boundary), spreads

    def on_spreads(self, readout: Readout) -> tuple[Readout, Int[AnyArray, " N"] | None]:
        return self._digest.readout(readout), self._digest.pattern

    def adjoint_moments(self) -> Moments:
        digest, ((boundary, V), initial, _) = self._digest, super().adjoint_moments()
        tables = digest.in_turn(digest.lift()), digest.in_turn(digest.revealed())
        V = each(lambda V, lift, revealed: sandwich(lift, V) - revealed, V, *tables).stack()
        if (live := self.lowered.job.plan.live) is not None:
            V = namespace(V, live).where(live[:, None, None], V, 0)
        return Moments(Belief(boundary, V), initial)

    @property
    def _digest(self) -> Digest:
        assert self.outcomes.digest is not None
        return self.outcomes.digest


class FactoredBasis(Basis):
    """The state before an interval, stacked on the standard noise `ω` of its outcome."""

    is_factored = True

    @functools.cached_property
    def boundaries(self) -> tuple[Float[AnyArray, "N d c"], Series]:
        given_all = self._given(self._root, self.backward.adjoint)
        found = each(lambda k: (k.mean, Root(k.root)), given_all).stack()
        return found[0], rows_of(found[1])

    def before_data(self, readout: Readout) -> tuple[Readout, Float[AnyArray, "N d c"], Series]:
        before, w = self._before, self._root.shape[-1]
        of_ω = pad(eye(w, before.root.dtype), *[(before.root.shape[-1], 0)] * 2)
        spreads = each(
            lambda root: Root(pad(root, (0, w), (0, w)) + of_ω[_new_axes(root)]), before.root
        )
        return readout, pad(before.mean, (0, w), (0, 0)), spreads

    @functools.cached_property
    def arrivals(self) -> tuple[Arrival, Series]:
        def own(found: Conditioned) -> tuple:
            return found.gain[..., :m], found.innovation[..., :m, :], Root(found.root)

        m, start = self.lowered.m, pad(self._before.mean, (0, self._root.shape[-1]), (0, 0))
        *learned, spreads = each(own, self._given(self._root, None)).stack()
        return Arrival(start, *learned), rows_of(spreads)

    @property
    def measurements(self) -> Readout:
        return self._outcome(slice(self.lowered.m))

    @functools.cached_property
    def interior(self) -> Readout:
        return pushed_states(self.lowered) if self._bridge is None else self._bridge.state

    @property
    def joint_noise(self) -> Float[AnyArray, "K lnx lnx"]:
        if self._bridge is None:
            K, l, *_ = self.interior.maps.shape
            return namespace(self._root).zeros((K, l * self.nx, l * self.nx), self._root.dtype)
        return joint_noise(self._bridge, self.nx)

    @property
    def ends(self) -> Belief:
        if self.backward.adjoint is None:
            return self.filtered
        lowered, (boundary, spreads) = self.lowered, self.boundaries
        rows = slice(lowered.m, lowered.m + self.nx)
        end = self._outcome(rows)
        mean = lowered.times(end.maps, boundary) + self.outcomes.offset[:, rows]
        return Belief(mean, each(Root.cov_of, spreads, lowered.in_turn(end)).stack())

    @property
    def initial(self) -> Belief:
        boundary, spreads = self.boundaries
        root = spreads.stack().root[0, : self.nx]
        return Belief(boundary[0, : self.nx], symmetrise(dot(root, root.T)))

    def smoothing_loss(self, judge: Judge, inherited: Series) -> Scalar:
        left = each(lambda k: lengths(k.root[..., : self.nx, :]) ** 2, self.boundaries[1]).stack()
        return judge(diagonal(self.forward.before.cov)[:, : self.nx], left).max()

    def adjoint_moments(self) -> Moments:
        m, s = self.lowered.m, len(self.condensed.scale)

        def moments(found: Conditioned, later: Relation, P: AnyArray) -> tuple:
            own, ahead = found.whitener[..., :m], dot(found.whitener[..., m:], later.maps)
            reads = concatenate([own, ahead], -1)  # Each innovation's weights on the outcome.
            U = concatenate([found.gain[..., :s, :], reads.mT], -2)
            mean = concatenate([found.mean[..., :s, :], dot(reads.mT, found.innovation)], -2)
            V = pad(P, (0, m + s), (0, m + s)) - dot(U, U.mT)
            return Belief(mean, V), reads, found.innovation

        assert self.outcomes.root is not None
        later = self.backward.adjoint
        series = self._given(self.outcomes.root, later), later, self.forward.before.cov
        found, reads, innovation = each(moments, *series).stack()
        first = dot(reads[0], self.lowered.in_turn(self.outcomes.W).stack()[0])
        return Moments(found, Adjoint(dot(first.T, innovation[0]), dot(first.T, first)), reads.mT)

    @functools.cached_property
    def _bridge(self) -> Bridge | None:
        return None if keeps_each_steps_noise(self.lowered) else bridge_of(self.lowered)

    @property
    def _root(self) -> Float[AnyArray, "K z w"]:
        """The factor that defines `ω`."""
        assert self.outcomes.root is not None
        return self.outcomes.root if self._bridge is None else self._bridge.root

    @property
    def _before(self) -> Factored:
        assert self.forward.factors is not None
        return Factored(self.forward.before.mean, self.forward.factors.before)

    def _given(self, root: Float[AnyArray, "K z w"], later: Relation | None) -> Series[Conditioned]:
        noises = noises_of(self.lowered, self.outcomes.W, root)
        series = self.condensed.intervals, noises, later
        return each(functools.partial(smoothed, scale=self.condensed.scale), self._before, *series)

    def _outcome(self, rows: slice) -> Readout:
        maps = concatenate([self.outcomes.W[:, rows], self._root[:, rows]], -1)
        return Readout(maps, namespace(maps).zeros((*maps.shape[:2], maps.shape[1]), maps.dtype))


def basis_of(
    lowered: Lowered, condensed: Condensed, outcomes: Outcomes, forward: Forward, backward: Backward
) -> Basis:
    """The basis of whichever form made the passes."""
    kind = Basis if outcomes.digest is None else DigestedBasis
    kind = kind if forward.factors is None else FactoredBasis
    return kind(lowered, condensed, outcomes, forward, backward)


def _new_axes(matrix: AnyArray) -> tuple[None, ...]:
    return (None,) * (matrix.ndim - 2)
