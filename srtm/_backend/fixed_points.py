"""Iterations to a fixed point: in Python if they can be, and with a derivative either way."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, Float, PyTree

from srtm._backend.arrays import Scalar
from srtm._backend.compiling import is_concrete
from srtm._backend.linalg import epsilon

State = TypeVar("State")

_MOST_DIRECTIONS, _WORST_RESIDUAL = 50, 1e-2


def while_loop(
    goes_on: Callable[[State], Scalar], step: Callable[[State], State], state: State, known: PyTree
) -> State:
    """`lax.while_loop`, or Python's if the state and whatever else is `known` are concrete."""
    if not is_concrete(state, known):
        return lax.while_loop(goes_on, _keeping_types(step), jax.tree.map(jnp.asarray, state))
    while goes_on(state):
        state = step(state)
    return state


def fixed_point(
    solve: Callable[[Any], State], refine: Callable[[Any, State], State], given: Any, passes: int
) -> State:
    """`solve(given)`, a fixed point of `refine`. Its derivative is that of some more passes.

    Neither function may close over a traced value.
    """
    return solve(given) if is_concrete(given) else _fixed_point(given, solve, refine, passes)


@eqx.filter_custom_jvp
def _fixed_point(given: Any, solve: Callable, refine: Callable, passes: int) -> Any:
    return jax.tree.map(jnp.asarray, solve(given))


@_fixed_point.def_jvp
def _derivative_by_more_passes(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    (given, _, refine, passes), found = primals, _fixed_point(*primals)

    def refined(given: Any) -> Any:
        step = _keeping_types(lambda state: refine(given, state))
        return lax.scan(lambda state, _: (step(state), None), found, length=passes)[0]

    return found, eqx.filter_jvp(refined, (given,), tangents[:1])[1]


def implicit_fixed_point(
    where: Callable[[State], Any],
    solve: Callable[[Any], State],
    refine: Callable[[Any, State], State],
    given: Any,
) -> State:
    """As `fixed_point`, if all that `refine` changes is one array, with a column for each quantity.

    Its derivative is then solved for, so it is right even where more passes would diverge. It
    is NaN if the fixed point is all but degenerate.
    """
    return (
        solve(given) if is_concrete(given) else _implicit_fixed_point(given, where, solve, refine)
    )


@eqx.filter_custom_jvp
def _implicit_fixed_point(given: Any, where: Callable, solve: Callable, refine: Callable) -> Any:
    return jax.tree.map(jnp.asarray, solve(given))


@_implicit_fixed_point.def_jvp
def _implicit_derivative(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    (given, where, _, refine), found = primals, _implicit_fixed_point(*primals)
    leaves, structure = jax.tree.flatten(given)
    changes = {i: a for i, a in enumerate(structure.flatten_up_to(tangents[0])) if a is not None}
    unit = lax.stop_gradient(abs(where(found)).max(0, keepdims=True))
    unit = jnp.where(unit > 0, unit, 1)

    def refined(varied: dict[int, Array], point: Array) -> Array:
        given = structure.unflatten(varied.get(i, leaf) for i, leaf in enumerate(leaves))
        return where(refine(given, eqx.tree_at(where, found, point * unit))) / unit

    point = where(found) / unit
    _, linear = jax.linearize(refined, {i: leaves[i] for i in changes}, point)
    no_changes = {i: jnp.zeros(a.shape, a.dtype) for i, a in changes.items()}
    right_side = linear(changes, jnp.zeros_like(point))
    derivative = lax.custom_linear_solve(
        lambda v: v - linear(no_changes, v), right_side, _solve, _solve
    )
    zeros = jax.tree.map(lambda _: None, found)
    return found, eqx.tree_at(where, zeros, derivative * unit, is_leaf=lambda leaf: leaf is None)


def _solve(times: Callable[[Array], Array], target: Float[Array, "m n"]) -> Float[Array, "m n"]:
    """The `x` with `times(x) == target` by GMRES, or NaN if that does not come near."""
    size, tolerance = abs(target).max(), epsilon(target) ** 0.5
    target = target / jnp.where(size > 0, size, 1)
    x, _ = gmres(
        times,
        target,
        tol=tolerance,
        restart=_MOST_DIRECTIONS,
        maxiter=1,
        solve_method="incremental",
    )
    return jnp.where(abs(times(x) - target).max() < _WORST_RESIDUAL, size * x, jnp.nan)


def _keeping_types(step: Callable[[State], State]) -> Callable[[State], State]:
    return lambda state: jax.tree.map(lambda a, b: jnp.asarray(b, a.dtype), state, step(state))
