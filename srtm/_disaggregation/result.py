"""What `disaggregate` returns."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Literal, TypeAlias, cast

import numpy as np
from jaxtyping import Float

from srtm._arrays import SupportsArray
from srtm._tables import format_table
from srtm._typing import CheckedAs, Generic, Real, TypeVar
from srtm._windows import AggregationName

if TYPE_CHECKING:
    import pandas as pd

MethodName: TypeAlias = Literal["chow-lin", "fernandez", "litterman", "denton-cholette"]
_Vectors: TypeAlias = CheckedAs["np.ndarray | pd.Series", SupportsArray]
Vector = TypeVar("Vector", covariant=True, bound=_Vectors, default=_Vectors)


@dataclass(frozen=True, eq=False, repr=False)
class Disaggregation(Generic[Vector]):
    """A fast series that aggregates to given slow values. Print it for a summary.

    Series are float64 NumPy arrays, or pandas Series if pandas objects went in. Its
    type parameter says which.

    Attributes:
        values: The fast series, over the whole span of the indicators.
        std: Its standard deviation, the coefficients' uncertainty included. It is
            infinite if the slow values are too few to show the residual's variance.
        rho: The autoregressive parameter; 0 for Fernández, `None` for Denton-Cholette.
        coefficients: The regression's, intercept first; `None` for Denton-Cholette.
        stderr: Their standard errors, taking `rho` as known; `None` likewise.
        names: The coefficients' names.
        log_likelihood: Maximised over the coefficients and the residual's variance;
            `None` for Denton-Cholette.
        method: The method's name.
        conversion: `"sum"`, `"mean"`, `"first"` or `"last"`.
        low: The slow values that were given, without any missing ones.
        start: For each slow value, the position in `values` at which its period begins.
        stop: The position at which it ends: the period is `start <= t < stop`. An edge
            is fractional where periods do not nest, as for weeks in months.
        notes: What the summary says about the estimates.
    """

    values: Vector
    std: Vector
    rho: float | None
    coefficients: Vector | None
    stderr: Vector | None
    names: tuple[str, ...]
    log_likelihood: float | None
    method: MethodName
    conversion: AggregationName
    low: Vector
    start: Float[np.ndarray, " slow"]
    stop: Float[np.ndarray, " slow"]
    notes: tuple[str, ...] = ()

    def interval(self, level: Real = 0.95) -> tuple[Vector, Vector]:
        """The lower and upper edges of a Gaussian band around `values`."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1; got {level}.")
        half_width = NormalDist().inv_cdf(float(1 + level) / 2) * self.std
        return cast(Vector, self.values - half_width), cast(Vector, self.values + half_width)

    def summary(self) -> str:
        """The method, the coefficients and the fit, as text."""
        lines = [
            f"Disaggregation by {self.method}: {len(self.low)} slow values "
            f"({self.conversion}) to {len(self.values)} fast ones"
        ]
        if self.coefficients is not None and self.stderr is not None:
            rows = zip(self.names, self.coefficients, self.stderr, strict=True)
            cells = [(name, f"{value:.6g}", f"{se:.3g}") for name, value, se in rows]
            lines.append(format_table(["", "estimate", "stderr"], cells))
            lines.append(f"rho {self.rho:.4f}, log-likelihood {self.log_likelihood:.3f}")
        return "\n".join([*lines, *self.notes])

    def __repr__(self) -> str:
        return self.summary()
