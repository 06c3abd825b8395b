"""Clocks, calendars and the names of steps. Every other module here imports pandas."""

from collections.abc import Mapping
from typing import Literal, TypeAlias

Side: TypeAlias = Literal["start", "end", "inside"]  # Where a date lies in its period.
Stamp: TypeAlias = Side | Mapping[str, Side]  # The same for all tables, or by table.
