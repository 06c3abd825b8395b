"""The parts that come with srtm: those of a structural time series, regressions and plants."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from srtm._arrays import Integer, Numbers, as_floats, as_rows
from srtm._backend.arrays import AnyArray, is_traced, namespace
from srtm._backend.linalg import block_diagonal, on_diagonal
from srtm._checks import describe, positive_integer
from srtm._labels import Span, columns_of, number_of, span_of
from srtm._models.arguments import mean_argument
from srtm._models.base import inspection_of, kept_for
from srtm._models.delays import Delays
from srtm._models.linear import DualRateLinearModel
from srtm._models.parts.algebra import Part
from srtm._models.parts.arguments import finite, nonnegative, positive, require_room, required
from srtm._models.parts.block import Block
from srtm._typing import Count

_QUARTER_TURN = np.array([[0.0, 1], [-1, 0]])


class Level(Part):
    """A random walk, `x[t] = x[t-1] + N(0, variance)`, from a diffuse start.

    With no variance it is an unknown constant.
    """

    variance: Float[AnyArray, ""]

    def __init__(self, variance: Numbers, *, name: str | None = None) -> None:
        self.name = name
        self.variance = nonnegative(self, "variance", variance)

    def matrices(self) -> Mapping[str, Any]:
        """The random walk."""
        return {"A": 1, "Q": self.variance, "diffuse": True}

    def continuous_matrices(self) -> Mapping[str, Any]:
        """Brownian motion, which gains `variance` in a unit of time."""
        return {"A": 0, "Q": self.variance, "diffuse": True}


class Trend(Part):
    """A level that moves by a slope, which is itself a random walk; both start diffuse.

    ```text
    x[t] = x[t-1] + s[t-1] + N(0, level)
    s[t] = s[t-1] + N(0, slope)
    ```

    Args:
        level: The variance of the level's own steps; 0 for a smooth trend.
        slope: The variance of the slope's steps; 0 for a fixed drift.
    """

    level: Float[AnyArray, ""]
    slope: Float[AnyArray, ""]

    def __init__(self, level: Numbers, slope: Numbers, *, name: str | None = None) -> None:
        self.name = name
        self.level = nonnegative(self, "level", level)
        self.slope = nonnegative(self, "slope", slope)

    def matrices(self) -> Mapping[str, Any]:
        """The local linear trend."""
        Q = self.level * np.diag([1.0, 0]) + self.slope * np.diag([0, 1.0])
        return {"A": [[1, 1], [0, 1]], "Q": Q, "diffuse": True, "states": ("", "slope")}

    def continuous_matrices(self) -> Mapping[str, Any]:
        """Brownian motion, plus the integral of another. The slope is per unit of time."""
        return {**self.matrices(), "A": [[0, 1], [0, 0]]}


class Seasonal(Part):
    """A pattern that repeats, as a sum of waves with a diffuse start.

    Harmonic `j` is a pair of states that turns by `2π j / period` at each step.

    Args:
        period: In steps, or with `dt=`, in units of time. It need not be whole, as for 52.18 weeks.
        variance: That of each state's steps; 0 for a pattern that never changes.
        harmonics: How many waves to take, or a list of their `j`. By default all that the
            steps can tell apart, `period // 2`; continuous time has no such default.
    """

    period: Float[AnyArray, ""] | float
    variance: Float[AnyArray, ""]
    harmonics: tuple[int, ...] = eqx.field(static=True)
    _are_harmonics_given: bool = eqx.field(static=True)
    _has_half_turn: bool = eqx.field(static=True)

    def __init__(
        self,
        period: Numbers,
        variance: Numbers = 0,
        *,
        harmonics: Integer | Sequence[Integer] | None = None,
        name: str | None = None,
    ) -> None:
        self.name = name
        length = positive(self, "period", period)
        # A plain number stays one, so that an optimiser leaves the length of a year alone.
        self.period = float(length) if isinstance(period, int | float) else length
        self.variance = nonnegative(self, "variance", variance)
        self.harmonics = _harmonics(self, harmonics, length)
        self._are_harmonics_given = harmonics is not None
        # Its sine is zero at every step. A fitted period must keep its number of states.
        is_fixed = not isinstance(period, jax.Array) and not is_traced(length)
        self._has_half_turn = is_fixed and bool(length == 2 * max(self.harmonics))

    def matrices(self) -> Mapping[str, Any]:
        """A rotation for each harmonic, or a change of sign for one with a period of two steps."""
        period, highest = as_floats("period", self.period), max(self.harmonics)
        rule = f"at least twice its highest harmonic, {highest}"
        period = required(self, "period", period, period >= 2 * highest, rule)
        if self._has_half_turn:
            rule = f"{2 * highest}, as it was built (give it as a JAX array to let it change)"
            period = required(self, "period", period, period == 2 * highest, rule)
        turns = {j: _rotation(period / j) for j in self.harmonics}
        if self._has_half_turn:
            turns[highest] = turns[highest][:1, :1]
        return _waves(turns, self.variance)

    def continuous_matrices(self) -> Mapping[str, Any]:
        """A steady rotation for each harmonic."""
        if not self._are_harmonics_given:
            raise ValueError(
                f"In continuous time a season has no highest harmonic, so {self!r} needs "
                "harmonics=, the number of waves to take."
            )
        rate = 2 * math.pi / self.period * _QUARTER_TURN
        return _waves({j: j * rate for j in self.harmonics}, self.variance)


def _harmonics(
    part: Part, harmonics: Integer | Sequence[Integer] | None, period: AnyArray
) -> tuple[int, ...]:
    argument = f"The harmonics of {part!r}"
    if isinstance(harmonics, Sequence) or getattr(harmonics, "ndim", 0):
        listed: Any = harmonics
        waves = [positive_integer(f"A harmonic of {part!r}", j) for j in listed]
        if not waves or len(set(waves)) < len(waves):
            raise ValueError(f"{argument} must be distinct, and one at least; got {waves}.")
        require_room(part, 2 * len(waves), "Take fewer harmonics.")
        return tuple(waves)
    if harmonics is not None:
        count = positive_integer(argument, harmonics)
    elif is_traced(period):
        raise TypeError(f"The period of {part!r} is traced, so it needs harmonics=.")
    else:
        rule = "at least 2 steps (in continuous time, give harmonics=)"
        count = int(required(part, "period", period, period >= 2, rule) // 2)
    require_room(part, 2 * count, f"Take a few of its {count:,} harmonics, with harmonics=.")
    return tuple(range(1, count + 1))


def _waves(turns: Mapping[int, AnyArray], variance: Any) -> dict[str, Any]:
    """The matrices of a sum of cosines, from each harmonic's block of `A`."""
    states = [f"{wave}{j}" for j, turn in turns.items() for wave in ("cos", "sin")[: len(turn)]]
    return {
        "A": block_diagonal(list(turns.values())),
        "C": [[float(state.startswith("cos")) for state in states]],
        "Q": variance * np.eye(len(states)),
        "diffuse": True,
        "states": states,
    }


