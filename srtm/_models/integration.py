"""One step of a stochastic differential equation, linearised along its noise-free path.

```text
x' = f(x, u),    Φ' = J Φ,    P' = J P + P Jᵀ + Q,    J = ∂f/∂x
```

Time is counted in steps, so these run from `(x, I, 0)` at 0 to the next state, its Jacobian and its
noise at 1. The method is Dormand and Prince's pair of orders 5 and 4.

Each entry's error is held against the largest size that it has over the step, so that no unit
matters. A rough sweep finds those sizes first: many entries start from zero as a high power of
time, and no substep is short enough for the size that they have so far.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from srtm._backend.arrays import AnyArray
from srtm._backend.control import for_whole_batch
from srtm._backend.linalg import diagonal, dot, einsum, epsilon
from srtm._backend.programs import Staged

Moments = Float[Array, "n columns"]  # `x`, `Φ` and `P`, side by side.

MOST_TRIALS = 2000  # For each of the user's `substeps`.
_ROUGH = 1e-3
_MOST_SWEEPS = 3
_FEW_PARAMETERS = 40  # For more, reverse mode is worth its longer compilation.
# A jump in `f` takes fewer trials than this to cross. More are spent on a jump that the state
# slides along, or on the rounding of `f`, and no shorter substep would cure either.
_CHATTER_TRIALS, _CHATTER_SUBSTEP = 128, 2.0**-9

# The last stage is taken at the solution of order 5.
_STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


class _Equation(NamedTuple):
    """All but the first state, as in `integrate`."""

    derivative: Staged
    u: Float[Array, " nu"] | None
    Q: Float[Array, "n n"]

    def slope(self, moments: Moments) -> Moments:
        f, J = self.derivative(moments[:, 0], self.u)
        JΦ, JP = jnp.split(dot(J, moments[:, 1:]), 2, 1)
        return _joined(f, JΦ, JP + JP.T + self.Q)


class _Sweep(NamedTuple):
    """How far an integration over the step has got.

    Attributes:
        left: The time to go. It is NaN if the derivative is not finite where the step starts.
        h: The length of the next substep.
        peaks: The largest size of each moment so far.
        errors: The largest error of each in any one substep.
        lengths: If they are wanted, that of each trial that was kept, and otherwise zeros.
    """

    moments: Moments
    left: Float[Array, ""]
    h: Float[Array, ""]
    trials: Int[Array, ""]
    peaks: Moments
    errors: Moments
    lengths: Float[Array, " trials"] | None


def tolerance_of(array: AnyArray) -> float:
    """The relative error that a substep may have, in the array's precision."""
    return 1e-8 if array.dtype == np.float64 else 1e-5


def integrate(
    derivative: Staged,
    x: Float[Array, " n"],
    u: Float[Array, " nu"] | None,
    Q: Float[AnyArray, "n n"],
    substeps: int,
) -> tuple[Float[Array, " n"], Float[Array, "n n"], Float[Array, "n n"], Bool[Array, ""]]:
    """The next state, its Jacobian, the step's noise, and whether the trials ran out.

    The first three are NaN on any failure.

    Args:
        derivative: Gives `f` and `J`.
        x: The state before the step.
        u: The inputs, which are held over it.
        Q: The density of the noise.
        substeps: The fewest to take.
    """
    moments = _moments_after(substeps, x, _Equation(derivative, u, jnp.asarray(Q)))
    is_stiff = jnp.isinf(moments[0, 0])
    return *_split(jnp.where(is_stiff, np.nan, moments)), is_stiff


def _split(moments: Moments) -> tuple[Float[Array, " n"], Float[Array, "n n"], Float[Array, "n n"]]:
    n = len(moments)
    return moments[:, 0], moments[:, 1 : 1 + n], moments[:, 1 + n :]


def _joined(x: Float[Array, " n"], Φ: Float[Array, "n n"], P: Float[Array, "n n"]) -> Moments:
    return jnp.concatenate([x[:, None], Φ, P], 1)


def _start(x: Float[Array, " n"]) -> Moments:
    identity = jnp.eye(len(x), dtype=x.dtype)
    return _joined(x, identity, 0 * identity)


def _solve(substeps: int, x: Float[Array, " n"], equation: _Equation) -> Moments:
    """The moments at the step's end: infinite if the trials ran out, and NaN if `f` is."""
    found = _last_sweep(substeps, x, equation, None)
    return jnp.where(found.left == 0, found.moments, found.left * np.inf)


