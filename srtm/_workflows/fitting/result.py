"""What `fit` returns."""

import math
import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, overload

from jaxtyping import Float

from srtm._arrays import Integer, Numbers
from srtm._backend.arrays import AnyArray, is_traced, to_jax
from srtm._backend.compiling import runs_now
from srtm._checks import callers_level, typechecked
from srtm._data.call import Data, Several
from srtm._data.fleet import FleetLike, Unit, by_name, naming
from srtm._data.samples import Samples
from srtm._models import base
from srtm._models.base import Models, model_of, sole_model
from srtm._models.linear import DualRateLinearModel
from srtm._results import Gaussian, SmootherResult
from srtm._results.fleets import FleetResult
from srtm._typing import Generic, TypeVar
from srtm._utilities.progress import Progress
from srtm._utilities.reports import Report, Reported
from srtm._workflows.fitting.bands import smooth_fleet, smooth_record
from srtm._workflows.fitting.parameters import Layout
from srtm._workflows.fitting.posterior import Posterior
from srtm._workflows.fitting.surface import Matrix

Params = TypeVar("Params", covariant=True, default=Any)
Model = TypeVar("Model", covariant=True, bound=base.Model, default=DualRateLinearModel)
Fitted = TypeVar("Fitted", covariant=True, bound=Models, default=DualRateLinearModel)

_NO_POSTERIOR = (
    "The likelihood of this fit is unbounded, so its parameters have no posterior and no band "
    "can allow for them. See its warnings."
)
_NOT_CONVERGED = (
    "The fit did not converge, so these bands allow only for the parameters near where it "
    "stopped. Better ones may lie elsewhere."
)
_ROUGH = (
    "The parameters' posterior is too far from normal to be explored well, so these bands may be "
    "too narrow. Fix or bound those that are weakly identified, or give them a prior."
)