class Cycle(Part):
    """A damped wave that noise keeps going, from a stationary start.

    A pair of states turns by `2π / period` and shrinks by `damping` in each step, or with `dt=`,
    in each unit of time.

    Args:
        period: In steps, or in units of time.
        damping: From 0 up to, but not including, 1.
        variance: That which each state's noise adds in a step, or in a unit of time.
    """

    period: Float[AnyArray, ""]
    damping: Float[AnyArray, ""]
    variance: Float[AnyArray, ""]

    def __init__(
        self, period: Numbers, damping: Numbers, variance: Numbers, *, name: str | None = None
    ) -> None:
        self.name = name
        self.period = positive(self, "period", period)
        damping = finite(self, "damping", damping)
        rule = "from 0 up to below 1 (a wave that never fades is a Seasonal with harmonics=1)"
        self.damping = required(self, "damping", damping, (damping >= 0) & (damping < 1), rule)
        self.variance = nonnegative(self, "variance", variance)

    def matrices(self) -> Mapping[str, Any]:
        """The damped rotation."""
        period = as_floats("period", self.period)
        period = required(self, "period", period, period >= 2, "at least 2 steps")
        Q = self.variance * np.eye(2)
        A, P0 = self.damping * _rotation(period), Q / (1 - self.damping**2)
        return {"A": A, "Q": Q, "P0": P0, "states": ("", "quadrature")}

    def continuous_matrices(self) -> Mapping[str, Any]:
        """The process whose samples, a unit of time apart, are the cycle in discrete time."""
        damping = as_floats("damping", self.damping)
        damping = required(self, "damping", damping, damping > 0, "above 0 in continuous time")
        decay, P0 = -namespace(damping).log(damping), self.variance / (1 - damping**2) * np.eye(2)
        A = 2 * math.pi / self.period * _QUARTER_TURN - decay * np.eye(2)
        return {"A": A, "Q": 2 * decay * P0, "P0": P0, "states": ("", "quadrature")}


