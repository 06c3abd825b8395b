"""The default form, which inverts nothing but the innovations' covariance."""

from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, namespace
from srtm._backend.linalg import dot, on_diagonal
from srtm._forms.filtering import filtered_by_scan
from srtm._forms.types import (
    Backward,
    Belief,
    Condensed,
    Forward,
    Gain,
    Interval,
    RecurBack,
    SmootherElement,
)
from srtm._scans.base import Scan
from srtm._scans.series import each


class StableForm:
    """Shifted filter elements, and the smoother on adjoints.

    Attributes:
        takes_padding: Whether a record may end in intervals that leave the state as it is.
        breakdown: What to tell the user of any failure, if the form is always its cause.
    """

    takes_padding = True
    breakdown: str | None = None

    def filtered_by_scan(self, condensed: Condensed, scan: Scan) -> Belief:
        """The state after each interval."""
        return filtered_by_scan(condensed, scan, on_diagonal(condensed.scale))

    def backward(self, condensed: Condensed, forward: Forward, recur: RecurBack) -> Backward:
        """What the data after each interval say about its end."""
        learned = condensed.intervals, forward.gain, forward.innovation
        elements = each(_element, *learned, condensed.restarts)
        return recur(condensed, elements, forward.repeats if condensed.restarts is None else None)


def _element(
    interval: Interval,
    gain: Gain,
    innovation: Float[AnyArray, "*N m c"],
    restarts: Bool[AnyArray, "*N"] | None,
) -> SmootherElement:
    """The step from the adjoint at an interval's end to the one before it, in place of (29)."""
    H = dot(gain.whitener, interval.C)
    element = SmootherElement((interval.A - dot(gain.K, H)).mT, dot(H.mT, innovation), dot(H.mT, H))
    if restarts is None:
        return element
    return element._make(namespace(H).where(restarts[..., None, None], 0, a) for a in element)
