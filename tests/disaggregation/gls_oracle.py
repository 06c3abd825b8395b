"""Temporal disaggregation by its textbook formulas, in dense NumPy."""

from types import SimpleNamespace

import numpy as np


def conversion_matrix(start, stop, steps, conversion):
    """Row `k` turns the fast series into slow value `k`."""
    t = np.arange(steps)
    matrix = np.zeros((len(start), steps))
    for row, begin, end in zip(matrix, start, stop, strict=True):
        shares = np.clip(np.minimum(t + 1, end) - np.maximum(t, begin), 0, None)
        if conversion in ("first", "last"):
            row[np.flatnonzero(shares)[0 if conversion == "first" else -1]] = 1
        else:
            row[:] = shares / (shares.sum() if conversion == "mean" else 1)
    return matrix


def residual_covariance(method, rho, steps):
    t = np.arange(steps)
    if method == "chow-lin":
        return rho ** np.abs(t[:, None] - t) / (1 - rho**2)
    identity, lag = np.eye(steps), np.eye(steps, k=-1)
    accumulate = np.linalg.inv((identity - rho * lag) @ (identity - lag))
    return accumulate @ accumulate.T


def regression(low, X, C, covariance):
    """The best linear unbiased estimate of `X β + e` from `low = C (X β + e)`."""
    m, k = len(low), X.shape[1]
    V = C @ covariance @ C.T
    precision, Z = np.linalg.inv(V), C @ X
    coefficient_cov = np.linalg.inv(Z.T @ precision @ Z)
    coefficients = coefficient_cov @ Z.T @ precision @ low
    errors = low - Z @ coefficients
    rss = errors @ precision @ errors
    gain = covariance @ C.T @ precision
    hidden = X - gain @ Z
    cov = covariance - gain @ C @ covariance + hidden @ coefficient_cov @ hidden.T
    return SimpleNamespace(
        values=X @ coefficients + gain @ errors,
        var=rss / (m - k) * np.diag(cov),
        coefficients=coefficients,
        stderr=np.sqrt(rss / (m - k) * np.diag(coefficient_cov)),
        log_likelihood=-m / 2 * (1 + np.log(2 * np.pi * rss / m)) - np.linalg.slogdet(V)[1] / 2,
    )


def denton_cholette(low, indicator, C, criterion, h):
    """Minimise the squared differences subject to the totals, by Lagrange multipliers.

    The top left block of the system's inverse is the covariance of the result under the
    Gaussian model whose log-density is that criterion.
    """
    m, steps = C.shape
    scale = indicator if criterion == "proportional" else np.ones(steps)
    D = np.diff(np.eye(steps), n=h, axis=0)
    system = np.block([[D.T @ D, (C * scale).T], [C * scale, np.zeros((m, m))]])
    inverse = np.linalg.inv(system)
    adjustment = inverse[:steps, steps:] @ (low - C @ indicator)
    variance = np.sum((D @ adjustment) ** 2) / (m - h)
    return SimpleNamespace(
        values=indicator + scale * adjustment, var=variance * scale**2 * np.diag(inverse)[:steps]
    )
