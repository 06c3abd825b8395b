"""An estimation problem as plain data, and its dynamics written out step by step."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Problem:
    """The arguments of one call.

    Attributes:
        model: The model's keywords. With `dt` among them it is in continuous time.
        y: An array, or a list that holds the keywords of each set of samples.
        u: The input, if any.
        steps: The number of fast steps, if the data do not set it.
    """

    model: dict
    y: np.ndarray | list[dict]
    u: np.ndarray | None = None
    steps: int | None = None

    def with_model(self, **changes):
        return replace(self, model=self.model | changes)

    def with_data(self, y, **changes):
        return replace(self, y=y, **changes)

    def matrix(self, name):
        return np.atleast_2d(np.asarray(self.model[name], float))

    @property
    def nx(self):
        return self.matrix("A").shape[-1]

    @property
    def ny(self):
        return self.matrix("C").shape[-2]

    @property
    def l(self):
        return self.model["l"]

    @property
    def has_samples(self):
        return isinstance(self.y, list)

    @property
    def T(self):
        if self.steps is not None:
            return self.steps
        if self.has_samples:
            return int(max(np.ceil(s["stop"]).max(initial=0) for s in self.y))
        return len(self.y) * self.l

    @property
    def diffuse(self):
        return np.broadcast_to(self.model.get("diffuse", False), self.nx)

    def at_each_step(self, name):
        matrix = self.matrix(name)
        return np.broadcast_to(matrix, (self.T, *matrix.shape[-2:]))

    def forcing(self):
        """`B[t] @ u[t]` for every step."""
        if self.u is None:
            return np.zeros((self.T, self.nx))
        B, u = self.at_each_step("B"), np.asarray(self.u, float)
        if u.shape == (self.T,) and B.shape[-1] == 1:
            u = u[:, None]
        return np.einsum("tij,tj->ti", B, np.broadcast_to(u, (self.T, B.shape[-1])))

    def prior(self):
        """The mean and covariance before step 0, both zero on the diffuse states."""
        known = np.flatnonzero(~self.diffuse)
        block, n = np.ix_(known, known), len(known)
        mean, cov = np.zeros(self.nx), np.zeros((self.nx, self.nx))
        if n == 0:
            return mean, cov
        A, Q = self.at_each_step("A")[0][block], self.at_each_step("Q")[0][block]
        eye, continuous = np.eye(n), "dt" in self.model

        m0 = self.model.get("m0", mean)
        if isinstance(m0, str):
            decay = -A if continuous else eye - A
            mean[known] = np.linalg.solve(decay, self.forcing()[0, known])
        else:
            mean[known] = np.atleast_1d(m0)[known]

        if not isinstance(self.model["P0"], str):
            cov[block] = self.matrix("P0")[block]
            return mean, cov
        decay = -np.kron(A, eye) - np.kron(eye, A) if continuous else np.eye(n * n) - np.kron(A, A)
        cov[block] = np.linalg.solve(decay, Q.ravel()).reshape(n, n)
        return mean, cov
