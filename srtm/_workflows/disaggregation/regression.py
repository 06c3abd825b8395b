"""The regression that every method comes down to, and its generalised least squares (GLS)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from srtm._checks import require_memory
from srtm._windows import Windows, joined, single_steps
from srtm._workflows.disaggregation.residual import (
    Goal,
    KalmanOutput,
    Request,
    Residual,
    run_kalman,
)

START = -1  # The step before the first. The dynamic model's unknown start is a jump there.
_LARGEST = 1e100  # Its square is still finite.
_COLLINEAR = 1e-10  # A column is collinear with others if they leave less than this share of it.
_EXACT = 1e-14  # A residual below this share of the totals is rounding.
_COPIES = 4  # How many copies of the regressors GLS holds at its peak.


@dataclass(frozen=True, eq=False)
class Regression:
    """The fast series `base + X β + scale * e`, of which only `totals` over windows are known.

    Attributes:
        names: The names of the columns of `X`, and then of the `jumps`.
        jumps: The steps at which `e` takes a shock of unknown size. Each is one more regressor.
        is_dynamic: Whether the effect of `X` builds up and decays as `e` does.
        base_dof: The degrees of freedom that were used to estimate `base`.
    """

    residual: Residual
    totals: Float[np.ndarray, " slow"]
    base: Float[np.ndarray, " fast"]
    X: Float[np.ndarray, "fast j"]
    names: tuple[str, ...]
    jumps: tuple[int, ...] = ()
    is_dynamic: bool = False
    base_dof: int = 0

    @property
    def windows(self) -> Windows:
        return self.residual.windows

    def regressors(self, rhos: Float[np.ndarray, " rhos"]) -> Float[np.ndarray, "#rhos fast k"]:
        """The effect of each coefficient on the fast series.

        A jump's is scaled to 1 at its first observed step, so that a small `rho` cannot erase it.
        """
        X = self.X[None]
        if self.is_dynamic:
            from scipy.signal import lfilter  # Slow to import.

            X = np.stack([np.asarray(lfilter([1], [1, -rho], self.X, axis=0)) for rho in rhos])
        if not self.jumps:
            return X
        rate = np.ones((1, 1, 1)) if self.residual.is_integrated else rhos[:, None, None]
        step = np.arange(len(self.base))[None, :, None]
        age = step - self.first_observed_steps()[None, None]
        with np.errstate(all="ignore"):
            effects = np.clip(rate**age, -_LARGEST, _LARGEST)
        effects = np.where(step >= np.array([[self.jumps]]), effects, 0)
        effects = effects * self.residual.scale[None, :, None]
        count = max(len(X), len(effects))
        return np.concatenate([a.repeat(count // len(a), 0) for a in (X, effects)], axis=2)

    def first_observed_steps(self) -> Int[np.ndarray, " jumps"]:
        """For each jump, the first step from there on that lies in a window, or else the end."""
        observed = np.sort(np.append(self.windows.entries()[1], len(self.base)))
        return observed[observed.searchsorted(self.jumps)]

    def at(self, rho: float) -> Self:
        """The regression for one `rho`. At 0 the unknown start has no effect, and is dropped."""
        if rho or self.residual.is_integrated or START not in self.jumps:
            return self
        names = self.names[: self.X.shape[1]] + self.names[self.X.shape[1] + 1 :]
        return replace(self, jumps=self.jumps[1:], names=names)

    def with_fixed(self, fixed: Float[np.ndarray, " fast"]) -> Self:
        """Condition on the values that are not NaN, and drop the exact totals that they determine.

        Each becomes a last total, of one step. Where `scale` is zero, it replaces `base` instead.
        """
        residual, windows, is_fixed = self.residual, self.windows, ~np.isnan(fixed)
        can_move, is_exact = residual.scale != 0, residual.noise_or_zeros == 0
        if can_move.all() and not is_fixed.any():
            return self
        steps, is_free = np.flatnonzero(can_move & is_fixed), can_move & ~is_fixed
        fixes_a_step = is_exact & (windows.lengths == 1) & is_free[windows.first_step]
        is_free[windows.first_step[fixes_a_step]] = False
        kept = (windows.totals(1.0 * is_free[:, None])[:, 0] > 0) | fixes_a_step | ~is_exact
        windows = joined([windows.take(kept), single_steps(steps)])
        noise = None if residual.noise is None else np.append(residual.noise[kept], 0.0 * steps)
        return replace(
            self,
            residual=residual._replace(windows=windows, noise=noise),
            totals=np.append(self.totals[kept], fixed[steps]),
            base=np.where(is_fixed & ~can_move, fixed, self.base),
        )


class Fit(NamedTuple):
    """How well a regression fits its totals, for each `rho`.

    Attributes:
        rss: The generalised residual sum of squares, for shocks of unit variance.
        log_det: The log-determinant of the covariance `V` of the residual's totals.
        log_information: The log-determinant of the coefficients' precision.
        observed: The number of totals.
        dof: The residual degrees of freedom.
    """

    rhos: Float[np.ndarray, " rhos"]
    rss: Float[np.ndarray, " rhos"]
    log_det: Float[np.ndarray, " rhos"]
    log_information: Float[np.ndarray, " rhos"]
    observed: int
    dof: int

    @property
    def variance(self) -> Float[np.ndarray, " rhos"]:
        """The unbiased estimate of the shocks' variance."""
        return self.rss / self.dof if self.dof else np.full(len(self.rhos), np.inf)

    @property
    def log_likelihood(self) -> Float[np.ndarray, " rhos"]:
        """The log-likelihood, maximised over the coefficients and the variance."""
        return -(self._deviance(self.observed) + self.log_det) / 2

    @property
    def restricted_log_likelihood(self) -> Float[np.ndarray, " rhos"]:
        """The log-likelihood with the coefficients integrated out, maximised over the variance."""
        return -(self._deviance(self.dof) + self.log_det + self.log_information) / 2

    def _deviance(self, count: int) -> Float[np.ndarray, " rhos"]:
        with np.errstate(divide="ignore"):
            return count * (1 + np.log(2 * np.pi * self.rss / count))


