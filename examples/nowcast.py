"""Nowcast quarterly growth month by month, on simulated data.

Monthly growth is a common factor plus noise of its own. Two monthly surveys follow the
factor. The growth of one quarter over the last is, to first order, the five latest
monthly rates weighted by (1, 2, 3, 2, 1) / 3. The quarter under way is a missing row of
that series, and the smoother's `aggregate` of that row is the nowcast.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import srtm

QUARTERS, SCORED = 120, 100
WEIGHTS = np.array([1, 2, 3, 2, 1]) / 3
QUARTER_ENDS = 3 * np.arange(2, QUARTERS + 1)  # The first has no quarter before it.
SURVEYS = np.array([[1.0, 0.0], [0.6, 0.0]])
SURVEY_VARIANCES = np.array([0.03, 0.02])


def economy():
    """The states are the factor and growth's own noise; growth is channel 0."""
    return srtm.DualRateLinearModel(
        A=np.diag([0.8, 0.0]),
        C=np.vstack([[1.0, 1.0], SURVEYS]),
        Q=np.diag([0.04, 0.02]),
        R=np.diag([0.0, *SURVEY_VARIANCES]),
        P0="stationary",
        l=1,
    )


def simulate(model):
    """Quarterly growth and the monthly surveys."""
    _, monthly = model.simulate(jax.random.key(0), 3 * QUARTERS)
    growth = jnp.stack([monthly[end - 5 : end, 0] for end in QUARTER_ENDS]) @ WEIGHTS
    return growth, monthly[:, 1:]


def nowcast(model, growth, surveys, row, months_known):
    """Growth in `row`, given earlier quarters and the first surveys of this one."""
    today = jnp.asarray(QUARTER_ENDS)[row] - 3 + months_known
    published = srtm.Samples(
        jnp.where(jnp.arange(len(growth)) < row, growth, jnp.nan),
        QUARTER_ENDS - len(WEIGHTS),
        QUARTER_ENDS,
        channels=[0],
        weights=[WEIGHTS] * len(growth),
    )
    answered = srtm.Samples.regular(
        jnp.where(jnp.arange(len(surveys))[:, None] < today, surveys, jnp.nan),
        every=1,
        channels=[1, 2],
    )
    quarters, _ = srtm.smooth(model, [published, answered]).aggregate
    return quarters.mean[row, 0], quarters.std[row, 0]


def draw(growth, means, stds, path):
    """Plot the last quarters, each with its four successive nowcasts."""
    shown = 12
    figure, ax = plt.subplots(figsize=(9.5, 3.4), layout="constrained")
    quarters = np.arange(QUARTERS - shown, QUARTERS)
    ax.hlines(growth[-shown:], quarters, quarters + 0.8, "0.15", label="published later")
    for known, color in enumerate(plt.cm.Blues([0.4, 0.6, 0.8, 1.0])):
        mean, error = means[known, -shown:], 1.96 * stds[known, -shown:]
        x, label = quarters + 0.1 + 0.2 * known, f"{known} of 3 months"
        ax.errorbar(x, mean, error, fmt=".", color=color, label=label)
    ax.set(xlabel="quarter", ylabel="growth above trend (%)")
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=120)
    print(f"Saved {path}")


def main():
    jax.config.update("jax_enable_x64", True)
    model = economy()
    growth, surveys = simulate(model)

    # Every vintage has the same windows and differs only in what is missing, so one
    # compiled call replays the whole history.
    months, rows = np.mgrid[:4, len(growth) - SCORED : len(growth)]
    replay = jax.jit(jax.vmap(lambda *when: nowcast(model, growth, surveys, *when)))
    means, stds = np.reshape(replay(rows.ravel(), months.ravel()), (2, 4, SCORED))

    print(f"Nowcasts of {SCORED} quarters, in percentage points:")
    errors = np.sqrt(np.mean((means - np.asarray(growth)[rows]) ** 2, axis=1))
    for known, (error, std) in enumerate(zip(errors, stds.mean(axis=1), strict=True)):
        print(f"  {known} of 3 months known: error {error:.2f}, expected {std:.2f}")
    draw(growth, means, stds, Path("build/nowcast.png"))


if __name__ == "__main__":
    main()
