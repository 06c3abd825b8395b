"""Generalised least squares of a regression's totals, for one `rho` or many."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._disaggregation.batch import Task
from srtm._disaggregation.regression import Regression
from srtm._disaggregation.residual import Goal, Passes, Request
from srtm._windows import Windows

# A column counts as a combination of others if they leave less than this share of it.
_COLLINEAR = 1e-10


class Fit(NamedTuple):
    """How well each `rho` explains so many `totals`, with `freedom` left over by the regressors.

    Attributes:
        squares: The generalised sum of squared residuals, for shocks of unit variance.
        log_det: Of the covariance `V` of the residual's totals.
        log_information: The log-determinant of the coefficients' precision.
    """

    rhos: Float[np.ndarray, " rhos"]
    squares: Float[np.ndarray, " rhos"]
    log_det: Float[np.ndarray, " rhos"]
    log_information: Float[np.ndarray, " rhos"]
    totals: int
    freedom: int

    @property
    def variance(self) -> Float[np.ndarray, " rhos"]:
        """Of the residual's shocks."""
        return self.squares / self.freedom if self.freedom else np.full(len(self.rhos), np.inf)

    @property
    def log_likelihood(self) -> Float[np.ndarray, " rhos"]:
        """At the most likely coefficients and variance."""
        return -(self._misfit(self.totals) + self.log_det) / 2

    @property
    def restricted(self) -> Float[np.ndarray, " rhos"]:
        """Likewise, with the coefficients integrated out."""
        return -(self._misfit(self.freedom) + self.log_det + self.log_information) / 2

    def _misfit(self, count: int) -> Float[np.ndarray, " rhos"]:
        with np.errstate(divide="ignore"):
            return count * (1 + np.log(2 * np.pi * self.squares / count))


class Estimate(NamedTuple):
    """A regression given its totals, for each `rho`.

    Attributes:
        root: The coefficients' covariance is `fit.variance * root @ root.T`.
        fitted: `base + X β`, at each step or over each window asked about.
        values: That, plus the residual's mean.
        spread: Their variance, over that of the shocks.
        multipliers: Half the slope of `fit.squares` in each total.
        variation: The `fit.squares` that a constant would leave.
    """

    fit: Fit
    coefficients: Float[np.ndarray, "rhos k"]
    root: Float[np.ndarray, "rhos k k"]
    fitted: Float[np.ndarray, "rhos rows"]
    values: Float[np.ndarray, "rhos rows"]
    spread: Float[np.ndarray, "rhos rows"]
    multipliers: Float[np.ndarray, "rhos slow"] | None
    variation: Float[np.ndarray, " rhos"] | None

    @property
    def std(self) -> Float[np.ndarray, "rhos rows"]:
        """A value that is known exactly may round to a variance just below zero."""
        return np.sqrt(np.where(self.spread > 0, self.fit.variance[:, None], 0) * abs(self.spread))


class _Design(NamedTuple):
    """Working on what ordinary least squares leaves over keeps a large level from costing the
    residual its digits. So `columns` holds the regressors' totals, and then that leftover.
    """

    X: Float[np.ndarray, "#rhos fast k"]
    columns: Float[np.ndarray, "#rhos slow k+1"]
    triangle: Float[np.ndarray, "#rhos k k"]
    explained: Float[np.ndarray, "#rhos k 1"]


def fit_of(regression: Regression, rhos: Float[np.ndarray, " rhos"]) -> Task[Fit]:
    """All that a search needs."""
    columns = _design(regression, rhos).columns
    passes = yield Request(regression.residual, rhos, columns)
    return _fit(regression, rhos, _triangle(passes.whitened), passes)


def estimate_of(
    regression: Regression,
    rhos: Float[np.ndarray, " rhos"],
    goal: Goal = Goal.STEPS,
    asked: Windows | None = None,
    *,
    with_variation: bool = False,
) -> Task[Estimate]:
    """The fast series, or its totals over the windows that are `asked` about."""
    X, columns, triangle, explained = _design(regression, rhos)
    k, base = X.shape[2], regression.base
    if with_variation:
        widths = np.broadcast_to(regression.windows.widths[None, :, None], (*columns.shape[:2], 1))
        columns = np.concatenate([columns, widths], axis=2)
    passes = yield Request(regression.residual, rhos, columns, goal, asked)
    assert passes.means is not None

    whitened = _triangle(passes.whitened[..., : k + 1])
    root, ordinary = np.linalg.inv(whitened[:, :k, :k]), np.linalg.solve(triangle, explained)
    correction = root @ whitened[:, :k, k:]
    of_errors = np.concatenate([-correction, np.ones((len(rhos), 1, 1))], axis=1)
    if asked is not None:
        X, base = _totals(asked, X), asked.totals(base[:, None])[:, 0]
    fitted = base[None] + (X @ (ordinary + correction))[..., 0]
    # What the totals do not reveal of each regressor carries the error in `β`.
    hidden = X - passes.means[..., :k]
    values = base[None] + (X @ ordinary + hidden @ correction)[..., 0] + passes.means[..., k]
    spread = np.sum((hidden @ root) ** 2, axis=2)
    spread = spread if passes.variances is None else spread + passes.variances

    multipliers = variation = None
    if passes.multipliers is not None:
        multipliers = (passes.multipliers[..., : k + 1] @ of_errors)[..., 0]
    if with_variation:
        totals = passes.whitened[..., :k] @ ordinary + passes.whitened[..., k : k + 1]
        pair = np.concatenate([passes.whitened[..., -1:], totals], axis=2)
        variation = _triangle(pair)[:, 1, 1] ** 2
    coefficients, fit = (ordinary + correction)[..., 0], _fit(regression, rhos, whitened, passes)
    return Estimate(fit, coefficients, root, fitted, values, spread, multipliers, variation)


