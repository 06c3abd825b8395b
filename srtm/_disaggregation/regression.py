"""Generalised least squares of slow totals on the totals of fast regressors."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._disaggregation.residual import Process, Residual
from srtm._windows import Windows

# A column counts as a combination of others if they leave less than this share of it.
_COLLINEAR = 1e-10


class Estimate(NamedTuple):
    coefficients: Float[np.ndarray, " k"]
    root: Float[np.ndarray, "k k"]  # Their covariance is `variance * root @ root.T`.
    variance: float  # Of the residual's shocks, corrected for degrees of freedom.
    log_likelihood: float

    @property
    def stderr(self) -> Float[np.ndarray, " k"]:
        return np.sqrt(self.variance) * np.linalg.norm(self.root, axis=1)


class Regression:
    """The fast series `X β + scale * e`, of which only `totals` are known.

    Attributes:
        is_exact: Whether the regressors alone reproduce the totals.
    """

    def __init__(
        self,
        totals: Float[np.ndarray, " slow"],
        windows: Windows,
        X: Float[np.ndarray, "fast k"],
        names: tuple[str, ...],
        scale: Float[np.ndarray, " fast"],
    ) -> None:
        regressors = windows.totals(X)
        _check_rank(regressors, windows.totals(np.abs(X)), names)
        # Working on what ordinary least squares leaves over keeps a large level from
        # costing the residual its digits.
        self._ordinary, _, leftover = _least_squares(regressors, totals)
        self.is_exact = np.linalg.norm(leftover) <= 1e-14 * np.linalg.norm(totals)
        self._X = X
        columns = np.column_stack([leftover, regressors])
        self._residual = Residual(scale, windows, columns)

    def estimate(self, process: Process) -> Estimate:
        """Maximise the likelihood over `β` and the residual's variance."""
        (whitened,), (log_det,) = self._residual.whiten([process])
        correction, root, errors = _least_squares(whitened[:, 1:], whitened[:, 0])
        count, squares = len(errors), errors @ errors
        log_likelihood = np.inf if self.is_exact else float(_profile(squares, log_det, count))
        variance = float(squares) / (count - len(root)) if count > len(root) else np.inf
        return Estimate(self._ordinary + correction, root, variance, log_likelihood)

    def log_likelihoods(self, processes: list[Process]) -> Float[np.ndarray, " processes"]:
        """That maximum for each of many processes, far sooner than one at a time."""
        whitened, log_det = self._residual.whiten(processes)
        squares = np.linalg.qr(np.roll(whitened, -1, axis=2)).R[:, -1, -1] ** 2
        return _profile(squares, log_det, whitened.shape[1])

    def predict(
        self, process: Process, estimate: Estimate
    ) -> tuple[Float[np.ndarray, " fast"], Float[np.ndarray, " fast"]]:
        """The fast series and its standard deviation."""
        means, variance = self._residual.distribute(process)
        # What the totals do not reveal of each regressor carries the error in `β`.
        hidden = self._X - means[:, 1:]
        correction = estimate.coefficients - self._ordinary
        values = self._X @ self._ordinary + means[:, 0] + hidden @ correction
        variance = variance + np.sum((hidden @ estimate.root) ** 2, axis=1)
        # A value that is known exactly may round to a variance just below zero.
        return values, np.sqrt(np.where(variance > 0, estimate.variance, 0) * abs(variance))


def _profile(squares: Any, log_det: Any, count: int) -> Any:
    """The log-likelihood at the most likely variance."""
    return -(count * (1 + np.log(2 * np.pi * squares / count)) + log_det) / 2


def _least_squares(
    X: Float[np.ndarray, "slow k"], y: Float[np.ndarray, " slow"]
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k k"], Float[np.ndarray, " slow"]]:
    """The coefficients, a square root of `inv(X.T @ X)`, and the errors."""
    orthogonal, triangle = np.linalg.qr(X)
    root = np.linalg.inv(triangle)
    coefficients = root @ (orthogonal.T @ y)
    return coefficients, root, y - X @ coefficients


def _check_rank(
    regressors: Float[np.ndarray, "slow k"],
    magnitudes: Float[np.ndarray, "slow k"],
    names: tuple[str, ...],
) -> None:
    """Name the first regressor whose totals add nothing to those before it."""
    for j, name in enumerate(names):
        column, earlier = regressors[:, j], regressors[:, :j]
        negligible = _COLLINEAR * np.linalg.norm(magnitudes[:, j])
        if np.linalg.norm(column) <= negligible:
            raise ValueError(
                f"{name!r} aggregates to zero in every period of low, so low says "
                "nothing about its effect."
            )
        weights, _, rest = _least_squares(earlier, column)
        if np.linalg.norm(rest) <= negligible:
            parts = np.abs(weights) * np.linalg.norm(earlier, axis=0)
            others = [repr(names[i]) for i in np.flatnonzero(parts > 1e-6 * parts.max())]
            raise ValueError(
                f"The indicators are collinear: aggregated to the periods of low, "
                f"{name!r} follows exactly from {' and '.join(others)}. Drop one."
            )