class FitWarning(UserWarning):
    """No convergence, a parameter at its bound, rival peaks or weak identification."""


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Reported, Generic[Params, Fitted]):
    """A maximum-likelihood estimate. Print it for a summary.

    Its type parameters are the types of the starting values and of the model.

    Attributes:
        params: The estimate, in the structure of the starting values, with an array
            in place of each number or array: JAX's, or NumPy's if x64 is off.
        model: `build(params)`. With `each`, a dict of the units' models by name.
        log_likelihood: That of `model`.
        stderr: Standard errors from the observed information, in the same structure.
            An entry is infinite if the data do not determine the parameter. It is NaN
            if the parameter is at a bound, and the others then take that one as known.
            All are NaN if the likelihood is unbounded.
        converged: Whether the search ended at a maximum. An unbounded likelihood has none.
        observed: The number of values in the data that are not missing.
        warnings: The text of each `FitWarning` that the fit gave.
        names: What the summary calls each number in `params`, such as `"tau"`, `"gain[1]"` or
            `"gain['north']"`.
    """

    params: Params
    model: Fitted
    log_likelihood: float
    stderr: Params
    converged: bool
    observed: int
    warnings: tuple[str, ...]
    names: tuple[str, ...]
    _symmetric: tuple[int, ...]  # As for `Layout`.
    _cov: Callable[[], Matrix]
    # One for each unit, if they have parameters of their own. An unbounded likelihood has none.
    _posterior: Posterior | Mapping[Hashable, Posterior] | None

    @property
    def cov(self) -> Float[AnyArray, "p p"]:
        """The estimate's covariance, with a row for each of the `names`. It is formed on request.

        Its diagonal is `stderr` squared. A parameter at a bound has NaN in its row and column, and
        one with an infinite variance has zeros.
        """
        return to_jax(self._cov())

    # fmt: off
    @overload
    def smooth(
        self, y: FleetLike, u: Numbers | None = None,
        *, steps: Integer | None = None, at: Numbers | None = None, joint: bool = False,
    ) -> FleetResult[SmootherResult]: ...
    @overload
    def smooth(
        self, y: Numbers | Samples | None, u: Numbers | None = None,
        *, steps: Integer | None = None, at: Numbers | None = None,
        joint: Literal[False] = False,
    ) -> SmootherResult[Gaussian, None]: ...
    @overload
    def smooth(
        self, y: Numbers | None, u: Numbers | None = None,
        *, steps: Integer | None = None, joint: Literal[True],
    ) -> SmootherResult[Gaussian, Gaussian]: ...
    @overload
    def smooth(
        self, y: Several, u: Numbers | None = None,
        *, steps: Integer | None = None, at: Numbers | None = None,
        joint: Literal[False] = False,
    ) -> SmootherResult[tuple[Gaussian, ...], None]: ...
    @overload
    def smooth(
        self, y: Data, u: Numbers | None = None,
        *, steps: Integer | None = None, at: Numbers | None = None, joint: bool = False,
    ) -> SmootherResult: ...
    # fmt: on
    @typechecked
    def smooth(
        self,
        y: Data | FleetLike,
        u: Numbers | None = None,
        *,
        steps: Integer | None = None,
        at: Numbers | None = None,
        joint: bool = False,
    ) -> SmootherResult | FleetResult:
        """Smooth with bands that allow for the uncertainty of the parameters.

        The means and covariances are averaged over the parameters' posterior, given the data that
        were fitted. The first call explores it, and later ones reuse that. `y` may be other data.
        The result's `log_likelihood` is that of `model`. The arguments are those of `srtm.smooth`.

        Warns:
            FitWarning: If the fit did not converge, or the posterior could not be explored well.

        Raises:
            TypeError: Under `jit` or any other transformation.
            ValueError: If the likelihood is unbounded, or this was pickled before its first call.
        """
        if not runs_now() or is_traced(y, u):
            raise TypeError("A fit's smooth cannot be traced. Call it outside jit, vmap and grad.")
        if not isinstance(y, FleetLike):
            estimate = sole_model(self.model)
            return smooth_record(estimate, self._draws(), Unit(y, u, steps), at=at, joint=joint)
        if isinstance(self._posterior, Mapping):
            models = {}
            with Progress("Exploring the parameters:", len(y)) as progress:
                for name in y:
                    with naming(name):
                        model_of(self.model, name)  # Refuses a unit that was not fitted.
                        models[name] = self._draws(name)
                    progress.advance()
        else:
            models = dict.fromkeys(y, self._draws())
        return smooth_fleet(self.model, models, y, u, steps, at=at, joint=joint)

    def _draws(self, unit: Hashable = None) -> list[tuple[float, base.Model]]:
        """Models that stand for the posterior, with weights that sum to 1."""
        posterior = self._posterior
        if posterior is None:
            raise ValueError(_NO_POSTERIOR)
        draws = (by_name(posterior, unit) if isinstance(posterior, Mapping) else posterior).draws()
        if draws.are_rough or not self.converged:
            concern = _ROUGH if self.converged else _NOT_CONVERGED
            warnings.warn(concern, FitWarning, stacklevel=callers_level())
        return list(draws.models)

    @property
    def aic(self) -> float:
        """Akaike's criterion `2 p - 2 log L`, for `p` parameters. Lower is better."""
        return self._criterion(penalty=2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion `p log(observed) - 2 log L`. Lower is better."""
        return self._criterion(penalty=math.log(self.observed))

    def _criterion(self, penalty: float) -> float:
        return penalty * len(self.names) - 2 * self.log_likelihood

    def summary(self) -> str:
        """The estimates, their standard errors, the criteria and any warnings."""
        return self._report().text()

    def _report(self) -> Report:
        layout = Layout(self.params, self._symmetric)
        columns = self.names, layout.pack(self.params), layout.pack(self.stderr)
        rows = [
            (name, f"{value:.6g}", "-" if math.isnan(stderr) else f"{stderr:.3g}")
            for name, value, stderr in zip(*columns, strict=True)
        ]
        outcome = "converged" if self.converged else "did not converge"
        model = next(iter(self.model.values())) if isinstance(self.model, dict) else self.model
        return Report(
            f"Fit of {type(model).__name__} to {self.observed} values: {outcome}",
            ["", "estimate", "stderr"],
            rows,
            [
                f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
                *self.warnings,
            ],
        )