class Query(NamedTuple):
    """A regression to estimate under each of several `rhos`.

    Attributes:
        targets: For `Goal.AGGREGATES`, the windows over which to estimate the series' total.
        with_tss: Whether to compute the total sum of squares, for R².
    """

    regression: Regression
    rhos: Float[np.ndarray, " rhos"]
    goal: Goal = Goal.STEPS
    targets: Windows | None = None
    with_tss: bool = False

    @classmethod
    def over(
        cls, regression: Regression, rhos: Float[np.ndarray, " rhos"], targets: Windows | None
    ) -> Self:
        """The query for the series' totals over some windows, or else for its steps."""
        return cls(regression, rhos, Goal.STEPS if targets is None else Goal.AGGREGATES, targets)


class Estimate(NamedTuple):
    """The GLS estimate of a regression and of its fast series, for each `rho`.

    Attributes:
        root: The coefficients' covariance is `fit.variance * root @ root.T`.
        fitted: `base + X β`, at each step or over each target.
        values: `fitted`, plus the residual's conditional mean.
        relative_variance: The variance of `values`, divided by that of the shocks.
        innovations: The totals' whitened residuals, whose squares add up to `fit.rss`.
        multipliers: Half the derivative of `fit.rss` with respect to each total.
        tss: The total sum of squares: the `fit.rss` of a regression on a constant.
    """

    fit: Fit
    coefficients: Float[np.ndarray, "rhos k"]
    root: Float[np.ndarray, "rhos k k"]
    fitted: Float[np.ndarray, "rhos rows"]
    values: Float[np.ndarray, "rhos rows"]
    relative_variance: Float[np.ndarray, "rhos rows"]
    innovations: Float[np.ndarray, "rhos slow"]
    multipliers: Float[np.ndarray, "rhos slow"] | None
    tss: Float[np.ndarray, " rhos"] | None

    @property
    def std(self) -> Float[np.ndarray, "rhos rows"]:
        # The variance of a value that is known exactly may round to just below zero.
        variance = np.where(self.relative_variance > 0, self.fit.variance[:, None], 0)
        return np.sqrt(variance * abs(self.relative_variance))


