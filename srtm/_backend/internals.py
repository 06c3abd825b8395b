"""The parts of JAX that it may move or drop. Each only makes srtm quicker."""

import contextlib
import pkgutil
from typing import Any


def internal(*paths: str) -> Any:
    """The first of these `module:name`s that this JAX has, or `None`."""
    for path in paths:
        with contextlib.suppress(ImportError, AttributeError):
            return pkgutil.resolve_name(path)
    return None
