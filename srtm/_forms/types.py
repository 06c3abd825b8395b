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
    missing entry needs no care: it is a zero, with unit noise, that measures nothing.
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


class Condensed(NamedTuple):
    """The slow-rate problem. In its `intervals`, `b` and `y` have the columns of the mean.

    Attributes:
        scale: A variance of the size that is natural for each state.
        slots: How many measurements an interval has room for.
        form: The form in which to solve it.
        alike: True where an interval's matrices are known to equal those of the one before.
        terminal: What any data after the last interval say, as in `Backward`.
        restarts: True for the intervals whose data may not inform earlier ones.
        first_steps: Builds what only the paper's smoother needs.
        roots: Factors of the prior's covariance and of the noise, for the square-root form.
    """

    prior: Belief
    scale: Float[AnyArray, " n"]
    intervals: Series[Interval]
    slots: int
    form: FormName
    alike: Bool[AnyArray, " N"] | None = None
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
    """What the square-root filter adds to a `Forward`.

    Attributes:
        before: A factor of the covariance before each interval. So is `after`, after it.
        excess: By how much each exact value that others determine disagrees with them.
        recipe: How much of each of the interval's values is in that excess.
    """

    before: Float[AnyArray, "N n n"]
    after: Float[AnyArray, "N n n"]
    excess: Float[AnyArray, "N m"]
    recipe: Float[AnyArray, "N m m"]


class Forward(NamedTuple):
    """The filtered state before and after each interval, and what it learned there.

    `repeats` is true where the covariances and the gain are those of the interval before.
    `shift` is a variance that was taken out of each state's and put back. `drift` is the
    relative error that a scan is seen to have made.
    """

    before: Belief
    after: Belief
    gain: Gain
    innovation: Float[AnyArray, "*N m c"]
    repeats: Bool[AnyArray, "*N"] | None = None
    shift: Float[AnyArray, " n"] | None = None
    drift: Float[AnyArray, " N"] | None = None
    factors: Factors | None = None


class Backward(NamedTuple):
    """The adjoint at each interval's end, and before the first; `None` if no later data count.

    The square-root form gives a `Relation` in place of each `Adjoint`.
    `repeats` is the forward's, where `Λ` repeats as well. `loss` is infinite if the form met
    a matrix that it cannot invert.
    """

    adjoint: Any
    initial: Any
    repeats: Bool[AnyArray, " N"] | None = None
    loss: Scalar = 0.0


class SmootherElement(NamedTuple):
    """One step backward, or a stack of them: `(m, P)` becomes `(E m + g, E P Eᵀ + S)`."""

    E: Float[AnyArray, "*N n n"]
    g: Float[AnyArray, "*N n"]
    S: Float[AnyArray, "*N n n"]
