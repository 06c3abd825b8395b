"""Plants for the tests, and answers for them that owe nothing to srtm's own algorithms."""

import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import srtm

EXAMPLE = Path(__file__).parents[2] / "examples" / "arrhenius.py"
Y = np.array([1.0, 1.2, 0.9, 1.4, 1.1])


def example():
    return runpy.run_path(str(EXAMPLE))


def decay(x, u):
    return 0.9 * x


def square(x):
    return x**2


def scalar(f=decay, h=square, **changes):
    """One state and ten steps for `Y`. Tests share it, and with it their compiled programs."""
    return srtm.NonlinearModel(f=f, h=h, **dict(Q=0.1, R=0.1, m0=1.0, P0=1.0, l=2) | changes)


def swing(x, u, xp=jnp):
    return xp.stack([x[0] + 0.05 * x[1], x[1] - 0.05 * 9.81 * xp.sin(x[0] + 0.05 * x[1])])


class Pendulum:
    """Means of the sine of its angle, so many paths nearly fit. NumPy draws the data."""

    l, Q, R = 4, np.diag([0.01, 0.05]) ** 2, 0.05**2
    m0, P0 = np.array([1.5, 0.0]), np.diag([0.2, 0.2]) ** 2

    def __init__(self, intervals=40):
        rng = np.random.default_rng(0)
        x, path = self.m0 + np.sqrt(self.P0) @ rng.normal(size=2), []
        for _ in range(intervals * self.l):
            path.append(x := swing(x, None, np) + np.sqrt(self.Q) @ rng.normal(size=2))
        self.x = np.array(path)
        self.y = rng.normal(np.sin(self.x[:, 0]).reshape(-1, self.l).mean(1), self.R**0.5)

    def model(self, dtype=np.float64):
        numbers = {name: np.asarray(getattr(self, name), dtype) for name in ("Q", "R", "m0", "P0")}
        return srtm.NonlinearModel(f=swing, h=lambda x: jnp.sin(x[0]), l=self.l, **numbers)

    def optimum(self):
        """SciPy's most probable path, its Gauss-Newton variances, and Laplace's likelihood."""
        prior, process = np.diag(self.P0) ** 0.5, np.diag(self.Q) ** 0.5

        def residuals(flat):
            x = flat.reshape(-1, 2)
            steps = (x[1:] - swing(x[:-1].T, None, np).T) / process
            misses = (np.sin(x[1:, 0]).reshape(-1, self.l).mean(1) - self.y) / self.R**0.5
            return np.concatenate([(x[0] - self.m0) / prior, steps.ravel(), misses])

        start = np.vstack([self.x[0], self.x]).ravel()
        found = least_squares(residuals, start, "cs", xtol=1e-13, ftol=None, gtol=None)
        precision = found.jac.T @ found.jac
        scales = np.log(prior).sum() + len(self.x) * np.log(process).sum()
        constant = scales + len(self.y) * np.log(2 * np.pi * self.R) / 2
        log_likelihood = -found.cost - constant - np.linalg.slogdet(precision)[1] / 2
        variances = np.diag(np.linalg.inv(precision))
        return found.x.reshape(-1, 2)[1:], variances.reshape(-1, 2)[1:], log_likelihood

    def extended_filter(self):
        """The textbook's, with the running mean as a third state."""
        m, P = np.append(self.m0, 0), np.pad(self.P0, (0, 1))
        means, covs, innovations, log_likelihood = [], [], [], 0
        for t in range(len(self.x)):
            kept, pull = float(t % self.l > 0), 0.05 * 9.81 * np.cos(m[0] + 0.05 * m[1])
            A = np.array([[1, 0.05, 0], [-pull, 1 - 0.05 * pull, 0], [0, 0, kept]])
            x = swing(m[:2], None, np)
            adding = np.array([[1, 0, 0], [0, 1, 0], [np.cos(x[0]) / self.l, 0, 1]])
            m = np.append(x, kept * m[2] + np.sin(x[0]) / self.l)
            P = adding @ (A @ P @ A.T + np.pad(self.Q, (0, 1))) @ adding.T
            if (t + 1) % self.l == 0:
                error, S = self.y[t // self.l] - m[2], P[2, 2] + self.R
                m, P = m + P[2] * error / S, P - np.outer(P[2], P[2]) / S
                innovations.append(error / S**0.5)
                log_likelihood -= (error**2 / S + np.log(2 * np.pi * S)) / 2
            means.append(m[:2])
            covs.append(P[:2, :2])
        return np.array(means), np.array(covs), np.array(innovations), log_likelihood
