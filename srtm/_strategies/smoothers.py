"""The integrated measurement smoother, sequential and parallel in time."""

import functools
from typing import TYPE_CHECKING, Literal, final, overload

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from srtm._arrays import Integer, Numbers
from srtm._backend.arrays import AnyArray, cpu_views, namespace, pick, to_jax
from srtm._backend.meshes import with_automatic_axes
from srtm._backend.precision import in_double_precision
from srtm._checks import positive_integer, typechecked
from srtm._data.call import Data, Several
from srtm._data.fleet import FleetLike
from srtm._data.samples import Samples
from srtm._kalman.draws import with_drawn_noise
from srtm._kalman.estimate import Strategy, Traversal
from srtm._kalman.forms import Forms, checked_form, smoother_recursion
from srtm._kalman.forms.smoothing import AdjointSmoother
from srtm._kalman.forms.types import (
    BackwardPass,
    CondensedProblem,
    FormName,
    ForwardPass,
    SmootherElement,
)
from srtm._kalman.outputs import Outputs
from srtm._models.base import Model, Models, inspection_of
from srtm._nonlinear.call import Options, linear_call
from srtm._results import Gaussian, SmootherResult
from srtm._results.assembly import SMOOTHER_OUTPUTS, smoother_result
from srtm._results.fleets import FleetResult
from srtm._runtime.deferral import is_worth_deferring
from srtm._runtime.failures import checked_run
from srtm._scans.base import Scan
from srtm._scans.built_in import DefaultScan
from srtm._scans.series import Series
from srtm._strategies import chunks
from srtm._strategies.filters import Filter, Form, ParallelIMKF, SequentialIMKF, forms_from
from srtm._strategies.fleets import for_each_unit
from srtm._strategies.recur import smoothed_by_recur, smoother_recur

_NO_FACTORS = (
    'form="square-root" carries factors of covariances through both passes, so it cannot be '
    'combined with form="paper" or with a recur of your own.'
)


