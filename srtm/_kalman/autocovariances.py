"""The posterior covariances between the states of different steps, as factors.

This is de Jong and Mackinnon's (1988) formula. It inverts no covariance, so any may be singular.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, namespace, pad
from srtm._backend.linalg import dot, sandwich
from srtm._kalman.diffuse.information import StartPosterior
from srtm._kalman.diffuse.resolve import effects_in
from srtm._kalman.statistics import Statistics
from srtm._scans.linear import linear_recurrence
from srtm._scans.series import rows_of

_LAGS_FOR_AN_OCTAVE = 16


class Autocovariances(NamedTuple):
    """Those of `k` series. For steps `s <= t` they are

    ```text
    earlier[s] @ links[s + 1] @ … @ links[t] @ later[t].T + common[s] @ common[t].T
    ```

    The last term is the part that a diffuse start explains.
    """

    earlier: Float[AnyArray, "T k s"]
    links: Float[AnyArray, "T s s"]
    later: Float[AnyArray, "T k s"]
    common: Float[AnyArray, "T k q"]

    def combined(self, weights: Float[AnyArray, "#T j k"]) -> "Autocovariances":
        """Those of some linear combinations."""
        earlier, later, common = (dot(weights, a) for a in (self.earlier, self.later, self.common))
        return Autocovariances(earlier, self.links, later, common)

    def by_lag(self, longest: int) -> Iterator[tuple[int, float, Float[AnyArray, "_ k"]]]:
        """Each series' covariance with itself at lags from 1 to `longest`, by the earlier step.

        Long lags are sampled ever more thinly, so each comes with how many it stands for in a sum.
        """
        carried, links, lag, stride = self.earlier, self.links[1:], 0, 1
        while (lag := lag + stride) <= longest:
            carried = dot(carried[:-stride], links[lag - stride :])
            covariances = (carried * self.later[lag:]).sum(-1)
            covariances = covariances + (self.common[:-lag] * self.common[lag:]).sum(-1)
            doubles = lag == 2 * _LAGS_FOR_AN_OCTAVE * stride
            yield lag, stride * (1.5 if doubles else 1), covariances
            if doubles:
                links, stride = dot(links[:-stride], links[stride:]), 2 * stride


def autocovariances_of(statistics: Statistics, δ: StartPosterior | None) -> Autocovariances:
    """Those of the user's states at the ends of the intervals."""
    intervals, forward, nx = statistics.problem.intervals.stack(), statistics.forward, statistics.nx
    whitened = dot(forward.gain.whitener, intervals.C)
    links = (intervals.A - dot(forward.gain.K, whitened)).mT
    # The square-root form has no adjoints, so they are found again from the filter's gains.
    before = linear_recurrence(
        sandwich,
        lambda rows: dot(rows.mT, rows),
        namespace(links).zeros_like(links[0]),
        rows_of(links),
        rows_of(whitened),
        scan=statistics.model.step_scan,
        reverse=True,
    )
    Λ, earlier = pad(before[1:], (0, 1), (0, 0), (0, 0)), forward.after.cov[:, :nx]
    later = np.eye(nx, links.shape[-1], dtype=links.dtype)[None] - dot(earlier, Λ)
    common = earlier[..., :0] if δ is None else dot(effects_in(statistics.end_means, δ), δ.root)
    return Autocovariances(earlier, links, later, common)
