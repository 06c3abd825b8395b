"""The options of the loop that a nonlinear model, or noise that is not normal, takes."""

import equinox as eqx
from jaxtyping import Array, Float

from srtm._arrays import Integer, Numbers, as_floats, frozen_copy
from srtm._backend.arrays import AnyArray
from srtm._backend.meshes import with_automatic_axes
from srtm._backend.precision import in_double_precision
from srtm._checks import positive_integer, typechecked
from srtm._data.call import Data
from srtm._data.fleet import FleetLike
from srtm._kalman.estimate import Traversal
from srtm._kalman.forms import Forms
from srtm._kalman.forms.types import BackwardPass, CondensedProblem, ForwardPass, SmootherElement
from srtm._models.base import Models
from srtm._nonlinear.call import Options
from srtm._scans.series import Series
from srtm._strategies.calls import quickest_smoother
from srtm._strategies.filters import log_likelihood_by
from srtm._strategies.smoothers import Smoother
from srtm._typing import Real


class Iterated(Smoother):
    """A smoother with other options for its iterations. Any smoother iterates when it must.

    Args:
        smoother: The one that takes each pass; by default, as for `srtm.smooth`.
        start: The first path: `(T, nx)`, or `(nx,)` held constant. By default the extended
            filter's, or for a `Positive` model the one that its data suggest.
        tolerance: The change, as a share of each state's or value's scale, at which to stop. By
            default 1e-7, or 1e-3 in float32. After 30 passes, a `Positive` model need only
            reach its square root.
        max_iterations: The most passes from one start.
    """

    smoother: Smoother = eqx.field(kw_only=True)
    start: Float[AnyArray, "..."] | None = eqx.field(default=None, kw_only=True)
    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_iterations: int = eqx.field(static=True, default=200, kw_only=True)

    @typechecked
    def __init__(
        self,
        smoother: Smoother | None = None,
        *,
        start: Numbers | None = None,
        tolerance: Real | None = None,
        max_iterations: Integer = 200,
    ) -> None:
        if not (tolerance is None or 0 < tolerance < 1):
            raise ValueError(f"tolerance must lie between 0 and 1, as 1e-6; got {tolerance}.")
        self.smoother = quickest_smoother() if smoother is None else smoother
        self.start = None if start is None else frozen_copy(as_floats("start", start))
        self.tolerance = None if tolerance is None else float(tolerance)
        self.max_iterations = positive_integer("max_iterations", max_iterations)
        super().__init__(self.smoother.filter, form=self.smoother.form)

    def recur(
        self, elements: Series[SmootherElement]
    ) -> tuple[Float[Array, "N n"], Float[Array, "N n n"]]:
        """That of its `smoother`."""
        return self.smoother.recur(elements)

    def forward(self, problem: CondensedProblem) -> ForwardPass:
        """That of its `smoother`."""
        return self.smoother.forward(problem)

    def backward(self, problem: CondensedProblem, forward: ForwardPass) -> BackwardPass:
        """That of its `smoother`."""
        return self.smoother.backward(problem, forward)

    @property
    def forms(self) -> Forms:
        """Those of its `smoother`."""
        return self.smoother.forms

    @property
    def runs_on_numpy(self) -> bool:
        """If its `smoother` does."""
        return self.smoother.runs_on_numpy

    @property
    def _traversals(self) -> tuple[Traversal, ...]:
        return self.smoother._traversals

    @in_double_precision
    @with_automatic_axes
    @typechecked
    def log_likelihood(
        self,
        model: Models,
        y: Data | FleetLike,
        u: Numbers | None = None,
        *,
        steps: Integer | None = None,
    ) -> Float[AnyArray, ""]:
        """As `Filter.log_likelihood`, with these options."""
        return log_likelihood_by(self, model, y, u, steps, self._options)

    @property
    def _options(self) -> Options:
        return Options(self.start, self.tolerance, self.max_iterations)
