"""The matrices of each part, written out with no help from `compose`."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov


class Piece(NamedTuple):
    """Some states, which are diffuse unless they have a `P0`."""

    A: np.ndarray
    Q: np.ndarray
    P0: np.ndarray | None = None


def walk(*variances):
    return Piece(np.eye(len(variances)), np.diag(variances))


def trend(level, slope):
    return Piece(np.array([[1.0, 1], [0, 1]]), np.diag([level, slope]))


def wave(period, variance):
    c, s = np.cos(2 * np.pi / period), np.sin(2 * np.pi / period)
    return Piece(np.array([[c, s], [-s, c]]), variance * np.eye(2))


def flip(variance):
    return Piece(-np.eye(1), variance * np.eye(1))


def stationary(A, Q):
    A, Q = np.atleast_2d(A, Q)
    return Piece(A, Q, solve_discrete_lyapunov(A, Q))


def cycle(period, damping, variance):
    return stationary(damping * wave(period, 0).A, variance * np.eye(2))


def keywords(pieces, C, **others):
    """Those of a model whose states are the pieces', in order."""
    return {
        "A": block_diag(*(piece.A for piece in pieces)),
        "Q": block_diag(*(piece.Q for piece in pieces)),
        "P0": block_diag(*(0 * piece.Q if piece.P0 is None else piece.P0 for piece in pieces)),
        "diffuse": np.array([piece.P0 is None for piece in pieces for _ in piece.A]),
        "C": np.array(C, float),
    } | others


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def windows(start, stop, width=1, *, seed=0, **others):
    """The keywords of some `Samples`."""
    values = noise(len(start), width, seed=seed)
    return {"values": values, "start": np.array(start), "stop": np.array(stop)} | others
