"""What goes into the path, and what comes out of it."""

import enum
from typing import NamedTuple

from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, Scalar
from srtm._core.plan import Plan
from srtm._core.readings import Readings
from srtm._forms.relations import Relation
from srtm._forms.types import Adjoint, Belief, Forward
from srtm._models.system import System


class Evidence(NamedTuple):
    """The likelihood of `k` columns of data so far, as a function of `q` unknowns `δ` in the start.

    With `δ`'s prior, its logarithm is `log_peak - (misfit + |triangle @ [I; δ]|²) / 2`.

    Attributes:
        precision: The prior precision of each of `δ`.
        diffuse: Whether it has no prior, and so a precision of zero.
        terms: The sum of squares of all that went into its column, which sizes its rounding.
    """

    log_peak: Scalar
    misfit: Float[AnyArray, " k"]
    triangle: Float[AnyArray, "q k+q"]
    precision: Float[AnyArray, " q"]
    diffuse: Bool[AnyArray, " q"]
    terms: Float[AnyArray, " q"]


class Lessons(NamedTuple):
    """What each interval adds to the `Evidence`.

    Attributes:
        log_peaks: The log-density of each value's prediction at its mean; zero where it is
            missing, or only repeats what is known. One more stands for all that a digest
            leaves of the first column of data.
    """

    log_peaks: Float[AnyArray, "N _"]
    innovation: Float[AnyArray, "N m c"]
    terms: Float[AnyArray, "N q"]


class Prior(NamedTuple):
    """All that is known before the first interval, from the model or from earlier data.

    Attributes:
        belief: Of the states and any accumulators, given `δ`: `N(mean @ [I; δ], cov)`.
        scale: A variance of the size that is natural for each state.
        peak: The largest variance that each state has had before a measurement.
        driven: The part of `scale` that comes from the process noise.
        root: A factor of the covariance, if it was computed as one.
        wander: For draws, how far each goes along the directions that the data never see.
    """

    belief: Belief
    evidence: Evidence
    scale: Float[AnyArray, " n"]
    peak: Float[AnyArray, " n"]
    driven: Float[AnyArray, " n"]
    root: Float[AnyArray, "s s"] | None = None
    wander: Float[AnyArray, "q k"] | None = None


class Sequel(NamedTuple):
    """What the data after a chunk say about its end, and the whole record's evidence."""

    adjoint: Adjoint | Relation | None
    evidence: Evidence


class Job(NamedTuple):
    """One record, checked and in one precision. `valid` is false if a traced value was bad.

    A traced prior may be wide. So it comes `split` as well, for a second attempt.
    `faint` marks the states whose loadings barely move, as `faintly_read` finds them.
    """

    system: System
    plan: Plan
    readings: Readings
    prior: Prior
    sequel: Sequel | None = None
    valid: Scalar = True
    split: Prior | None = None
    faint: Bool[AnyArray, " n"] | None = None

    def with_split_prior(self) -> "Job":
        """The job, such that a wide prior costs no digit."""
        return self._replace(prior=self.split or self.prior, split=None)


class Wanted(enum.Flag):
    """The fields of `Estimates` that a call asks for, beyond those that it always gets."""

    LIKELIHOOD = 0
    MEANS = enum.auto()
    VARIANCES = enum.auto()
    COVARIANCES = enum.auto()
    SLOW = enum.auto()
    JOINT = enum.auto()
    AGGREGATE = enum.auto()
    INITIAL = enum.auto()
    REALTIME = enum.auto()  # With this, every estimate uses only the data up to it.
    INNOVATIONS = enum.auto()
    PREDICTED = enum.auto()
    UNSEEN = enum.auto()
    GRADIENT = enum.auto()
    OFFSETS = enum.auto()  # With this, the gradient need only be in `m0`, `u` and `y`.
    FORWARD = enum.auto()
    NEXT_PRIOR = enum.auto()
    ADJOINT = enum.auto()
    PENDING = enum.auto()  # With this, `covariances` and the `aggregate`'s may be `Pending`.

    AT_EACH_STEP = MEANS | VARIANCES | COVARIANCES
    ESTIMATES = AT_EACH_STEP | AGGREGATE
    SMOOTHED = MEANS | COVARIANCES | SLOW | UNSEEN | AGGREGATE | INITIAL
    FILTERED = MEANS | COVARIANCES | SLOW | UNSEEN | REALTIME | INNOVATIONS | PREDICTED


class Health(NamedTuple):
    """What a call must know before it trusts its results.

    Attributes:
        singular_at: The first slot, counted interval by interval, whose innovation has no
            variance, or in the square-root form has none and is not zero; -1 if there is none.
        loss: An estimate of the relative rounding error in the variances.
        of_repeats: The part of that which comes from values that nearly repeat others.
        rounding: The estimate that users see. It is above `loss` where the data barely see some
            unknowns of the start, or float32 cannot hold the numbers, which no form can mend.
        of_float32: The part of `rounding` that has this last cause.
    """

    singular_at: Scalar
    loss: Scalar
    of_repeats: Scalar
    rounding: Scalar = 0.0
    of_float32: Scalar = 0.0


class Estimates(NamedTuple):
    """What was `Wanted` of a job; all else is `None`. Means have the data columns of its `y`.

    Attributes:
        means: Of the user's states at each step. So are `variances`, `covariances` and
            `realtime`.
        slow: At the end of each of the model's intervals.
        joint: Of all the steps in each of those.
        aggregate: The noise-free values of each of an interval's samples, as in `Plan.slots`.
        predicted: Likewise, but with their noise, and given only the samples before each.
        unseen: Where some states are diffuse, the directions at each step that the data have
            not seen. `finite` is the `covariances` with no regard to them.
        innovations: By slot.
        gradient: Of the log-likelihood, in the numbers of the system and of the readings.
        forward: The slow-rate filter itself, for workflows that read it and its `lessons`.
        next_prior: The prior of whatever data come next.
        adjoint: What the data say about the state before them.
    """

    log_likelihood: Scalar
    ok: Scalar
    health: Health
    means: Float[AnyArray, "T nx ..."] | None = None
    variances: Float[AnyArray, "T nx"] | None = None
    covariances: Float[AnyArray, "T nx nx"] | None = None
    slow: Belief | None = None
    joint: Belief | None = None
    aggregate: Belief | None = None
    initial: Belief | None = None
    realtime: Belief | None = None
    predicted: Belief | None = None
    unseen: Float[AnyArray, "T nx q"] | None = None
    finite: Float[AnyArray, "T nx nx"] | None = None
    innovations: Float[AnyArray, "N m ..."] | None = None
    gradient: tuple[System, Readings] | None = None
    forward: Forward | None = None
    lessons: Lessons | None = None
    next_prior: Prior | None = None
    adjoint: Adjoint | Relation | None = None
