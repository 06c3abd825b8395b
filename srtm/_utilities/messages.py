"""The errors and warnings of a job that repeats one call for many cases."""

import contextlib
import re
import warnings
from collections.abc import Hashable, Iterator
from typing import NamedTuple

_FIGURE = re.compile(r"(?<![\w\['])-?\d[\d.,]*(e[-+]?\d+)?")  # But no index, as in `q[0]`.


class Gathered(NamedTuple):
    """A warning, in the words of the first of the `cases` that gave it."""

    message: str
    category: type[Warning]
    cases: list[Hashable]


class Messages:
    """Gathers the cases' warnings. Those that differ only in their figures count as one."""

    def __init__(self) -> None:
        self._found: dict[tuple[str, type[Warning]], dict[Hashable, str]] = {}

    @contextlib.contextmanager
    def of(self, case: Hashable, prefix: str = "") -> Iterator[None]:
        """Keep the warnings from inside, and put any `prefix` before the text of an error."""
        try:
            with warnings.catch_warnings(
                record=True, action="always", category=UserWarning
            ) as caught:
                yield
        except Exception as error:
            if prefix and isinstance(error, TypeError | ValueError):
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"{prefix}: {error}") from error
            if prefix:
                error.add_note(prefix)
            raise
        for warning in caught:
            key = _FIGURE.sub("", str(warning.message)), warning.category
            self._found.setdefault(key, {}).setdefault(case, str(warning.message))

    def gathered(self) -> list[Gathered]:
        """Each distinct warning, in order of appearance."""
        return [
            Gathered(next(iter(by_case.values())), category, list(by_case))
            for (_, category), by_case in self._found.items()
        ]
