"""A traced program holds the default form alone, and calls back to NumPy if that loses digits."""

import jax
import numpy as np
import pytest
from harness import assert_close
from routing import NUMPY, attempts_made

import srtm

Y = np.random.default_rng(0).normal(size=(40, 1)) * np.ones((1, 2))
EASY, HARD = 1.0, 1e-14


def variances(noise, form="stable", y=Y):
    """Of a state that twin sensors read. If they are precise, the default form is a fifth off."""
    twins = srtm.DualRateLinearModel(A=0.9, C=[[1], [1]], Q=1, P0=1, R=noise * np.eye(2), l=4)
    return srtm.smooth(twins, y, form=form).fast.var


def one_sensors(noise):
    model = srtm.DualRateLinearModel(A=0.9, C=1, Q=1, P0=1, R=noise / 2, l=4)
    return srtm.smooth(model, Y[:, 0]).fast.var


@pytest.mark.parametrize("transform", [jax.jit, lambda f: f], ids=["jit", "eager"])
def test_only_the_members_of_a_batch_that_need_it_fall_back(transform):
    noises = np.array([[EASY, HARD, EASY], [EASY, EASY, 2 * HARD]])
    with attempts_made() as attempts:
        found = np.asarray(transform(jax.vmap(jax.vmap(variances)))(noises))
    assert attempts.count((NUMPY, "square-root")) == 2
    assert_close(found, np.array([list(map(one_sensors, row)) for row in noises]), 1e-9)


class Shifted(srtm.SequentialIMKF):
    shift: jax.Array

    def forward(self, problem):
        prior = problem.prior._replace(mean=problem.prior.mean + self.shift)
        return super().forward(problem._replace(prior=prior))


def test_a_subclass_keeps_its_own_arrays_in_the_fallback():
    def twins(m0):
        return srtm.DualRateLinearModel(
            A=0.9, C=[[1], [1]], Q=1, m0=m0, P0=1, R=HARD * np.eye(2), l=4
        )

    with attempts_made() as attempts:
        found = float(jax.jit(lambda shift: Shifted(shift).log_likelihood(twins(0), Y))(2.0))
    assert (NUMPY, "square-root") in attempts
    assert_close(found, srtm.log_likelihood(twins(2), Y), 1e-9)


def test_a_subclass_that_drops_the_factors_is_told_what_to_set():
    class Rebuilt(srtm.SequentialIMKF):
        def forward(self, problem):
            return self.pass_from_states(problem, *super().forward(problem).after)

    class WithoutFallback(Rebuilt):
        forms = ("stable",)

    trend = srtm.DualRateLinearModel(
        A=[[1, 1], [0, 1]], C=[[1, 0]], Q=np.eye(2), P0=np.eye(2), R=1e-12, l=1
    )
    with pytest.raises(TypeError, match=r'Rebuilt returns no factors.*forms = \("stable",\)'):
        Rebuilt().filter(trend, Y[:, 0])
    found = WithoutFallback().filter(trend, Y[:, 0])
    assert_close(found.fast.mean, srtm.filter(trend, Y[:, 0]).fast.mean, 1e-9)


def test_a_call_inside_a_loop_falls_back():
    found = jax.lax.map(variances, np.array([EASY, HARD]))
    assert_close(found, np.array([one_sensors(EASY), one_sensors(HARD)]), 1e-9)


def test_float64_survives_the_callback_where_x64_is_on_only_in_a_context():
    want = np.asarray(one_sensors(HARD))
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            found = np.asarray(jax.jit(variances)(HARD))
    finally:
        jax.config.update("jax_enable_x64", True)
    assert_close(found, want, 1e-9)


def test_an_export_cannot_call_back_so_it_gives_nan_unless_it_carries_factors():
    def exported(form):
        return jax.export.export(jax.jit(lambda noise: variances(noise, form)))(EASY).call

    default = exported("stable")
    assert_close(default(EASY), one_sensors(EASY), 1e-9)
    assert np.isnan(default(HARD)).all()
    assert_close(exported("square-root")(HARD), one_sensors(HARD), 1e-9)


def test_the_fallback_reserves_memory_only_for_what_is_returned():
    model, y = srtm.CSTR(l=256), np.zeros((8, 64, 2))
    means = jax.jit(jax.vmap(lambda y: srtm.smooth(model, y, [1.0]).fast.mean))
    memory = means.lower(y).compile().memory_analysis()
    covariances = model.nx * memory.output_size_in_bytes
    assert memory.temp_size_in_bytes < covariances
