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
from srtm._models.delays import Delays
from srtm._models.discretisation import Matrix, at_rest_in_continuous_time, discretise
from srtm._models.plant import Plant

_FEW_SENSORS = 8
_HARMLESS, STEPS_IF_STABLE = math.log(30), 1024
# A pole that needs more than 2**19 steps to die out is within 3e-5 of 1, a distance that float32
# holds to only 1e-3.
_FEW_DOUBLINGS = 19


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    """`x[t] = A x[t-1] + B u[t] + N(0, Q)`, from `N(m0, P0)`, of which windows read rows of `C x`.

    `B` takes the inputs as `Plant.with_delayed` gives them.

    The user's `nx` states come first. If the plant `is_linear_sde`, each channel's average over a
    step follows them, and `C` has three blocks: that average, the value at the step's end, and
    the average times `dt`.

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


def system_of(
    plant: Plant,
    u: Float[AnyArray, "... nu"] | None = None,
    cuts: Float[np.ndarray, " cuts"] | None = None,
) -> System:
    """Discretise a plant and resolve its prior; `u` serves a stationary mean.

    In continuous time, the steps may be the pieces between any `cuts`, as multiples of `dt`.
    """
    A, B, C, Q, l = plant.A, plant.B, plant.C, symmetrise(plant.Q), plant.l
    if plant.dt is not None:  # From here on, the unit of time is the step.
        A, B, Q = (None if matrix is None else matrix * plant.dt for matrix in (A, B, Q))
        assert A is not None and Q is not None
    m0, P0 = _prior(plant, A, B, Q, u)
    if plant.dt is not None:
        A, B, Q = _discretised(A, B, C if plant.is_linear_sde else C[:0], Q, plant.delays, cuts)
        l = l if cuts is None else 1
    elif plant.delays is not None and B is not None:
        B = plant.delays.interpolated(B)
    if plant.is_linear_sde:
        averages = eye(plant.nx + plant.ny, A.dtype)[plant.nx :]
        C = concatenate([averages, pad(C, (0, plant.ny)), averages * plant.dt], -2)
    hidden, R = (0, A.shape[-1] - plant.nx), symmetrise(plant.R)
    m0, P0 = pad(m0, hidden), pad(P0, hidden, hidden)
    return System(A, B, C, Q, R, m0, P0, plant.diffuse, l, has_many_sensors(R))


def _prior(
    plant: Plant, A: AnyArray, B: AnyArray | None, Q: AnyArray, u: AnyArray | None
) -> tuple[Float[AnyArray, " nx"], Float[AnyArray, "nx nx"]]:
    """`m0` and `P0` in numbers, with no variance for the diffuse states."""
    m0, P0, known = plant.m0, plant.P0, ~np.array(plant.diffuse)
    A, Q, drive = _first(A, 2), _first(Q, 2), np.zeros((plant.nx, 1), A.dtype)

    def rest_of(states: np.ndarray, drive: Matrix) -> tuple[Matrix, Matrix]:
        among, drive = _only(np.outer(states, states), A), _only(states[:, None], drive)
        if plant.dt is None:
            return at_rest(among, drive, Q)
        # The other states are left out, by giving them a drift that comes to rest.
        return at_rest_in_continuous_time(among - np.diag(~states).astype(A.dtype), drive, Q)

    if plant.starts_from_inputs and B is not None and u is not None:
        drive = dot(_first(B, 2), _first(u, 1)[: B.shape[-1], None])
    if m0 is not None and plant.at_rest:
        mean = rest_of(plant.resting_states, drive + dot(A, m0[:, None]))[0]
        m0 = m0 + mean[:, 0]
    if m0 is None or P0 is None:
        mean, cov = rest_of(known, drive)
        m0, P0 = mean[:, 0] if m0 is None else m0, cov if P0 is None else P0
    return m0, symmetrise(_only(np.outer(known, known), P0))


def _discretised(
    A: Matrix,
    B: Matrix | None,
    C: Matrix,
    Q: Matrix,
    delays: Delays | None,
    cuts: Float[np.ndarray, " cuts"] | None,
) -> tuple[AnyArray, AnyArray | None, AnyArray]:
    """`A, B, Q` between some cuts, with no axis of time if those are whole steps apart."""
    if cuts is None or (np.diff(cuts) == 1).all():
        return jax.tree.map(
            lambda rows: rows[0], _discretised_between(A, B, C, Q, delays, np.arange(2.0))
        )
    return _discretised_between(A, B, C, Q, delays, cuts)


def _discretised_between(
    A: Matrix,
    B: Matrix | None,
    C: Matrix,
    Q: Matrix,
    delays: Delays | None,
    cuts: Float[np.ndarray, " cuts"],
) -> tuple[AnyArray, AnyArray | None, AnyArray]:
    """`A, B, Q` of each piece between the cuts, with the columns of `B` for any dead times."""
    lengths = np.diff(cuts).astype(A.dtype)
    if delays is None or B is None:
        return discretise(A, B, C, Q, lengths)
    # A delayed input changes inside each step. Its newer value acts only from then on.
    (T,), (nx, nu), k, xp = lengths.shape, B.shape, len(delays.blocks), namespace(delays.steps)
    since = (cuts[1:] - np.floor(cuts[:-1])).astype(A.dtype)[None] - delays.fractions[:, None]
    since = xp.where(since > lengths[None], lengths[None], xp.where(since > 0, since, 0))
    every = xp.concatenate([lengths, since.ravel()])
    A, B, Q = discretise(A, concatenate(delays.split(B), -1), C, Q, every)
    assert B is not None
    newer = B[T:, :, nu:].reshape(k, T, -1, k).diagonal(axis1=0, axis2=3)
    # `discretise` averaged over the time since the change, and not over the whole piece.
    shares = (since / np.where(lengths > 0, lengths, 1)[None]).T[:, None]
    newer = newer * xp.where(np.arange(newer.shape[1])[None, :, None] < nx, 1, shares)
    return A[:T], concatenate([B[:T, :, :nu], newer, B[:T, :, nu:] - newer], -1), Q[:T]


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


def has_many_sensors(R: Float[AnyArray, "*intervals ny ny"]) -> bool:
    """See `System`."""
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
