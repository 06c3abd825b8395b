"""The error of a disaggregated series, averaged over the models that its totals leave open.

Totals say little about the residual within their periods, so a method's own model, with its
fitted `rho`, is often far too sure or far too unsure. Here the method's regressors get residuals
that range from white noise to a smooth trend, whose size may grow with the series. Each such model
gives a mean square error for the method's values. Bayesian model averaging then weighs these by
their marginal likelihoods, with flat priors on the coefficients and on the variance's logarithm.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from srtm._windows import Windows
from srtm._workflows.disaggregation.regression import Estimate, Query, Regression, gls_estimates
from srtm._workflows.disaggregation.solution import Solution, Target

# The residuals' correlations over a quarter of a period. All are equally likely a priori.
_AR1_RHOS = np.array([0, 0.4, 0.68, 0.85, 0.93, 0.97, 0.99, 0.999])
_SLOPE_RHO = 0.9  # The last residual is a random walk with an AR(1) slope.
_WALK_TO_SLOPE = 29  # The walk's shock variance over the slope's, at four steps a period.
_OWN_ODDS = 3  # The prior odds of the method's own AR(1) against any one of those.

_POWERS = np.array([0, 0.5, 1])  # The residual's size goes as the series' to one of these.
_MIN_SIZE = 0.01  # Relative to the mean. A series that passes through zero still has errors there.
_COLLINEAR = 1e-6


def averaged_errors(targets: list[Target]) -> list[tuple[Float[np.ndarray, " _"], float]]:
    """The scale and the degrees of freedom of a Student's t for the error in each target's sums."""
    models = [_models_for(target) for target in targets]
    estimates = iter(gls_estimates([query for queries, _ in models for query in queries]))
    return [
        _average(target, queries[0].regression.windows, [next(estimates) for _ in queries], prior)
        for target, (queries, prior) in zip(targets, models, strict=True)
    ]


def _models_for(target: Target) -> tuple[list[Query], Float[np.ndarray, " models"]]:
    """The queries for the stationary and for the integrated residuals, and their prior odds."""
    solution, regression = target.solution, _with_static_regressors(target.solution)
    residual, quarter = regression.residual, _period_length(solution) / 4
    if residual.noise is not None:  # The totals' variances are relative to this residual's.
        return [Query.over(regression, np.array([solution.rho]), target.windows)], np.ones(1)
    own = [] if residual.is_integrated else [solution.rho]
    stationary = residual._replace(is_integrated=False)
    integrated = residual._replace(
        is_integrated=True, shocks=residual.shocks_or_ones * (1 + _WALK_TO_SLOPE * quarter**2)
    )
    queries = [
        Query.over(replace(regression, residual=one), rhos, target.windows)
        for one, rhos in [
            (stationary, np.append(own, _AR1_RHOS ** (1 / quarter))),
            (integrated, np.array([_SLOPE_RHO ** (1 / quarter)])),
        ]
    ]
    return queries, np.array([_OWN_ODDS] * len(own) + [1.0] * (len(_AR1_RHOS) + 1))


def _with_static_regressors(solution: Solution) -> Regression:
    """The method's regression, with regressors that no longer depend on `rho`.

    If it can spare the totals, it gains a free level, since that of an indicator is seldom right;
    and in the dynamic model the indicators' own effects, since totals hardly show their lags.
    """
    own = solution.regression.at(solution.rho)
    (X,), base_dof = own.regressors(np.array([solution.rho])), own.base_dof
    for column in [own.residual.scale, *(own.X.T if own.is_dynamic else ())]:
        totals = own.windows.totals(wider := np.column_stack([X, column]))
        if len(totals) > totals.shape[1] and _adds_to_span(totals):
            X, base_dof = wider, 0  # The level takes the place of an estimated bias.
    return replace(own, X=X, names=(), jumps=(), is_dynamic=False, base_dof=base_dof)


def _adds_to_span(columns: Float[np.ndarray, "rows c"]) -> bool:
    """Whether the last column is independent of the others."""
    distance = np.asarray(np.linalg.qr(columns, mode="r"))[-1, -1]
    return bool(abs(distance) > _COLLINEAR * np.linalg.norm(columns[:, -1]))


def _average(
    target: Target, periods: Windows, estimates: list[Estimate], prior: Float[np.ndarray, " models"]
) -> tuple[Float[np.ndarray, " rows"], float]:
    """The root mean square error over the models and the powers, and its degrees of freedom.

    The series' size changes slowly. So each power only rescales the innovations and the
    conditional variances of a residual of constant size, and needs no pass of its own.
    """
    sums, dof = target.sum(target.solution.values), estimates[0].fit.dof
    if not dof:
        return estimates[0].std[0], np.inf
    means, variances, innovations = (
        np.concatenate([getattr(estimate, name) for estimate in estimates])
        for name in ("values", "relative_variance", "innovations")
    )
    log_dets = np.concatenate([one.fit.log_det + one.fit.log_information for one in estimates])
    size, of_periods = _sizes(target.solution, periods)
    rss = innovations**2 @ of_periods[:, None] ** (-2 * _POWERS[None])
    log_weights = -(dof * np.log(rss + np.finfo(float).tiny) + log_dets[:, None]) / 2
    weights = prior[:, None] * np.exp(log_weights - log_weights.max())
    weights /= weights.sum()

    growth = (target.sum(size) / target.sum(size**0))[None] ** (2 * _POWERS[:, None])
    variance = (growth * ((weights * rss / dof).T @ np.maximum(variances, 0))).sum(0)
    return np.sqrt(variance + weights.sum(1) @ (means - sums[None]) ** 2), float(dof)


def _sizes(
    solution: Solution, periods: Windows
) -> tuple[Float[np.ndarray, " fast"], Float[np.ndarray, " slow"]]:
    """The series' size about each step and in each period, over the periods' geometric mean."""
    length, values = round(_period_length(solution)), abs(solution.values)
    running = np.pad(values, (length // 2 + 1, (length - 1) // 2), "edge").cumsum()
    size = (running[length:] - running[:-length]) / (running[-1] or 1)
    size = np.maximum(size, _MIN_SIZE * size.mean() or 1)
    of_periods = periods.totals(size[:, None])[:, 0] / periods.widths
    typical = np.exp(np.log(of_periods).mean())
    return np.maximum(size, of_periods.min()) / typical, of_periods / typical


def _period_length(solution: Solution) -> float:
    return max(solution.inputs.period_length, 1)
