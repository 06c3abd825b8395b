"""The loop's options, its warnings and errors, and what it compiles."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plant_references import Y, decay, scalar, square

import srtm
from srtm._nonlinear import iteration

pytestmark = pytest.mark.filterwarnings("error::srtm.ConvergenceWarning")


class Decay(srtm.NonlinearModel):
    kept: jax.Array

    def __init__(self, kept=0.9, **options):
        self.kept = jnp.asarray(kept)
        super().__init__(Q=0.1, R=0.1, m0=1.0, P0=1.0, l=2, **options)

    def f(self, x, u):
        return self.kept * x

    def h(self, x):
        return x**2


def test_the_start_picks_the_optimum():
    usual = srtm.smooth(scalar(), Y)
    mirrored = srtm.Iterated(start=-1.0).smooth(scalar(), Y)
    assert (usual.fast.mean > 0).all() and (mirrored.fast.mean < 0).all()
    assert srtm.Iterated(start=-1.0).log_likelihood(scalar(), Y) == pytest.approx(
        mirrored.log_likelihood
    )
    assert srtm.Iterated(start=usual.fast.mean).smooth(scalar(), Y).iterations <= 2


def test_a_looser_tolerance_stops_sooner():
    usual, rough = srtm.smooth(scalar(), Y), srtm.Iterated(tolerance=1e-2).smooth(scalar(), Y)
    assert rough.converged and rough.iterations < usual.iterations
    assert_allclose(rough.fast.mean, usual.fast.mean, atol=1e-2)


def test_too_few_passes_warn():
    with pytest.warns(srtm.ConvergenceWarning, match="after 2 passes.*max_iterations=") as caught:
        result = srtm.Iterated(max_iterations=2).smooth(scalar(), Y)
    assert not result.converged and result.iterations == 2
    assert caught[0].filename == __file__


def test_exact_values_that_cannot_be_met_warn():
    with pytest.warns(srtm.ConvergenceWarning, match="did not converge.*exact values"):
        assert not srtm.smooth(scalar(R=0.0), -Y).converged


def test_a_poor_optimum_is_retried_from_the_prior_mean(monkeypatch):
    model, extended_filter = scalar(P0=0.01, Q=0.02), iteration.extended_filter
    rough = srtm.Iterated(tolerance=1e-2)
    wanted = rough.smooth(model, Y).fast.mean

    def astray(*arguments):
        sweep = extended_filter(*arguments)
        return sweep._replace(filtered=-sweep.filtered)

    with pytest.warns(srtm.ConvergenceWarning, match="poor optimum"):
        srtm.Iterated(start=-1.0, tolerance=1e-2).smooth(model, Y)
    monkeypatch.setattr(iteration, "extended_filter", astray)
    assert_allclose(rough.smooth(model, Y).fast.mean, wanted, atol=1e-3)


def test_a_retry_where_the_plant_is_undefined_keeps_the_first_answer():
    model = scalar(lambda x, u: x + 1, jnp.log, m0=0.0, Q=1e-4, R=1e-4, P0=1e-4)
    with pytest.warns(srtm.ConvergenceWarning, match="poor optimum"):
        assert srtm.smooth(model, Y).converged


@pytest.mark.parametrize("call", [srtm.smooth, srtm.filter, srtm.log_likelihood])
def test_nan_is_traced_to_its_function_and_step(call):
    model, u = scalar(lambda x, u: x * jnp.sqrt(u), jnp.log), np.ones(10)
    with pytest.raises(ValueError, match=r"^f is NaN or infinite at step 6"):
        call(model, Y, np.where(np.arange(10) == 6, -1, u))
    with pytest.raises(ValueError, match=r"^h is NaN or infinite at step 0"):
        call(eqx.tree_at(lambda model: model.m0, model, -model.m0), Y, u)


def test_other_sources_of_nan_are_named():
    with pytest.raises(ValueError, match=r"^f is NaN or infinite at step 2"):
        scalar(lambda x, u: jnp.log(x), m0=2.0, Q=0.0, P0=0.0).simulate(jax.random.key(0), 5)
    with pytest.raises(ValueError, match="The Jacobian of h is NaN or infinite at step 0"):
        srtm.Iterated(start=0.0).smooth(scalar(h=jnp.sqrt), Y)
    with pytest.raises(ValueError, match="start must be finite; at step 0"):
        srtm.Iterated(start=np.nan).smooth(scalar(), Y)


@pytest.mark.parametrize(
    ("f", "h", "u", "message"),
    [
        (lambda x, u: jnp.tile(x, 2), square, None, r"f must return shape \(1,\).*step 0.*\(2,\)"),
        (decay, lambda x: x[None], None, r"h must return shape \(1,\).*step 0.*\(1, 1\)"),
        (decay, lambda x: None, None, "h must return"),
        (lambda x, u: np.sin(x), square, None, "differentiates f.*jax.numpy"),
        (lambda x: x, square, None, r"f\(x, u\) failed"),
        (decay, lambda x, u: x, None, r"h\(x\) failed"),
        (lambda x, u: x + u[0], square, None, "f uses its inputs, but the call has no u"),
        (lambda x, u: x + u.sum(), square, None, "f uses its inputs, but the call has no u"),
        (lambda x, u: np.eye(1) @ u, square, None, "no u in the call"),
        (lambda x, u: np.ones((1, 2)) @ u, square, np.ones(10), r"u of shape \(1,\)"),
        (lambda x, u: x + u[0], square, np.ones(9), r"u must have shape \(10, 1\)"),
        (lambda x, u: x + u[1], square, np.ones(10), "f reads index 1 of 1 .* u has 1"),
        (decay, lambda x: x[-2], None, "h reads index -2 of 1 "),
    ],
)
def test_a_faulty_function_is_named(f, h, u, message):
    with pytest.raises((TypeError, ValueError), match=message):
        srtm.smooth(scalar(f, h), Y, u)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: scalar(f=None), "f is missing"),
        (lambda: scalar(h=np.eye(1)), "h must be a function"),
        (lambda: Decay(f=decay), "f is both a method and an argument"),
        (lambda: scalar(substeps=2), "substeps divides dt"),
        (lambda: scalar(dt=-1.0), "dt must be one positive"),
        (lambda: scalar(Q=np.eye(2)), "Q"),
        (lambda: srtm.Iterated(tolerance=0), "tolerance must lie"),
        (lambda: srtm.Iterated(max_iterations=0), "max_iterations"),
        (lambda: srtm.Iterated(start=np.ones(3)).smooth(scalar(), Y), "start must have shape"),
        (lambda: srtm.smooth(scalar(lambda x, u: x[1], dt=1.0, substeps=2), Y), "f reads index 1"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_no_pass_and_no_later_call_compiles(compilations):
    srtm.Iterated(tolerance=0.9).smooth(Decay(0.9), Y)
    model = Decay(0.95)
    compilations.clear()
    assert int(srtm.smooth(model, 1.1 * Y).iterations) > 3
    # Each function is lowered, to tell whether it has changed.
    assert [event["fun_name"] for event in compilations] == ["jit(never_compiled)"] * 2


@pytest.mark.parametrize("kind", [float, np.atleast_1d])
def test_a_changed_closure_is_seen(kind):
    held = {"kept": kind(0.9)}
    model = scalar(lambda x, u: held["kept"] * x)
    for kept in (0.9, 0.8):
        held["kept"] = kind(kept)
        wanted = float(srtm.log_likelihood(Decay(kept), Y))
        assert srtm.log_likelihood(model, Y) == pytest.approx(wanted, abs=1e-12)


@pytest.mark.thorough
def test_a_batch_of_plants_under_jit():
    def smoothed(kept, y):
        return srtm.smooth(Decay(kept), y)

    kept, y = np.array([0.9, 0.8, np.nan]), np.stack([Y, 1.2 * Y, Y])
    batch = jax.jit(jax.vmap(smoothed))(kept, y)
    for i in range(2):
        alone = smoothed(kept[i], y[i])
        assert_allclose(batch.fast.mean[i], alone.fast.mean, atol=1e-9)
        assert batch.iterations[i] == alone.iterations
    assert batch.converged.tolist() == batch.ok.tolist() == [True, True, False]
    assert batch.log_likelihood[2] == -np.inf


@pytest.mark.thorough
def test_the_gradient_in_a_closure_and_the_noise_even_where_steps_overshoot():
    def log_likelihood(p, y):
        model = scalar(lambda x, u: p[0] * x, lambda x: p[1] * x**2, Q=p[2], R=p[3], m0=p[4])
        return srtm.Iterated(tolerance=1e-10).log_likelihood(model, y)

    gradient, p = jax.jit(jax.grad(log_likelihood)), np.array([0.9, 1, 0.1, 0.1, 1])
    for y in (Y, np.full(5, -0.1)):
        ends = [
            [log_likelihood(jnp.asarray(p + s * d), y) for d in np.eye(5)] for s in (1e-5, -1e-5)
        ]
        assert_allclose(gradient(p, y), np.subtract(*np.array(ends)) / 2e-5, rtol=1e-4)


@pytest.mark.thorough
def test_fit_recovers_a_field():
    class Driven(Decay):
        def f(self, x, u):
            return self.kept * x + 1

    _, y = Driven(0.7).simulate(jax.random.key(0), 60)
    found = srtm.fit(lambda p: Driven(p["kept"]), {"kept": 0.5}, y)
    kept, stderr = found.params["kept"], found.stderr["kept"]
    assert found.converged and abs(kept - 0.7) < 3 * stderr < 0.05
    for step in (-0.1 * stderr, 0.1 * stderr):
        assert srtm.log_likelihood(Driven(kept + step), y) < found.log_likelihood
