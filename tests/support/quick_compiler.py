"""Compiling is most of the suite's time, and srtm can hasten only the calls that are not traced."""

import contextlib
import os
import subprocess
import sys

import jax

# An unknown flag aborts the process, so another process finds those that this XLA knows.
PROBE = """
from srtm._backend.compiling import prepare_cpu
print(*(f"--{name}={value}".lower() for name, value in prepare_cpu().items()))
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
    from srtm._backend.compiling import prepare_cpu  # Not before the import hook.

    switches = {name: not on for name, on in prepare_cpu().items() if isinstance(on, bool)}
    return None if jax.config.read(UNOPTIMISED) else switches
