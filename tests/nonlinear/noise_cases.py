"""Small problems whose noise is not normal, and their posteriors by importance sampling.

The reference shares nothing with srtm: it draws paths from the prior and weighs them by SciPy's
densities.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import srtm

A, STEPS, DRAWS = 0.9, 12, 200_000
DISJOINT = (0, 3, 6, 9), (3, 6, 9, 12)
OVERLAPPING = (0, 1.5, 4, 7), (4, 6, 9.5, 12)


def autoregression(a=A, q=0.1, R=0.0, l=3, **keywords):
    start = {} if keywords.get("diffuse") else dict(m0=0, P0=q / (1 - a * a))
    return srtm.DualRateLinearModel(A=a, C=1, Q=q, R=R, l=l, **start | keywords)


def overlaps(start, stop, steps):
    """The share of each step that lies in each window."""
    t, start, stop = np.arange(steps), np.array(start)[:, None], np.array(stop)[:, None]
    return np.clip(np.minimum(stop, t + 1) - np.maximum(start, t), 0, 1)


def bent(x, u=None):
    return A * x + 0.1 * (np if isinstance(x, np.ndarray) else jnp).cos(x)


class Errors(NamedTuple):
    """The worst in a mean, in standard deviations; in those, as a share; and in the likelihood."""

    mean: float
    std: float
    log_likelihood: float
    trust: float


@dataclass(frozen=True)
class Case:
    """Four sums of an autoregression. `side` is 1 for a value below its limit, and -1 above."""

    y: tuple[float, ...]
    law: Any = None
    side: tuple[int, ...] = (0, 0, 0, 0)
    shape: str = "linear"
    windows: tuple = DISJOINT
    R: float = 0.25
    m0: float = 0.0

    def problem(self, dtype=np.float64):
        numbers = dict(Q=0.1, R=self.R, m0=self.m0, P0=0.5)
        own = {name: np.asarray(a, dtype) for name, a in numbers.items()}
        own |= dict(l=3, aggregation="sum", noise=self.law)
        if self.shape == "bent":
            model = srtm.NonlinearModel(f=bent, h=_itself, **own)
        else:
            model = srtm.DualRateLinearModel(A=np.asarray(A, dtype), C=np.ones((), dtype), **own)
        side = np.array(self.side)
        limits = dict(below=side > 0, above=side < 0) if side.any() else {}
        samples = srtm.Samples(np.array(self.y, dtype), *self.windows, **limits)
        return srtm.Positive(model) if self.shape == "positive" else model, samples

    def errors_of(self, result):
        rng = np.random.default_rng(0)
        x, path = rng.normal(self.m0, 0.5**0.5, DRAWS), []
        for _ in range(STEPS):
            x = (bent(x) if self.shape == "bent" else A * x) + rng.normal(0, 0.1**0.5, DRAWS)
            path.append(x)
        signal = np.exp(path) if self.shape == "positive" else np.array(path)
        totals = overlaps(*self.windows, STEPS) @ signal
        densities, trusts = zip(*map(self._density, self.y, self.side, totals), strict=True)
        weights = np.prod(densities, axis=0)
        evidence, weights = weights.mean(), weights / weights.sum()
        assert 1 / (weights @ weights) > 1000, "too few draws count"
        truth = np.concatenate([signal, totals]) if self.shape == "positive" else signal
        mean = truth @ weights
        std = np.sqrt((truth - mean[:, None]) ** 2 @ weights)
        own = (
            np.append(getattr(result.signal, name), getattr(result.aggregate, name))[: len(mean)]
            for name in ("mean", "std")
        )
        return Errors(
            abs((next(own) - mean) / std).max(),
            abs(next(own) / std - 1).max(),
            abs(float(result.log_likelihood) - np.log(evidence)),
            abs(np.ravel(result.trust) - np.array(trusts) @ weights).max(),
        )

    def _density(self, y, side, total):
        """That of one value, and the mean scale of its precision, for each draw."""
        ones = np.ones_like(total)
        if np.isnan(y):
            return ones, ones
        if isinstance(self.law, srtm.Poisson):
            rate = np.exp(total) if self.law.link == "log" else np.maximum(total, 0)
            return stats.poisson.pmf(y, rate), ones
        if isinstance(self.law, srtm.LogNormal):
            law = stats.lognorm(self.R**0.5, scale=total)
            return {0: law.pdf, 1: law.cdf, -1: law.sf}[side](y), ones
        z = (y - total) / self.R**0.5
        if self.law is None:
            return special.ndtr(side * z) if side else stats.norm.pdf(z) / self.R**0.5, ones
        df = float(self.law.df)
        if not side:
            return stats.t.pdf(z, df) / self.R**0.5, (df + 1) / (df + z**2)
        chance = special.stdtr(df, side * z)
        return chance, special.stdtr(df + 2, side * z * (1 + 2 / df) ** 0.5) / chance


def _itself(x):
    return x


T4, COUNT, LOGNORMAL = srtm.StudentT(4), srtm.Poisson(), srtm.LogNormal()
CASES = {
    "t": Case((1, 0.5, 30, -1), T4),
    "t, overlapping": Case((1, 0.5, 30, -1), T4, windows=OVERLAPPING),
    "t, limits": Case((1, 0, 25, -1), T4, (0, 1, -1, 0)),
    "t, bent": Case((1, 0.5, 30, 2), T4, shape="bent"),
    "t, positive": Case((3, 2, 40, 3), T4, shape="positive"),
    "t, positive, limits": Case((3, 2, 90, 3), T4, (0, 1, -1, 0), "positive"),
    "above": Case((1, 1, 1, 0), side=(-1, -1, -1, 0)),
    "limits, overlapping": Case((1, 0, 0, 1), side=(0, 1, 1, -1), windows=OVERLAPPING),
    "limits, bent": Case((1, 1, 2, 2), side=(0, 1, 0, -1), shape="bent"),
    "limits, positive": Case((3, 2, 2, 3), side=(0, 1, 1, -1), shape="positive", R=0.25),
    "blurred limits, positive": Case((1, 1, 1, 1), side=(1, 1, -1, -1), shape="positive", R=1),
    "sharp limits, positive": Case((3, 2, 2, 3), side=(1, 1, 1, -1), shape="positive", R=1e-6),
    "counts": Case((6, 2, 0, 3), COUNT, m0=2),
    "counts, log": Case((3, 0, 0, 2), srtm.Poisson("log")),
    "counts, bent": Case((6, 2, 0, 3), COUNT, shape="bent", m0=2),
    "counts, positive": Case((7, 2, 0, 3), COUNT, shape="positive"),
    "counts, positive, overlapping": Case((7, 4, 0, 5), COUNT, (0,) * 4, "positive", OVERLAPPING),
    "positive": Case((4, 2, 2, 3), shape="positive"),
    "positive, a zero": Case((4, 0, 2, 3), shape="positive", R=1),
    "positive, a gap": Case((7, np.nan, 0, 1), COUNT, shape="positive"),
    "lognormal": Case((5, 2, 1, 3), LOGNORMAL, shape="positive", R=0.09),
    "lognormal, limits": Case((5, 2, 2, 3), LOGNORMAL, (0, 1, 1, -1), "positive", R=0.09),
    "lognormal, overlapping": Case((5, 2, 3, 6), LOGNORMAL, (0, 1, 0, 0), "positive", OVERLAPPING),
}