def _rotation(period: AnyArray | np.floating) -> Float[AnyArray, "2 2"]:
    # Quarter and half turns get exact zeros, or rounding would seem to identify a hidden state.
    xp, halves = namespace(period), 2 / period
    cos = xp.sin(math.pi * (0.5 - halves))
    sin = xp.sin(math.pi * xp.where(halves > 0.5, 1 - halves, halves))
    return cos * np.eye(2) + sin * _QUARTER_TURN


_TRANSPOSED_ABOVE = 1000  # A stream's model may have fewer rows than columns, but not so many.


class Regression(Part):
    """`X[t] @ β[t]`, with a coefficient for each column, from a diffuse start.

    Row `t` of `X` belongs to step `t`. A call runs as far as `X` does, unless its `steps`, its
    `u` or a flow end sooner; so rows past the data are forecast.

    Args:
        X: `(T, k)`, or `(T,)` for one column, with no gaps. A table's columns name the
            coefficients, and its dates are checked against a `Record`'s steps.
        variance: That of the coefficients' steps, or one for each; 0 for fixed ones.
    """

    X: Float[AnyArray, "T k"]
    variance: Float[AnyArray, " _"]
    _columns: tuple[str, ...] = eqx.field(static=True)
    _span: Span = eqx.field(static=True)

    _argument, _shapes = "X", "(T,) or (T, k)"  # For messages.

    def __init__(self, X: Numbers, variance: Numbers = 0, *, name: str | None = None) -> None:
        self.name = name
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
        require_room(self, k, "Take fewer regressors.")
        columns = _column_names(X, k)
        if len(set(columns)) < k:
            raise ValueError(
                f"{self._argument} of {self!r} has two columns of one name: {list(columns)}."
            )
        if not is_traced(rows):
            self._refuse_gaps(X, np.asarray(rows), columns)
        variance = nonnegative(self, "variance", variance, is_vector=True)
        if len(variance) not in (1, k):
            raise ValueError(
                f"The variance of {self!r} must be one number, or one for each of its {k} "
                f"columns; got {len(variance)}."
            )
        self.X = np.array(rows) if isinstance(rows, np.ndarray) else rows
        self.variance, self._columns, self._span = variance, columns, span_of("", X, steps)

    def matrices(self) -> Mapping[str, Any]:
        """A random walk for each coefficient, read through the rows of `X`."""
        X, k = self.X, len(self._columns)
        Q = on_diagonal(namespace(self.variance).broadcast_to(self.variance, (k,)))
        return {"A": np.eye(k), "C": X[:, None], "Q": Q, "diffuse": True, "states": self._columns}

    @property
    def _spans(self) -> tuple[Span, ...]:
        # Another X, as from `tree_at`, may have another length.
        return (self._span,) if self._span.steps == len(self.X) else ()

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
        if self.X.shape[1] > 1:
            raise ValueError(
                f"The series of {self!r} must be one column, (T,); got {self.X.shape}."
            )
        # The column's name would mislead: the logarithm of a Series "flow" is still named so.
        self._columns = ("",)

    def matrices(self) -> Mapping[str, Any]:
        """One state that stays at 1, read through the series."""
        return {"A": 1, "C": self.X[:, None], "Q": 0, "m0": 1, "P0": 0}


