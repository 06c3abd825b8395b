"""Every schedule as a flat list of weighted sums over the fast steps."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag


@dataclass(frozen=True)
class Reading:
    """One measured number: `weights @ (C x)[:, channel]` plus noise."""

    value: float
    channel: int
    weights: np.ndarray  # Over all T steps; NaN if they reach before step 0.
    kind: str  # "mean", "sum", "first", "last" or "weights".
    start: float
    stop: float
    source: int  # Its position in the list of samples.


def readings(problem):
    """The readings in the order of the data, and the covariance of their noise."""
    sources = problem.y if problem.has_samples else [_regular_windows(problem)]
    found, noise = [], [np.zeros((0, 0))]
    for position, source in enumerate(sources):
        channels = list(source.get("channels", range(problem.ny)))
        shape = len(source["start"]), len(channels)
        values = np.reshape(source["values"], shape)
        for row, window in enumerate(zip(source["start"], source["stop"], strict=True)):
            noise.append(_noise(problem, source, row, channels))
            for value, channel in zip(values[row], channels, strict=True):
                kind, weights = _weights(problem, source, row, channel)
                found.append(Reading(value, channel, weights, kind, *window, position))
    return found, block_diag(*noise)


def like_the_data(problem, flat):
    """Lay out one number for each reading as `problem.y` is laid out."""
    if not problem.has_samples:
        return flat.reshape(-1, problem.ny)
    widths = [len(s.get("channels", range(problem.ny))) for s in problem.y]
    sizes = [len(s["start"]) * w for s, w in zip(problem.y, widths, strict=True)]
    parts = np.split(flat, np.cumsum(sizes)[:-1])
    return tuple(part.reshape(-1, w) for part, w in zip(parts, widths, strict=True))


def _regular_windows(problem):
    edges = problem.l * np.arange(len(problem.y) + 1)
    return {"values": problem.y, "start": edges[:-1], "stop": edges[1:]}


def _noise(problem, source, row, channels):
    if "variance" in source:
        variance = np.asarray(source["variance"], float)
        own = variance[row] if variance.ndim else variance
        return np.diag(np.broadcast_to(own, len(channels)))
    R = problem.matrix("R")
    return (R[row] if R.ndim == 3 else R)[np.ix_(channels, channels)]


def _weights(problem, source, row, channel):
    start, stop = source["start"][row], source["stop"][row]
    if "weights" in source:
        rule = source["weights"][row]
    else:
        rule = source.get("aggregation", problem.model.get("aggregation", "mean"))
    if isinstance(rule, dict):
        rule = rule.get(channel, "mean")

    step = np.arange(problem.T)
    if not isinstance(rule, str):
        end, weights = int(np.ceil(stop)), np.zeros(problem.T)
        if len(rule) > end:
            return "weights", weights * np.nan
        weights[end - len(rule) : end] = rule
        return "weights", weights
    if rule in ("first", "last"):
        point = np.floor(start) if rule == "first" else np.ceil(stop) - 1
        return rule, 1.0 * (step == point)
    covered = np.clip(np.minimum(stop, step + 1) - np.maximum(start, step), 0, 1)
    weights = covered * source.get("flow", 1.0)
    return rule, weights / weights.sum() if rule == "mean" else weights
