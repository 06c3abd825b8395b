"""What lets a model's fields be its parameters, and its matrices follow from them."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Container, Hashable, Mapping
from contextvars import ContextVar
from typing import Any

import equinox as eqx
import jax
import numpy as np

from srtm._backend.arrays import is_traced, is_view_of_jax
from srtm._backend.compiling import current_trace
from srtm._models.base import Model, kept_for
from srtm._models.plant import Plant

_being_built: ContextVar[tuple[int, ...]] = ContextVar("being_built", default=())


class Settings:
    """The arguments of a constructor as a static field: constants, which compare by value."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self.arguments = copy.deepcopy(dict(arguments))

    @functools.cached_property
    def _key(self) -> Hashable:
        return _by_value(self.arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return repr(self.arguments)


def _by_value(value: Any) -> Hashable:
    if isinstance(value, Mapping):
        return tuple((key, _by_value(entry)) for key, entry in value.items())
    if isinstance(value, eqx.Module):
        leaves, structure = jax.tree.flatten(value)
        return structure, *map(_by_value, leaves)
    return np.shape(value), *np.ravel(value).tolist()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Derived:
    """What a field holds if its value follows from `matrices()` or the settings. It has no leaves.

    Attributes:
        is_ready: False while converters have yet to run on the parameters. Equinox reads every
            field before it has applied them all.
    """

    is_ready: bool = True


class PlantField:
    """A field that reads the model's plant wherever it holds `Derived`."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, model: Model | None, owner: type | None = None) -> Any:
        try:
            value = vars(model)[self._name]
        except (KeyError, TypeError):  # On the class, or a dataclass would take this as a default.
            raise AttributeError(self._name) from None
        if model is None or type(value) is not Derived:
            return value
        if self._name == "dt":  # Known without the plant, so that `matrices()` may read it.
            return np.array(vars(model)["_settings"].arguments["dt"], float)
        return getattr(model._plant, self._name) if value.is_ready else value

    def __set__(self, model: Model, value: Any) -> None:
        vars(model)[self._name] = value


def cached_plant(model: Model, build: Callable[[], Plant]) -> Plant:
    """`build()`, or what it last gave for this model, if the fields are as they were then."""
    leaves, kept = jax.tree.leaves(model), kept_for(model)
    if "plant" in kept:
        plant, old, trace = kept["plant"]
        is_alive = trace is None or trace == current_trace()
        if is_alive and len(old) == len(leaves) and all(map(_is_same, old, leaves)):
            return plant
    if id(model) in _being_built.get():
        raise TypeError(
            f"{type(model).__name__}.matrices() reads something that follows from it, such as "
            "self.A or self.nx. Compute the matrices from your own fields."
        )
    token = _being_built.set((*_being_built.get(), id(model)))
    try:
        plant = build()
    finally:
        _being_built.reset(token)
    # NumPy's arrays can change in place, and a tracer holds only within its own trace.
    copies = [
        a.copy() if isinstance(a, np.ndarray) and not is_view_of_jax(a) else a for a in leaves
    ]
    kept["plant"] = plant, copies, current_trace() if is_traced(plant) else None
    return plant


def _is_same(old: Any, new: Any) -> bool:
    if old is new:
        return True
    are_known = eqx.is_array(old) and eqx.is_array(new) and not is_traced(old, new)
    return are_known and old.dtype == new.dtype and np.array_equal(old, new)


def idle_parameter(model: Model, own: Container[str]) -> str | None:
    """A field, beyond srtm's `own`, that holds a floating JAX array."""
    for field in dataclasses.fields(model):
        if field.name in own or field.metadata.get("static"):
            continue
        value = getattr(model, field.name)
        if field.type in (float, "float") and is_traced(value):
            continue  # A plain number, which is an array only while `fit` or `grad` traces it.
        leaves = jax.tree.leaves(value)
        if any(isinstance(leaf, jax.Array) and eqx.is_inexact_array(leaf) for leaf in leaves):
            return field.name
    return None
