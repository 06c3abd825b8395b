"""Use `log_likelihood` inside NumPyro: a posterior over a model's parameters.

The filter integrates out all 2,400 fast states, so NUTS explores three dimensions.
"""

import argparse

import jax
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS

import srtm

TRUTH = {"persistence": 0.95, "disturbance": 0.5, "noise": 0.7}


def build(persistence, disturbance, noise):
    """A stationary AR(1), seen through noisy means of 8 steps."""
    return srtm.DualRateLinearModel(
        A=persistence, C=1, Q=disturbance**2, R=noise**2, P0="stationary", l=8
    )


def posterior(y):
    model = build(
        numpyro.sample("persistence", distributions.Uniform(0, 1)),
        numpyro.sample("disturbance", distributions.HalfNormal(2)),
        numpyro.sample("noise", distributions.HalfNormal(2)),
    )
    numpyro.factor("y", srtm.log_likelihood(model, y))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="take fewer draws")
    draws = 150 if parser.parse_args().quick else 1000
    jax.config.update("jax_enable_x64", True)

    _, y = build(**TRUTH).simulate(jax.random.key(0), 300)
    chain = MCMC(NUTS(posterior), num_warmup=draws, num_samples=draws)
    chain.run(jax.random.key(1), y)
    for name, values in chain.get_samples().items():
        low, high = np.quantile(values, [0.025, 0.975])
        print(f"{name:<12} 95% between {low:.3f} and {high:.3f}, true {TRUTH[name]}")


if __name__ == "__main__":
    main()
