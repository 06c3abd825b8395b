"""Live estimation: a fixed-lag smoother for samples that arrive late and out of order."""

from srtm._streaming.stream import Stream

__all__ = ["Stream"]
