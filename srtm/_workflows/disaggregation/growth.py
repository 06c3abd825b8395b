"""Growth-rates preservation, by Gauss-Newton. Each linearisation is a Denton problem with drift."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from srtm._workflows.disaggregation.batch import isolating_failures, only_where
from srtm._workflows.disaggregation.methods import Problem
from srtm._workflows.disaggregation.regression import Query, Regression, check_rank, gls_estimates

# The powers of the growth rates that each objective compares, with 0 for the logarithm.
_POWERS = {"forward": (1,), "backward": (-1,), "symmetric": (1, -1), "log": (0,)}
_TOLERANCE = 1e-10  # On the relative change of any value.
_MAX_ITERATIONS = 500
_MAX_FALL = 0.9  # The share that a value may lose in one iteration, so that it stays positive.
_MIN_STEP_LENGTH = 1e-6
_ROUNDING = 1e-13  # A relative rise in the objective that the line search ignores.
_COLLAPSE = 1e-12  # Values that fall to this share of the indicator are diverging towards 0.


def preserve_growth(problems: list[Problem]) -> list[Problem | ValueError]:
    """Replace each problem's Denton regressions by the linearisations at their optima."""
    for problem in problems:
        check_rank(problem.regression, 0.0)
    link = only_where(_has_history, lambda some: _linearise_at_optima(some, "given_history"))
    return link(_linearise_at_optima(problems, "regression"))


def _linearise_at_optima(problems: list[Problem], field: str) -> list[Problem | ValueError]:
    searches: list[_GaussNewton | ValueError] = [
        _GaussNewton(problem, getattr(problem, field)) for problem in problems
    ]
    # Failures are isolated within an iteration, so that a late one repeats none of the earlier.
    iterate = only_where(_is_running, isolating_failures(_iterate))
    while any(map(_is_running, searches)):
        searches = iterate(searches)
    return [
        search
        if isinstance(search, ValueError)
        else replace(search.problem, **{field: search.linearisation})
        for search in searches
    ]


def _has_history(problem: Problem | ValueError) -> bool:
    return isinstance(problem, Problem) and problem.given_history is not None


class _GaussNewton:
    """The iteration for one series.

    Attributes:
        linearisation: The regression whose estimate minimises the objective, linearised about
            the current values.
    """

    def __init__(self, problem: Problem, denton: Regression) -> None:
        assert problem.preliminary is not None
        indicator = problem.preliminary
        self.problem, self._denton, self._indicator = problem, denton, indicator
        self._shocks = denton.residual.shocks_or_ones
        is_jump = np.isin(np.arange(len(indicator)), denton.jumps)
        self._weights = np.where(is_jump, 0, 1 / self._shocks)[1:]

        level = denton.totals.sum() / denton.windows.totals(indicator[:, None]).sum()
        self._values, self._floor = level * indicator, _COLLAPSE * level * indicator.min()
        self._meets_totals = False  # It does from the first full step on.
        self._iterations, self._last_change, self._last_length = 0, indicator, 1.0
        self.has_converged, self.linearisation = False, self._linearise()

    def step_towards(self, proposal: Float[np.ndarray, " fast"]) -> None:
        """Move towards the estimate of `linearisation`, and linearise again."""
        change = proposal / self._values - 1
        if abs(change).max() < _TOLERANCE:
            self.has_converged = True
            return
        length = self._step_length(change)
        values = self._values * (1 + length * change)
        if self._iterations + 1 == _MAX_ITERATIONS or values.min() < self._floor:
            raise ValueError(
                f"The growth rates did not settle: these totals lie too far from the indicator's "
                f"for objective={self.problem.options.objective!r}. Try 'log', or "
                "method='denton-cholette' with positive=True."
            )
        self._values, self._meets_totals = values, self._meets_totals or length == 1
        self._last_change, self._last_length = change, length
        self._iterations += 1
        self.linearisation = self._linearise()

    def _step_length(self, change: Float[np.ndarray, " fast"]) -> float:
        length, last = 1.0, self._last_change
        if self._meets_totals:
            # With large errors a full step overshoots. The secant of the last two says by how much.
            progress = (last - change) @ last / (last @ last)
            length = min(self._last_length / progress, 1) if progress > 0 else 1
        length = min(length, _MAX_FALL / max(-change.min(), _MAX_FALL))
        # Until the totals are met, a rise in the objective is the price of meeting them.
        limit = self._objective(self._values) * (1 + _ROUNDING) if self._meets_totals else np.inf
        while (
            length > _MIN_STEP_LENGTH
            and self._objective(self._values * (1 + length * change)) > limit
        ):
            length /= 2
        return float(length)

    def _linearise(self) -> Regression:
        denton, values = self._denton, self._values
        errors, derivatives = self._growth_errors(values)
        precision, scale = (derivatives**2).sum(0), values / values.max()
        drift = np.append(0, np.cumsum(-(errors * derivatives).sum(0) / precision))
        shocks = self._shocks / np.append(1, precision)
        residual = denton.residual._replace(scale=scale, shocks=shocks)
        return replace(denton, residual=residual, base=values * (1 + drift), X=scale[:, None])

    def _objective(self, values: Float[np.ndarray, " fast"]) -> float:
        return float((self._growth_errors(values)[0] ** 2).sum(0) @ self._weights)

    def _growth_errors(
        self, values: Float[np.ndarray, " fast"]
    ) -> tuple[Float[np.ndarray, "terms fast-1"], Float[np.ndarray, "terms fast-1"]]:
        """The errors that the objective squares, and their derivatives in the log growth rate."""
        own, wanted = values[1:] / values[:-1], self._indicator[1:] / self._indicator[:-1]
        errors, derivatives = [], []
        for power in _POWERS[self.problem.options.objective]:
            errors.append(own**power - wanted**power if power else np.log(own / wanted))
            derivatives.append(power * own**power if power else np.ones_like(own))
        return np.array(errors), np.array(derivatives)


def _iterate(searches: list[_GaussNewton]) -> list[_GaussNewton]:
    queries = [Query(search.linearisation, np.zeros(1)) for search in searches]
    for search, estimate in zip(searches, gls_estimates(queries), strict=True):
        search.step_towards(estimate.values[0])
    return searches


def _is_running(search: _GaussNewton | ValueError) -> bool:
    return isinstance(search, _GaussNewton) and not search.has_converged
