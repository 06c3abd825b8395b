"""Smooths with `ShardedScan`, and prints the findings as JSON.

A program of its own, since JAX fixes its devices at start-up. The arguments are the
devices of this process, and for several processes: the port, their number, and the rank.
"""

import gc
import json
import math
import re
import sys

import jax
import numpy as np

import srtm

COLLECTIVE = re.compile(
    r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)"
    r"(?:-start)?\("
)


def plant(q, aggregation="mean"):
    return srtm.DualRateLinearModel(
        A=[[0.9, 0.2], [0, 0.7]],
        B=[[0], [1]],
        C=[[1, 0]],
        Q=q * np.eye(2),
        R=0.5,
        P0=np.eye(2),
        l=3,
        aggregation=aggregation,
    )


def data(intervals):
    rng = np.random.default_rng(0)
    y = rng.normal(size=intervals)
    y[::7] = np.nan
    return y, rng.normal(size=3 * intervals)


def local(tree):
    """Every array whole, wherever its shards are."""
    from jax.experimental.multihost_utils import process_allgather

    return [
        np.asarray(a if a.is_fully_addressable else process_allgather(a, tiled=True))
        for a in jax.tree.leaves(tree)
    ]


def results_and_gradients(smoother):
    y, u = data(37)
    model = plant(1.0)

    def loss(model):
        mean = smoother.smooth(model, y, u).fast.mean
        return smoother.filter.log_likelihood(model, y, u) + (mean**2).sum()

    return local((smoother.smooth(model, y, u), jax.jit(jax.grad(loss))(model)))


def traffic(smoother, intervals):
    """The numbers that the compiled program exchanges, and how its result is laid out."""
    model = plant(1.0)
    smooth = jax.jit(lambda y, u: smoother.smooth(model, y, u))
    compiled = smooth.lower(*data(intervals)).compile()
    shapes = re.findall(r"\w+\[([\d,]*)\]", " ".join(COLLECTIVE.findall(compiled.as_text())))
    exchanged = sum(math.prod(int(n) for n in s.split(",") if n) for s in shapes)
    cov = compiled.output_shardings.fast.cov
    return exchanged, cov.shard_shape((3 * intervals, 2, 2))[0]


def error_of_factors(scan):
    """On a model that needs them, against the loop's answer."""
    problem = plant(1e12, aggregation="last"), *data(37)
    found = srtm.ParallelIMS(scan=scan, form="square-root").smooth(*problem)
    return float(np.abs(found.fast.var / srtm.smooth(*problem).fast.var - 1).max())


def main(devices, port=None, processes=1, rank=0):
    gc.disable()  # The process is short, and collecting would take a tenth of it.
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", devices)
    if port:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, processes, rank, coordinator_bind_address=address)
    mesh = jax.make_mesh((2, jax.device_count() // 2), ("hosts", "devices"))
    sharded = srtm.ParallelIMS(scan=srtm.ShardedScan(mesh))
    arrays = [array.tolist() for array in results_and_gradients(sharded)]
    findings = {"devices": mesh.size, "arrays": arrays}
    if devices == 4:
        findings["traffic"] = [traffic(sharded, intervals) for intervals in (256, 4096)]
        findings["error"] = error_of_factors(sharded.scan)
    print(json.dumps(findings))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
