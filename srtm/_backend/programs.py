"""Compiled programs, shared between functions that provably compute the same thing."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from srtm._backend.compiling import outside_traces, prepare_backend
from srtm._backend.precision import double_precision
from srtm._recent import Recent

_HOISTS_CONSTANTS = "jax_use_simplified_jaxpr_constants"

_programs: Recent[Any] = Recent(32)


def compiled_in_double(function: Callable[..., Any], *examples: PyTree) -> Callable[..., Any]:
    """Compile now, from and to NumPy arrays, and in float64 whatever JAX's setting.

    A program is reused if its text is the same. That shows closures and rules for gradients,
    but not callbacks, mutable arrays or hoisted constants, so programs with those are not kept.
    """
    with outside_traces(), double_precision():
        traced = jax.jit(function, compiler_options=prepare_backend()).trace(*examples)
        lowered = traced.lower()
        text = lowered.as_text()
        is_all_in_text = not (
            "callback" in text
            or any(isinstance(constant, jax.Ref) for constant in traced.jaxpr.consts)
            or jax.config.values.get(_HOISTS_CONSTANTS)
        )
        key = hashlib.sha256(text.encode()).digest(), lowered.in_tree, lowered.out_tree
        program = _programs.get(key) or lowered.compile()
    if is_all_in_text:
        _programs[key] = program

    def call(*arguments: PyTree) -> PyTree:
        with double_precision():
            return jax.tree.map(np.asarray, program(*arguments))

    return call
