"""The default form, which inverts nothing but the innovations' covariance."""

from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, namespace
from srtm._backend.linalg import dot, on_diagonal
from srtm._forms.filtering import drift_of, filtered_by_scan, forward_by_loop, forward_from
from srtm._forms.smoothing import back_by, back_by_loop, suffixes_by
from srtm._forms.types import (
    Backward,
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
        is_factored: Whether it carries factors of covariances.
    """

    takes_padding = True
    is_factored = False

    def forward(self, condensed: Condensed, scan: Scan | None) -> Forward:
        """Filter by a scan, or by a loop if there is none."""
        if scan is None:
            return forward_by_loop(condensed)
        filtered = filtered_by_scan(condensed, scan, on_diagonal(condensed.scale))
        forward = forward_from(condensed, filtered)
        return forward._replace(shift=condensed.scale, drift=drift_of(condensed, forward))

    def backward(self, condensed: Condensed, forward: Forward, scan: Scan | None) -> Backward:
        """What the data after each interval say about its end."""
        recur = back_by_loop if scan is None else back_by(suffixes_by(scan))
        return self.backward_by(condensed, forward, recur)

    def backward_by(self, condensed: Condensed, forward: Forward, recur: RecurBack) -> Backward:
        """The same, from any way to apply the smoother's elements."""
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
