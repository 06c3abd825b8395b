"""A one-line progress display for long jobs."""

import sys
import time
from contextvars import ContextVar
from typing import Self

_PATIENCE = 2.0  # Seconds before a job counts as long.
_REFRESH = 0.2
_BAR_WIDTH = 24

_is_open = ContextVar("is_open", default=False)


class Progress:
    """Shows a bar, or a count if `total` is unknown, on standard error.

    With `show=None` it appears only once the job has proved to be long, and never inside another.
    """

    def __init__(self, label: str, total: int | None = None, *, show: bool | None = None) -> None:
        self._label, self._total, self._done = label, total, 0
        show = False if show is None and _is_open.get() else show
        delay = {True: 0.0, None: _PATIENCE, False: float("inf")}[show]
        self._next_draw = time.monotonic() + delay
        self._drawn_width = 0

    def advance(self, note: str = "") -> None:
        """Count one unit of work."""
        self._done += 1
        self.refresh(note)

    def refresh(self, note: str = "") -> None:
        """Draw, if that is due."""
        now = time.monotonic()
        is_last = self._done == self._total and self._drawn_width > 0
        if now >= self._next_draw or is_last:
            self._next_draw = now + _REFRESH
            line = f"{self._label} {self._position()} {note}".rstrip()
            print(f"\r{line:<{self._drawn_width}}", end="", file=sys.stderr, flush=True)
            self._drawn_width = len(line)

    def _position(self) -> str:
        if self._total is None:
            return str(self._done)
        filled = "#" * (_BAR_WIDTH * self._done // self._total)
        return f"[{filled:.<{_BAR_WIDTH}}] {self._done}/{self._total}"

    def __enter__(self) -> Self:
        self._token = _is_open.set(True)
        return self

    def __exit__(self, *exception: object) -> None:
        _is_open.reset(self._token)
        if self._drawn_width:
            print(file=sys.stderr)
        self._next_draw = float("inf")  # Whatever still counts on it does so in silence.
