"""The least of a criterion over values of at least 0, by pinning some of them there."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from srtm._disaggregation.batch import Task
from srtm._disaggregation.estimation import estimate_of
from srtm._disaggregation.regression import Regression
from srtm._disaggregation.residual import Goal

_ROUNDING = 1e-11
_MOST_ROUNDS = 30
_SOFTNESS, _STIFFER = 1e-4, 1e3  # At first, a pin's variance over that of its value.
_FREE_FLIPS, _MOST_FLIPS = 3, 200


class _Pins:
    """Pin each value that is too low, and release each pin that pulls its value down.

    That can cycle, while some order of single changes must end (Murty, 1974). So a pin that keeps
    changing does so by the toss of a seeded coin, which frees all stretches of a series at once.
    """

    def __init__(self, held: Bool[np.ndarray, "*shape"]) -> None:
        self.held, self._flips = held.copy(), np.zeros(held.shape, int)
        self._coins = np.random.default_rng(0)

    def flip(self, is_wrong: Bool[np.ndarray, "*shape"]) -> None:
        if self._flips.max() > _MOST_FLIPS:
            raise ValueError("Rounding hides which values belong at 0. Try a smaller rho or h.")
        chosen = np.zeros_like(is_wrong)
        while not chosen.any():
            is_heads = self._coins.random(is_wrong.shape) < 0.5
            chosen = is_wrong & (is_heads | (self._flips < _FREE_FLIPS))
        self.held ^= chosen
        self._flips += chosen


def without_negatives(
    regression: Regression,
    rho: float,
    values: Float[np.ndarray, " fast"],
    is_zero: Bool[np.ndarray, " fast"],
) -> Task[np.ndarray]:
    """For one series, from its `values` with no bound. Those known to be zero stay pinned."""
    pins, pull, is_stale = _Pins(is_zero), np.zeros(len(values)), bool(is_zero.any())
    while True:
        if is_stale:
            steps = np.flatnonzero(pins.held & (regression.residual.scale != 0))
            pinned = regression.with_pins(steps, np.zeros(len(steps)))
            found = yield from estimate_of(pinned, np.array([rho]), Goal.MULTIPLIERS)
            assert found.multipliers is not None
            (values,), (slopes,) = found.values, found.multipliers
            pull[steps] = slopes[len(slopes) - len(steps) :] + _ROUNDING * abs(slopes).max()
        is_wrong = ~is_zero & np.where(pins.held, pull < 0, values < -_ROUNDING * abs(values).max())
        if not is_wrong.any():
            return np.where(pins.held, 0, np.maximum(values, 0))
        pins.flip(is_wrong)
        is_stale = True


def above_floors(
    solve: Callable[[np.ndarray, float], np.ndarray],
    values: Float[np.ndarray, "fast n"],
    floors: Float[np.ndarray, "fast n"],
    size: Float[np.ndarray, "#fast n"],
    least_softness: float,
) -> Float[np.ndarray, "fast n"]:
    """For a table, whose exact pins could contradict its identities or one another.

    So `solve` pulls values towards their targets as by springs of some softness, and each round
    moves the targets by what the springs gave way (the method of multipliers). If that gains
    little, the springs stiffen. Values that still end below their floors cannot be raised.
    """
    targets, held, miss, softness = floors, np.zeros(values.shape, bool), np.inf, _SOFTNESS
    for _ in range(_MOST_ROUNDS):
        pins = _Pins(held)
        while True:
            excess = (values - targets) / (_ROUNDING * size)
            if not (is_wrong := np.where(pins.held, excess > 1e-3, excess < -1)).any():
                break
            pins.flip(is_wrong)
            values = solve(np.where(pins.held, targets, np.nan), softness)
        held, last = pins.held, miss
        miss, given_way = (abs(values - floors) / size)[held].max(initial=0), targets - values
        is_slow = miss > last / 10
        if miss <= _ROUNDING * (1 if is_slow else 1e-3):
            break
        if softness <= least_softness and miss > last / 2:
            break
        if softness > least_softness and is_slow:
            softness, given_way, miss = softness / _STIFFER, given_way / _STIFFER, np.inf
        targets = floors + np.where(held, given_way, 0)
        values = solve(np.where(held, targets, np.nan), softness)
    return values
