"""The integrated measurement Kalman filter, sequential and parallel in time."""

import functools
from typing import Literal, final, overload

import equinox as eqx
from jaxtyping import Float

from srtm._arrays import Integer, Numbers
from srtm._backend.arrays import AnyArray, is_traced, to_jax
from srtm._backend.meshes import with_automatic_axes
from srtm._backend.precision import in_double_precision
from srtm._checks import typechecked
from srtm._data.call import Data, Several
from srtm._data.fleet import FleetLike
from srtm._data.samples import Samples
from srtm._kalman.estimate import Strategy, Traversal
from srtm._kalman.forms import Forms, checked_form, filter_recursion, smoother_recursion
from srtm._kalman.forms.filtering import forward_from
from srtm._kalman.forms.types import BackwardPass, Belief, CondensedProblem, FormName, ForwardPass
from srtm._kalman.outputs import LIKELIHOOD_ONLY
from srtm._models.base import Model, Models
from srtm._nonlinear.call import Options, linear_call
from srtm._results import FilterResult, Gaussian
from srtm._results.assembly import FILTER_OUTPUTS, filter_result
from srtm._results.fleets import FleetResult, total
from srtm._runtime.failures import checked, checked_run
from srtm._runtime.folding import run_filter
from srtm._runtime.run import traced_log_likelihood
from srtm._scans.base import Scan
from srtm._scans.built_in import DefaultScan
from srtm._strategies.fleets import for_each_unit
from srtm._strategies.recur import SlowProblem, filter_recur, filtered_by_recur
from srtm._typing import CheckedAs

Form = CheckedAs[FormName, str]  # A wrong name is for `checked_form` to refuse.


class Filter(Strategy):
    """Estimates each state from the data up to it.

    To write your own, define `recur`, or for more control `forward`. Checks, schedules, diffuse
    starts, the likelihood and the fast-rate results all come with it.
    """

    def recur(self, problem: SlowProblem) -> Gaussian:
        """The state after each interval: means `(N, n)` and covariances `(N, n, n)`."""
        raise NotImplementedError(f"{type(self).__name__} must define recur or forward.")

    def forward(self, problem: CondensedProblem) -> ForwardPass:
        """Filter the slow-rate problem. By default this calls `recur` for each column of means."""
        states = filtered_by_recur(self.recur, type(self).__name__, problem)
        return self.pass_from_states(problem, *states)

    @staticmethod
    def pass_from_states(
        problem: CondensedProblem, means: Float[AnyArray, "N n c"], covs: Float[AnyArray, "N n n"]
    ) -> ForwardPass:
        """What `forward` returns, with gains and innovations derived from the filtered states."""
        return forward_from(problem, Belief(means, covs))

    def backward(self, problem: CondensedProblem, forward: ForwardPass) -> BackwardPass:
        """The backward pass that the likelihood's gradient needs. By default it is a loop."""
        return smoother_recursion(problem, forward, "stable").by_loop(reverse=True)

    # fmt: off
    @overload
    def filter(
        self, model: Models, y: FleetLike, u: Numbers | None = None,
        *, steps: Integer | None = None, at: Numbers | None = None, joint: bool = False,
    ) -> FleetResult[FilterResult]: ...
    @overload
    def filter(
        self, model: Model, y: Numbers | Samples | None, u: Numbers | None = None,
        *, steps: Integer | None = None, at: Numbers | None = None,
        joint: Literal[False] = False,
    ) -> FilterResult[AnyArray, None, Gaussian]: ...
    @overload
    def filter(
        self, model: Model, y: Numbers | None, u: Numbers | None = None,
        *, steps: Integer | None = None, joint: Literal[True],
    ) -> FilterResult[AnyArray, Gaussian, Gaussian]: ...
    @overload
    def filter(
        self, model: Model, y: Several, u: Numbers | None = None,
        *, steps: Integer | None = None, at: Numbers | None = None,
        joint: Literal[False] = False,
    ) -> FilterResult[tuple[AnyArray, ...], None, tuple[Gaussian, ...]]: ...
    @overload
    def filter(
        self, model: Model, y: Data, u: Numbers | None = None,
        *, steps: Integer | None = None, at: Numbers | None = None, joint: bool = False,
    ) -> FilterResult: ...
    # fmt: on
    @in_double_precision
    @with_automatic_axes
    @typechecked
    def filter(
        self,
        model: Models,
        y: Data | FleetLike,
        u: Numbers | None = None,
        *,
        steps: Integer | None = None,
        at: Numbers | None = None,
        joint: bool = False,
    ) -> FilterResult | FleetResult:
        """Filter a record.

        Args:
            model: The plant. For a `Fleet`, it may be a dict with one for each unit.
            y: `(N, ny)` aggregates of back-to-back intervals, or `(N,)` for one channel,
                with NaN or a mask where missing. Or a `Samples`, or a list of them; or a
                `Record`, which brings its own `u` and `steps`; or a `Fleet`, which gives
                a `FleetResult`.
            u: The inputs: `(T, nu)`, `(T,)` for one input, or `(nu,)` held constant.
            steps: `T`, by default the end of the last window, or of a regression's rows.
                A larger one forecasts.
            at: For a model in continuous time, the instants to estimate, in place of each step's
                end. They count steps, as edges do, and may be any real numbers in any order.
            joint: Whether to return the covariances between an interval's steps.

        Raises:
            ValueError: If values are bad or the recursion breaks down. A traced call
                cannot raise, and gives `ok=False`, NaN and a log-likelihood of `-inf`.
        """
        outputs = FILTER_OUTPUTS.plus("joint") if joint else FILTER_OUTPUTS
        if isinstance(y, FleetLike):
            alone = functools.partial(Filter.filter, self, at=at, joint=joint)
            return FleetResult(for_each_unit(alone, self, outputs, model, y, u, steps, at))
        call, corrections = linear_call(model, y, u, steps, outputs, self, at=at)
        estimates = checked(
            call, self, outputs, run_filter(call.job, self, outputs, call.data_device)
        )
        return corrections.filtered(filter_result(call, estimates))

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
        """The log-density of the observed values, with no work at the fast rate.

        The arguments are those of `filter`. Its gradient costs one backward pass. For a model
        that is iterated it is that of the smoother's last pass, and for a `Fleet` the units' sum.
        """
        return log_likelihood_by(self, model, y, u, steps, Options())


