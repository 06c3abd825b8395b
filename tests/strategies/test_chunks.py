"""Smoothing in chunks equals smoothing in memory."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from routing import COMPILED, NUMPY, PADDED, taking

import srtm

STEPS = 47


def record():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(11, 2))
    y[0, 1] = y[4] = y[7, 0] = np.nan
    return y, rng.normal(size=STEPS)


def awkward_model():
    """Varies in time, starts diffuse, and has weights that cross the chunks' edges."""
    drift = np.random.default_rng(1).normal(scale=0.05, size=(STEPS, 2, 2))
    return srtm.DualRateLinearModel(
        A=np.array([[1, 0.3], [0, 0.6]])[None] + drift,
        B=[[0], [1]],
        C=[[1, 0], [1, 1]],
        Q=np.diag([0.0, 1.0]),
        R=[[1, 0.3], [0.3, 0.5]],
        P0=np.eye(2),
        diffuse=[True, False],
        l=4,
        aggregation={1: [1, 2, 3, 4, 3, 2, 1]},
    )


@pytest.mark.parametrize(
    ("route", "smoother", "model"),
    [
        pytest.param(route, smoother, model, id=f"{route}-{name}")
        for name, smoother, model, routes in [
            ("sequential", srtm.SequentialIMS(), awkward_model, [NUMPY, PADDED, COMPILED]),
            ("parallel", srtm.ParallelIMS(), awkward_model, [NUMPY, PADDED]),
            ("paper", srtm.ParallelIMS(form="paper"), lambda: srtm.CSTR(l=4), [NUMPY]),
        ]
        for route in routes
    ],
)
def test_chunks_match_memory(route, smoother, model, tmp_path, capsys):
    y, u = record()
    model = model()
    np.save(tmp_path / "y.npy", y)
    mapped = np.load(tmp_path / "y.npy", mmap_mode="r")
    nx = model.nx
    mean = np.lib.format.open_memmap(tmp_path / "mean.npy", "w+", float, (STEPS, nx))
    var, cov = np.empty((STEPS, nx)), np.empty((STEPS, nx, nx))

    with taking(route):
        log_likelihood = smoother.smooth_in_chunks(
            model, mapped, u, steps=STEPS, mean=mean, var=var, cov=cov, chunk=5, progress=True
        )

    whole = srtm.SequentialIMS().smooth(model, y, u, steps=STEPS)
    assert_allclose(np.load(tmp_path / "mean.npy"), whole.fast.mean, rtol=0, atol=1e-10)
    assert_allclose(var, whole.fast.var, rtol=0, atol=1e-10)
    assert_allclose(cov, whole.fast.cov, rtol=0, atol=1e-10)
    assert_allclose(log_likelihood, whole.log_likelihood, rtol=1e-12)
    assert "6/6" in capsys.readouterr().err


@pytest.mark.parametrize("route", [NUMPY, PADDED])
def test_long_complete_chunks_match_memory(route):
    model = srtm.DualRateLinearModel(A=0.9, C=1, Q=1, R=1, P0=5, l=2)
    _, y = model.simulate(jax.random.key(0), 390)
    mean, var = np.empty((780, 1)), np.empty((780, 1))
    smoother = srtm.SequentialIMS()
    with taking(route):
        smoother.smooth_in_chunks(model, np.asarray(y), mean=mean, var=var, chunk=130)
    whole = smoother.smooth(model, y).fast
    assert_allclose(mean, whole.mean, rtol=0, atol=1e-12)
    assert_allclose(var, whole.var, rtol=0, atol=1e-12)


def test_bad_data_is_named_by_its_row_in_the_record_before_any_output():
    smoother, model = srtm.ParallelIMS(form="paper"), srtm.CSTR(l=4)
    mean = np.zeros((STEPS, 4))
    call = {"steps": STEPS, "mean": mean, "chunk": 5}
    y, u = record()
    y[8, 1] = np.inf
    with pytest.raises(ValueError, match="y has an infinite value in row 8"):
        smoother.smooth_in_chunks(model, y, u, **call)
    y[8, 1], u[33] = 0, np.nan
    with pytest.raises(ValueError, match=r"u must be finite.* row 33"):
        smoother.smooth_in_chunks(model, y, u, **call)
    assert not mean.any()


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (np.empty((STEPS, 3)), r"mean must have shape \(47, 4\)"),
        (np.empty((STEPS, 4), int), "writable array of floats"),
        (np.broadcast_to(0.0, (STEPS, 4)), "writable array of floats"),
    ],
)
def test_unusable_outputs_are_refused(mean, message):
    with pytest.raises(ValueError, match=message):
        srtm.SequentialIMS().smooth_in_chunks(srtm.CSTR(l=4), *record(), steps=STEPS, mean=mean)
