"""Seeded families of well-posed models that cost digits, and the error of an answer to one."""

import numpy as np
from harness import identified_part
from oracles.problem import Problem
from problems import covariance, random_model, rescaled


def _wide_prior(rng, model, reach):
    std = 10 ** (reach * rng.uniform(0, 8, len(model["A"])))
    return {"P0": model["P0"] * np.outer(std, std)}


def _tiny_noise(rng, model, reach):
    return {"R": model["R"] * 10 ** (-reach * rng.uniform(6, 15))}


def _nearly_singular_noise(rng, model, reach):
    ny = len(model["R"])
    R = covariance(rng, ny, rank=1) + 10 ** (-reach * rng.uniform(4, 13)) * np.eye(ny)
    return {"R": R}


def _collinear_channels(rng, model, reach):
    C, ny = model["C"], len(model["R"])
    C = C[:1] * rng.uniform(0.5, 2, (ny, 1)) + C * 10 ** (-reach * rng.uniform(2, 12))
    return {"C": C, "R": np.eye(ny) * 10 ** (-reach * rng.uniform(2, 12))}


def _strong_couplings(rng, model, reach):
    nx = len(model["A"])
    couplings = rng.choice([-1, 1], nx - 1) * 10 ** (reach * rng.uniform(1, 2, nx - 1))
    return {"A": np.diag(rng.uniform(0.5, 0.95, nx)) + np.diag(couplings, 1)}


def _slow_modes(rng, model, reach):
    nx = len(model["A"])
    rates = 10 ** (-reach * rng.uniform(2, 9, nx))
    turn = np.linalg.qr(rng.normal(size=(nx, nx))).Q
    return {"A": turn @ np.diag(1 - rates) @ turn.T, "Q": model["Q"] * rates.max()}


def _trend(rng, model, reach):
    nx, ny = len(model["A"]), len(model["R"])
    noise = 10 ** (-reach * rng.uniform(0, 12, nx)) * (rng.random(nx) < 0.7)
    return {
        "A": np.eye(nx) + np.eye(nx, k=1),
        "C": np.eye(ny, nx),
        "Q": np.diag(noise),
        "R": np.eye(ny) * 10 ** (-reach * rng.uniform(0, 8)),
        "diffuse": bool(rng.integers(2)),
    }


def _integrated_noise(rng, model, reach):
    nx = len(model["A"])
    A = np.diag([1, 1, *rng.uniform(0.5, 1, nx - 2)]) + np.diag([1, *[0] * (nx - 2)], 1)
    return {"A": A}


def _growth(rng, model, reach):
    A, l = np.triu(model["A"]) / 2, int(rng.choice([10, 20]))
    A[0, 0] = 10 ** (reach * rng.uniform(1, 5) / l)
    return {"A": A, "l": l}


FAMILIES = {
    "wide-priors": _wide_prior,
    "tiny-noise": _tiny_noise,
    "nearly-singular-noise": _nearly_singular_noise,
    "collinear-channels": _collinear_channels,
    "strong-couplings": _strong_couplings,
    "slow-modes": _slow_modes,
    "trends": _trend,
    "units": _tiny_noise,
    "long-gaps": _integrated_noise,
    "growth": _growth,
}


def hard_problem(family, seed, *, reach=1.0, shape=None):
    """A member of a family. `reach` scales its exponents, and `shape` is `(nx, ny, l)`."""
    rng = np.random.default_rng([seed, list(FAMILIES).index(family)])
    nx, ny, l = shape or (rng.integers(2, 4), rng.integers(1, 4), int(rng.choice([1, 2, 4])))
    model = random_model(rng, l, nx, ny)
    del model["B"]
    model |= FAMILIES[family](rng, model, reach)
    y = _readings(rng, model, 12, is_stable=family != "growth")
    y[rng.random(y.shape) < (0 if family == "growth" else 0.15)] = np.nan
    if family == "long-gaps":
        gap = np.full((int(10 ** (reach * rng.uniform(1.5, 2.7))), ny), np.nan)
        y = np.concatenate([y[:6], gap, y[6:]])
    problem = Problem(model, y)
    if family == "units":
        return rescaled(problem, *(10 ** (reach * rng.uniform(-8, 8, n)) for n in (nx, ny)))
    return problem


def _readings(rng, model, intervals, is_stable):
    """The model's own data, from an ordinary start. Those of an unstable one would explode."""
    A, C, Q, R, l = (model[name] for name in "ACQRl")
    if not is_stable:
        return rng.normal(size=(intervals, len(R)))
    x, noise = rng.normal(size=len(A)), rng.multivariate_normal(0 * Q[0], Q, intervals * l)
    path = np.reshape([x := A @ x + push for push in noise], (intervals, l, -1))
    return path.mean(1) @ C.T + rng.multivariate_normal(0 * R[0], R, intervals)


def errors_of(result, want):
    """Relative errors: of each variance against itself, of each mean against its state's largest
    mean and its own spread, and of the log-likelihood against itself and one nat a step.
    """
    means, covs = identified_part(result.fast, want["fast"])
    found, true = (np.diagonal(cov, axis1=-2, axis2=-1) for cov in covs)
    size = np.abs(means[1]).max(0, keepdims=True) + np.sqrt(true)
    total = want["log_likelihood"]
    return {
        "variance": (np.abs(found - true) / np.where(true > 1e-60, true, 1)).max(),
        "mean": (np.abs(means[0] - means[1]) / np.where(size > 1e-60, size, 1)).max(),
        "log_likelihood": abs(float(result.log_likelihood) - total) / (abs(total) + len(true)),
    }
