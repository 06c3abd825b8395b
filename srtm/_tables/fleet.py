"""`Fleet`: independent units, and their tables."""

from srtm._data.fleet import FleetLike


class Fleet(FleetLike):
    """Independent units, each with its own length, schedule and inputs. Pass it as `y`.

    It maps each unit's name to its `(y, u, steps)`.

    Args:
        units: A dict by name, or a list. A unit is any `y` that a call takes, or a tuple
            `(y, u)` or `(y, u, steps)`. A call's own `u` and `steps` serve the units that
            have none.
    """
