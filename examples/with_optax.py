"""Use `log_likelihood` as an optax loss: one model, learnt from a fleet of series.

Each step of Adam sees a random batch of series, which `vmap` filters together.
"""

import jax
import jax.numpy as jnp
import optax

import srtm

SERIES, BATCH, INTERVALS, STEPS = 256, 16, 50, 400
TRUTH = {"tau": 20.0, "q": 0.3, "r": 0.5}


class Relaxing(srtm.DualRateLinearModel):
    """A level that relaxes with time constant `tau`, seen through means of 8 steps."""

    logs: dict[str, jax.Array]  # As logarithms, the parameters stay positive after any step.

    def __init__(self, tau, q, r):
        self.logs = {"tau": jnp.log(tau), "q": jnp.log(q), "r": jnp.log(r)}
        super().__init__(l=8)

    def matrices(self):
        tau, q, r = (jnp.exp(self.logs[name]) for name in ("tau", "q", "r"))
        return dict(A=jnp.exp(-1 / tau), C=1, Q=q, R=r, P0="stationary")


def loss(model, batch):
    return -jax.vmap(lambda y: srtm.log_likelihood(model, y))(batch).mean()


def main():
    jax.config.update("jax_enable_x64", True)
    data_key, batch_key = jax.random.split(jax.random.key(0))
    plant = Relaxing(**TRUTH)
    keys = jax.random.split(data_key, SERIES)
    _, fleet = jax.vmap(lambda key: plant.simulate(key, INTERVALS))(keys)

    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, STEPS))

    @jax.jit
    def update(model, state, key):
        gradient = jax.grad(loss)(model, jax.random.choice(key, fleet, (BATCH,)))
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(model, change), state

    model = Relaxing(tau=1.0, q=1.0, r=1.0)
    state = optimiser.init(model)
    for key in jax.random.split(batch_key, STEPS):
        model, state = update(model, state, key)

    for name, truth in TRUTH.items():
        print(f"{name:<4} learnt {jnp.exp(model.logs[name]):6.3f}, true {truth:6.3f}")


if __name__ == "__main__":
    main()
