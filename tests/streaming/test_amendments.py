"""Corrections name a sample that is held, flows find their steps, and errors name the path."""

import numpy as np
import pytest

import srtm
from srtm import Samples

FLOW = np.random.default_rng(0).uniform(0.1, 2, 5000)


@pytest.fixture(scope="module")
def model():
    return srtm.DualRateLinearModel(A=0.9, C=1, Q=1, R=1, P0=1, l=4)


@pytest.fixture(scope="module")
def stream(model):
    return srtm.Stream(model, lag=16).advance(20)


def lab(value, start=8, stop=12, **keywords):
    return Samples([value], [start], [stop], **keywords)


@pytest.mark.parametrize(
    "old",
    [
        lab(np.nan),
        [lab(np.nan), lab(3.0, 12, 16)],
        lab(6.0),
        lab(5.0, 8, 13),
        lab(5.0, 8.5, 12),
        lab(5.0, variance=2.0),
    ],
)
def test_correcting_what_is_not_held(stream, old):
    holding = stream.observe([lab(5.0), lab(3.0, 12, 16)])
    with pytest.raises(ValueError, match="no such sample"):
        holding.correct(old, lab(7.0))
    right = stream.observe([lab(7.0), lab(3.0, 12, 16)]).log_likelihood
    assert holding.correct(lab(5.0), lab(7.0)).log_likelihood == pytest.approx(right, rel=1e-12)


def test_a_pending_result_may_be_corrected_beside_another_channels():
    model = srtm.DualRateLinearModel(**dict.fromkeys(["A", "C", "Q", "R", "P0"], np.eye(2)), l=4)
    pending, result = (lab(value, channels=0) for value in (np.nan, 7.0))
    stream = srtm.Stream(model, lag=16).advance(12).observe([pending, lab(5.0, channels=1)])
    assert stream.correct(pending, result).log_likelihood == stream.observe(result).log_likelihood


def test_correcting_twice(stream):
    corrected = stream.observe(lab(5.0)).correct(lab(5.0), lab(7.0))
    with pytest.raises(ValueError, match="no such sample"):
        corrected.correct(lab(5.0), lab(7.0))


def test_a_table_with_a_gap_is_corrected_as_it_was_observed(stream):
    old, new = (Samples([value, 3.0], [8, 12], [12, 16]) for value in (np.nan, 7.0))
    corrected = stream.observe(old).correct(old, new)
    assert corrected.log_likelihood == pytest.approx(stream.observe(new).log_likelihood, rel=1e-12)


def test_flow_covers_the_history_the_open_steps_or_the_windows(model):
    def samples(flow):
        return Samples([1.0, 2.0], [4993, 4986.5], [4997.5, 4990], flow=flow)

    stream = srtm.Stream(model, lag=16).advance(5000)
    right = srtm.smooth(model, samples(FLOW), steps=5000).fast.mean[-16:]
    for flow in (FLOW, FLOW[:4998], FLOW[-16:], FLOW[4986:4998]):
        holding = stream.observe(samples(flow))
        np.testing.assert_allclose(holding.recent.mean, right, rtol=1e-10)
        assert "0 samples" in repr(holding.withdraw(samples(FLOW)))


def test_a_flow_that_could_start_at_two_steps(stream):
    with pytest.warns(UserWarning, match="read from step 0.*from step 4"):
        doubtful = stream.observe(lab(5.0, flow=FLOW[:16]))
    assert doubtful.log_likelihood == stream.observe(lab(5.0, flow=FLOW[8:12])).log_likelihood


@pytest.mark.parametrize(
    ("name", "error"), [("missing/plant.npz", FileNotFoundError), ("folder", IsADirectoryError)]
)
def test_a_failed_save_names_the_users_path(stream, tmp_path, monkeypatch, name, error):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "folder").mkdir()
    with pytest.raises(error, match=f": '{name}'$"):
        stream.save(name)
    assert [path.name for path in tmp_path.iterdir()] == ["folder"]


def test_saving_under_the_longest_name(stream, tmp_path):
    stream.save(tmp_path / ("a" * 255))
    assert srtm.Stream.load(tmp_path / ("a" * 255)).steps == 20
