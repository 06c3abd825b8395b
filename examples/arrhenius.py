"""Follow the concentration in a reactor that ignites, from a thermocouple and a lab's composites.

The plant is a subclass of `NonlinearModel`. The script prints the errors of the extended filter
and of the iterated smoother.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import srtm

STEP = 0.05  # Minutes; the tank's residence time is one.
COMPOSITE = 8  # Steps.


class ArrheniusReactor(srtm.NonlinearModel):
    """A cooled, stirred tank with an exothermic reaction. Its input is the coolant's temperature.

    Attributes:
        rate: The rate constant at 350 K, per minute.
        activation: The activation energy over the gas constant, in K.
        heating: The rise in temperature for each mol/l that reacts, in K.
        cooling: The jacket's rate of exchange, per minute.
    """

    rate: Float[Array, ""]
    activation: Float[Array, ""]
    heating: Float[Array, ""]
    cooling: Float[Array, ""]

    def __init__(self, rate=1.0, activation=8750.0, heating=209.0, cooling=2.1, **options):
        self.rate, self.activation = jnp.asarray(rate, float), jnp.asarray(activation, float)
        self.heating, self.cooling = jnp.asarray(heating, float), jnp.asarray(cooling, float)
        usual = {
            "Q": np.diag([0.003, 0.4]) ** 2,
            "R": np.diag([0.01, 2.0]) ** 2,
            "m0": [0.9, 322.0],
            "P0": np.diag([0.04, 2.5]) ** 2,
            "l": 1,
            "states": ["concentration", "temperature"],
            "channels": ["lab", "thermocouple"],
        }
        super().__init__(**usual | options)

    def f(self, x, u):
        concentration, temperature = x
        k = self.rate * jnp.exp(self.activation * (1 / 350 - 1 / temperature))
        # The reaction is integrated exactly, so a step stays stable through an ignition.
        reacted = -concentration * jnp.expm1(-k * STEP)
        exchange = 350 - temperature + self.cooling * (u[0] - temperature)
        return x + jnp.array(
            [STEP * (1 - concentration) - reacted, STEP * exchange + self.heating * reacted]
        )

    def h(self, x):
        return x


def coolant(steps):
    """A slow swing, whose peaks ignite the reactor."""
    return 300 + 6 * np.sin(2 * np.pi * np.arange(steps) / 160)


def run_plant(model, u, seed):
    """The true states, and the data: the lab's composites and the thermocouple's readings."""
    x, y = map(np.asarray, model.simulate(jax.random.key(seed), len(u), u))
    means = x[:, 0].reshape(-1, COMPOSITE).mean(axis=1)
    values = np.random.default_rng(seed).normal(means, np.sqrt(model.R[0, 0]))
    lab = srtm.Samples.regular(values, COMPOSITE, channels=["lab"])
    return x, [lab, srtm.Samples.regular(y[:, 1], 1, channels=["thermocouple"])]


def main():
    import matplotlib.pyplot as plt  # Here, so that the plant can be imported without it.

    model, u = ArrheniusReactor(), coolant(480)
    x, data = run_plant(model, u, seed=0)
    filtered, smoothed = srtm.filter(model, data, u), srtm.smooth(model, data, u)

    print(f"Converged: {smoothed.converged}, after {smoothed.iterations} passes")
    print(f"{'concentration':<18}{'RMSE':>8}{'95% band holds':>16}")
    for name, result in {"extended filter": filtered, "smoother": smoothed}.items():
        estimate = result.fast["concentration"]
        error = np.sqrt(np.mean((estimate.mean[:, 0] - x[:, 0]) ** 2))
        low, high = (edge[:, 0] for edge in estimate.interval(0.95))
        print(f"{name:<18}{error:>8.4f}{np.mean((low <= x[:, 0]) & (x[:, 0] <= high)):>16.1%}")

    figure, axes = plt.subplots(2, figsize=(9, 5), sharex=True, layout="constrained")
    for name, truth, samples, ax in zip(model.state_names, x.T, data, axes, strict=True):
        ax.plot(np.arange(len(u)) + 0.5, truth, color="0.15", lw=0.7, label="truth")
        srtm.plot.states(smoothed.fast[name], names=["estimate"], ax=ax)
        srtm.plot.samples(samples, color="C1", ax=ax)
        ax.set(ylabel=name)
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        ax.label_outer()

    path = Path("build/arrhenius.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=120)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
