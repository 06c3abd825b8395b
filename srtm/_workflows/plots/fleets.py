"""The error for a whole fleet, where a plot shows one unit."""

from srtm._data.fleet import FleetLike
from srtm._results.fleets import FleetResult
from srtm._workflows.diagnostics import FleetDiagnostics


def require_one_unit(**arguments: object) -> None:
    """Refuse a fleet, its results or its diagnostics."""
    for name, given in arguments.items():
        if isinstance(given, FleetLike | FleetResult | FleetDiagnostics):
            part = ".y" if isinstance(given, FleetLike) else ""
            raise TypeError(
                f"{name} is a {type(given).__name__}, and a plot shows one unit. Pick one, as in "
                f"{name}[{next(iter(given))!r}]{part}."
            )
