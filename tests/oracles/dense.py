"""Every result by conditioning one joint Gaussian over the whole path.

There is no recursion over the data here, so the cost is cubic in the number of steps.
Diffuse states are integrated out by generalised least squares.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm, null_space, solve_triangular

from oracles.schedule import like_the_data, readings

# The oracle serves problems of order one, whose ranks are plain at this level.
RANK_TOLERANCE = 1e-9


class Moments(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray

    @property
    def var(self):
        return np.diagonal(self.cov, axis1=-2, axis2=-1)


class Dense:
    """The posterior of a `Problem`.

    Every quantity is a linear map of the path: the state before step 0 and then each
    step's state, to which a continuous model appends its integral over that step. Such a
    model's steps are divided at every edge of a window.
    """

    def __init__(self, problem):
        self.problem = problem
        self._readings, noise = readings(problem)
        edges = [(r.start, r.stop) for r in self._readings if "dt" in problem.model]
        self._times = np.union1d(np.arange(problem.T + 1), edges)
        self._mean, self._cov, self._flat = _path_prior(problem, self._times)
        self._width = len(self._mean) // len(self._times)
        self._noise = noise
        maps = [self._map_of(reading) for reading in self._readings]
        self._maps = np.reshape(maps, (len(maps), len(self._mean)))

        values = np.array([reading.value for reading in self._readings])
        stops = np.array([reading.stop for reading in self._readings])
        order = np.argsort(stops, kind="stable")
        self._seen = seen = order[~np.isnan(values[order])]
        self._stops, H = stops[seen], self._maps[seen]

        # Whitened in time order, the first n rows describe the first n values alone.
        self._root = np.linalg.cholesky(H @ self._cov @ H.T + noise[np.ix_(seen, seen)])
        self._errors = self._whiten(values[seen] - H @ self._mean)
        self._gains = self._whiten(H @ self._cov)
        self._design, self._solved = self._whiten(H @ self._flat), {}

    def filtered(self):
        """The fields of a filter's result."""
        T, l = self.problem.T, self.problem.l
        return self._shared_fields(lambda t: (t // l + 1) * l) | {
            "realtime": self._stack([([t], t + 1) for t in range(T)]),
            "innovations": self._innovations(),
            "predicted": self._predicted(),
        }

    def smoothed(self):
        """The fields of a smoother's result."""
        return self._shared_fields(lambda t: np.inf) | {
            "initial": self.states([-1]),
            "aggregate": self._aggregate(),
        }

    def states(self, steps, until=np.inf):
        """The states of `steps`, jointly, given the samples complete by `until`."""
        first = self._times.searchsorted(np.asarray(steps)[:, None] + 1) * self._width
        entries = (first + np.arange(self.problem.nx)[None]).ravel()
        return self._condition(1.0 * (entries[:, None] == np.arange(len(self._mean))), until)

    @cached_property
    def log_likelihood(self):
        residual = self._errors - self._design @ _pinv(self._design) @ self._errors
        singular = np.linalg.svd(self._design, compute_uv=False)
        identified = singular[: _rank(self._design)]
        log_root = np.log(np.diag(self._root)).sum() + np.log(identified).sum()
        return -(len(residual) * np.log(2 * np.pi) + residual @ residual) / 2 - log_root

    def _whiten(self, rows):
        return solve_triangular(self._root, rows, lower=True) if rows.size else rows

    def signal(self, until=lambda t: np.inf, states=slice(None)):
        """`C x` at each step, or the share of it that some states have."""
        problem, found = self.problem, []
        for t, C in enumerate(problem.at_each_step("C")):
            maps = np.zeros((problem.ny, len(self._times), self._width))
            maps[:, self._times.searchsorted(t + 1), : problem.nx][:, states] = C[:, states]
            found.append(self._condition(maps.reshape(problem.ny, -1), until(t)))
        return Moments(*map(np.array, zip(*found, strict=True)))

    def _condition(self, maps, until):
        return self._given_first(maps, np.sum(self._stops <= until))

    def _given_first(self, maps, n):
        read = np.flatnonzero(maps.any(axis=0))  # Most maps read very little of the path.
        maps, errors, design = maps[:, read], self._errors[:n], self._design[:n]
        inverse, unidentified = self._solved_design(n)
        gains = maps @ self._gains[:n, read].T
        unexplained = maps @ self._flat[read] - gains @ design
        spread = unexplained @ inverse
        mean = maps @ self._mean[read] + (gains + spread) @ errors
        cov = maps @ self._cov[np.ix_(read, read)] @ maps.T - gains @ gains.T + spread @ spread.T

        if design.size:
            unexplained = unexplained @ unidentified
        unknown = np.linalg.norm(unexplained, axis=1) > RANK_TOLERANCE
        cov[unknown, unknown] = np.inf
        return Moments(mean, cov)

    def _solved_design(self, n):
        """The pseudo-inverse and the null space of the design's first rows."""
        if n not in self._solved:
            design = self._design[:n]
            unidentified = null_space(design, RANK_TOLERANCE) if design.size else None
            self._solved[n] = _pinv(design), unidentified
        return self._solved[n]

    def _stack(self, requests, steps_each=1):
        n = steps_each * self.problem.nx
        parts = [self.states(steps, until) for steps, until in requests]
        return Moments(
            np.reshape([part.mean for part in parts], (-1, n)),
            np.reshape([part.cov for part in parts], (-1, n, n)),
        )

    def _shared_fields(self, until):
        T, l = self.problem.T, self.problem.l
        ends = range(l - 1, T, l)
        return {
            "fast": self._stack([([t], until(t)) for t in range(T)]),
            "slow": self._stack([([t], until(t)) for t in ends]),
            "joint": self._stack([(range(t + 1 - l, t + 1), until(t)) for t in ends], l),
            "signal": self.signal(until),
            "log_likelihood": self.log_likelihood,
        }

    def _innovations(self):
        flat = np.full(len(self._readings), np.nan)
        for n, reading in enumerate(self._seen):
            earlier = self._design[:n]
            if _rank(self._design[: n + 1]) > _rank(earlier):
                flat[reading] = 0.0
                continue
            leverage = self._design[n] @ _pinv(earlier)
            error = self._errors[n] - leverage @ self._errors[:n]
            flat[reading] = error / np.sqrt(1 + leverage @ leverage)
        return like_the_data(self.problem, flat)

    def _aggregate(self):
        undefined = np.isnan(self._maps).any(axis=1)
        mean, cov = self._condition(np.nan_to_num(self._maps), np.inf)
        mean[undefined] = cov[undefined] = cov[:, undefined] = np.nan

        def by_row(index):
            return Moments(mean[index], cov[index[:, :, None], index[:, None, :]])

        index = like_the_data(self.problem, np.arange(len(mean)))
        return tuple(map(by_row, index)) if isinstance(index, tuple) else by_row(index)

    def _predicted(self):
        stops = np.array([reading.stop for reading in self._readings])

        def of_row(row):
            order = stops[row[0]], row[0]
            earlier = sum((stops[i], i) < order for i in self._seen)
            mean, cov = self._given_first(np.nan_to_num(self._maps[row]), earlier)
            cov, undefined = cov + self._noise[np.ix_(row, row)], np.isnan(self._maps[row]).any(1)
            mean[undefined] = cov[undefined] = cov[:, undefined] = np.nan
            return mean, cov

        def by_row(index):
            rows, (count, width) = list(map(of_row, index)), index.shape
            means, covs = ([row[i] for row in rows] for i in (0, 1))
            return Moments(np.reshape(means, index.shape), np.reshape(covs, (count, width, width)))

        index = like_the_data(self.problem, np.arange(len(stops)))
        return tuple(map(by_row, index)) if isinstance(index, tuple) else by_row(index)

    def _map_of(self, reading):
        problem, nx = self.problem, self.problem.nx
        rows = reading.weights[:, None] * problem.at_each_step("C")[:, reading.channel]
        path, step = np.zeros((len(self._times), self._width)), self._times[:-1].astype(int)
        rows, (start, stop) = rows[step], (self._times[:-1, None], self._times[1:, None])
        first, last = np.floor(start), np.floor(start) + 1
        if "dt" not in problem.model:
            path[1:] = rows
        elif reading.kind in ("first", "last"):
            path[1:, :nx] = rows * (stop == np.minimum(last, reading.stop))
        else:
            if reading.kind != "weights":
                first, last = np.maximum(first, reading.start), np.minimum(last, reading.stop)
            covered = np.where((first <= start) & (stop <= last), last - first, np.inf)
            path[1:, nx:] = rows / covered / (problem.model["dt"] if reading.kind != "sum" else 1)
        return path.ravel()


def _pinv(design):
    return np.linalg.pinv(design, RANK_TOLERANCE) if design.size else design.T


def _rank(design):
    return np.linalg.matrix_rank(design, rtol=RANK_TOLERANCE) if design.size else 0


def _path_prior(problem, times):
    """The path's mean and covariance, and its response to each diffuse state."""
    steps = problem.at_each_step("A"), problem.forcing(), problem.at_each_step("Q")
    steps = list(zip(*steps, strict=True))
    if "dt" in problem.model:
        pieces = zip(times[:-1].astype(int), np.diff(times) * problem.model["dt"], strict=True)
        steps = [_discretise(*steps[t], duration) for t, duration in pieces]
    A, forcing, Q = zip(*steps, strict=True)
    width, nx = len(A[0]), problem.nx

    # The path is `response` times the first state and each step's forcing and noise.
    response = np.eye(len(times) * width)
    blocks = response.reshape(len(times), width, -1)
    for t in range(len(A)):
        blocks[t + 1] += A[t] @ blocks[t]

    # A flat prior absorbs any finite one. Adding one keeps exact data nonsingular.
    m0, P0 = problem.prior()
    m0, P0 = np.pad(m0, (0, width - nx)), P0 + np.diag(1.0 * problem.diffuse)
    noise = np.array([np.pad(P0, (0, width - nx)), *Q])  # The blocks of its diagonal.
    spread = (noise @ response.T.reshape(blocks.shape)).reshape(response.shape)
    mean = response @ np.concatenate([m0, *forcing])
    flat = response[:, np.flatnonzero(problem.diffuse)]
    return mean, response @ spread, flat


def _discretise(A, forcing, Q, dt):
    """One exact step of the state and of its integral over that step."""
    nx = len(A)
    drift = np.block([[A, np.zeros((nx, nx))], [np.eye(nx), np.zeros((nx, nx))]])
    transition = expm(drift * dt)
    transition[:, nx:] = 0

    def integral(generator, source):
        bordered = block_diag(generator, 0.0)
        bordered[:-1, -1] = source
        return expm(bordered * dt)[:-1, -1]

    # The Lyapunov equation in Kronecker form has no growing mode when A is stiff.
    lyapunov = np.kron(drift, np.eye(2 * nx)) + np.kron(np.eye(2 * nx), drift)
    noise = integral(lyapunov, np.pad(Q, (0, nx)).ravel()).reshape(2 * nx, 2 * nx)
    return transition, integral(drift, np.pad(forcing, (0, nx))), noise
