"""A user's `f` and `h`: checked, and with their Jacobians, along a whole path."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from srtm._backend.arrays import AnyArray, is_on_host, is_traced, namespace, to_host
from srtm._backend.compiling import is_concrete, on_cpu, quick_jit
from srtm._backend.control import by_platform
from srtm._backend.factorisations import square_root
from srtm._backend.linalg import dot
from srtm._backend.programs import Staged, overruns, stage
from srtm._checks import describe
from srtm._models.integration import MOST_TRIALS, integrate

_SHORT = 4096


class NotFiniteError(ValueError):
    """A function, or its Jacobian, is NaN or infinite on a path, or cannot be integrated there."""


@dataclass(frozen=True)
class Derivative:
    """An `f` that gives the state's rate of change. A call gives that rate per step."""

    f: Callable[..., Array]
    dt: Float[AnyArray, ""]
    substeps: int

    def __call__(self, x: Float[Array, " n"], u: Float[Array, " nu"] | None) -> Float[Array, " n"]:
        return jnp.asarray(self.dt, x.dtype) * self.f(x, u)


class Step(NamedTuple):
    """The state after a step with no noise, and its Jacobian.

    Attributes:
        Q: The step's noise, where a derivative's dynamics shape it.
        is_stiff: Whether a derivative was too stiff to integrate, which leaves the rest NaN.
    """

    after: Float[AnyArray, "*time n"]
    A: Float[AnyArray, "*time n n"]
    Q: Float[AnyArray, "*time n n"] | None = None
    is_stiff: Bool[AnyArray, "*time"] | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Functions:
    """`f` and `h` take one step's arguments, and give their value and their Jacobian in the state.

    Attributes:
        substeps: If `f` is a `Derivative`, the fewest in which to integrate it.
    """

    f: Staged
    h: Staged
    substeps: int | None = field(default=None, metadata={"static": True})

    @property
    def is_continuous(self) -> bool:
        return self.substeps is not None

    def step(
        self, x: Float[Array, " n"], u: Float[Array, " nu"] | None, Q: Float[AnyArray, "n n"] | None
    ) -> Step:
        """One step from `x`. Only a derivative reads `Q`, the density of the noise per step."""
        if self.substeps is None:
            return Step(*self.f(x, u))
        assert Q is not None
        return Step(*integrate(self.f, x, u, Q, self.substeps))

    def densities(self, Q: Float[AnyArray, "... n n"], steps: int) -> AnyArray | None:
        """The `Q` to give each `step`."""
        return namespace(Q).broadcast_to(Q, (steps, *Q.shape[-2:])) if self.is_continuous else None


def as_vector(name: str, function: Callable[..., Any], size: int, why: str) -> Callable[..., Array]:
    """The function, with a clear error unless JAX can trace it and it gives `size` numbers."""

    def checked(x: Array, *u: Array | None) -> Array:
        try:
            given = function(x, *u)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                f"JAX differentiates {name}, so it must treat the state with jax.numpy: no numpy, "
                "math, float() or if on its values."
            ) from error
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            if u and u[0] is None and "NoneType" in str(error):
                raise ValueError(f"{name} uses its inputs, but the call has no u.") from error
            call = f"{name}(x) failed for x of shape {x.shape}"
            if u:
                inputs = "no u in the call" if u[0] is None else f"u of shape {u[0].shape}"
                call = f"{name}(x, u) failed for x of shape {x.shape} and {inputs}"
            is_mixed = x.dtype == np.float64 and "float32" in str(error)
            cure = " x is float64, so cast its arrays with .astype(x.dtype)." if is_mixed else ""
            raise ValueError(f"{call}, at step 0 and every other: {error}{cure}") from error
        try:
            value = jnp.asarray(given, x.dtype)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must return {size} numbers; got {describe(given)}.") from error
        if given is None or (value.shape != (size,) and (value.shape, size) != ((), 1)):
            found = "None" if given is None else f"shape {value.shape}"
            raise ValueError(
                f"{name} must return shape {(size,)}, {why}; at step 0 and every other it "
                f"returns {found}."
            )
        return value.reshape(size)

    return checked


def functions_of(
    given: tuple[Callable[..., Any], Callable[..., Any]],
    x: Float[AnyArray, " n"],
    u: Float[AnyArray, "... nu"] | None,
) -> Functions:
    """For states like `x`, and inputs like those of `u`."""

    def with_jacobian(function: Callable[..., Array]) -> Callable[..., tuple[Array, Array]]:
        return lambda *a: jax.jacfwd(lambda *a: (function(*a),) * 2, has_aux=True)(*a)[::-1]

    state = jax.ShapeDtypeStruct(x.shape, x.dtype)
    inputs = None if u is None else jax.ShapeDtypeStruct(u.shape[-1:], x.dtype)
    f, h = given
    for name, found in {"f": overruns(f, state, inputs), "h": overruns(h, state)}.items():
        for index, length in found:
            sizes = f"The state has {len(x)}, as m0 does"
            if name == "f" and u is not None:
                sizes += f", and each step's u has {u.shape[-1]}"
            raise ValueError(f"{name} reads index {index} of {length} entries. {sizes}.")
    substeps = f.substeps if isinstance(f, Derivative) else None
    return Functions(
        stage(with_jacobian(f), state, inputs), stage(with_jacobian(h), state), substeps
    )


