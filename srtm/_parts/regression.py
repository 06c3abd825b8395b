"""A regression on series that are known at each step."""

from typing import Any

import numpy as np
from jaxtyping import Float

from srtm._arrays import Numbers, as_floats, as_rows
from srtm._backend.arrays import AnyArray, is_traced, namespace
from srtm._backend.linalg import on_diagonal
from srtm._columns import columns_of
from srtm._labels import span_of
from srtm._parts.algebra import Block, Component

_TRANSPOSED_ABOVE = 1000  # A stream's model may have fewer rows than columns, but not so many.


class Regression(Component):
    """`X[t] @ β[t]`, with a coefficient for each column, from a diffuse start.

    Row `t` of `X` belongs to step `t`. A call runs as far as `X` does, unless its `steps`, its
    `u` or a flow end sooner; so rows past the data are forecast.

    Args:
        X: `(T, k)`, or `(T,)` for one column, with no gaps. A table's columns name the
            coefficients, and its dates are checked against a `Record`'s steps.
        variance: That of the coefficients' steps, or one for each; 0 for fixed ones.
    """

    def __init__(self, X: Numbers, variance: Numbers = 0, *, name: str | None = None) -> None:
        super().__init__(name)
        try:
            rows = as_rows(f"X of {self!r}", X)
        except TypeError:
            self._refuse_other_columns(X)
            raise
        rows = rows[:, None] if rows.ndim == 1 else rows
        if rows.ndim != 2 or not rows.size:
            raise ValueError(
                f"X of {self!r} must have a row for each step, as (T,) or (T, k); got {rows.shape}."
            )
        steps, k = rows.shape
        if k > max(steps, _TRANSPOSED_ABOVE):
            raise ValueError(
                f"X of {self!r} has {k:,} columns and only {steps:,} rows. It needs a row for each "
                "step: is it transposed?"
            )
        self._require_room(k, "Take fewer regressors.")
        columns = _column_names(X, k)
        if len(set(columns)) < k:
            raise ValueError(f"X of {self!r} has two columns of one name: {list(columns)}.")
        if not is_traced(rows):
            self._refuse_gaps(X, np.asarray(rows), columns)
        variance = self._variance("variance", variance, is_vector=True)
        if len(variance) not in (1, k):
            raise ValueError(
                f"The variance of {self!r} must be one number, or one for each of its {k} "
                f"columns; got {len(variance)}."
            )
        Q = on_diagonal(namespace(variance).broadcast_to(variance, (k,)))
        self._X = np.array(rows) if isinstance(rows, np.ndarray) else rows
        self._block = Block(columns, np.eye(k), Q, spans=(span_of("", X, steps),))

    def _row(self, aggregation: str) -> Float[AnyArray, "T k"]:
        return self._X

    def _refuse_other_columns(self, X: Any) -> None:
        for label, column in X.items() if hasattr(X, "columns") and hasattr(X, "items") else ():
            try:
                as_floats("X", column)
            except TypeError as error:
                if "has units" in str(error):
                    raise
                raise TypeError(
                    f"The column {label!r} in X of {self!r} is not all numbers. Make times the "
                    "index, with .set_index(...), and convert text, with pandas.to_numeric."
                ) from None

    def _refuse_gaps(self, X: Any, rows: np.ndarray, columns: tuple[str, ...]) -> None:
        if not len(gaps := np.argwhere(~np.isfinite(rows))):
            return
        row, column = gaps[0]
        label = X.index[row] if hasattr(X, "isna") and hasattr(X, "index") else row
        where = f" of column {columns[column]!r}" if columns[column] else ""
        raise ValueError(
            f"X of {self!r} has gaps: {len(gaps):,} values are NaN or infinite, the first in row "
            f"{label}{where}. A regressor is needed at every step, so fill them in, as with "
            ".interpolate(); or model it as a channel of its own."
        )


def _column_names(X: Any, count: int) -> tuple[str, ...]:
    if columns := columns_of(X):
        return tuple(map(str, columns))
    if count > 1:
        return tuple(map(str, range(count)))
    return (str(getattr(X, "name", None) or ""),)
