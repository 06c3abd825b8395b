"""The few numbers for each interval that determine everything in it.

Take any `z = Φ x + noise`, where `x` is the slow state before an interval, and the noise has
covariance `G` with the interval's outcome. Its mean given the data is `[Φ G]` times the
interval's boundary: the smoothed `x`, stacked on the adjoint of the outcome. Its covariance
follows from the interval's `Spread`. Together they are (17) and (21) for any `z`.
"""

from typing import NamedTuple

from jaxtyping import Float

from srtm._backend.arrays import AnyArray, concatenate, namespace, pad
from srtm._backend.linalg import dot, eye, raised, sandwich, symmetrise
from srtm._forms.types import Gain


class Readout(NamedTuple):
    """Some `z`, as `maps = [Φ G]` and the covariance of its noise."""

    maps: Float[AnyArray, "*N z d"]
    noise: Float[AnyArray, "*N z z"]


class Spread(NamedTuple):
    """The covariance `P` before an interval, its `W`, and what the data take away.

    With no `Λ` that is its own data alone, and with no `gain` either it is nothing.
    """

    P: Float[AnyArray, "*N s s"]
    W: Float[AnyArray, "*N z s"] | None = None
    gain: Gain | None = None
    Λ: Float[AnyArray, "*N s s"] | None = None

    def cov_of(self, readout: Readout) -> Float[AnyArray, "... z z"]:
        """The covariance of `z`."""
        size = self.P.shape[-1]
        Φ, G = readout.maps[..., :size], readout.maps[..., size:]
        ΦP = dot(Φ, self.P)
        cov = dot(ΦP, Φ.mT) + readout.noise
        if self.W is None:
            return raised(symmetrise(cov))
        return raised(symmetrise(_given_data(cov, dot(ΦP, self.W.mT) + G, self)))


class Root(NamedTuple):
    """The spread of the square-root form: a factor of the boundary's own covariance."""

    root: Float[AnyArray, "*N d w"]

    def cov_of(self, readout: Readout) -> Float[AnyArray, "... z z"]:
        """The covariance of `z`."""
        half = self.root.shape[-1] // 2  # In halves, a small model's products need no library.
        a, b = (dot(readout.maps, part) for part in (self.root[..., :half], self.root[..., half:]))
        return symmetrise(dot(a, a.mT) + dot(b, b.mT)) + readout.noise


def boundary_of(
    spread: Spread,
    m: Float[AnyArray, "*N s c"],
    innovation: Float[AnyArray, "*N m c"],
    λ: Float[AnyArray, "*N s c"] | None,
) -> Float[AnyArray, "*N d c"]:
    """An interval's boundary, from the filtered mean before it and the adjoint after it."""
    P, W, gain, _ = spread
    assert W is not None and gain is not None
    later: AnyArray = namespace(m).zeros_like(m) if λ is None else λ
    adjoint = concatenate([dot(gain.whitener.mT, innovation - dot(gain.K.mT, later)), later], -2)
    return concatenate([m + dot(P, W.mT, adjoint), adjoint], -2)


def loadings_of(spread: Spread) -> Float[AnyArray, "*N d m"]:
    """What each of an interval's whitened innovations adds to its boundary."""
    P, W, gain, _ = spread
    assert W is not None and gain is not None
    adjoint = pad(gain.whitener.mT, (0, P.shape[-1]), (0, 0))
    return concatenate([dot(P, W.mT, adjoint), adjoint], -2)


def boundary_cov(spread: Spread) -> Float[AnyArray, "... d d"]:
    """The indefinite `V` for which any `z` has the covariance `noise + maps V mapsᵀ`."""
    if spread.W is None:
        return spread.P
    outcomes = spread.W.shape[-2]
    cross = concatenate([dot(spread.P, spread.W.mT), eye(outcomes, spread.P.dtype)], -2)
    return _given_data(pad(spread.P, (0, outcomes), (0, outcomes)), cross, spread)


def _given_data(
    cov: Float[AnyArray, "*N z z"], cross: Float[AnyArray, "*N z outcomes"], spread: Spread
) -> Float[AnyArray, "*N z z"]:
    """Condition on an interval's measurements, and then on those after it."""
    assert spread.gain is not None
    (whitener, K), m = spread.gain, spread.gain.K.shape[-1]
    U = dot(cross[..., :m], whitener.mT)
    cov = cov - dot(U, U.mT)
    if spread.Λ is not None:
        cov = cov - sandwich(cross[..., m:] - dot(U, K.mT), spread.Λ)
    return cov
