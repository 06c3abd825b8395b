"""A model in discrete time and with its prior in numbers: all that the engine reads of it."""

import math
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, concatenate, is_traced, namespace, pad
from srtm._backend.control import numpy_or_jit, repeat
from srtm._backend.linalg import dot, epsilon, eye, sandwich, symmetrise
from srtm._backend.precision import is_float32_by_default
from srtm._models.plant import Plant

Matrix = Float[AnyArray, "_ _"]

_FEW_SENSORS = 8
_HARMLESS, STEPS_IF_STABLE = math.log(30), 1024
# A pole that needs more than 2**19 steps to die out is within 3e-5 of 1, a distance that float32
# holds to only 1e-3.
_FEW_DOUBLINGS = 19


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    """`x[t] = A x[t-1] + B u[t] + N(0, Q)`, from `N(m0, P0)`, of which windows read rows of `C x`.

    The user's `nx` states come first. In continuous time each channel's average over a step
    follows them, and `C` has three blocks: that average, the value at the step's end, and the
    integral over the step.

    Attributes:
        has_many_sensors: Whether there are many channels, each known to have noise of its own.
    """

    A: Float[AnyArray, "*time n n"]
    B: Float[AnyArray, "*time n nu"] | None
    C: Float[AnyArray, "*time rows n"]
    Q: Float[AnyArray, "*time n n"]
    R: Float[AnyArray, "*intervals ny ny"]
    m0: Float[AnyArray, " n"]
    P0: Float[AnyArray, "n n"]
    diffuse: tuple[bool, ...] = field(metadata={"static": True})
    l: int = field(metadata={"static": True})
    has_many_sensors: bool = field(default=False, metadata={"static": True})

    @property
    def nx(self) -> int:
        return len(self.diffuse)

    @property
    def n(self) -> int:
        return self.A.shape[-1]


def is_varying(system: System) -> bool:
    """Whether any matrix that the covariances depend on varies in time."""
    return any(matrix.ndim == 3 for matrix in (system.A, system.C, system.Q, system.R))


def system_of(plant: Plant, u: Float[AnyArray, "... nu"] | None = None) -> System:
    """Discretise a plant and resolve its prior; `u` serves a stationary mean."""
    A, B, C, Q = plant.A, plant.B, plant.C, symmetrise(plant.Q)
    if plant.dt is not None:
        A, B, C, Q = _discretise(A, B, C, Q, plant.dt)

    nx, known = plant.nx, ~np.array(plant.diffuse)
    both_known = np.outer(known, known)
    m0, P0 = plant.m0, plant.P0
    if m0 is None or P0 is None:
        drive = np.zeros((nx, 1), A.dtype)
        if m0 is None and B is not None and u is not None:
            drive = dot(_first(B, 2), _first(u, 1)[:, None])[:nx]
        rest_mean, rest_cov = at_rest(
            _only(both_known, _first(A, 2)[:nx, :nx]),
            _only(known[:, None], drive),
            _first(Q, 2)[:nx, :nx],
        )
        m0, P0 = rest_mean[:, 0] if m0 is None else m0, rest_cov if P0 is None else P0
    hidden = (0, A.shape[-1] - nx)
    m0, P0 = pad(m0, hidden), pad(symmetrise(_only(both_known, P0)), hidden, hidden)
    R = symmetrise(plant.R)
    return System(A, B, C, Q, R, m0, P0, plant.diffuse, plant.l, _has_many_sensors(R))


def _first(array: AnyArray, item_ndim: int) -> AnyArray:
    return array[0] if array.ndim > item_ndim else array


def _only(mask: np.ndarray, matrix: Matrix) -> Matrix:
    return matrix if mask.all() else namespace(matrix).where(mask, matrix, 0)


def pole_limit_of(A: Float[AnyArray, "n n"]) -> int | None:
    """For how many steps the state grows too little to cost digits, if that can be told."""
    if not np.isfinite(A).all():
        return None
    rate = math.log(max(_spectral_radius(A), 1))
    return STEPS_IF_STABLE if rate * STEPS_IF_STABLE < _HARMLESS else max(int(_HARMLESS / rate), 1)


def _spectral_radius(A: Matrix) -> float:
    return float(np.abs(np.linalg.eigvals(np.asarray(A))).max())


def _has_many_sensors(R: Float[AnyArray, "*intervals ny ny"]) -> bool:
    if is_traced(R) or R.ndim == 3 or len(R) <= _FEW_SENSORS:
        return False
    return bool(np.count_nonzero(R) == np.count_nonzero(np.diagonal(R)) == len(R))


@numpy_or_jit
def at_rest(
    A: Float[AnyArray, "nx nx"], drive: Float[AnyArray, "nx 1"], Q: Float[AnyArray, "nx nx"]
) -> tuple[Float[AnyArray, "nx 1"], Float[AnyArray, "nx nx"]]:
    """The mean and covariance at rest, by doubling the horizon; NaN if `A` is unstable."""

    def double(horizon: tuple[Matrix, Matrix, Matrix]) -> tuple[Matrix, Matrix, Matrix]:
        power, mean, cov = horizon
        mean, cov = mean + dot(power, mean), symmetrise(cov + sandwich(power, cov))
        return dot(power, power), mean, cov

    xp = namespace(A, drive, Q)
    rounds = _FEW_DOUBLINGS if is_float32_by_default(A) else np.finfo(A.dtype).nmant + 4
    power, mean, cov = repeat(double, (A, drive, Q), rounds, until=lambda now: not now[0].any())
    has_decayed = xp.all(xp.abs(power) < epsilon(A))
    return xp.where(has_decayed, mean, np.nan), xp.where(has_decayed, cov, np.nan)


@numpy_or_jit
def _discretise(
    A: Matrix, B: Matrix | None, C: Matrix, Q: Matrix, dt: Float[AnyArray, ""]
) -> tuple[Matrix, Matrix | None, Matrix, Matrix]:
    """`A, B, C, Q` of one step, with each channel's average over it as a further state.

    A vanishing step is doubled up to `dt`. Carrying `exp(F h) - I` keeps slow modes
    exact, and no `exp(-F h)` appears for stiff ones to overflow, as in Van Loan's method.
    """
    (ny, nx), nu = C.shape, 0 if B is None else B.shape[1]
    n = nx + ny
    generator = pad(concatenate([A * dt, C], -2), (0, nu), (0, ny + nu))
    if B is not None:
        generator = generator + pad(B * dt, (0, ny + nu), (n, 0))

    doublings = np.finfo(dt.dtype).nmant + 12
    F = generator * 0.5**doublings
    # The covariance is carried divided by `h / dt`, or in float32 it would underflow.
    noise = pad(Q * dt, (0, ny + nu), (0, ny + nu))

    def double(step: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        change, cov = step
        moved = cov + dot(change, cov)
        cov = symmetrise(cov + moved + dot(moved, change.T)) / 2
        return 2 * change + dot(change, change), cov

    start = (F + dot(F, F) / 2, noise + symmetrise(dot(F, noise)))
    change, cov = repeat(double, start, doublings)
    # The averages restart at every step, so nothing depends on their old values.
    A = pad(change[:n, :nx] + eye(n, dt.dtype)[:, :nx], (0, ny))
    averages = eye(n, dt.dtype)[nx:]
    C = concatenate([averages, pad(C, (0, ny)), averages * dt], -2)
    return A, None if B is None else change[:n, n:], C, cov[:n, :n]
