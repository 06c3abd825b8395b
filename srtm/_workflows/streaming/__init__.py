"""Live estimation: a fixed-lag smoother for samples that arrive late and out of order.

`stream` is the interface. It turns `Samples` (in `rows`) or tables (in `tables`) into rows, which
`row_store` keeps so that they can be corrected. `changes` passes them on to `fixed_lag`, which
holds them as scalar readings in a `buffer`, and runs the engine on one `segment` of steps at a
time.
"""

from srtm._workflows.streaming.stream import Stream

__all__ = ["Stream"]