def along(function: Staged, *rows: AnyArray | None) -> tuple[AnyArray, AnyArray]:
    """The values and the Jacobians at each step."""
    return _for_any_length(_along, function, rows)


def values_along(function: Staged, *rows: AnyArray | None) -> AnyArray:
    """The values alone."""
    return _for_any_length(_values_along, function, rows)


def steps_from(
    functions: Functions,
    states: Float[AnyArray, "T n"],
    u: Float[AnyArray, "T nu"] | None,
    Q: Float[AnyArray, "... n n"],
) -> Step:
    """A step from each state. After a derivative's first failure, the later ones may be NaN."""
    if not functions.is_continuous:
        return Step(*along(functions.f, states, u))
    rows = states, u, functions.densities(Q, len(states))
    return _for_any_length(_integrated_along, functions, rows)


@on_cpu()
def rolled_out(
    functions: Functions,
    start: Float[AnyArray, " n"],
    u: Float[AnyArray, "T nu"] | None,
    Q: Float[AnyArray, "... n n"],
    noise: Float[AnyArray, "T n"],
) -> tuple[Float[AnyArray, "T n"], Step]:
    """The state before each step, and the steps, whose `after` includes their noise.

    For a derivative, `noise` is standard normal, and each step gives it its own covariance.
    """
    return to_host(_rolled_out(functions, start, u, functions.densities(Q, len(noise)), noise))


@on_cpu()
def _for_any_length(program: Callable[..., Any], function: Staged | Functions, rows: tuple) -> Any:
    """Short paths share a few programs, as a stream's change their length all the time."""
    length = len(rows[0])
    if is_on_host(rows) and is_concrete(function) and length < _SHORT:
        index = np.arange(max(1 << (length - 1).bit_length(), 16)).clip(max=length - 1)
        rows = jax.tree.map(lambda a: a[index], rows)
    return jax.tree.map(lambda a: a[:length], to_host(program(function, *rows)))


@quick_jit
def _rolled_out(
    functions: Functions, start: Array, u: Array | None, Q: Array | None, noise: Array
) -> tuple[Array, Step]:
    def step(x: Array, given: tuple) -> tuple[Array, tuple[Array, Step]]:
        u, Q, noise = given
        found = functions.step(x, u, Q)
        if found.Q is not None:
            noise = dot(square_root(found.Q), noise[:, None])[:, 0]
        after = jnp.asarray(found.after + noise)
        return after, (x, found._replace(after=after))

    return jax.lax.scan(step, start, (u, Q, noise))[1]


@quick_jit
def _integrated_along(functions: Functions, states: Array, u: Array | None, Q: Array) -> Step:
    def step(has_failed: Array, row: tuple) -> tuple[Array, Step]:
        # A step that is too stiff is the dearest of all, and one from NaN ends at once.
        found = functions.step(jnp.where(has_failed, np.nan, row[0]), *row[1:])
        return has_failed | jnp.asarray(found.is_stiff), found

    # Side by side, all the steps wait for the slowest, which only an accelerator makes up for.
    return by_platform(
        lambda: jax.lax.scan(step, jnp.array(False), (states, u, Q))[1],
        lambda: jax.vmap(functions.step)(states, u, Q),
    )


@jax.jit
def _along(function: Staged, *rows: Array | None) -> tuple[Array, Array]:
    return jax.vmap(function)(*rows)


@jax.jit
def _values_along(function: Staged, *rows: Array | None) -> Array:
    return jax.vmap(function)(*rows)[0]


def require_integrated(steps: Step, states: Float[AnyArray, "T n"], first: int = 0) -> None:
    """Name the first step at which a derivative could not be integrated."""
    if steps.is_stiff is None or is_traced(steps, states):
        return
    step = int(np.isnan(steps.after).any(1).argmax())
    if not steps.is_stiff[step]:
        require_finite("f, or its Jacobian,", steps.after, states, first)
        return
    raise NotFiniteError(
        f"f is too stiff to integrate at step {first + step}, from the state "
        f"{np.asarray(states[step])}: it needs over {MOST_TRIALS:,} Runge-Kutta steps for each of "
        "substeps=. Raise that, or replace the fastest states by their equilibrium; a linear plant "
        "may be as stiff as it likes in a ContinuousTimeModel. If nothing in the plant is fast, "
        "the state runs off within this step, to infinity or to where f is NaN."
    )


def require_finite(name: str, values: AnyArray, states: AnyArray, first: int = 0) -> None:
    """Name the first step at which a function failed. A traced call fails later, by its NaN."""
    if is_traced(values, states) or np.isfinite(values).all():
        return
    step = int(np.argwhere(~np.isfinite(values))[0, 0])
    if values is states:
        raise NotFiniteError(f"{name} must be finite; at step {step} it is {states[step]}.")
    if not np.isfinite(states[step]).all():  # A filter has spread the other function's failure.
        return
    raise NotFiniteError(
        f"{name} is NaN or infinite at step {first + step}, for the state "
        f"{np.asarray(states[step])}. Keep it finite wherever the state may go, as with "
        "jnp.maximum inside a root or a logarithm."
    )
