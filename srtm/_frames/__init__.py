"""From time-stamped tables to steps and samples, and back.

Only `record` is imported with srtm. The other modules import pandas, and load when
a table is first read.
"""

from srtm._frames.record import Record

__all__ = ["Record"]
