"""Imports srtm from a JAX that has lost its internals, and prints some answers as JSON."""

import importlib
import json

import equinox  # noqa: F401  It needs some of them itself.
import jax
import numpy as np

LOST = {
    "jax.core": "eval_context eval_jaxpr",
    "jax.experimental.scheduling_groups": "xla_metadata_call",
    "jax.experimental.xla_metadata": "xla_metadata_call",
    "jax.extend.core": "Primitive get_opaque_trace_state jaxpr_as_fun jaxprs_in_params",
    "jax.interpreters.batching": "fancy_primitive_batchers primitive_batchers",
    "jax.interpreters.partial_eval": "dce_jaxpr_closed_call_rule dce_rules",
}


def answers():
    import srtm

    def log_likelihood(q, y):
        model = srtm.DualRateLinearModel(A=0.9, C=1, Q=q, R=0.5, P0=1, l=3)
        return srtm.log_likelihood(model, y)

    batch = np.random.default_rng(0).normal(size=(2, 5))
    traced = jax.jit(jax.vmap(log_likelihood, (None, 0)))
    has_primitives = "srtm_" in str(jax.make_jaxpr(traced)(0.1, batch))
    values = [*traced(0.1, batch), *(log_likelihood(0.1, y) for y in batch)]
    return {"has_primitives": has_primitives, "values": list(map(float, values))}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for module, names in LOST.items():
        for name in names.split():
            vars(importlib.import_module(module)).pop(name, None)
    print(json.dumps(answers()))
