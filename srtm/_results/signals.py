"""What a result keeps of its model, so as to give each channel's signal and its parts."""

import reprlib
from dataclasses import dataclass, field

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, is_traced, namespace, to_host
from srtm._backend.linalg import epsilon
from srtm._labels import Labels, Share, number_of, shares_in
from srtm._results.combinations import combined
from srtm._results.gaussian import Gaussian, gaussian_of
from srtm._results.skewed import Tilt, exponential_of
from srtm._typing import Count


@dataclass(frozen=True)
class Sampling:
    """The model's own, for plots. No number rests on it, so it tells no trees apart.

    `dt` and the `weights` are NaN if they were traced. `at` holds the instants of the result's
    rows, unless those are the ends of the steps.
    """

    l: int = field(compare=False)
    aggregation: tuple[str, ...] = field(compare=False)
    dt: Float[np.ndarray, ""] | None = field(compare=False)
    weights: tuple[Float[np.ndarray, " _"] | None, ...] = field(compare=False)
    at: Float[np.ndarray, " rows"] | None = field(default=None, compare=False)


class Channels(eqx.Module):
    """How the channels read the states.

    Attributes:
        finite: For a model with diffuse states, their covariances with no regard to `unidentified`.
        unidentified: The directions in which the data say nothing of them.
        offset: What is added to `C x`.
        tilt: For a positive model, where skewed values leave that sum not quite normal.
        shape: As `Plant.shape`.
    """

    C: Float[AnyArray, "... ny nx"]
    finite: Float[AnyArray, "*time nx nx"] | None
    unidentified: Float[AnyArray, "*time nx q"] | None
    offset: Float[AnyArray, "*time ny"] | None
    tilt: Tilt | None
    shape: str = eqx.field(static=True)
    labels: Labels = eqx.field(static=True)
    sampling: Sampling = eqx.field(static=True)


def signal_of(channels: Channels, states: Gaussian) -> Gaussian:
    """See `SmootherResult.signal`."""
    mean, cov = linear_signal_of(channels, states)
    mean = mean if channels.offset is None else mean + to_host(channels.offset)
    if channels.shape == "positive":
        return exponential_of(mean, cov, channels.labels.channels, to_host(channels.tilt))
    return gaussian_of(mean, cov, channels.labels.channels)


def unidentified_in(channels: Channels, signal: Gaussian, steps: slice) -> str | None:
    """Why the data do not identify a concrete signal at some of these steps, if they do not."""
    if channels.unidentified is None or is_traced(channels, signal):
        return None
    if not (is_infinite := np.isinf(signal.var)[..., steps, :]).any():
        return None
    C, unidentified = (
        np.asarray(_rows(channels, signal)),
        np.asarray(channels.unidentified)[..., steps, :, :],
    )
    # A lognormal variance can also be infinite by overflow.
    is_unknown = is_infinite & np.any(unidentified, (-2, -1), keepdims=True)[..., 0]
    C = C[..., steps, :, :] if C.shape[-3] > 1 else C
    return explain_unidentified(channels.labels, C, unidentified, is_unknown)


def linear_signal_of(channels: Channels, states: Gaussian) -> tuple[AnyArray, AnyArray]:
    """The moments of `C x`."""
    return _read(channels, states, _rows(channels, states))


def shares_of(
    channels: Channels, states: Gaussian, channel: Count | str | None
) -> dict[str, Gaussian]:
    """See `SmootherResult.decompose`."""
    number, nx = decomposed_channel(channels, channel), channels.C.shape[-1]
    shares = shares_in(channels.labels, number, nx)
    row, state = _rows(channels, states)[..., number : number + 1, :], np.arange(nx)
    masks = np.array([(start <= state) & (state < stop) for _, start, stop in shares])
    weights = namespace(row).where(masks[(None,) * (row.ndim - 2)], row, 0)
    mean, cov = _read(channels, states, weights)
    return {
        name: gaussian_of(mean[..., i : i + 1], cov[..., i : i + 1, i : i + 1], (name,))
        for i, (name, _, _) in enumerate(shares)
    }


def decomposed_channel(channels: Channels, channel: Count | str | None) -> int:
    """The number of the channel that `decompose` is asked about."""
    names, ny = channels.labels.channels, channels.C.shape[-2]
    if channels.shape == "any":
        raise ValueError(
            "The channels of a NonlinearModel are no sums of parts. See signal or fast."
        )
    if channel is None and ny > 1:
        raise ValueError(f"Say which channel to decompose: {list(names or range(ny))}.")
    return number_of(0 if channel is None else channel, names, ny, "channel")


def _rows(channels: Channels, states: Gaussian) -> Float[AnyArray, "... ny nx"]:
    """`C`, with an axis of time after those of any batch."""
    C = to_host(channels.C)
    return C if C.ndim > states.mean.ndim else C[..., None, :, :]


def _read(
    channels: Channels, states: Gaussian, weights: Float[AnyArray, "... k nx"]
) -> tuple[AnyArray, AnyArray]:
    cov = states._stored_cov if channels.finite is None else channels.finite
    return combined(weights, states.mean, cov, channels.unidentified)


def explain_unidentified(
    labels: Labels,
    C: Float[np.ndarray, "*#time ny nx"],
    unidentified: Float[np.ndarray, "*time nx q"],
    is_unknown: Bool[np.ndarray, "*time ny"],
) -> str | None:
    """A sentence on the first channel whose signal `is_unknown` at some step, if there is one.

    The data say nothing of the state along the columns of `unidentified`.
    """
    if not is_unknown.any():
        return None
    channel = int(np.argwhere(is_unknown)[0, -1])
    steps = is_unknown[..., channel]
    row = np.broadcast_to(C[..., channel, :], unidentified.shape[:-1])[steps]
    terms = row[..., None] * unidentified[steps]
    size = epsilon(terms) ** 0.5 * abs(terms).max()
    # Unidentified directions in which the parts cancel, as two levels do, leave the signal alone.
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