class Plant(Part):
    """One channel of a model that you already have, with its dynamics, inputs and start.

    Its `R`, `noise`, `l` and `aggregation` give way to those of `compose`. Channels of one model
    object share its states, unless they have different names.

    A model in continuous time keeps its equation under `compose(dt=)`, and its own `dt` gives way.
    Without `dt=` it brings a further state for each channel: its average over the step. The
    `aggregation` of `compose` then settles, for all samples, whether a channel is that average,
    the step's integral (`"sum"`) or the value at its end (`"first"`, `"last"`).

    Args:
        model: The plant.
        channel: By name or number.
    """

    model: DualRateLinearModel
    channel: int = eqx.field(static=True)

    def __init__(
        self, model: DualRateLinearModel, channel: Count | str = 0, *, name: str | None = None
    ) -> None:
        self.name = name
        if not isinstance(model, DualRateLinearModel):
            raise TypeError(f"The model of {self!r} must be a linear one; got {describe(model)}.")
        self.model = model
        self.channel = number_of(channel, model.channel_names, model.ny, "channel")
        self._identity = kept_for(model).setdefault("identity", object()), name

    def matrices(self) -> Mapping[str, Any]:
        """The model's, in discrete time. `C` has the rows of all its channels."""
        inspection = inspection_of(self.model)
        plant, system = inspection.plant, inspection.system(inspection.plant.A.dtype, None)
        if plant.delays is not None and plant.dt is not None:
            raise ValueError(
                f"{self!r} has a dead time in continuous time, so compose it with dt=."
            )
        channels = plant.labels.channels or tuple(f"y{i}" for i in range(plant.ny))
        averages = tuple(f"{c}.average" for c in channels[: system.n - plant.nx])
        at_rest = plant.at_rest + (False,) * len(averages)
        return {name: getattr(system, name) for name in ("A", "C", "Q", "P0")} | {
            "B": system.B if plant.delays is None else plant.B,
            "m0": mean_argument(None if plant.m0 is None else system.m0, at_rest),
            "diffuse": plant.diffuse + (False,) * len(averages),
            "states": _state_names(self.model) + averages,
            "inputs": plant.labels.inputs,
            "delay": plant.delays,
        }

    def continuous_matrices(self) -> Mapping[str, Any]:
        """Those of a `ContinuousTimeModel`. `C` has the rows of all its channels."""
        if (plant := inspection_of(self.model).plant).dt is None:
            raise ValueError(
                f"{self!r} has no form in continuous time, since its model is in discrete time. "
                "Compose without dt=, or write the plant as a ContinuousTimeModel."
            )
        return {name: getattr(plant, name) for name in ("A", "B", "C", "Q", "diffuse")} | {
            "m0": mean_argument(plant.m0, plant.at_rest),
            "delay": plant.delays and Delays(plant.delays.blocks, plant.delays.steps * plant.dt),
            "P0": "stationary" if plant.P0 is None else plant.P0,
            "states": _state_names(self.model),
            "inputs": plant.labels.inputs,
        }

    @property
    def _spans(self) -> tuple[Span, ...]:
        return self.model._plant.labels.spans

    @staticmethod
    def _row(part: Any, block: Block, aggregation: str) -> Float[AnyArray, "*time 1 n"]:
        row = part.channel
        if block.dt is None:
            row = part.model._plant.row_read(row, aggregation)
        return block.C[..., row : row + 1, :]


def _state_names(model: DualRateLinearModel) -> tuple[str, ...]:
    return model.state_names or tuple(f"x{i}" for i in range(model.nx))
