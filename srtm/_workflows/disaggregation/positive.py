"""Least squares with lower bounds, by an active-set method.

`disaggregate` holds its active values at their bounds exactly. In `reconcile` that could contradict
the identities, so it holds them by a penalty, inside the method of multipliers.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srtm._workflows.disaggregation.methods import Problem
from srtm._workflows.disaggregation.regression import Query, gls_estimates
from srtm._workflows.disaggregation.residual import Goal

_ROUNDING = 1e-11  # A violation of this relative size is ignored.
_CERTAIN_FLIPS = 3  # After so many changes, an entry is suspected of cycling.
_MAX_FLIPS = 200
_MAX_ROUNDS = 30  # Of the method of multipliers.
_FIRST_NOISE = 1e-4  # The penalty's first variance, relative to that of the value it holds.
_NOISE_REDUCTION = 1e3


class _Trial(NamedTuple):
    """The least-squares solution with some values held at their bounds.

    Attributes:
        is_active: Which values are held.
        is_violated: Where the Karush-Kuhn-Tucker conditions fail: a free value is below its bound,
            or a held one would rise if it were released.
    """

    values: Float[np.ndarray, "*shape"]
    is_active: Bool[np.ndarray, "*shape"]
    is_violated: Bool[np.ndarray, "*shape"]


def _solve_with_bounds(
    solve: Callable[[dict[int, np.ndarray]], list[_Trial]], first_trials: Sequence[_Trial]
) -> list[_Trial]:
    """Solve independent problems, by holding or releasing all of the violating values at once.

    That can cycle, whereas some order of single changes must end (Murty, 1974). So an entry that
    keeps changing does so only on the toss of a seeded coin.

    Args:
        solve: Gives the trials for some active sets, which are keyed by their problem's position.
    """
    trials = list(first_trials)
    flips = [np.zeros(trial.values.shape, int) for trial in trials]
    coins = [np.random.default_rng(0) for _ in trials]
    while unfinished := [i for i, trial in enumerate(trials) if trial.is_violated.any()]:
        active_sets = {}
        for i in unfinished:
            if flips[i].max() > _MAX_FLIPS:
                raise ValueError("Rounding hides which values belong at 0. Try a smaller rho or h.")
            is_flipped = np.zeros(flips[i].shape, bool)
            while not is_flipped.any():
                is_heads = coins[i].random(flips[i].shape) < 0.5
                is_flipped = trials[i].is_violated & (is_heads | (flips[i] < _CERTAIN_FLIPS))
            flips[i] += is_flipped
            active_sets[i] = trials[i].is_active ^ is_flipped
        for i, trial in zip(unfinished, solve(active_sets), strict=True):
            trials[i] = trial
    return trials


def nonnegative_series(
    problems: Sequence[Problem], unbounded: Sequence[Float[np.ndarray, " _"]]
) -> list[np.ndarray]:
    """Minimise each problem's criterion over values of at least 0, from its `unbounded` ones."""

    def trial_of(i: int, values: np.ndarray, is_active: np.ndarray, pull: np.ndarray) -> _Trial:
        is_violated = np.where(is_active, pull < 0, values < -_ROUNDING * abs(values).max())
        return _Trial(values, is_active, is_violated & ~problems[i].is_known)

    def solve(active_sets: dict[int, np.ndarray]) -> list[_Trial]:
        held, queries, trials = {}, [], []
        for i, is_active in active_sets.items():
            regression, rho = problems[i].regression_for_values, problems[i].rho
            held[i] = np.flatnonzero(is_active & (regression.residual.scale != 0))
            regression = regression.with_fixed(np.where(is_active, 0, np.nan))
            queries.append(Query(regression, np.array([rho]), Goal.MULTIPLIERS))
        for (i, steps), estimate in zip(held.items(), gls_estimates(queries), strict=True):
            assert estimate.multipliers is not None
            (values,), (multipliers,) = estimate.values, estimate.multipliers
            pull = np.zeros(len(values))  # The held values are the last totals.
            pull[steps] = multipliers[len(multipliers) - len(steps) :]
            pull[steps] += _ROUNDING * abs(multipliers).max()
            trials.append(trial_of(i, values, active_sets[i], pull))
        return trials

    trials = [trial_of(i, x, np.zeros(len(x), bool), 0 * x) for i, x in enumerate(unbounded)]
    forced = {i: problem.is_zero for i, problem in enumerate(problems) if problem.is_zero.any()}
    for i, trial in zip(forced, solve(forced), strict=True):
        trials[i] = trial
    return [
        np.where(trial.is_active, 0, np.maximum(trial.values, 0))
        for trial in _solve_with_bounds(solve, trials)
    ]


def bounded_table(
    smooth: Callable[[np.ndarray, float], np.ndarray],
    values: Float[np.ndarray, "fast n"],
    bounds: Float[np.ndarray, "fast n"],
    size: Float[np.ndarray, "#fast n"],
    min_noise: float,
) -> Float[np.ndarray, "fast n"]:
    """Keep a table's `values` above lower `bounds`, by the method of multipliers.

    Each active value gets a noisy pseudo-observation. Each round shifts those by what the values
    missed them by, and reduces the noise if that gains little. If the constraints leave no
    solution, some values end below their bounds.

    Args:
        smooth: Gives the values from a table of pseudo-observations, with NaN for none, and from
            their noise, relative to each value's own variance.
        size: The magnitude to which each value's rounding is relative.
    """
    targets, noise, miss = bounds, _FIRST_NOISE, np.inf
    is_active = np.zeros(values.shape, bool)

    def trial_of(values: np.ndarray, is_active: np.ndarray) -> _Trial:
        # A held value lies only a small multiple of its multiplier from its target.
        excess = (values - targets) / (_ROUNDING * size)
        return _Trial(values, is_active, np.where(is_active, excess > 1e-3, excess < -1))

    def solve(active_sets: dict[int, np.ndarray]) -> list[_Trial]:
        return [trial_of(smooth(np.where(active_sets[0], targets, np.nan), noise), active_sets[0])]

    for _ in range(_MAX_ROUNDS):
        ((values, is_active, _),) = _solve_with_bounds(solve, [trial_of(values, is_active)])
        last_miss, miss = miss, (abs(values - bounds) / size)[is_active].max(initial=0)
        shift, is_slow = targets - values, miss > last_miss / 10
        has_converged = miss <= _ROUNDING * (1 if is_slow else 1e-3)
        has_stalled = noise <= min_noise and miss > last_miss / 2
        if has_converged or has_stalled:
            break
        if noise > min_noise and is_slow:
            noise, shift, miss = noise / _NOISE_REDUCTION, shift / _NOISE_REDUCTION, np.inf
        targets = bounds + np.where(is_active, shift, 0)
        values = smooth(np.where(is_active, targets, np.nan), noise)
    return values