def forms_from(form: FormName) -> Forms:
    """Those of a built-in strategy. Only the default form has a fallback."""
    return ("stable", "square-root") if form == "stable" else (form,)


def log_likelihood_by(
    strategy: Strategy,
    model: Models,
    y: Data | FleetLike,
    u: Numbers | None,
    steps: Integer | None,
    options: Options,
) -> Float[AnyArray, ""]:
    """See `Filter.log_likelihood`."""
    if isinstance(y, FleetLike):
        alone = functools.partial(log_likelihood_by, strategy, options=options)
        return total(for_each_unit(alone, strategy, LIKELIHOOD_ONLY, model, y, u, steps).values())
    call, corrections = linear_call(model, y, u, steps, LIKELIHOOD_ONLY, strategy, options)
    call = call._replace(job=corrections.for_likelihood(call.job))
    if is_traced(call.job, strategy):
        return corrections.log_likelihood(traced_log_likelihood(call.job, strategy))
    found = checked_run(call, strategy, LIKELIHOOD_ONLY).log_likelihood
    return to_jax(corrections.log_likelihood(found))


class SequentialIMKF(Filter):
    """The filter as a loop over intervals: the least work, and the fastest once compiled.

    Attributes:
        form: As for `Smoother`. The paper's loop is the same as the default's.
    """

    form: FormName = eqx.field(static=True, default="stable", kw_only=True)

    def __check_init__(self) -> None:
        checked_form(self.form)

    def forward(self, problem: CondensedProblem) -> ForwardPass:
        """Predict and update across one interval after another, by the paper's (12)."""
        return filter_recursion(problem, self.form).by_loop()

    @final
    def recur(self, problem: SlowProblem) -> Gaussian:
        """`forward`, for a filter of your own to call."""
        return filter_recur(self.forward, self.form, problem)

    @property
    def forms(self) -> Forms:
        """Its `form`, and for the default the square-root form to fall back on."""
        return forms_from(self.form)

    @property
    def runs_on_numpy(self) -> bool:
        """Always."""
        return True


class ParallelIMKF(Filter):
    """The filter as an associative scan, whose span is logarithmic in the intervals.

    Args:
        scan: How to run the scan; by default, the best for the job and the platform.
        form: As for `Smoother`. The paper's elements refuse a singular `R_x`.
    """

    # Type checkers take a subclass's arguments from these fields.
    scan: Scan = eqx.field(default_factory=DefaultScan)
    form: FormName = eqx.field(static=True, default="stable")

    @typechecked
    def __init__(self, scan: Scan | None = None, *, form: Form = "stable") -> None:
        self.scan = DefaultScan() if scan is None else scan
        self.form = checked_form(form)

    def forward(self, problem: CondensedProblem) -> ForwardPass:
        """Scan the paper's filtering elements (25) under their operator (27)."""
        return filter_recursion(problem, self.form).by_scan(self.scan)

    def backward(self, problem: CondensedProblem, forward: ForwardPass) -> BackwardPass:
        """See `Filter.backward`. Here it is a scan too."""
        return smoother_recursion(problem, forward, "stable").by_scan(self.scan, reverse=True)

    @final
    def recur(self, problem: SlowProblem) -> Gaussian:
        """`forward`, for a filter of your own to call."""
        return filter_recur(self.forward, self.form, problem)

    @property
    def forms(self) -> Forms:
        """Its `form`, and for the default the square-root form to fall back on."""
        return forms_from(self.form)

    @property
    def runs_on_numpy(self) -> bool:
        """Unless you chose the scan, which is then always compiled."""
        return isinstance(self.scan, DefaultScan)

    @property
    def _traversals(self) -> tuple[Traversal, ...]:
        return ("scan",)
