"""Fuse a fast sensor that drifts with a lab's irregular composite samples.

The sensor follows every wiggle but wanders off. The lab is true but sees only means
over hours. The script prints the error of each source alone and of both together.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import srtm

STEPS = 1440  # Five days of five-minute steps.


class AnalysedStream(srtm.DualRateLinearModel):
    """A stream's concentration, about its set point, and an analyser's drift."""

    persistence: jax.Array
    wander: jax.Array  # The standard deviation of the drift's steps.

    def __init__(self, persistence=0.98, wander=0.04):
        self.persistence, self.wander = jnp.asarray(persistence), jnp.asarray(wander)
        super().__init__(l=1, states=["concentration", "drift"], channels=["sensor", "lab"])

    def matrices(self):
        return dict(
            A=[[self.persistence, 0], [0, 1]],
            C=[[1, 1], [1, 0]],  # The sensor reads both states, the lab only the first.
            Q=[[0.2**2, 0], [0, self.wander**2]],
            R=np.diag([0.25**2, 0.05**2]),
            P0=np.eye(2),
        )


def run_plant(model):
    """The true concentration, the sensor's readings and the lab's composites."""
    x, y = model.simulate(jax.random.key(0), STEPS)
    truth = np.asarray(x[:, 0])
    sensor = srtm.Samples.regular(y[:, 0], 1, channels=["sensor"])

    # A bottle fills for two to eight hours, and the next starts up to two hours later.
    rng = np.random.default_rng(0)
    lengths, pauses = rng.integers(24, 97, size=40), rng.integers(0, 25, size=40)
    stop = np.cumsum(pauses + lengths)
    start, stop = (stop - lengths)[stop <= STEPS], stop[stop <= STEPS]
    means = [truth[a:b].mean() for a, b in zip(start, stop, strict=True)]
    values = rng.normal(means, np.sqrt(model.R[1, 1]))
    return truth, sensor, srtm.Samples(values, start, stop, channels=["lab"])


def main():
    model = AnalysedStream()
    truth, sensor, lab = run_plant(model)
    sources = {"sensor alone": [sensor], "lab alone": [lab], "both": [sensor, lab]}

    print(f"{STEPS} sensor readings and {len(lab.values)} lab composites")
    print(f"{'':<14}{'RMSE':>6}{'95% band holds':>16}")
    figure, axes = plt.subplots(3, figsize=(9, 7), sharex=True, sharey=True, layout="constrained")
    for (name, samples), ax in zip(sources.items(), axes, strict=True):
        estimate = srtm.smooth(model, samples, steps=STEPS).fast["concentration"]
        error = np.sqrt(np.mean((estimate.mean[:, 0] - truth) ** 2))
        low, high = (edge[:, 0] for edge in estimate.interval(0.95))
        print(f"{name:<14}{error:>6.3f}{np.mean((low <= truth) & (truth <= high)):>16.1%}")

        ax.plot(np.arange(STEPS) + 0.5, truth, color="0.15", lw=0.7, label="truth")
        srtm.plot.states(estimate, names=["estimate"], ax=ax)
        for source in samples:
            srtm.plot.samples(source, color="C1" if source is lab else "C2", ax=ax)
        ax.set(title=f"{name}: RMSE {error:.2f}", ylabel="concentration")
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        ax.label_outer()

    path = Path("build/sensor_fusion.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=120)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