class Smoother(Strategy):
    """Estimates each state from all the data. To write your own, define `recur` or `backward`.

    Args:
        filter: The forward pass; by default a `SequentialIMKF`.
        form: `"stable"` runs the recursion on adjoints, and a call that would lose
            digits falls back on `"square-root"`, which carries factors of the covariances.
            `"paper"` runs it on each interval's first state with the gains as printed,
            which refuse a singular predicted covariance.
    """

    # Type checkers take a subclass's arguments from these fields.
    filter: Filter = eqx.field(default_factory=SequentialIMKF)
    form: FormName = eqx.field(static=True, default="stable")

    @typechecked
    def __init__(self, filter: Filter | None = None, *, form: Form = "stable") -> None:
        self.filter = SequentialIMKF() if filter is None else filter
        self.form = checked_form(form)

    def recur(
        self, elements: Series[SmootherElement]
    ) -> tuple[Float[Array, "N n"], Float[Array, "N n n"]]:
        """Apply the elements from the last to the first, starting from zeros.

        Returns:
            The vector and the matrix after each element, in the elements' order.
        """
        raise NotImplementedError(f"{type(self).__name__} must define recur or backward.")

    def forward(self, problem: CondensedProblem) -> ForwardPass:
        """Filter the slow-rate problem, by `self.filter`."""
        return self.filter.forward(problem)

    def backward(self, problem: CondensedProblem, forward: ForwardPass) -> BackwardPass:
        """Smooth the slow-rate problem. By default this calls `recur` for each column of means."""
        recursion = smoother_recursion(problem, forward, self.form)
        assert isinstance(recursion, AdjointSmoother)
        columns = problem.prior.mean.shape[1]
        return recursion.from_states(*smoothed_by_recur(self.recur, recursion.elements(), columns))

    @property
    def forms(self) -> Forms:
        """The form in which both passes run, and then any that both can fall back on."""
        if self.form == "square-root":
            raise ValueError(_NO_FACTORS)
        return _shared_forms(self.filter.forms, (self.form,))

    # fmt: off
    @overload
    def smooth(
        self, model: Models, y: FleetLike, u: Numbers | None = None,
        *, steps: Integer | None = None, at: Numbers | None = None, joint: bool = False,
    ) -> FleetResult[SmootherResult]: ...
    @overload
    def smooth(
        self, model: Model, y: Numbers | Samples | None, u: Numbers | None = None,
        *, steps: Integer | None = None, at: Numbers | None = None,
        joint: Literal[False] = False,
    ) -> SmootherResult[Gaussian, None]: ...
    @overload
    def smooth(
        self, model: Model, y: Numbers | None, u: Numbers | None = None,
        *, steps: Integer | None = None, joint: Literal[True],
    ) -> SmootherResult[Gaussian, Gaussian]: ...
    @overload
    def smooth(
        self, model: Model, y: Several, u: Numbers | None = None,
        *, steps: Integer | None = None, at: Numbers | None = None,
        joint: Literal[False] = False,
    ) -> SmootherResult[tuple[Gaussian, ...], None]: ...
    @overload
    def smooth(
        self, model: Model, y: Data, u: Numbers | None = None,
        *, steps: Integer | None = None, at: Numbers | None = None, joint: bool = False,
    ) -> SmootherResult: ...
    # fmt: on
    @in_double_precision
    @with_automatic_axes
    @typechecked
    def smooth(
        self,
        model: Models,
        y: Data | FleetLike,
        u: Numbers | None = None,
        *,
        steps: Integer | None = None,
        at: Numbers | None = None,
        joint: bool = False,
    ) -> SmootherResult | FleetResult:
        """Smooth a record. The arguments and errors are those of `Filter.filter`."""
        outputs = SMOOTHER_OUTPUTS.plus("joint") if joint else SMOOTHER_OUTPUTS
        if isinstance(y, FleetLike):
            alone = functools.partial(Smoother.smooth, self, at=at, joint=joint)
            return FleetResult(for_each_unit(alone, self, outputs, model, y, u, steps, at))
        call, corrections = linear_call(model, y, u, steps, outputs, self, self._options, at=at)
        outputs = outputs._replace(are_deferred=is_worth_deferring(call.job, self))
        result = smoother_result(call, checked_run(call, self, outputs))
        return corrections.smoothed(result)

    @in_double_precision
    @with_automatic_axes
    @typechecked
    def sample(
        self,
        key: PRNGKeyArray,
        model: Model,
        y: Data,
        u: Numbers | None = None,
        *,
        steps: Integer | None = None,
        at: Numbers | None = None,
        draws: Integer,
    ) -> Float[AnyArray, "draws T nx"]:
        """Draw whole paths of the state from the posterior.

        A traced call cannot raise or warn. If it breaks down or does not converge, or if any
        draw of a `Positive` model misses its totals, every path is NaN.

        Args:
            key: A JAX random key.
            draws: How many paths to draw.

        The other arguments are those of `Filter.filter`.
        """
        draws = positive_integer("draws", draws)
        outputs = Outputs.of("means")
        call, corrections = linear_call(
            model, y, u, steps, outputs, self, self._options, draws=draws, at=at
        )
        call = call._replace(job=with_drawn_noise(key, call.job, call.steps, draws))
        estimates = checked_run(call, self, outputs)
        paths, ok = cpu_views((estimates.outputs["means"], estimates.ok))
        paths = corrections.draws(paths[: call.steps], call.job)
        paths = (paths if call.cuts is None else pick(paths, call.cuts.rows)).transpose(2, 0, 1)
        return to_jax(namespace(paths, ok).where(ok, paths, np.nan))

    @in_double_precision
    @typechecked
    def smooth_in_chunks(
        self,
        model: Model,
        y: np.ndarray,
        u: Numbers | None = None,
        *,
        steps: Integer | None = None,
        mean: np.ndarray,
        var: np.ndarray | None = None,
        cov: np.ndarray | None = None,
        chunk: Integer | None = None,
        progress: bool | None = None,
    ) -> float:
        """Smooth a record that is larger than memory, exactly, a chunk at a time.

        The data and the results may be memory-mapped. `y` must be an array, and the call
        cannot be traced. Bad data is found before anything is written.

        Args:
            mean: Where to write the means, `(T, nx)`.
            var: Where to write the variances, `(T, nx)`, if they are wanted.
            cov: Where to write the covariances, `(T, nx, nx)`, if they are wanted.
            chunk: How many intervals to hold at once; by default, about 64 MiB of
                covariances.
            progress: Whether to show a progress bar; by default, if the job is long.

        The other arguments are those of `Filter.filter`.

        Returns:
            The log-likelihood.
        """
        record = chunks.ChunkedRecord(inspection_of(model), y, u, steps, chunk)
        outputs = {"mean": mean, "var": var, "cov": cov}
        wanted = {name: array for name, array in outputs.items() if array is not None}
        return chunks.smooth(self, record, wanted, progress)

    @property
    def _options(self) -> Options:
        return Options()


