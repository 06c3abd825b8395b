"""Each method as its criterion, minimised by dense algebra and SciPy's general solvers."""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.optimize import minimize, nnls


def shocks_of(steps, rho=0.0, h=0, is_free=False):
    """The matrix from a residual to its shocks: an AR(1), differenced `h` times."""
    lag = np.eye(steps, k=-1)
    if h == 0 and rho != 1:
        D = np.eye(steps) - rho * lag
        D[0] *= np.sqrt(1 - rho**2)
        return D
    D = np.linalg.matrix_power(np.eye(steps) - lag, max(h, 1))
    D = D if rho == 1 else (np.eye(steps) - rho * lag) @ D
    return D[max(h, 1) :] if is_free or rho == 1 else D


def least(base, scale, D, rows, totals, X=None, is_positive=False, noise=None):
    """Minimise `|D e|²` over `y = base + X β + scale * e` with `rows @ y = totals`.

    The covariance is that of the Gaussian whose log-density this is. Rows may be redundant.
    A row with `noise` may be missed, at the cost of the squared miss over that.
    """
    X = np.zeros((len(base), 0)) if X is None else X
    to_values, to_shocks = np.c_[np.diag(scale), X], np.c_[D, np.zeros((len(D), X.shape[1]))]
    slack = np.zeros((len(rows), 0)) if noise is None else np.diag(noise**0.5)[:, noise > 0]
    to_totals, to_shocks = (
        np.c_[rows @ to_values, slack],
        block_diag(to_shocks, np.eye(len(slack.T))),
    )
    to_values = np.c_[to_values, np.zeros((len(base), len(slack.T)))]
    particular = np.linalg.lstsq(to_totals, totals - rows @ base, rcond=1e-11)[0]
    free = null_space(to_totals, rcond=1e-11)
    orthogonal, triangle = np.linalg.qr(to_shocks @ free)
    moves = free @ np.linalg.inv(triangle)
    best = particular - moves @ (orthogonal.T @ (to_shocks @ particular))
    values, root = base + to_values @ best, to_values @ moves
    squares, freedom = np.sum((to_shocks @ best) ** 2), len(to_shocks) - free.shape[1]
    if is_positive:  # Lawson and Hanson's reduction of least distance to NNLS.
        size = abs(values).max()
        system = np.r_[root.T / abs(root).max(), [-values / size - 1e-12]]
        rest = system @ nnls(system, np.eye(len(system))[-1], maxiter=10**5)[0]
        values = values + root / abs(root).max() @ rest[:-1] * size / (1 - rest[-1])
    var = squares / max(freedom, 1) * np.sum(root**2, axis=1)
    cov = squares / max(freedom, 1) * root @ root.T
    return SimpleNamespace(values=values, var=var, cov=cov, squares=squares)


def reconciled(series, low, C, identities, rho, power, fixed=(), is_positive=False, **given):
    """`series` and `low` have a column each, and each identity is `(weights, totals)`.

    Any `frozen`, `alterability` and `low_alterability` are laid out like them.
    """
    (steps, n), rows, totals, noise = series.shape, [], [], []
    base, scale = series.copy(), np.sqrt(given.get("alterability", 1)) * abs(series) ** power
    variances = given.get("low_alterability", 0) * abs(low)
    frozen = given.get("frozen", series * np.nan)
    is_free = np.isnan(frozen)
    for step, column, value in fixed:
        base[step, column], scale[step, column] = value, 0

    def add(weights, over_steps, values, variance=0):
        own = np.kron(weights, over_steps)
        seen = ~np.isnan(values) & own[:, is_free.T.ravel()].any(1)
        rows.append(own[seen])
        totals.append(values[seen])
        noise.append((variance + 0 * values)[seen])

    for j in range(n):
        add(np.eye(n)[j], C, low[:, j], variances[:, j])
    for weights, total in identities:
        add(weights, np.eye(steps), total)
    rows.append(np.eye(steps * n)[~is_free.T.ravel()])
    totals.append(frozen.T[~is_free.T])
    noise.append(0 * totals[-1])
    D = block_diag(*[shocks_of(steps, rho) / np.sqrt(1 - rho**2 or 1)] * n)
    base, scale, rows, totals = base.T.ravel(), scale.T.ravel(), np.vstack(rows), np.hstack(totals)
    found = least(base, scale, D, rows, totals, None, is_positive, np.hstack(noise))
    return found.values.reshape(n, steps).T, found.var.reshape(n, steps).T


def growth_misfit(values, indicator, objective, weights=1):
    own, wanted = values[1:] / values[:-1], indicator[1:] / indicator[:-1]
    forward, backward = (own - wanted) ** 2, (1 / own - 1 / wanted) ** 2
    terms = {"forward": forward, "backward": backward, "symmetric": (forward + backward) / 2}
    return np.sum(weights * terms.get(objective, np.log(abs(own / wanted)) ** 2))


def growth_preserved(start, indicator, rows, objective, weights=1):
    """From a start that meets the totals."""
    moves = null_space(rows) * start.mean()

    def misfit(z):
        return growth_misfit(start + moves @ z, indicator, objective, weights)

    best = minimize(misfit, np.zeros(moves.shape[1]), jac="3-point", options={"gtol": 1e-11})
    return start + moves @ best.x
