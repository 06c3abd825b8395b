"""How much memory a job may have."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Collection, Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import jax


def memory_limit(devices: Collection[Any] = ()) -> tuple[float, str]:
    """The tightest limit in bytes, and what sets it: that of some accelerators, or of all hosts."""
    own = [device for device in devices if device.process_index == jax.process_index()]
    if own and (limit := (own[0].memory_stats() or {}).get("bytes_limit")):
        return limit * len(devices), f"the memory of {len(devices)} × {own[0].device_kind}"
    limit, source = min(
        (_physical_memory(), "physical memory"),
        (container_limit(Path("/")), "the container's memory"),
        (_address_space_left(), "what is left of the process's address space"),
    )
    return limit * jax.process_count(), source


def _physical_memory() -> float:
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


@functools.cache
def container_limit(root: Path) -> float:
    """The least limit on this process's control groups and their parents."""
    limits = [math.inf]
    for file in _limit_files(root):
        with contextlib.suppress(OSError, ValueError):  # It is absent, or says "max".
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files(root: Path) -> Iterator[Path]:
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = PurePosixPath(path.lstrip("/"))
            for folder in (group, *group.parents):
                if not controllers:  # Version 2 has one hierarchy, with no name.
                    yield root / "sys/fs/cgroup" / folder / "memory.max"
                elif "memory" in controllers.split(","):
                    yield root / "sys/fs/cgroup/memory" / folder / "memory.limit_in_bytes"


def _address_space_left() -> float:
    if sys.platform == "win32":
        return math.inf
    import resource

    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY:
        return math.inf
    with contextlib.suppress(OSError):  # JAX reserves much of it before any job.
        limit -= int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    return max(limit, 0)
