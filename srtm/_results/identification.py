"""Which parts of a model are to blame where the data do not identify a signal."""

import reprlib

import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.linalg import epsilon
from srtm._labels import Labels, Share, shares_in


def unidentified(
    labels: Labels,
    C: Float[np.ndarray, "*#time ny nx"],
    unseen: Float[np.ndarray, "*time nx q"],
    is_unknown: Bool[np.ndarray, "*time ny"],
) -> str | None:
    """A sentence on the first channel whose signal `is_unknown` at some step, if there is one.

    The data say nothing of the state along the columns of `unseen`.
    """
    if not is_unknown.any():
        return None
    channel = int(np.argwhere(is_unknown)[0, -1])
    steps = is_unknown[..., channel]
    row = np.broadcast_to(C[..., channel, :], unseen.shape[:-1])[steps]
    terms = row[..., None] * unseen[steps]
    size = epsilon(terms) ** 0.5 * abs(terms).max()
    # Unseen directions in which the parts cancel, as two levels do, leave the signal alone.
    is_involved = ((abs(terms) > size) & (abs(terms.sum(1, keepdims=True)) > size)).any((0, 2))
    causes = [
        _described(share, labels, is_involved)
        for share in shares_in(labels, channel, len(is_involved))
        if is_involved[share.start : share.stop].any()
    ]
    return (
        f"The data do not identify the signal of {labels.channel(channel)}: where its std is "
        f"infinite, its mean has no meaning. The windows cannot see all of {' and '.join(causes)}. "
        "Leave out what they cannot see, such as the harmonics that a window sums away; give it a "
        "prior; or add data that show it."
    )


def _described(share: Share, labels: Labels, is_involved: Bool[np.ndarray, " nx"]) -> str:
    if labels.shares is None or labels.states is None:
        return f"the state {share.name!r}"
    states = [labels.states[i] for i in range(share.start, share.stop) if is_involved[i]]
    own = "" if states == [share.name] else f" (its states {reprlib.repr(states)})"
    return f"the part {share.name!r}{own}"
