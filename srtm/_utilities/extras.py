"""Optional dependencies, imported only when a feature needs them."""

import importlib
from types import ModuleType

_EXTRA_OF_PACKAGE = {"pandas": "pandas", "matplotlib": "plot"}


def require(module: str) -> ModuleType:
    """Import an optional module, or say how to install it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This feature needs {package}, which srtm's "
            f"'{_EXTRA_OF_PACKAGE[package]}' extra brings. "
            f"Install it with: pip install {package}"
        ) from error
