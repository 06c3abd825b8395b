"""Values that are only limits, as a table marks them: by a column of flags, or as "<0.01"."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float
from pandas.api.types import is_numeric_dtype

from srtm._tabular.cells import read_numbers
from srtm._tabular.table import Column

Cells = Float[np.ndarray, " rows"]

_SIGNS = {"below": ("<", "≤", "<="), "above": (">", "≥", ">=")}
_YES, _NO = ("1", "1.0", "true", "yes", "y", "x"), ("0", "0.0", "false", "no", "n", "=")


@dataclass(frozen=True)
class Limits:
    """The arguments of `Record.from_frames` that say which values are limits."""

    below: Hashable | Mapping[str, Hashable] | None = None
    above: Hashable | Mapping[str, Hashable] | None = None
    censored: bool = False

    def flags(self) -> dict[str, Any]:
        return {name: given for name in _SIGNS if (given := getattr(self, name)) is not None}

    def read(self, column: Column) -> tuple[Cells, Cells]:
        """A column's numbers, and the side of each: 1 below a limit, -1 above, and otherwise 0."""
        if not self.censored or is_numeric_dtype(column.cells):
            return read_numbers(column), np.zeros(len(column.cells))
        text = column.text()
        sign = text.str.extract(r"^([<>]=?|[≤≥])", expand=False)
        bare = text.str.replace(r"^([<>]=?|[≤≥])\s*", "", regex=True)
        numbers = read_numbers(replace(column, cells=bare))
        column.refuse(sign.notna().to_numpy() & np.isnan(numbers), "needs its limit, as in <0.01.")
        below, above = (sign.isin(signs).to_numpy(float) for signs in _SIGNS.values())
        return numbers, below - above

    def read_flags(self, argument: str, column: Column) -> Cells:
        """The sides that a column of flags gives. One column of < and > may serve both."""
        text, other = column.text().str.lower(), "above" if argument == "below" else "below"
        is_set = text.isin([*_YES, *_SIGNS[argument]])
        is_clear = text.isna() | text.isin(
            [*_NO, *(_SIGNS[other] if other in self.flags() else ())]
        )
        column.refuse(
            ~(is_set | is_clear),
            f"is no flag for {argument}=. Write 1, True or {_SIGNS[argument][0]} for a limit, and "
            "0, False or nothing for a value.",
        )
        return is_set.to_numpy(float) * (1 if argument == "below" else -1)
