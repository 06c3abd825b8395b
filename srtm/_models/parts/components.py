"""The parts that come with srtm: those of a structural time series, regressions and plants."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from srtm._arrays import Integer, Numbers, as_floats, as_rows
from srtm._backend.arrays import AnyArray, is_traced, namespace, pad
from srtm._backend.linalg import block_diagonal, epsilon, on_diagonal
from srtm._checks import describe, positive_integer
from srtm._labels import Span, columns_of, number_of, span_of
from srtm._models.base import inspection_of
from srtm._models.linear import DualRateLinearModel
from srtm._models.parts.algebra import Block, Component
from srtm._models.system import at_rest
from srtm._models.validation import time_axes
from srtm._typing import Count


class Level(Component):
    """A random walk, `x[t] = x[t-1] + N(0, variance)`, from a diffuse start.

    With no variance it is an unknown constant.
    """

    def __init__(self, variance: Numbers, *, name: str | None = None) -> None:
        super().__init__(name)
        Q = self._variance("variance", variance).reshape(1, 1)
        self._block = Block(("",), np.eye(1), Q)


class Trend(Component):
    """A level that moves by a slope, which is itself a random walk; both start diffuse.

    ```text
    x[t] = x[t-1] + s[t-1] + N(0, level)
    s[t] = s[t-1] + N(0, slope)
    ```

    Args:
        level: The variance of the level's own steps; 0 for a smooth trend.
        slope: The variance of the slope's steps; 0 for a fixed drift.
    """

    def __init__(self, level: Numbers, slope: Numbers, *, name: str | None = None) -> None:
        super().__init__(name)
        variances = self._variance("level", level), self._variance("slope", slope)
        Q = on_diagonal(namespace(*variances).stack(variances))
        self._block = Block(("", "slope"), np.array([[1.0, 1], [0, 1]]), Q)


class Seasonal(Component):
    """A pattern that repeats, as a sum of waves with a diffuse start.

    Harmonic `j` is a pair of states that turns by `2π j / period` at each step.

    Args:
        period: In steps. It need not be whole, as for 52.18 weeks.
        variance: That of each state's steps; 0 for a pattern that never changes.
        harmonics: How many waves to take, or a list of their `j`. By default all that the
            steps can tell apart, `period // 2`.
    """

    def __init__(
        self,
        period: Numbers,
        variance: Numbers = 0,
        *,
        harmonics: Integer | Sequence[Integer] | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(name)
        length = self._numbers("period", period)
        length = self._required("period", length, length >= 2, "at least 2 steps")
        waves = self._waves(harmonics, length)
        rule = f"at least twice its highest harmonic, {max(waves)}"
        length = self._required("period", length, length >= 2 * max(waves), rule)

        states, rotations = [], []
        for j in waves:
            # Its sine is zero at every step. A fitted period must keep its number of states.
            if not isinstance(period, jax.Array) and length == 2 * j:
                states, rotations = [*states, f"cos{j}"], [*rotations, -np.eye(1)]
            else:
                states, rotations = (
                    [*states, f"cos{j}", f"sin{j}"],
                    [*rotations, _rotation(length / j)],
                )
        Q = self._variance("variance", variance) * np.eye(len(states))
        self._block = Block(tuple(states), block_diagonal(rotations), Q)

    def _row(self, aggregation: str) -> Float[AnyArray, " n"]:
        return np.array([float(state.startswith("cos")) for state in self._block.states])

    def _waves(self, harmonics: Integer | Sequence[Integer] | None, period: AnyArray) -> list[int]:
        argument = f"The harmonics of {self!r}"
        if isinstance(harmonics, Sequence) or getattr(harmonics, "ndim", 0):
            listed: Any = harmonics
            waves = [positive_integer(f"A harmonic of {self!r}", j) for j in listed]
            if not waves or len(set(waves)) < len(waves):
                raise ValueError(f"{argument} must be distinct, and one at least; got {waves}.")
            self._require_room(2 * len(waves), "Take fewer harmonics.")
            return waves
        if harmonics is None and is_traced(period):
            raise TypeError(f"The period of {self!r} is traced, so it needs harmonics=.")
        count = int(period // 2) if harmonics is None else positive_integer(argument, harmonics)
        self._require_room(2 * count, f"Take a few of its {count:,} harmonics, with harmonics=.")
        return list(range(1, count + 1))


class Cycle(Component):
    """A damped wave that noise keeps going, from a stationary start.

    A pair of states turns by `2π / period` and shrinks by `damping` at each step.

    Args:
        period: In steps.
        damping: From 0 up to, but not including, 1.
        variance: That of each state's noise.
    """

    def __init__(
        self, period: Numbers, damping: Numbers, variance: Numbers, *, name: str | None = None
    ) -> None:
        super().__init__(name)
        period, damping = self._numbers("period", period), self._numbers("damping", damping)
        period = self._required("period", period, period >= 2, "at least 2 steps")
        rule = "from 0 up to below 1 (a wave that never fades is a Seasonal with harmonics=1)"
        damping = self._required("damping", damping, (damping >= 0) & (damping < 1), rule)
        Q = self._variance("variance", variance) * np.eye(2)
        self._block = Block(
            ("", "quadrature"), damping * _rotation(period), Q, Q / (1 - damping**2)
        )


class ARMA(Component):
    """A stationary series with a mean of zero, from a stationary start.

    ```text
    x[t] = ar[0] x[t-1] + ar[1] x[t-2] + … + e[t] + ma[0] e[t-1] + …,    e ~ N(0, variance)
    ```
    """

    def __init__(
        self, ar: Numbers = (), ma: Numbers = (), *, variance: Numbers, name: str | None = None
    ) -> None:
        super().__init__(name)
        ar, ma = self._numbers("ar", ar, is_vector=True), self._numbers("ma", ma, is_vector=True)
        n = max(len(ar), len(ma) + 1)
        self._require_room(n, "ar and ma are its coefficients, and not the series itself.")
        A = pad(ar[:, None], (0, n - len(ar)), (0, n - 1)) + np.eye(n, k=1)
        loading = pad(pad(ma, (1, 0), fill=1), (0, n - 1 - len(ma)))
        Q = self._variance("variance", variance) * loading[:, None] * loading[None]
        if not is_traced(A) and (growth := _growth(np.asarray(A))) >= 1:
            raise ValueError(
                f"{self!r} is not stationary: with ar={ar.tolist()} it is explosive or has a unit "
                f"root, as it grows by a factor of {growth:.6g} a step. Take smaller "
                "coefficients, and a Level or a Trend for what wanders."
            )
        states = "", *(str(i) for i in range(1, n))
        self._block = Block(states, A, Q, at_rest(A, np.zeros((n, 1)), Q)[1])


def _growth(A: Float[np.ndarray, "n n"]) -> float:
    """The largest root of a companion matrix; 1 if only rounding keeps one inside the circle."""
    roots, polynomial = np.linalg.eigvals(A), np.append(1, -A[:, 0])
    # A root with a neighbour has few digits, but the polynomial beside it has them all.
    residual = abs(np.polyval(polynomial, np.exp(1j * np.angle(roots)))).min()
    is_unit = residual <= 4 * len(A) * epsilon(A) * abs(polynomial).sum()
    return max(float(abs(roots).max()), float(is_unit))


def _rotation(period: AnyArray | np.floating) -> Float[AnyArray, "2 2"]:
    # Quarter and half turns get exact zeros, or rounding would seem to identify a hidden state.
    xp, halves = namespace(period), 2 / period
    cos = xp.sin(math.pi * (0.5 - halves))
    sin = xp.sin(math.pi * xp.where(halves > 0.5, 1 - halves, halves))
    return cos * np.eye(2) + sin * np.array([[0.0, 1], [-1, 0]])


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

    _argument, _shapes = "X", "(T,) or (T, k)"  # For messages.

    def __init__(self, X: Numbers, variance: Numbers = 0, *, name: str | None = None) -> None:
        super().__init__(name)
        try:
            rows = as_rows(f"{self._argument} of {self!r}", X)
        except TypeError:
            self._refuse_other_columns(X)
            raise
        rows = rows[:, None] if rows.ndim == 1 else rows
        if rows.ndim != 2 or not rows.size:
            raise ValueError(
                f"{self._argument} of {self!r} must have a row for each step, as {self._shapes}; "
                f"got {rows.shape}."
            )
        steps, k = rows.shape
        if k > max(steps, _TRANSPOSED_ABOVE):
            raise ValueError(
                f"{self._argument} of {self!r} has {k:,} columns and only {steps:,} rows. It "
                "needs a row for each step: is it transposed?"
            )
        self._require_room(k, "Take fewer regressors.")
        columns = _column_names(X, k)
        if len(set(columns)) < k:
            raise ValueError(
                f"{self._argument} of {self!r} has two columns of one name: {list(columns)}."
            )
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
            f"{self._argument} of {self!r} has gaps: {len(gaps):,} values are NaN or infinite, "
            f"the first in row {label}{where}. A value is needed at every step, so fill them in, "
            "as with .interpolate(); or model it as a channel of its own."
        )


def _column_names(X: Any, count: int) -> tuple[str, ...]:
    if columns := columns_of(X):
        return tuple(map(str, columns))
    if count > 1:
        return tuple(map(str, range(count)))
    return (str(getattr(X, "name", None) or ""),)


class Known(Regression):
    """A value that is known at each step: a planned dose, or in logarithms, a flow or an exposure.

    It is a `Regression` on one column, whose coefficient is known to be 1.

    Args:
        values: `(T,)`, with no gaps. The dates of a Series are checked against a `Record`'s steps.
    """

    _argument, _shapes = "The series", "(T,)"

    def __init__(self, values: Numbers, *, name: str | None = None) -> None:
        super().__init__(values, name=name)
        if self._X.shape[1] > 1:
            raise ValueError(
                f"The series of {self!r} must be one column, (T,); got {self._X.shape}."
            )
        # The column's name would mislead: the logarithm of a Series "flow" is still named so.
        self._block = self._block._replace(states=("",), P0=np.zeros((1, 1)), m0=np.ones(1))


class Plant(Component):
    """One channel of a model that you already have, with its dynamics, inputs and start.

    Its `R`, `noise`, `l` and `aggregation` give way to those of `compose`. Channels of one model
    object share its states, unless they have different names. A model in continuous time brings a
    further state for each channel: its average over the step. The `aggregation` of `compose`
    then settles, for all samples, whether a channel is that average, the step's integral
    (`"sum"`) or the value at its end (`"first"`, `"last"`).

    Args:
        model: The plant.
        channel: By name or number.
    """

    def __init__(
        self, model: DualRateLinearModel, channel: Count | str = 0, *, name: str | None = None
    ) -> None:
        super().__init__(name)
        if not isinstance(model, DualRateLinearModel):
            raise TypeError(f"The model of {self!r} must be a linear one; got {describe(model)}.")
        inspection = inspection_of(model)
        plant, labels = inspection.plant, inspection.plant.labels
        self._model, self._plant = model, plant
        self._channel = number_of(channel, labels.channels, plant.ny, "channel")
        self._system = system = inspection.system(plant.A.dtype, None)

        states = labels.states or tuple(f"x{i}" for i in range(plant.nx))
        channels = labels.channels or tuple(f"y{i}" for i in range(plant.ny))
        averages = tuple(f"{c}.average" for c in channels[: system.n - plant.nx])
        spans = [*labels.spans, *(Span("", steps) for steps in time_axes(plant).values())]
        self._block = Block(
            states + averages,
            system.A,
            system.Q,
            system.P0,
            system.m0,
            system.B,
            diffuse=plant.diffuse + (False,) * len(averages),
            is_at_rest=plant.m0 is None and plant.B is not None,
            spans=tuple(dict.fromkeys(spans)),
            inputs=labels.inputs,
        )

    @property
    def _identity(self) -> Hashable:
        return id(self._model), self._name

    def _row(self, aggregation: str) -> Float[AnyArray, "*time n"]:
        return self._system.C[..., self._plant.row_read(self._channel, aggregation), :]
