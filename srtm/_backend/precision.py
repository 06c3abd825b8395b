"""float64 for users who have left `jax_enable_x64` off.

A concrete call turns it on while it runs, and returns NumPy arrays, since JAX would cut its own to
float32 at their next use. A traced call cannot change the precision of the program around it, and
data on an accelerator should stay there, so those two compute in float32.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from srtm._backend.arrays import (
    AnyArray,
    Tree,
    is_lazy,
    is_traced,
    is_view_of_jax,
    leaves_of_arguments,
    to_jax,
    would_be_cut,
)
from srtm._backend.compiling import on_cpu, outside_traces, runs_now
from srtm._backend.devices import devices_off_host

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_is_turned_on_here = ContextVar("is_turned_on_here", default=False)


def user_has_x64() -> bool:
    """The user's own setting, even inside `double_precision`."""
    return jax.enable_x64.value and not _is_turned_on_here.get()


def is_float32_by_default(array: AnyArray | np.generic) -> bool:
    """Whether an array is float32 by JAX's default, and so not by the user's choice."""
    return array.dtype == np.float32 and not jax.enable_x64.value


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """A context in which JAX keeps float64, whatever the user's setting."""
    token = _is_turned_on_here.set(not user_has_x64())
    try:
        with jax.enable_x64(True):
            yield
    finally:
        _is_turned_on_here.reset(token)


def full_precision() -> contextlib.AbstractContextManager:
    """A context in which products keep all of float32's digits. A GPU's own keep only three."""
    return jax.default_matmul_precision("highest")


def in_double_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """With x64 off, a concrete call on data that the host holds runs in float64 and gives NumPy."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not _may_turn_on() or _has_data_on_devices(args, kwargs):
            return function(*args, **kwargs)
        with double_precision():
            return jax.tree.map(_as_numpy, function(*args, **kwargs), is_leaf=is_lazy)

    return call


def evaluate_in_double(method: Callable[[Tree], Result], module: Tree) -> Result:
    """Call a module's method as its constructor ran: in float64 on the CPU, unless it is traced.

    A concrete module gives concrete arrays even inside a traced program.
    """
    if is_traced(module):
        with full_precision():
            return method(module)
    with outside_traces(), on_cpu():
        if user_has_x64():
            return method(module)
        with double_precision():
            return method(_as_constructed(module))


def with_numpy_for_64_bits(tree: Tree) -> Tree:
    """The tree with NumPy arrays in place of those that JAX, as it is set, would cut."""

    def is_at_risk(leaf: Any) -> bool:
        return isinstance(leaf, jax.Array) and would_be_cut(leaf)

    if not any(map(is_at_risk, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: _as_numpy(leaf) if is_at_risk(leaf) else leaf, tree)


if TYPE_CHECKING:  # Type checkers cannot follow a metaclass whose base is computed.
    DoublePrecisionModule = eqx.Module
else:

    class _ConstructedInDouble(type(eqx.Module)):
        @on_cpu()
        def __call__(cls, *args, **kwargs):
            if not _may_turn_on():
                with full_precision():
                    return super().__call__(*args, **kwargs)
            with double_precision():
                keywords = {name: _widened(value) for name, value in kwargs.items()}
                module = super().__call__(*map(_widened, args), **keywords)
            if (converted := with_numpy_for_64_bits(module)) is not module:
                vars(module).update(vars(converted))  # In place, to keep what is cached for it.
            return module

    class DoublePrecisionModule(eqx.Module, metaclass=_ConstructedInDouble):
        """A module whose constructor, and any subclass's, computes in float64 on the CPU."""


def _may_turn_on() -> bool:
    """Whether x64 is off, and no transformation around the call has fixed the precision."""
    return not jax.enable_x64.value and runs_now()


def _widened(argument: Any) -> Any:
    """A float32 array would keep the arithmetic on it in float32."""
    if not (isinstance(argument, AnyArray | np.generic) and argument.dtype == np.float32):
        return argument
    if isinstance(argument, jax.Array):
        return to_jax(np.asarray(argument, np.float64))
    return argument.astype(np.float64)


def _as_constructed(module: Tree) -> Tree:
    """The module with its fields in float64, and as JAX's arrays where they were at first."""

    def restored(leaf: Any) -> Any:
        return to_jax(leaf) if is_view_of_jax(leaf) and leaf.dtype == np.float64 else _widened(leaf)

    # One inside it does the same when it is used, and a copy would lose what is cached for it.
    leaves, structure = jax.tree.flatten(
        module, lambda node: node is not module and isinstance(node, DoublePrecisionModule)
    )
    fields = list(map(restored, leaves))
    return module if all(map(operator.is_, leaves, fields)) else structure.unflatten(fields)


def _as_numpy(leaf: Any) -> Any:
    """A JAX array as a read-only one of NumPy's, unless other hosts hold a part of it."""
    return np.asarray(leaf) if isinstance(leaf, jax.Array) and leaf.is_fully_addressable else leaf


def _has_data_on_devices(args: tuple, kwargs: dict[str, Any]) -> bool:
    """Whether any data lie on an accelerator or on several devices.

    Random keys are not data. Nor is a model, which `tree_at` or an optimiser leaves with JAX's
    default device, and which is read back to the host anyway.
    """

    def unless_model(argument: Any) -> Any:
        return None if isinstance(argument, DoublePrecisionModule) else argument

    given = tuple(map(unless_model, args)), {key: unless_model(a) for key, a in kwargs.items()}
    return any(
        isinstance(leaf, jax.Array)
        and jnp.issubdtype(leaf.dtype, np.inexact)
        and devices_off_host(leaf)
        for leaf in leaves_of_arguments(*given)[0]
    )