def _shared_forms(forward: Forms, backward: Forms) -> Forms:
    """The forms of two passes together. If either carries factors, so must the other."""
    have_factors = "square-root" in forward and "square-root" in backward
    if "square-root" in (forward[0], backward[0]):
        if not have_factors:
            raise ValueError(_NO_FACTORS)
        return ("square-root",)
    if "paper" in (forward[0], backward[0]):
        return ("paper",)
    return ("stable", "square-root") if have_factors else ("stable",)


class SequentialIMS(Smoother):
    """The smoother as a loop over intervals: the least work, and the fastest once compiled.

    The arguments are those of `Smoother`.
    """

    if TYPE_CHECKING:  # Type checkers would make one from the fields; Equinox inherits it.

        def __init__(self, filter: Filter | None = None, *, form: Form = "stable") -> None: ...

    def backward(self, problem: CondensedProblem, forward: ForwardPass) -> BackwardPass:
        """Step back across one interval after another, from the last."""
        return smoother_recursion(problem, forward, self.form).by_loop(reverse=True)

    @final
    def recur(
        self, elements: Series[SmootherElement]
    ) -> tuple[Float[Array, "N n"], Float[Array, "N n n"]]:
        """The same loop, for a smoother of your own to call."""
        return smoother_recur(None, elements)

    @property
    def forms(self) -> Forms:
        """See `Smoother.forms`."""
        return _shared_forms(self.filter.forms, forms_from(self.form))

    @property
    def runs_on_numpy(self) -> bool:
        """If its filter does."""
        return self.filter.runs_on_numpy


class ParallelIMS(Smoother):
    """The smoother as an associative scan, whose span is logarithmic in the intervals.

    Args:
        filter: The forward pass; by default a `ParallelIMKF` with this scan and form.
        scan: How to run the scan; by default, the best for the job and the platform.
        form: As for `Smoother`.
    """

    scan: Scan = eqx.field(default_factory=DefaultScan)

    @typechecked
    def __init__(
        self, filter: Filter | None = None, *, scan: Scan | None = None, form: Form = "stable"
    ) -> None:
        self.scan = DefaultScan() if scan is None else scan
        forward = ParallelIMKF(self.scan, form=form) if filter is None else filter
        super().__init__(forward, form=form)

    def backward(self, problem: CondensedProblem, forward: ForwardPass) -> BackwardPass:
        """Scan the smoothing elements under the paper's operator (30), from the last."""
        return smoother_recursion(problem, forward, self.form).by_scan(self.scan, reverse=True)

    @final
    def recur(
        self, elements: Series[SmootherElement]
    ) -> tuple[Float[Array, "N n"], Float[Array, "N n n"]]:
        """The same scan, for a smoother of your own to call."""
        return smoother_recur(self.scan, elements)

    @property
    def forms(self) -> Forms:
        """See `Smoother.forms`."""
        return _shared_forms(self.filter.forms, forms_from(self.form))

    @property
    def runs_on_numpy(self) -> bool:
        """If its filter does, and you did not choose the scan."""
        return self.filter.runs_on_numpy and isinstance(self.scan, DefaultScan)

    @property
    def _traversals(self) -> tuple[Traversal, ...]:
        return self.filter._traversals
