"""Jobs that cannot fit. Run as a program, it tries each under a cap on memory and on time."""

import json
import resource
import signal
import time

import jax
import numpy as np
import pandas as pd

import srtm
from srtm import Samples, parts

MEMORY, SECONDS = 6 * 2**30, 10
HUGE, Y, KEY = 10**12, [1.0, 2.0], jax.random.key


def model(l=1, Q=1.0):
    return srtm.DualRateLinearModel(A=0.9, C=1, Q=Q, R=1, P0=1, l=l)


def ending_at(stop):
    return Samples([1.0], [stop - 60], [stop])


def nested(rows):
    return Samples(np.ones(rows), np.zeros(rows), np.arange(1, rows + 1))


def in_chunks(steps, chunk):
    mean = np.lib.stride_tricks.as_strided(np.zeros(1), (steps, 1), (0, 0))
    srtm.SequentialIMS().smooth_in_chunks(model(), np.array(Y), steps=steps, mean=mean, chunk=chunk)


def stream(lag=8):
    return srtm.Stream(model(), lag=lag)


def crowded_stream():
    return stream(10**5).advance(10**5).observe(nested(10**5))


def spread(low, **options):
    return srtm.disaggregate(low, method="denton-cholette", **options)


def long_record():
    lab = pd.Series(1.0, pd.period_range("2000", periods=2, freq="Y"), name="x")
    limits = {"origin": "2000-01-01", "until": "2030-01-01"}
    feed = pd.Series(1.0, pd.DatetimeIndex(["2000"]))
    return srtm.Record.from_frames(lab, inputs=feed, step="1s", channels=["x"], **limits)


def varying_beside_a_season():
    plant = srtm.DualRateLinearModel(A=np.ones((10**4, 1, 1)), C=1, Q=1, R=1, P0=1, l=1)
    return parts.Plant(plant) + parts.Seasonal(365)


# A name, then the job and the words that its refusal must have beside the size and the limit.
CASES = {
    "simulate": (lambda: model().simulate(KEY(0), HUGE), "fewer intervals"),
    "simulate, huge l": (lambda: model(HUGE).simulate(KEY(0), 1), "coarser"),
    "smooth": (lambda: srtm.smooth(model(), Y, steps=10**9), "1,000,000,000 steps.*chunks"),
    "filter": (lambda: srtm.filter(model(16), Y, steps=10**9), "1,000,000,000 steps"),
    "likelihood": (lambda: srtm.log_likelihood(model(), Y, steps=10**9), "1,000,000,000 steps"),
    "gradient": (
        lambda: jax.grad(lambda Q: srtm.log_likelihood(model(Q=Q), Y, steps=10**9))(1.0),
        "1,000,000,000 steps",
    ),
    "jit": (lambda: jax.jit(lambda y: srtm.smooth(model(), y, steps=10**9))(np.ones(2)), "steps"),
    "fit": (lambda: srtm.fit(lambda p: model(Q=p["Q"]), {"Q": 1.0}, Y, steps=10**9), "steps"),
    "beyond floats": (lambda: srtm.smooth(model(), Y, steps=10**400), "steps"),
    "huge l": (lambda: srtm.log_likelihood(model(HUGE), Y), "l=1,000,000,000,000"),
    "joint": (lambda: srtm.smooth(model(10**6), Y, joint=True), "joint=True"),
    "draws": (lambda: srtm.SequentialIMS().sample(KEY(0), model(), Y, draws=HUGE), "batches"),
    "chunk": (lambda: in_chunks(HUGE, HUGE), "a chunk that fits"),
    "Unix seconds": (lambda: srtm.smooth(model(), ending_at(1.7e9)), "Unix seconds"),
    "Unix likelihood": (lambda: srtm.log_likelihood(model(60), ending_at(1.7e9)), "Unix seconds"),
    "regular": (lambda: srtm.smooth(model(), Samples.regular(Y, every=HUGE)), "coarser"),
    "overlaps": (lambda: srtm.smooth(model(), nested(10**5)), "overlapping"),
    "lag": (lambda: stream(HUGE), "shorter lag"),
    "advance": (lambda: stream().advance(HUGE), "fewer at a time"),
    "forecast": (lambda: stream().forecast(10**9), "Forecast fewer"),
    "observe": (crowded_stream, "shorter windows"),
    "ratio": (lambda: spread(Y, ratio=HUGE), "ratio="),
    "years to hours": (lambda: spread(pd.Series(1.0, range(2015, 2920)), to="h"), "longer fast"),
    "ARMA": (lambda: parts.ARMA(np.full(50_000, 1e-6), variance=1), "50,000 states"),
    "harmonics": (lambda: parts.Seasonal(10**6, harmonics=range(1, 30_000)), "fewer harmonics"),
    "compose": (lambda: srtm.compose(varying_beside_a_season(), R=1), "varies over"),
    "record": (long_record, "longer step"),
}


def outcome(job):
    """What a job raised, and the processor time that it took. The timer ends the process."""
    signal.setitimer(signal.ITIMER_PROF, SECONDS)
    start, message = time.process_time(), "It ran."
    try:
        job()
    except Exception as error:
        message = f"{type(error).__name__}: {error}"
    signal.setitimer(signal.ITIMER_PROF, 0)
    return message, time.process_time() - start


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    jax.config.update("jax_enable_x64", True)
    for name, (job, _) in CASES.items():
        print(json.dumps([name, *outcome(job)]), flush=True)
