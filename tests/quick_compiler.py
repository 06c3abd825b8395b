"""Compiling is most of the suite's time, and srtm can hasten only the calls that are not traced."""

import contextlib
import os
import subprocess
import sys
from unittest import mock

import jax

# An unknown flag aborts the process, so another process finds those that this XLA knows.
PROBE = """
from srtm._backend.compiling import prepare_backend
print(*(f"--{name}={value}".lower() for name, value in prepare_backend().items()))
"""
UNOPTIMISED = "jax_disable_most_optimizations"


def quick_flags():
    """`XLA_FLAGS` with srtm's compiler options. Child processes inherit the answer."""
    if "QUICK_XLA_FLAGS" not in os.environ:
        flags = subprocess.check_output([sys.executable, "-c", PROBE], text=True).strip()
        os.environ["QUICK_XLA_FLAGS"] = f"{flags} {os.environ.get('XLA_FLAGS', '')}"
    return os.environ["QUICK_XLA_FLAGS"]


@contextlib.contextmanager
def optimising(is_on):
    """Whether LLVM optimises new programs. XLA's own passes run either way."""
    before = jax.config.read(UNOPTIMISED)
    jax.config.update(UNOPTIMISED, not is_on)
    try:
        yield
    finally:
        jax.config.update(UNOPTIMISED, before)


def options_of_a_users_jit():
    """While optimising, the options that undo `quick_flags` and so give XLA's defaults."""
    from srtm._backend.compiling import prepare_backend  # Not before the import hook.

    switches = {name: not on for name, on in prepare_backend().items() if isinstance(on, bool)}
    return None if jax.config.read(UNOPTIMISED) else switches


_first_attempt_only = jax.make_user_context(False)  # JAX keeps each setting's programs apart.


@contextlib.contextmanager
def compiling_the_hand_over(is_on):
    """Without it, a traced call's first attempt stands, and no other is compiled."""
    from srtm._core import path

    decide = path.for_whole_batch

    def deciding(is_fine):
        return True if _first_attempt_only.value else decide(is_fine)

    with _first_attempt_only(not is_on), mock.patch.object(path, "for_whole_batch", deciding):
        yield
