"""What the slow-rate recursions take and give.

Every mean is a matrix. Its columns are independent problems that share their covariances:
the data (or each draw), and then each direction in which the start is diffuse.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, Scalar
from srtm._scans.series import Series

FormName = Literal["stable", "square-root", "paper"]


class Belief(NamedTuple):
    """A normal distribution for each column of `mean`, or a stack of them."""

    mean: Float[AnyArray, "*N n c"]
    cov: Float[AnyArray, "*N n n"]


class Adjoint(NamedTuple):
    """What later data say about a state, in the form of Bryson and Frazier.

    Anything whose filtered covariance with that state is `X` gains `X λ` in its mean, and
    loses `X Λ Xᵀ` of its covariance.
    """

    λ: Float[AnyArray, "*N n c"]
    Λ: Float[AnyArray, "*N n n"]


class Interval(NamedTuple):
    """One interval of the slow-rate model, or a stack of them.

    ```text
    x[k] = A x[k-1] + b + w,    cov(w) = Q
    y[k] = C x[k-1] + v,        cov(v) = R,    cov(w, v) = cross
    ```

    These are the paper's `Ā`, `B̄ū`, `Q̄`, `C̄` and `R_x`, and `y` has `D̄ū` taken off. A
    missing entry needs no care: it is a zero, with unit noise, that measures nothing. In a
    `CondensedProblem`, `b` and `y` have one more axis, for the columns of the means.
    """

    A: Float[AnyArray, "*N n n"]
    b: Float[AnyArray, "*N n"]
    Q: Float[AnyArray, "*N n n"]
    C: Float[AnyArray, "*N m n"]
    y: Float[AnyArray, "*N m"]
    R: Float[AnyArray, "*N m m"]
    cross: Float[AnyArray, "*N n m"]
    observed: Bool[AnyArray, "*N m"]


class FirstStep(NamedTuple):
    """An interval's first step, `x = A x + b + N(0, Q)`, and its noise's gain on the outcome."""

    A: Float[AnyArray, "*N n n"]
    b: Float[AnyArray, "*N n c"]
    Q: Float[AnyArray, "*N n n"]
    gain: Float[AnyArray, "*N m+n n"]


class Noise(NamedTuple):
    """A factor of the joint noise of an interval's measurements and its end.

    Attributes:
        root: Its last `m` columns are the sensors' noise. Missing values have rows of zeros.
        is_own: True for a value with noise that no other shares, so that it repeats none.
        is_void: True for an exact value whose terms cancel, so that it reads only rounding.
    """

    root: Float[AnyArray, "*N m+n w"]
    is_own: Bool[AnyArray, "*N m"]
    is_void: Bool[AnyArray, "*N m"]


class CondensedProblem(NamedTuple):
    """The slow-rate problem. In its `intervals`, `b` and `y` have the columns of the mean.

    Attributes:
        scale: A variance of the size that is natural for each state.
        m: The number of measurement rows in an interval.
        form: The form in which to solve it.
        is_unchanged: True where an interval's matrices are known to equal those of the one before.
        terminal: What any data after the last interval say, as in `BackwardPass`.
        restarts: True for the intervals whose data may not inform earlier ones.
        first_steps: Builds what only the paper's smoother needs.
        roots: Factors of the prior's covariance and of the noise, for the square-root form.
    """

    prior: Belief
    scale: Float[AnyArray, " n"]
    intervals: Series[Interval]
    m: int
    form: FormName
    is_unchanged: Bool[AnyArray, " N"] | None = None
    terminal: Any = None
    restarts: Bool[AnyArray, " N"] | None = None
    first_steps: Callable[[], Series[FirstStep]] | None = None
    roots: tuple[Float[AnyArray, "n n"], Series[Noise]] | None = None


class Gain(NamedTuple):
    """The paper's gain `L` as `K @ whitener`, where `whitener` is `chol(S)⁻¹`.

    The whitener's rows for missing entries are zero.
    """

    whitener: Float[AnyArray, "*N m m"]
    K: Float[AnyArray, "*N n m"]


class Factors(NamedTuple):
    """What the square-root filter adds to a `ForwardPass`.

    Attributes:
        before: A factor of the covariance before each interval. So is `after`, after it.
        discrepancy: By how much each exact value that others determine disagrees with them.
        combination: How much of each of the interval's values is in that discrepancy.
    """

    before: Float[AnyArray, "N n n"]
    after: Float[AnyArray, "N n n"]
    discrepancy: Float[AnyArray, "N m"]
    combination: Float[AnyArray, "N m m"]


class ForwardPass(NamedTuple):
    """The filtered state before and after each interval, with its gain and innovations.

    `is_steady` is true where the covariances and the gain are those of the interval before.
    `shift` is a variance that was taken out of each state's and put back. `drift` is the
    relative error that a scan is seen to have made.
    """

    before: Belief
    after: Belief
    gain: Gain
    innovation: Float[AnyArray, "*N m c"]
    is_steady: Bool[AnyArray, "*N"] | None = None
    shift: Float[AnyArray, " n"] | None = None
    drift: Float[AnyArray, " N"] | None = None
    factors: Factors | None = None


class BackwardPass(NamedTuple):
    """The adjoint at each interval's end, and before the first; `None` if no later data count.

    The square-root form gives `Equations` in place of each `Adjoint`.
    `is_steady` is the forward's, where `Λ` repeats as well. `error` is infinite if the form met
    a matrix that it cannot invert.
    """

    adjoint: Any
    initial: Any
    is_steady: Bool[AnyArray, " N"] | None = None
    error: Scalar = 0.0


class SmootherElement(NamedTuple):
    """One step backward, or a stack of them: `(m, P)` becomes `(E m + g, E P Eᵀ + S)`.

    Outside `recur`, `g` has one more axis, for the columns of the means.
    """

    E: Float[AnyArray, "*N n n"]
    g: Float[AnyArray, "*N n"]
    S: Float[AnyArray, "*N n n"]


class Readout(NamedTuple):
    """Some `z` in an interval: its map from the smoother's statistic, and its noise's covariance.

    `statistics.py` defines both.
    """

    maps: Float[AnyArray, "*N z d"]
    noise: Float[AnyArray, "*N z z"]
