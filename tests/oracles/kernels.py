"""A dense Gaussian process whose measurements are averages of it, from the kernel alone."""

import numpy as np

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(160)


def matern(variance, scale, order):
    def kernel(lag):
        r = np.sqrt(2 * order) * abs(lag) / scale
        return variance * {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r**2 / 3}[order] * np.exp(-r)

    return kernel


def oscillator(variance, period, quality):
    def kernel(lag):
        t, damping = 2 * np.pi * abs(lag) / period, 1 / (2 * quality)
        turn = np.sqrt(1 - damping**2 + 0j) * t
        wave = np.cos(turn) + damping * t * np.sinc(turn / np.pi)
        return variance * np.exp(-damping * t) * wave.real

    return kernel


def covariance(kernel, first, second):
    """That between the averages over two sets of windows `(start, stop)`, which may be points."""
    (a, b), (c, d) = (np.asarray(e)[:, None] for e in first), (np.asarray(e)[None] for e in second)

    def integral(t, times):  # The kernel, integrated from 0 so many times.
        s = t[..., None] * (_NODES + 1) / 2
        return (kernel(s) * (t[..., None] - s) ** (times - 1)) @ _WEIGHTS * t / 2

    with np.errstate(all="ignore"):
        ends = integral(b - c, 2) - integral(a - c, 2) - integral(b - d, 2) + integral(a - d, 2)
        first_is_point = (integral(a - c, 1) - integral(a - d, 1)) / (d - c)
        second_is_point = (integral(b - c, 1) - integral(a - c, 1)) / (b - a)
        cases = [kernel(a - c), first_is_point, second_is_point]
        masks = np.broadcast_arrays((a == b) & (c == d), a == b, c == d)
        return np.select(masks, cases, ends / (b - a) / (d - c))


def condition(kernel, y, windows, noise, wanted):
    """The means and variances of the averages over some windows, and the log-likelihood."""
    root = np.linalg.cholesky(covariance(kernel, windows, windows) + noise * np.eye(len(y)))
    gains = np.linalg.solve(root, covariance(kernel, windows, wanted)).T
    errors = np.linalg.solve(root, y)
    variances = covariance(kernel, wanted, wanted).diagonal() - (gains**2).sum(1)
    misfit = errors @ errors + len(y) * np.log(2 * np.pi)
    return gains @ errors, variances, -misfit / 2 - np.log(root.diagonal()).sum()
