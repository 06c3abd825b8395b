"""Compiling is most of the suite's time, and srtm can hasten only the calls that are not traced."""

import os
import subprocess
import sys

# An unknown flag aborts the process, so another process finds those that this XLA knows.
PROBE = """
from srtm._backend.compiling import _prepare_backend
print(*(f"--{name}={value}".lower() for name, value in _prepare_backend().items()))
"""


def quick_flags():
    """`XLA_FLAGS` with srtm's compiler options. Child processes inherit the answer."""
    if "QUICK_XLA_FLAGS" not in os.environ:
        flags = subprocess.check_output([sys.executable, "-c", PROBE], text=True).strip()
        os.environ["QUICK_XLA_FLAGS"] = f"{flags} {os.environ.get('XLA_FLAGS', '')}"
    return os.environ["QUICK_XLA_FLAGS"]