def _last_sweep(
    substeps: int, x: Float[Array, " n"], equation: _Equation, lengths: Float[Array, " _"] | None
) -> _Sweep:
    """Sweep until every error is small beside the sizes that its own sweep found."""
    n, tolerance, start, slope = len(x), tolerance_of(x), _start(x), equation.slope
    allowed = functools.partial(_allowed_errors, lax.stop_gradient(equation.Q))

    def sweep(state: tuple[_Sweep, Array]) -> tuple[_Sweep, Array]:
        last, count = state
        own = jnp.where(count == 0, _ROUGH, tolerance).astype(x.dtype)
        # Only after enough substeps has the noise reached every state of a chain.
        fewest = jnp.where(count == 0, max(substeps, -(-n // 3)), substeps).astype(x.dtype)
        limits = functools.partial(allowed, tolerance=own)
        trial = functools.partial(_trial, slope, limits, _before_growth(last.peaks), 1 / fewest)
        first = blank._replace(h=1 / fewest)
        return lax.while_loop(has_trials_to_make, trial, first), count + 1

    def has_trials_to_make(now: _Sweep) -> Array:
        return (now.left > 0) & (now.trials < MOST_TRIALS * substeps)

    def needs_sweep(state: tuple[_Sweep, Array]) -> Array:
        last, count = state
        # The margin is for sizes that the sweep before overstated a little.
        is_rough = (last.errors > 4 * allowed(last.peaks, tolerance)).any()
        return (count == 0) | ((last.left == 0) & is_rough & (count < _MOST_SWEEPS))

    one, sizes = jnp.ones((), x.dtype), lax.stop_gradient(abs(start))
    blank = _Sweep(start, one, one, jnp.int32(0), sizes, jnp.zeros_like(sizes), lengths)
    return lax.while_loop(needs_sweep, sweep, (blank, jnp.int32(0)))[0]


def _trial(
    slope: Callable[[Moments], Moments],
    allowed: Callable[[Moments], Moments],
    known: Moments,
    longest: Float[Array, ""],
    now: _Sweep,
) -> _Sweep:
    """Try a substep, keep it if it is accurate, and choose the length of the next.

    No moment counts as smaller than is `known` from the sweep before.
    """
    shortest = epsilon(now.h)
    h = jnp.where(now.left < 1.01 * now.h, now.left, now.h)
    moments, slopes = _dormand_prince(slope, now.moments, h)
    sizes, slopes = lax.stop_gradient((abs(moments), slopes))
    peaks, errors = jnp.maximum(now.peaks, sizes), abs(h * _weighted(_ERROR, slopes))

    least = jnp.maximum(known, _before_growth(now.peaks))
    # What has been zero so far has no size yet. The next sweep will know it.
    ratios = jnp.where(allowed(least) > 0, errors / allowed(jnp.maximum(least, sizes)), 0)
    is_finite = jnp.isfinite(errors + sizes).all()
    ratios = jnp.where(is_finite, jnp.stack([ratios[:, 0].max(), ratios[:, 1:].max()]), np.inf)
    of_state = jnp.where(now.trials > _CHATTER_TRIALS, _CHATTER_SUBSTEP, shortest)
    floors = jnp.stack([of_state, shortest]).astype(h.dtype)
    is_kept = is_finite & ((ratios <= 1) | (now.h <= floors)).all()
    next_h = jnp.maximum(h * jnp.clip(0.8 * ratios**-0.2, 0.1, 5), floors).min()

    kept = moments, now.left - h, peaks, jnp.maximum(now.errors, errors)
    moments, left, peaks, errors = (
        jnp.where(is_kept, new, old)
        for new, old in zip(kept, (now.moments, now.left, now.peaks, now.errors), strict=True)
    )
    left = jnp.where(jnp.isfinite(slopes[0]).all() | (now.trials > 0), left, np.nan)
    lengths = None if now.lengths is None else now.lengths.at[now.trials].set(is_kept * h)
    return _Sweep(
        moments, left, jnp.minimum(next_h, longest), now.trials + 1, peaks, errors, lengths
    )


def _dormand_prince(
    slope: Callable[[Moments], Moments], moments: Moments, h: Float[Array, ""]
) -> tuple[Moments, Float[Array, "7 n columns"]]:
    """The moments after a substep, and each stage's slope. As a loop, it compiles `f` only once."""

    def stage(i: Array, state: tuple[Moments, Array]) -> tuple[Moments, Array]:
        at = moments + h * _weighted(jnp.asarray(_STAGES, h.dtype)[i], state[1])
        return at, lax.dynamic_update_index_in_dim(state[1], slope(at), i, 0)

    slopes = jnp.zeros((len(_STAGES), *moments.shape), h.dtype)
    return lax.fori_loop(0, len(_STAGES), stage, (moments, slopes))


def _weighted(weights: Float[AnyArray, " 7"], slopes: Float[Array, "7 n columns"]) -> Moments:
    return (weights.astype(slopes.dtype)[:, None, None] * slopes).sum(0)


def _before_growth(peaks: Moments) -> Moments:
    """The peaks less the growth of an unstable plant, since an early error grows as much."""
    x, Φ, P = _split(peaks)
    growth = diagonal(Φ).max()
    return _joined(x / growth, Φ / growth, P / growth**2)


def _allowed_errors(
    Q: Float[Array, "n n"], sizes: Moments, tolerance: Float[Array, ""] | float
) -> Moments:
    """A share of each moment's size, and the rounding of terms that may cancel in it."""
    x, Φ, P = _split(sizes)
    std, rounding = jnp.sqrt(diagonal(P)), 8 * epsilon(sizes)
    size = x + std
    terms, noise_terms = dot(Φ, jnp.stack([x, jnp.sqrt(abs(diagonal(Q)))], 1)).T
    # An entry of `Φ` also needs no more digits than show in the state that it moves.
    relative = size[:, None] / jnp.where(size > 0, size, np.inf)[None]
    spread = tolerance**0.5 * std + rounding**0.5 * noise_terms
    return _joined(
        tolerance * size + rounding * terms,
        tolerance * jnp.maximum(Φ, relative),
        spread[:, None] * spread[None],
    )


def _solve_jvp(substeps: int, primals: tuple, tangents: tuple) -> tuple[Moments, Moments]:
    """A derivative that JAX can reverse, as it cannot a loop of unknown length.

    It is a product with the Jacobian, which costs an integration for each entry that varies. That
    suits the state, whose changes are applied many times over, and a few parameters. For many, the
    substeps are replayed.
    """
    leaves, structure = jax.tree.flatten(primals)
    changes = enumerate(structure.flatten_up_to(tangents))
    changes = {i: change for i, change in changes if not isinstance(change, SymbolicZero)}
    many = {i: change for i, change in changes.items() if i > 0}  # All but the state.
    many = many if sum(change.size for change in many.values()) > _FEW_PARAMETERS else {}
    few = {i: change for i, change in changes.items() if i not in many}

    def given(varied: dict[int, Any]) -> tuple:
        return structure.unflatten(varied.get(i, leaf) for i, leaf in enumerate(leaves))

    def twice(varied: dict[int, Any]) -> tuple[Moments, Moments]:
        return (moments := _solve(substeps, *given(varied))), moments

    linearised = jax.jacfwd(twice, has_aux=True) if few else twice
    jacobians, moments = linearised({i: leaves[i] for i in few})
    total = jnp.zeros_like(moments)
    for i, change in few.items():
        jacobian = jacobians[i].reshape(*moments.shape, change.size)
        total += einsum("ijk,k->ij", jacobian, change.ravel().astype(moments.dtype))
    if many:
        replayed = jax.checkpoint(lambda varied: _replayed(substeps, *given(varied)))
        total += jax.jvp(replayed, ({i: leaves[i] for i in many},), (many,))[1]
    return moments, total


def _replayed(substeps: int, x: Float[Array, " n"], equation: _Equation) -> Moments:
    """`_solve`'s substeps again, in loops of a fixed length whose unused part is skipped."""
    side = math.isqrt(MOST_TRIALS * substeps) + 1
    blank = jnp.zeros(side**2, x.dtype)
    lengths = _last_sweep(substeps, *lax.stop_gradient((x, equation)), blank).lengths
    assert lengths is not None

    def over_rows(advance: Callable[[Moments, Array], Moments]) -> Callable[..., Moments]:
        @jax.checkpoint
        def row(moments: Moments, h: Array) -> tuple[Moments, None]:
            is_unused = for_whole_batch(~h.any())
            return lax.cond(is_unused, lambda moments, _: moments, advance, moments, h), None

        return lambda moments, rows: lax.scan(row, moments, rows)[0]

    run = over_rows(over_rows(lambda moments, h: _dormand_prince(equation.slope, moments, h)[0]))
    return run(_start(x), lengths.reshape(side, side))


_moments_after = jax.custom_jvp(_solve, nondiff_argnums=(0,))
_moments_after.defjvp(_solve_jvp, symbolic_zeros=True)