class _Design(NamedTuple):
    """The regressors, and the ordinary least squares of the totals on their aggregates.

    GLS then works on the ordinary residual, so that a large level costs it no digits.

    Attributes:
        columns: The aggregated regressors, and then the ordinary residual.
        r_factor: The `R` of the aggregated regressors' QR factorisation.
        rotated_totals: `Q.T @ totals`, for the `Q` of that factorisation.
    """

    X: Float[np.ndarray, "#rhos fast k"]
    columns: Float[np.ndarray, "#rhos slow k+1"]
    r_factor: Float[np.ndarray, "#rhos k k"]
    rotated_totals: Float[np.ndarray, "#rhos k 1"]


def gls_fits(
    regressions: Sequence[Regression], rhos: Sequence[Float[np.ndarray, " _"]]
) -> list[Fit]:
    """The fit of each regression under its own `rhos`. This needs only the filter."""
    pairs = list(zip(regressions, rhos, strict=True))
    outputs = run_kalman([Request(r.residual, own, _design(r, own).columns) for r, own in pairs])
    return [
        _fit(regression, own, _r_factor(output.whitened), output)
        for (regression, own), output in zip(pairs, outputs, strict=True)
    ]


def gls_estimates(queries: Sequence[Query]) -> list[Estimate]:
    """The estimate that each query asks for."""
    designs = [_design(query.regression, query.rhos) for query in queries]
    outputs = run_kalman(list(map(_request, queries, designs)))
    return list(map(_estimate, queries, designs, outputs))


def _request(query: Query, design: _Design) -> Request:
    regression, columns = query.regression, design.columns
    if query.with_tss:  # The totals of a constant are the windows' widths.
        widths = np.broadcast_to(regression.windows.widths[None, :, None], (*columns.shape[:2], 1))
        columns = np.concatenate([columns, widths], axis=2)
    return Request(regression.residual, query.rhos, columns, query.goal, query.targets)


def _estimate(query: Query, design: _Design, output: KalmanOutput) -> Estimate:
    """Correct the ordinary coefficients by GLS, and add the smoothed residual to their fit."""
    assert output.means is not None
    X, base, k = design.X, query.regression.base, design.X.shape[2]
    ordinary = np.linalg.solve(design.r_factor, design.rotated_totals)
    r_factor = _r_factor(output.whitened[..., : k + 1])
    root = np.linalg.inv(r_factor[:, :k, :k])
    correction = root @ r_factor[:, :k, k:]
    coefficients = ordinary + correction

    if query.targets is not None:
        X, base = _aggregate(query.targets, X), query.targets.totals(base[:, None])[:, 0]
    fitted = base[None] + (X @ coefficients)[..., 0]
    # The error in `β` reaches the series through what each regressor's totals do not predict of it.
    unpredicted = X - output.means[..., :k]
    values = base[None] + (X @ ordinary + unpredicted @ correction)[..., 0] + output.means[..., k]
    variance = np.sum((unpredicted @ root) ** 2, axis=2)
    if output.variances is not None:
        variance = variance + output.variances

    to_residual = np.concatenate([-correction, np.ones((len(query.rhos), 1, 1))], axis=1)
    innovations = (output.whitened[..., : k + 1] @ to_residual)[..., 0]
    multipliers = tss = None
    if output.multipliers is not None:
        multipliers = (output.multipliers[..., : k + 1] @ to_residual)[..., 0]
    if query.with_tss:
        totals = output.whitened[..., :k] @ ordinary + output.whitened[..., k : k + 1]
        constant = output.whitened[..., -1:]
        tss = _r_factor(np.concatenate([constant, totals], axis=2))[:, 1, 1] ** 2
    fit = _fit(query.regression, query.rhos, r_factor, output)
    return Estimate(
        fit, coefficients[..., 0], root, fitted, values, variance, innovations, multipliers, tss
    )


