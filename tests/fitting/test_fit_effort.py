"""What a fit costs, counted in evaluations and in programs, and never timed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from harness import over
from routing import attempts_made
from scipy.optimize import minimize

import srtm
from srtm import parts
from srtm._backend.interpreting import interpreted

pytestmark = pytest.mark.filterwarnings("error::srtm.FitWarning")

RNG, STEPS = np.random.default_rng(0), np.arange(60)
LEVEL = 2 + RNG.normal(0, 0.25, 60).cumsum()
NOISY = LEVEL + RNG.normal(0, 0.4, 60)
LIMIT = np.quantile(NOISY, 0.2)


def level(x, **options):
    return srtm.compose(parts.Level(x[0]), R=x[1], **options)


ITERATED = {
    "limits": (
        level,
        srtm.Samples(np.maximum(NOISY, LIMIT), STEPS, STEPS + 1, below=NOISY < LIMIT),
    ),
    "counts": (
        lambda x: srtm.compose(parts.Level(x[0]), R=0, noise=srtm.Poisson("log")),
        RNG.poisson(np.exp(LEVEL)).astype(float),
    ),
    "outliers": (lambda x: level(x, noise=srtm.StudentT(4)), NOISY + 5 * (STEPS % 25 == 9)),
    "positive": (lambda x: srtm.Positive(level(x)), np.exp(LEVEL) + RNG.normal(0, 1.5, 60)),
}


@pytest.mark.parametrize("name", ITERATED)
def test_a_fit_that_iterates_is_silent_compiles_nothing_and_finds_the_top(
    name, compilations, capsys
):
    (build, y), start = ITERATED[name], np.full(1 if name == "counts" else 2, 0.5)
    compilations.clear()
    fitted = srtm.fit(build, start, y, progress=False)
    assert compilations == []
    assert capsys.readouterr() == ("", "")

    # A search without gradients, of cold iterations, finds nothing higher.
    def loss(logs):
        return -float(srtm.log_likelihood(build(np.exp(logs)), y))

    logs = np.log(np.asarray(fitted.params))
    simplex = logs + 0.02 * np.eye(len(logs) + 1, len(logs), -1)
    found = minimize(
        loss, logs, method="Nelder-Mead", options={"maxfev": 14, "initial_simplex": simplex}
    )
    assert fitted.converged
    assert -found.fun == pytest.approx(fitted.log_likelihood, abs=1e-6)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_a_seasonal_fit_takes_tens_of_evaluations_in_any_units(unit, compilations):
    def build(x):
        return srtm.compose(parts.Level(x[0]) + parts.Seasonal(12, x[1]), R=x[2])

    rng, waves = np.random.default_rng(0), np.pi / 6 * np.outer(np.arange(280), np.arange(1, 7))
    a, b = rng.normal(0, 0.05, (2, 280, 6)).cumsum(1)
    y = (a * np.cos(waves) + b * np.sin(waves)).sum(1) + rng.normal(0, 0.3, 280).cumsum()
    y = unit * (y + rng.normal(size=280))
    compilations.clear()
    with attempts_made() as attempts:
        assert srtm.fit(build, np.full(3, 0.5), y).converged
    assert compilations == []
    assert len(attempts) < 70


# A build is interpreted only if all its operations are known, so these are tested one by one.
FUNCTIONS = {
    "arithmetic": lambda x: (x + 1) * x / (2 - x) ** 2 - abs(x) ** x + -jnp.square(x),
    "functions": lambda x: jnp.sin(x) * jnp.cos(x) + jnp.tanh(x) + jnp.expm1(x) * jnp.exp(x),
    "logarithms": lambda x: jnp.log(abs(x)) + jnp.log1p(x**2) + jnp.sqrt(abs(x)),
    "choices": lambda x: jnp.where((x > 0) & (x <= 0.5) | (x == -0.3), x, jnp.maximum(x, 0.6)),
    "ties": lambda x: jnp.minimum(x, x[0]) + jnp.isfinite(x) * (x != 0) * (x < 0.5) * (x >= 0),
    "shapes": lambda x: (x.reshape(2, 3).T[None] * x[1:6:2, None][None]).sum((0, 2)).squeeze(),
    "joining": lambda x: jnp.concatenate([jnp.stack([*jnp.split(x, 2)], 1).ravel(), x[:2]]),
    "padding": lambda x: jax.lax.pad(x, x[0], [(-1, 2, 1)]) * jax.lax.pad(x, 0.0, [(2, -1, 1)]),
    "integers": lambda x: x * (jnp.arange(6) / 4 + (3 * x).astype(int)),
    "constants": lambda x: jax.jit(lambda a: a * np.arange(6.0))(x) * jax.lax.stop_gradient(x),
}


@over("function", FUNCTIONS)
def test_an_interpreted_program_and_its_gradient_are_those_of_jax(function):
    def with_gradient(x):
        return function(x), jax.grad(lambda x: (function(x) ** 2).sum())(x)

    x = np.array([0.4, -0.3, 0.7, 0.5, -0.9, 0.2])
    found = interpreted(jax.make_jaxpr(with_gradient)(x))(x)
    for got, want in zip(found, jax.jit(with_gradient)(x), strict=True):
        np.testing.assert_allclose(got, want, 1e-13, 1e-15, strict=True)