def fits_exactly(regression: Regression, rho: float) -> bool:
    """Whether the regressors alone reproduce the totals."""
    leftover = _design(regression, np.array([rho])).columns[0, :, -1]
    return bool(np.linalg.norm(leftover) <= 1e-14 * np.linalg.norm(regression.totals))


def check_rank(regression: Regression, rho: float) -> None:
    """Name the first regressor whose totals add nothing to those before it."""
    (X,), names = regression.regressors(np.array([rho])), regression.names
    regressors, magnitudes = np.split(regression.windows.totals(np.hstack([X, abs(X)])), 2, axis=1)
    triangle = _triangle(regressors[None])[0]
    negligible = _COLLINEAR * np.linalg.norm(magnitudes, axis=0)
    if not (rho or regression.residual.is_integrated):  # A jump then lasts for one step.
        negligible[regression.X.shape[1] :][regression.first_reads() > regression.jumps] = np.inf
    for j in np.flatnonzero(abs(np.diagonal(triangle)) <= negligible):
        if j >= regression.X.shape[1]:
            raise ValueError(
                f"low cannot show the size of {names[j]}: it takes slow values on both sides of a "
                "break, and between two. Leave it out, or give it a finite variance."
            )
        if np.linalg.norm(regressors[:, j]) <= negligible[j]:
            raise ValueError(
                f"{names[j]!r} aggregates to zero in every period of low, so low says "
                "nothing about its effect."
            )
        weights = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        parts = np.abs(weights) * np.linalg.norm(regressors[:, :j], axis=0)
        others = [repr(names[i]) for i in np.flatnonzero(parts > 1e-6 * parts.max())]
        raise ValueError(
            f"The indicators are collinear: aggregated to the periods of low, "
            f"{names[j]!r} follows exactly from {' and '.join(others)}. Drop one."
        )


def _design(regression: Regression, rhos: Float[np.ndarray, " rhos"]) -> _Design:
    X, windows = regression.regressors(rhos), regression.windows
    regressors = _totals(windows, X)
    totals = (regression.totals[:, None] - windows.totals(regression.base[:, None]))[None]
    orthogonal, triangle = np.linalg.qr(regressors)
    explained = orthogonal.mT @ totals
    columns = np.concatenate([regressors, totals - orthogonal @ explained], axis=2)
    return _Design(X, columns, triangle, explained)


def _totals(
    windows: Windows, X: Float[np.ndarray, "rhos fast k"]
) -> Float[np.ndarray, "rhos rows k"]:
    count, steps, k = X.shape
    totals = windows.totals(X.swapaxes(0, 1).reshape(steps, count * k))
    return totals.reshape(len(windows), count, k).swapaxes(0, 1)


def _triangle(columns: Float[np.ndarray, "rhos rows c"]) -> Float[np.ndarray, "rhos c c"]:
    count, rows, c = columns.shape
    if rows < c:
        columns = np.concatenate([columns, np.zeros((count, c - rows, c))], axis=1)
    return np.asarray(np.linalg.qr(columns, mode="r"))


def _fit(
    regression: Regression,
    rhos: Float[np.ndarray, " rhos"],
    triangle: Float[np.ndarray, "rhos c c"],
    passes: Passes,
) -> Fit:
    squares, count = np.diagonal(triangle, axis1=1, axis2=2) ** 2, passes.whitened.shape[1]
    with np.errstate(divide="ignore"):
        log_information = np.log(squares[:, :-1]).sum(1)
    freedom = max(count - triangle.shape[1] + 1 - regression.spent, 0)
    return Fit(rhos, squares[:, -1], passes.log_dets.sum(1), log_information, count, freedom)
