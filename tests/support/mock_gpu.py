"""A GPU that is not there: a second CPU backend, which says that it is one and is JAX's default.

Arrays are really copied between the two, and each has its own programs. So a test sees where
everything lies and what is compiled for which, and it checks the answers of the GPU's programs.
"""

import contextlib

import jax
import pytest
from jax._src import compiler, xla_bridge


class MockGpu:
    """`compiled` gains the name of each program that is compiled for the `device`."""

    def __init__(self):
        self.device = xla_bridge.make_cpu_client().local_devices()[0]  # With no programs yet.
        self.compiled, self.memory = [], 80 * 2**30

    def holds(self, array):
        return isinstance(array, jax.Array) and array.devices() == {self.device}


@contextlib.contextmanager
def mock_gpu():
    gpu, compile_program = MockGpu(), compiler.compile_or_get_cached
    device, kind = gpu.device, type(gpu.device)

    def noting(backend, program, *arguments, **options):
        if backend is device.client:
            gpu.compiled.append(program.operation.attributes["sym_name"].value)
        return compile_program(backend, program, *arguments, **options)

    def answering(name, answer):
        real = getattr(kind, name)
        return property(lambda self: answer if self is device else real.__get__(self))

    answers = {
        "platform": "gpu",
        "device_kind": "Mock GPU",
        "memory_stats": lambda: {"bytes_limit": gpu.memory},
    }
    with pytest.MonkeyPatch.context() as patch, jax.default_device(device):
        patch.setattr(compiler, "compile_or_get_cached", noting)
        for name, answer in answers.items():
            patch.setattr(kind, name, answering(name, answer))
        yield gpu
