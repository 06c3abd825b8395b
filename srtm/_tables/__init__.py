"""From users' time-stamped tables to steps and samples, and back. An ambiguous cell is an error.

Only `record` is imported with srtm. The other modules import pandas, and load when a table is
first read.
"""

from collections.abc import Mapping
from typing import Literal, TypeAlias

Side: TypeAlias = Literal["start", "end", "inside"]  # Where a date lies in its period.
Stamp: TypeAlias = Side | Mapping[str, Side]  # The same for all tables, or by table.
