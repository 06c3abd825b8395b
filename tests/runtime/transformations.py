"""Makes calls under JAX's transformations, and prints each one's error as JSON.

A program of its own, since JAX fixes its devices at start-up. Each argument is `way:call`, and
the answers to match are those of plain calls, which run on NumPy.
"""

import gc
import json
import sys

import jax
import numpy as np
from jax.experimental import checkify
from jax.sharding import NamedSharding, PartitionSpec

import srtm

SPLIT = PartitionSpec("devices")


def plant(q=0.1, **changes):
    settings = {"A": [[0.9, 0.2], [0, 0.7]], "C": [[1, 0]], "R": 0.5, "P0": np.eye(2), "l": 3}
    return srtm.DualRateLinearModel(Q=q * np.eye(2), **settings | changes)


def mesh():
    return jax.make_mesh((2,), ("devices",))


def split(array):
    return jax.device_put(array, NamedSharding(mesh(), SPLIT))


def slope(y):
    def log_likelihood(q):
        return srtm.log_likelihood(plant(q), y)

    if isinstance(y, np.ndarray):
        return (log_likelihood(0.1 + 1e-6) - log_likelihood(0.1 - 1e-6)) / 2e-6
    # JAX cannot batch, on explicit axes, a gradient in a number that is on no mesh.
    return jax.grad(log_likelihood)(0.1 + 0 * y.sum())


def falling_back(y):
    """Precise twin sensors, whose variances are a fifth off in the default form."""
    twins = srtm.DualRateLinearModel(A=0.9, C=[[1], [1]], Q=1, P0=1, R=1e-14 * np.eye(2), l=4)
    return srtm.smooth(twins, y[:, None] * np.ones((1, 2))).fast.var


def on_windows(y):
    start = 2.0 * np.arange(len(y))
    return srtm.smooth(plant(), srtm.Samples(y, start, start + 2.5)).fast.mean


CALLS = {
    "likelihood": lambda y: srtm.log_likelihood(plant(), y),
    "slope": slope,
    "smooth": lambda y: srtm.smooth(plant(), y).fast.mean,
    "forecast": lambda y: srtm.ParallelIMKF().filter(plant(diffuse=True), y, steps=101).fast.mean,
    "windows": on_windows,
    "falling_back": falling_back,
    "sample": lambda y: srtm.SequentialIMS().sample(jax.random.key(0), plant(), y, draws=2),
    "simulate": lambda y: plant((y**2).sum()).simulate(jax.random.key(0), 5)[1],
}


def in_shard_map(call, batch):
    mapped = jax.shard_map(jax.vmap(call), mesh=mesh(), in_specs=SPLIT, out_specs=SPLIT)
    return jax.jit(mapped)(split(batch))


def on_a_split_batch(call, batch):
    results = jax.jit(jax.vmap(call))(split(batch))
    assert results.sharding.spec[0] == "devices"
    return results


def on_split_time(call, batch):
    return [jax.jit(call)(split(batch[0]))]


def under_set_mesh(call, batch):
    with jax.set_mesh(mesh()):
        return [call(split(batch[0]))]


def checkified(call, batch):
    error, result = jax.jit(checkify.checkify(call))(batch[0])
    error.throw()
    return [result]


def exported(call, batch):
    shape = jax.export.symbolic_shape("batch, _", like=batch.shape)
    program = jax.export.export(jax.jit(jax.vmap(call)))(jax.ShapeDtypeStruct(shape, batch.dtype))
    return program.call(batch)


WAYS = {
    way.__name__: way
    for way in (in_shard_map, on_a_split_batch, on_split_time, under_set_mesh, checkified, exported)
}


def error_of(way, name):
    batch = np.random.default_rng(0).normal(size=(4, 32))
    if name == "sharded":
        smoother = srtm.ParallelIMS(scan=srtm.ShardedScan(mesh()))
        found = WAYS[way](lambda y: smoother.smooth(plant(), y).fast.mean, batch)
        assert found[0].sharding.spec[0] == "devices"
    else:
        found = WAYS[way](CALLS[name], batch)
    found = np.asarray(found)
    right = np.array([CALLS.get(name, CALLS["smooth"])(y) for y in batch[: len(found)]])
    assert found.shape == right.shape
    return float(np.abs(found - right).max() / np.abs(right).max())


if __name__ == "__main__":
    gc.disable()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    print(json.dumps([error_of(*case.split(":")) for case in sys.argv[1:]]))
