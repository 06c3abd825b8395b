"""From the size of the terms that cancel to a relative error.

A variance that is the difference of much larger terms loses as many digits as their ratio has.
Its factor loses half as many.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, Scalar, namespace, stop_gradient
from srtm._backend.linalg import diagonal, epsilon
from srtm._core.bases import Basis
from srtm._core.job import Wanted
from srtm._scans.series import each

Error = Scalar | AnyArray

_SHOWS_VARIANCES = Wanted.ESTIMATES | Wanted.FORWARD | Wanted.NEXT_PRIOR | Wanted.ADJOINT
_EXACT_SHARE = 1e-3  # Of the noise's scale: what the error of an exactly read state counts against.


class Gauge(NamedTuple):
    """Turns the size of the terms that cancel into a relative error.

    Attributes:
        floor: For each state, the variance below which its digits do not count.
        share: Likewise for a value, as a share of its terms.
        doubts_zeros: Whether a variance of zero, which rounding blurs, counts as lost.
        is_for_likelihood: Whether variances count only as far as later predictions rest on them.
    """

    is_factored: bool
    floor: Float[AnyArray, " n"]
    share: float
    doubts_zeros: bool = False
    is_for_likelihood: bool = False

    def of(self, terms: AnyArray, left: AnyArray, floor: Scalar | AnyArray = 0.0) -> Error:
        """The worst error along the last axis, where `terms` cancel down to what is `left`."""
        xp, (terms, left, floor) = namespace(terms, left), stop_gradient((terms, left, floor))
        error, left = epsilon(terms) * terms, xp.maximum(left, 0)
        if self.is_factored:
            in_root = epsilon(terms) * xp.sqrt(terms)
            error = in_root * (xp.sqrt(left) + in_root)
        ratio = xp.where(error == 0, 0, error / (left + floor))
        return xp.where(xp.isnan(ratio), np.inf, ratio).max(-1)

    def of_states(self, terms: AnyArray, variance: AnyArray) -> Error:
        """Likewise, for the variances of the first states."""
        floor = self.floor[: variance.shape[-1]][(None,) * (variance.ndim - 1)]
        return self.of(terms, variance, floor)


def gauge_for(basis: Basis, wanted: Wanted, may_hand_over: bool) -> Gauge:
    """A form that can hand over may doubt every small variance; one that cannot would refuse."""
    lowered, prior, is_factored = basis.lowered, basis.lowered.job.prior, basis.is_factored
    if not may_hand_over:
        share = epsilon(prior.scale) if is_factored else 1.0
        return Gauge(is_factored, share * prior.scale, share)
    if Wanted.COVARIANCES in wanted:  # With a blurred zero, they would be indefinite.
        return Gauge(is_factored, 0 * prior.scale, 0.0, doubts_zeros=True)
    noise = stop_gradient(each(diagonal, lowered.R).stack())
    has_exact = (lowered.job.readings.observed & (noise == 0)).any()
    floor = namespace(has_exact, prior.driven).where(has_exact, _EXACT_SHARE * prior.driven, 0)
    return Gauge(is_factored, floor, 0.0, is_for_likelihood=not wanted & _SHOWS_VARIANCES)