def _fit(
    regression: Regression,
    rhos: Float[np.ndarray, " rhos"],
    r_factor: Float[np.ndarray, "rhos c c"],
    output: KalmanOutput,
) -> Fit:
    """Read the fit off the `R` factor of the whitened regressors and residual."""
    squares, count = np.diagonal(r_factor, axis1=1, axis2=2) ** 2, output.whitened.shape[1]
    with np.errstate(divide="ignore"):
        log_information = np.log(squares[:, :-1]).sum(1)
    dof = max(count - r_factor.shape[1] + 1 - regression.base_dof, 0)
    return Fit(rhos, squares[:, -1], output.log_dets.sum(1), log_information, count, dof)


def _design(regression: Regression, rhos: Float[np.ndarray, " rhos"]) -> _Design:
    X, windows = regression.regressors(rhos), regression.windows
    regressors = _aggregate(windows, X)
    totals = (regression.totals[:, None] - windows.totals(regression.base[:, None]))[None]
    q_factor, r_factor = np.linalg.qr(regressors)
    rotated_totals = q_factor.mT @ totals
    columns = np.concatenate([regressors, totals - q_factor @ rotated_totals], axis=2)
    return _Design(X, columns, r_factor, rotated_totals)


def _aggregate(
    windows: Windows, X: Float[np.ndarray, "rhos fast k"]
) -> Float[np.ndarray, "rhos rows k"]:
    count, steps, k = X.shape
    totals = windows.totals(X.swapaxes(0, 1).reshape(steps, count * k))
    return totals.reshape(len(windows), count, k).swapaxes(0, 1)


def _r_factor(columns: Float[np.ndarray, "rhos rows c"]) -> Float[np.ndarray, "rhos c c"]:
    """The `R` of a QR factorisation, square even if there are fewer rows than columns."""
    count, rows, c = columns.shape
    if rows < c:
        columns = np.concatenate([columns, np.zeros((count, c - rows, c))], axis=1)
    return np.asarray(np.linalg.qr(columns, mode="r"))


def fits_exactly(regression: Regression, rho: float) -> bool:
    """Whether the regressors alone reproduce the totals."""
    residual = _design(regression, np.array([rho])).columns[0, :, -1]
    return bool(np.linalg.norm(residual) <= _EXACT * np.linalg.norm(regression.totals))


def check_memory(regression: Regression, rhos: int) -> None:
    """Raise if GLS under so many values of `rho` would not fit in memory."""
    k, steps = len(regression.names), len(regression.base)
    # A jump's effect differs for each `rho`.
    rows = steps * (rhos if regression.jumps else 1) + len(regression.totals) * rhos
    require_memory(
        f"A regression on {k:,} indicators and breaks, over {steps:,} steps,",
        _COPIES * 8 * k * rows,
        "Take fewer, or give rho as a number.",
    )


def check_rank(regression: Regression, rho: float) -> None:
    """Raise for the first regressor whose totals are collinear with those before it."""
    (X,), names = regression.regressors(np.array([rho])), regression.names
    regressors, magnitudes = np.split(regression.windows.totals(np.hstack([X, abs(X)])), 2, axis=1)
    r_factor = _r_factor(regressors[None])[0]
    negligible = _COLLINEAR * np.linalg.norm(magnitudes, axis=0)
    if not (rho or regression.residual.is_integrated):  # A jump then lasts for one step.
        is_unobserved = regression.first_observed_steps() > regression.jumps
        negligible[regression.X.shape[1] :][is_unobserved] = np.inf
    for j in np.flatnonzero(abs(np.diagonal(r_factor)) <= negligible):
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
        weights = np.linalg.solve(r_factor[:j, :j], r_factor[:j, j])
        parts = np.abs(weights) * np.linalg.norm(regressors[:, :j], axis=0)
        others = [repr(names[i]) for i in np.flatnonzero(parts > 1e-6 * parts.max())]
        raise ValueError(
            f"The indicators are collinear: aggregated to the periods of low, "
            f"{names[j]!r} follows exactly from {' and '.join(others)}. Drop one."
        )
