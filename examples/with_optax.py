"""Use `log_likelihood` as an optax loss: one model, learnt from a fleet of series.

Each step of Adam sees a random batch of series, which `vmap` filters together.
"""

import jax
import jax.numpy as jnp
import optax

import srtm

SERIES, BATCH, INTERVALS, STEPS = 256, 16, 50, 400
TRUTH = {"tau": 20.0, "q": 0.3, "r": 0.5}


def build(tau, q, r):
    """A level that relaxes with time constant `tau`, seen through means of 8 steps."""
    return srtm.DualRateLinearModel(A=jnp.exp(-1 / tau), C=1, Q=q, R=r, P0="stationary", l=8)


def loss(log_params, batch):
    model = build(**jax.tree.map(jnp.exp, log_params))
    return -jax.vmap(lambda y: srtm.log_likelihood(model, y))(batch).mean()


def main():
    jax.config.update("jax_enable_x64", True)
    data_key, batch_key = jax.random.split(jax.random.key(0))
    plant = build(**TRUTH)
    keys = jax.random.split(data_key, SERIES)
    _, fleet = jax.vmap(lambda key: plant.simulate(key, INTERVALS))(keys)

    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, STEPS))

    @jax.jit
    def update(log_params, state, key):
        gradient = jax.grad(loss)(log_params, jax.random.choice(key, fleet, (BATCH,)))
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(log_params, change), state

    log_params = {name: jnp.zeros(()) for name in TRUTH}
    state = optimiser.init(log_params)
    for key in jax.random.split(batch_key, STEPS):
        log_params, state = update(log_params, state, key)

    for name, truth in TRUTH.items():
        print(f"{name:<4} learnt {jnp.exp(log_params[name]):6.3f}, true {truth:6.3f}")


if __name__ == "__main__":
    main()
