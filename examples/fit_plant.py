"""Fit a two-tank plant in its physical parameters, then check the fit.

Water is pumped into an upper tank, which drains through a lower one. A logger keeps
only the mean of each level over ten minutes. The search starts from guesses that are
all wrong by a factor of 100.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.linalg import expm

import srtm

MINUTES_PER_MEAN = 10
TRUTH = {"upper": 12.0, "lower": 40.0, "gain": 0.5, "q": 0.02, "r": 0.1}


class TwoTanks(srtm.DualRateLinearModel):
    """Two tanks in series, in steps of one minute, at rest before the record begins.

    Args:
        upper: The upper tank's time constant, in minutes.
        lower: The lower tank's.
        gain: The rise in the upper level, per minute and unit of pump speed.
        q: The variance of each minute's disturbance to the upper level.
        r: The variance of the logger's error.
    """

    upper: jax.Array
    lower: jax.Array
    gain: jax.Array
    q: jax.Array
    r: jax.Array

    def __init__(self, upper, lower, gain, q, r):
        self.upper, self.lower, self.gain = map(jnp.asarray, (upper, lower, gain))
        self.q, self.r = map(jnp.asarray, (q, r))
        super().__init__(l=MINUTES_PER_MEAN)

    def matrices(self):
        # The third state is the pump speed, which holds still within a step.
        upper, lower = 1 / self.upper, 1 / self.lower
        step = expm(jnp.array([[-upper, 0, self.gain], [upper, -lower, 0], [0, 0, 0]]))
        return dict(
            A=step[:2, :2],
            B=step[:2, 2:],
            C=np.eye(2),
            Q=[[self.q, 0], [0, 0]],
            R=self.r * np.eye(2),
            m0="stationary",
            P0="stationary",
        )


def build(params):
    return TwoTanks(**params)


def simulate(seed, intervals=200):
    """The logged means, and a pump speed that changes every 50 minutes."""
    speeds = np.random.default_rng(seed).uniform(0, 2, intervals // 5)
    u = np.repeat(speeds, 5 * MINUTES_PER_MEAN)
    _, y = build(TRUTH).simulate(jax.random.key(seed), intervals, u)
    return y, u


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="search from one start")
    starts = 1 if parser.parse_args().quick else 5

    y, u = simulate(seed=0)
    guess = {"upper": 1200, "lower": 0.4, "gain": 50, "q": 2e-4, "r": 10}
    positive = dict.fromkeys(guess, (0, None))
    fitted = srtm.fit(build, guess, y, u, bounds=positive, starts=starts)
    print(f"{fitted}\nThe truth: {TRUTH}\n")

    report = srtm.diagnose(srtm.filter(fitted.model, y, u))
    print(report)
    srtm.plot.innovations(report)
    path = Path("build/fit_plant.png")
    path.parent.mkdir(exist_ok=True)
    plt.savefig(path, dpi=120)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
