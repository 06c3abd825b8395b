"""What `fit` returns."""

import math
from dataclasses import dataclass
from typing import Any

from srtm._models import base
from srtm._models.linear import DualRateLinearModel
from srtm._typing import Generic, TypeVar
from srtm._utilities.reports import Report, Reported
from srtm._workflows.fitting.parameters import Layout

Params = TypeVar("Params", covariant=True, default=Any)
Model = TypeVar("Model", covariant=True, bound=base.Model, default=DualRateLinearModel)


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Reported, Generic[Params, Model]):
    """A maximum-likelihood estimate. Print it for a summary.

    Its type parameters are the types of the starting values and of the model.

    Attributes:
        params: The estimate, in the structure of the starting values, with an array
            in place of each number or array: JAX's, or NumPy's if x64 is off.
        model: `build(params)`.
        log_likelihood: That of `model`.
        stderr: Standard errors from the observed information, in the same structure.
            An entry is infinite if the data do not determine the parameter. It is NaN
            if the parameter is at a bound, and the others then take that one as known.
            All are NaN if the likelihood is unbounded.
        converged: Whether the search ended at a maximum. An unbounded likelihood has none.
        observed: The number of values in the data that are not missing.
        warnings: The text of each `FitWarning` that the fit gave.
    """

    params: Params
    model: Model
    log_likelihood: float
    stderr: Params
    converged: bool
    observed: int
    warnings: tuple[str, ...]

    @property
    def aic(self) -> float:
        """Akaike's criterion `2 p - 2 log L`, for `p` parameters. Lower is better."""
        return self._criterion(penalty=2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion `p log(observed) - 2 log L`. Lower is better."""
        return self._criterion(penalty=math.log(self.observed))

    def _criterion(self, penalty: float) -> float:
        return penalty * len(Layout(self.params).names) - 2 * self.log_likelihood

    def summary(self) -> str:
        """The estimates, their standard errors, the criteria and any warnings."""
        return self._report().text()

    def _report(self) -> Report:
        layout = Layout(self.params)
        columns = layout.names, layout.pack(self.params), layout.pack(self.stderr)
        rows = [
            (name, f"{value:.6g}", "-" if math.isnan(stderr) else f"{stderr:.3g}")
            for name, value, stderr in zip(*columns, strict=True)
        ]
        outcome = "converged" if self.converged else "did not converge"
        return Report(
            f"Fit of {type(self.model).__name__} to {self.observed} values: {outcome}",
            ["", "estimate", "stderr"],
            rows,
            [
                f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
                *self.warnings,
            ],
        )
