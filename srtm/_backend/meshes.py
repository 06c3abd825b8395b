"""Calls on a mesh of devices, whose arrays carry their layout in their types."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax import lax
from jax.sharding import AxisType, PartitionSpec, get_abstract_mesh

from srtm._backend.arrays import Tree, is_traced, leaves_of_arguments
from srtm._backend.compiling import runs_now

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def is_per_device() -> bool:
    """Whether the call is inside a `shard_map`."""
    return bool(get_abstract_mesh().manual_axes)


def varying_like(tree: Tree, *others: object) -> Tree:
    """The tree, typed to differ between the devices of a `shard_map` wherever any array of it
    or of the others does. JAX asks that of a loop's carry and of a branch's results.
    """
    if not is_per_device():
        return tree
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves((tree, others))))

    def widened(leaf: Any) -> Any:
        missing = tuple(sorted(axes - _varying_axes(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(widened, tree)


def _varying_axes(leaf: Any) -> frozenset:
    typed = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return getattr(typed.manual_axis_type, "varying", frozenset())


def with_automatic_axes(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let the compiler lay out the function's work, on a mesh whose axes are explicit.

    A result whose length is a multiple of a split argument's is split likewise. The others
    are whole on every device.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        leaves, structure = leaves_of_arguments(args, kwargs)
        placed = {i: leaf for i, leaf in enumerate(leaves) if _is_explicit(leaf)}
        if not (placed or get_abstract_mesh().explicit_axes):
            return function(*args, **kwargs)

        arrays = list(placed.values())
        with _mesh_of(arrays):
            mesh = get_abstract_mesh()
            automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
            with jax.sharding.use_abstract_mesh(automatic):
                untyped = jax.reshard(placed, PartitionSpec())
                args, kwargs = structure.unflatten(untyped.get(*leaf) for leaf in enumerate(leaves))
                result = function(*args, **kwargs)
            return jax.tree.map(lambda a: jax.reshard(a, _split_like(a, arrays)), result)

    return call


def _is_explicit(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and AxisType.Explicit in _layout(leaf).mesh.axis_types


def _layout(array: jax.Array) -> Any:
    return jax.typeof(array).sharding


def _split_like(result: jax.Array, arguments: list[jax.Array]) -> PartitionSpec:
    for argument in arguments:
        axes = _layout(argument).spec[0] if argument.ndim and argument.size else None
        if axes and result.ndim and len(result) % len(argument) == 0:
            return PartitionSpec(axes)
    return PartitionSpec()


def _mesh_of(arrays: list[Any]) -> contextlib.AbstractContextManager:
    """Set the arrays' mesh, unless the user has set one."""
    if not get_abstract_mesh().empty:
        return contextlib.nullcontext()
    if runs_now() and not is_traced(arrays):
        return jax.set_mesh(arrays[0].sharding.mesh)
    return jax.sharding.use_abstract_mesh(_layout(arrays[0]).mesh)
