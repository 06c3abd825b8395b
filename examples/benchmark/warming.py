"""Repeat a call until srtm has compiled it, since it starts small jobs on NumPy."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

COMPILED = "/jax/core/compile/backend_compile_duration"
# Converting or slicing an array compiles too, but in less than this. Too high only costs a wait.
_WHOLE_PROGRAM_SECONDS = 0.5


@contextmanager
def compilations() -> Iterator[list[float]]:
    """A list that gains XLA's seconds for each program, as it finishes compiling it."""
    from jax import monitoring  # Late, since statsmodels' processes do without JAX.

    durations: list[float] = []

    def listen(event: str, duration: float, **details: Any) -> None:
        if event == COMPILED:
            durations.append(duration)

    monitoring.register_event_duration_secs_listener(listen)
    try:
        yield durations
    finally:
        monitoring.unregister_event_duration_listener(listen)


def warm_up(call: Callable[[], Any], compiled: list[float], seconds: float) -> None:
    """Call until `compiled` shows a whole program, or the time is up."""
    deadline = time.perf_counter() + seconds
    while max(compiled, default=0) < _WHOLE_PROGRAM_SECONDS and time.perf_counter() < deadline:
        call()
