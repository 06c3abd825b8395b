"""The one path that every call takes: lower, condense, filter, smooth, expand."""

import abc
from typing import Any, Literal, NamedTuple

import equinox as eqx
import numpy as np

from srtm._backend.arrays import Scalar, namespace
from srtm._backend.devices import is_on_cpu
from srtm._kalman.condense import condense
from srtm._kalman.diffuse.information import log_likelihood_of
from srtm._kalman.diffuse.start import DiffuseStart
from srtm._kalman.error import ErrorEstimate, error_estimate, has_correct_digits
from srtm._kalman.forms import Forms
from srtm._kalman.forms.types import BackwardPass, CondensedProblem, FormName, ForwardPass
from srtm._kalman.job import Job
from srtm._kalman.lower import lower
from srtm._kalman.outputs import Outputs
from srtm._kalman.posterior import FilteredPosterior, Posterior
from srtm._kalman.statistics import statistics_of

Traversal = Literal["loop", "scan"]

_NO_FACTORS = (
    "This call needs the square-root form, but the forward pass of {} returns no factors. "
    'Give your filter `forms = ("stable",)`, so that it is never asked for them.'
)


class Strategy(eqx.Module):
    """A way through the slow-rate problem: the base of `Filter` and `Smoother`."""

    @abc.abstractmethod
    def forward(self, problem: CondensedProblem) -> ForwardPass:
        """The filter's pass."""

    @abc.abstractmethod
    def backward(self, problem: CondensedProblem, forward: ForwardPass) -> BackwardPass:
        """The smoother's pass."""

    @property
    def forms(self) -> Forms:
        """The form in which it runs, and then any that a call falls back on if it loses digits."""
        return ("stable",)

    @property
    def runs_on_numpy(self) -> bool:
        """Whether its passes may be given NumPy arrays, so that a small job need not compile."""
        return False

    @property
    def _traversals(self) -> tuple[Traversal, ...]:
        """How it may cross the intervals, from which its time and its best device follow."""
        return ("loop",)


class JobResult(NamedTuple):
    """What `estimate` returns.

    Attributes:
        log_likelihood: That of the first column of data, summed over any units; `-inf` unless `ok`.
        ok: False if the job had bad values, or the recursions broke down.
        outputs: The properties of the `Posterior` that were asked for, by name.
    """

    log_likelihood: Scalar
    ok: Scalar
    error: ErrorEstimate
    outputs: dict[str, Any]


def estimate(job: Job, strategy: Strategy, outputs: Outputs, forms: Forms) -> JobResult:
    """Compute some outputs of a job, in the first of the `forms`.

    Any further form is one that the caller will fall back on. This attempt can then take
    shortcuts that might fail, and judge its own accuracy more strictly.
    """
    form, has_fallback = forms[0], len(forms) > 1
    model = lower(job, _scans_steps(job, strategy, form))
    may_collapse = has_fallback and not outputs.need_each_innovation
    problem, outcomes = condense(model, form, may_collapse, may_project=not outputs.have_gradient)

    forward = strategy.forward(problem)
    if form == "square-root" and forward.factors is None:
        raise TypeError(_NO_FACTORS.format(type(strategy).__name__))
    backward = strategy.backward(problem, forward) if outputs.need_backward_pass(job) else None

    statistics = statistics_of(model, problem, outcomes, forward, backward)
    start = DiffuseStart(model, problem, outcomes, forward)
    error = error_estimate(statistics, start, outputs, has_fallback)
    log_likelihoods = log_likelihood_of(start.information)
    xp = namespace(log_likelihoods)
    ok = job.valid & has_correct_digits(error) & xp.isfinite(log_likelihoods).all()

    kind = FilteredPosterior if outputs.are_filtered else Posterior
    posterior = kind(statistics, start, ok, outputs.are_deferred)
    found = {name: getattr(posterior, name) for name in sorted(outputs.names)}
    return JobResult(xp.where(ok, log_likelihoods[..., 0].sum(), -np.inf), ok, error, found)


def _scans_steps(job: Job, strategy: Strategy, form: FormName) -> bool:
    """Whether the steps of an interval are scanned too, for a span that is logarithmic in `l`.

    A scan squares `A`, which costs digits if its eigenvectors are nearly parallel, as a companion
    matrix's may be. So the square-root form, which is the fallback, keeps the loop.
    """
    if namespace(job.readings.y) is np or form == "square-root":
        return False
    return strategy._traversals == ("scan",) or not is_on_cpu()
