"""Reproduce the two errors reported by Yaghoobi and Särkkä (arXiv:2410.00627).

Each is the first state's fast-rate RMSE over 200 intervals, averaged over 100 runs.
The published values come out when the reactor is simulated with no input but estimated
with `u = 1`; the errors with the right input are shown too. For the paper's figure of
run time against N, run `make bench-gpu`.
"""

import sys

import jax
import jax.numpy as jnp

import srtm

jax.config.update("jax_enable_x64", True)

RUNS, INTERVALS = 100, 200
PUBLISHED = {"filter": 1.689, "smoother": 1.597}
TOLERANCE = 0.015

model = srtm.CSTR(l=16)


@jax.jit
@jax.vmap
def errors_of_run(key: jax.Array, true_input: jax.Array) -> dict[str, jax.Array]:
    """Simulate one record, and estimate it on the belief that `u = 1`."""
    x, y = model.simulate(key, INTERVALS, true_input)
    estimates = {
        "filter": srtm.SequentialIMKF().filter(model, y, [1.0]).fast,
        "smoother": srtm.SequentialIMS().smooth(model, y, [1.0]).fast,
    }
    return {
        name: jnp.sqrt(jnp.mean((estimate.mean[:, 0] - x[:, 0]) ** 2))
        for name, estimate in estimates.items()
    }


def main() -> None:
    """Print the errors, and fail if they stray from the published ones."""
    keys = jax.random.split(jax.random.key(0), RUNS)
    as_published = errors_of_run(keys, jnp.zeros((RUNS, 1)))
    right_input = errors_of_run(keys, jnp.ones((RUNS, 1)))

    print("RMSE (± standard error)   published   reproduced      with the right input")
    for name, published in PUBLISHED.items():
        reproduced, corrected = (
            f"{errors[name].mean():.3f} ± {errors[name].std(ddof=1) / RUNS**0.5:.3f}"
            for errors in (as_published, right_input)
        )
        print(f"{name:<26}{published:<12}{reproduced:<16}{corrected}")
        if not abs(as_published[name].mean() - published) <= TOLERANCE:
            sys.exit(f"The {name}'s error is over {TOLERANCE} from the published one.")


if __name__ == "__main__":
    main()
