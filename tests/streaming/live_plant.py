"""A stream beside the plain list of what it was told, to compare it with the oracle."""

import numpy as np
from oracles.dense import Dense
from oracles.problem import Problem

import srtm

# Nearly every test uses this lag and these shapes, and so shares their compiled code.
LAG = 12
MODEL = {
    "A": [[0.9, 0.2, 0.0], [-0.1, 0.8, 0.3], [0.0, 0.1, 0.7]],
    "B": [[1.0], [0.0], [0.5]],
    "C": [[1.0, 0.0, 0.5], [0.0, 1.0, -1.0]],
    "Q": [[0.5, 0.1, 0.0], [0.1, 0.4, 0.1], [0.0, 0.1, 0.3]],
    "R": [[0.3, 0.1], [0.1, 0.2]],
    "m0": [1.0, -1.0, 0.5],
    "P0": np.diag([1.0, 2.0, 0.5]),
    "l": 4,
}


def build(keywords):
    kind = srtm.ContinuousTimeModel if "dt" in keywords else srtm.DualRateLinearModel
    return kind(**keywords)


def new_stream(*, capacity=None, **changes):
    return srtm.Stream(build(MODEL | changes), lag=LAG, capacity=capacity)


def assert_same(one, other):
    """Two streams give the same estimates."""
    assert one.steps == other.steps
    np.testing.assert_allclose(one.recent.mean, other.recent.mean, rtol=0, atol=1e-11)
    np.testing.assert_allclose(one.recent.cov, other.recent.cov, rtol=0, atol=1e-11)
    np.testing.assert_allclose(one.log_likelihood, other.log_likelihood, rtol=1e-12)


def assert_close(got, want):
    """Equal to 1e-9, where an unidentified state has only its infinite variance."""
    got_mean, got_cov = np.asarray(got.mean), np.asarray(got.cov)
    assert got_mean.shape == want.mean.shape
    known = np.isfinite(want.var)
    np.testing.assert_array_equal(np.isfinite(got.var), known)
    both = known[..., :, None] & known[..., None, :]
    for ours, theirs in [(got_mean[known], want.mean[known]), (got_cov[both], want.cov[both])]:
        size = np.abs(theirs).max(initial=0)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9 * size)


class LivePlant:
    """Feeds a stream with seeded inputs and samples, and remembers them all."""

    def __init__(self, seed=0, **changes):
        self.rng, self.keywords = np.random.default_rng(seed), MODEL | changes
        self.stream = new_stream(**changes)
        self.u, self.flow = (self.rng.normal(size=(400, 1)), self.rng.uniform(0.1, 2, 400))
        self.told = []

    def advance(self, steps):
        now = self.stream.steps
        self.stream = self.stream.advance(steps, self.u[now : now + steps])

    def observe(self, *samples):
        self.stream = self.stream.observe([srtm.Samples(**one) for one in samples])
        self.told += samples

    def withdraw_one(self):
        oldest = self.stream.steps - LAG
        inside = [i for i, s in enumerate(self.told) if (np.asarray(s["start"]) >= oldest).all()]
        if inside:
            withdrawn = self.told.pop(self.rng.choice(inside))
            self.stream = self.stream.withdraw(srtm.Samples(**withdrawn))

    def random_samples(self, rows):
        """Rows of any kind, anywhere in the open steps."""
        rng, now = self.rng, self.stream.steps
        start, stop = np.sort(rng.uniform(max(now - LAG, 0), now, (2, rows)), axis=0)
        if rng.random() < 0.6:
            start, stop = np.floor(start), np.ceil(stop)
        channels = [[0, 1], [1, 0], [0], [1]][rng.integers(4)]
        values = rng.normal(size=(rows, len(channels)))
        values[rng.random(values.shape) < 0.15] = np.nan
        lengths = (np.ceil(stop) - np.floor(start)).astype(int)
        kinds = [
            {},
            {"aggregation": "sum"},
            {"aggregation": {0: "first", 1: "last"}},
            {"flow": self.flow},
            {"flow": self.flow, "aggregation": "sum"},
            {"weights": [rng.normal(size=length) for length in lengths]},
            {"variance": rng.uniform(0.1, 1, values.shape)},
        ]
        windows = {"values": values, "start": start, "stop": stop, "channels": channels}
        return windows | kinds[rng.integers(len(kinds))]

    def problem(self, ahead=0):
        steps = self.stream.steps + ahead
        nothing = {"values": np.zeros((0, 2)), "start": [], "stop": []}
        told = [s | {"flow": self.flow[:steps]} if "flow" in s else s for s in self.told]
        return Problem(self.keywords, told or [nothing], self.u[:steps], steps)

    def check(self, ahead=2):
        """The stream equals dense conditioning on everything that it was told."""
        stream, now = self.stream, self.stream.steps
        oracle = Dense(self.problem(ahead))

        def states(steps):
            parts = [oracle.states([t]) for t in steps]
            return type(parts[0])(*map(np.array, zip(*parts, strict=True)))

        assert_close(stream.current, oracle.states([now - 1]))
        assert_close(stream.recent, states(range(max(now - LAG, 0), now)))
        forecast = stream.forecast(ahead, self.u[now : now + ahead])
        assert_close(forecast, states(range(now, now + ahead)))
        np.testing.assert_allclose(
            stream.log_likelihood, oracle.log_likelihood, rtol=1e-9, atol=1e-9
        )
