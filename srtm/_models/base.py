"""What every kind of model has and does."""

import abc
import weakref
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from srtm._arrays import Integer, Numbers, cast, common_dtype
from srtm._backend.arrays import AnyArray, is_traced, is_view_of_jax, to_jax
from srtm._backend.meshes import with_automatic_axes
from srtm._backend.precision import DoublePrecisionModule, in_double_precision
from srtm._checks import Verdict, describe, positive_integer, require_memory, typechecked
from srtm._models.inspection import Inspection, in_working_precision
from srtm._models.plant import Plant
from srtm._models.simulation import simulate
from srtm._models.validation import checked_inputs


class Model(DoublePrecisionModule):
    """A `DualRateLinearModel`, a `NonlinearModel` or a `Positive` one."""

    @property
    @abc.abstractmethod
    def _plant(self) -> Plant:
        """Its own arrays."""

    @property
    def _functions(self) -> tuple[Callable[..., Any], Callable[..., Any]] | None:
        """The step `f(x, u)` and the channels `h(x)`, unless matrices give them."""
        return None

    @property
    def nx(self) -> int:
        """The number of states."""
        return self._plant.nx

    @property
    def ny(self) -> int:
        """The number of channels."""
        return self._plant.ny

    @property
    def state_names(self) -> tuple[str, ...] | None:
        """The name of each state, if they have any."""
        return self._plant.labels.states

    @property
    def channel_names(self) -> tuple[str, ...] | None:
        """The name of each channel, if they have any."""
        return self._plant.labels.channels

    @property
    def input_names(self) -> tuple[str, ...] | None:
        """The name of each input, if they have any."""
        return self._plant.labels.inputs

    @in_double_precision
    @with_automatic_axes
    @typechecked
    def simulate(
        self, key: PRNGKeyArray, intervals: Integer, u: Numbers | None = None
    ) -> tuple[Float[AnyArray, "T nx"], Float[AnyArray, "N ny"]]:
        """Draw a path of the state and its measurements. Diffuse states start at `m0`.

        Args:
            key: A JAX random key.
            intervals: The number `N` of measurements; there are `T = N * l` steps.
            u: The inputs: `(T, nu)`, `(T,)` for one input, or `(nu,)` held constant.

        Returns:
            The states and the measurements. A measurement whose weights reach before
            step 0 is NaN.
        """
        intervals, inspection = positive_integer("intervals", intervals), inspection_of(self)
        steps, verdict = intervals * inspection.plant.l, Verdict()
        inspection = inspection.spanning(steps)
        plant = inspection.plant
        require_memory(
            f"A simulation of {steps:,} steps",
            4 * (steps * plant.nx + intervals * plant.ny) * plant.A.dtype.itemsize,
            "Simulate fewer intervals at a time, or use a coarser step.",
        )
        inputs = checked_inputs(plant, u, steps, verdict)
        if plant.R.ndim == 3 and len(plant.R) != intervals:
            raise ValueError(f"R varies over {len(plant.R)} rows; got {intervals=}.")
        inspection, dtype = in_working_precision(inspection, common_dtype(plant.A), [inputs], steps)
        plant = cast(inspection.plant, dtype)
        inputs = plant.with_delayed(cast(inputs, dtype))
        system = inspection.system(dtype, inputs)
        x, y = simulate(plant, system, self._functions, key, intervals, inputs)
        if not is_traced(x):
            message = "The simulated state overflowed{row}, since A is unstable."
            verdict.forbid(~np.isfinite(x), message)
        return to_jax((x, y))

    def __repr__(self) -> str:
        plant = self._plant
        facts = [f"nx={plant.nx}", f"ny={plant.ny}", f"l={plant.l}"]
        if nu := getattr(plant.B, "shape", (0,))[-1]:
            facts.insert(2, f"nu={nu}")
        if (names := set(plant.aggregation)) != {"mean"}:
            shown = plant.aggregation if len(names) > 1 else names.pop()
            facts.append(f"aggregation={shown!r}")
        if plant.labels.channels is not None:
            facts.append(f"channels={list(plant.labels.channels)}")
        if plant.labels.inputs is not None:
            facts.append(f"inputs={list(plant.labels.inputs)}")
        if any(plant.diffuse):
            facts.append(f"diffuse={all(plant.diffuse) or plant.diffuse}")
        if plant.laws is not None:
            laws = ("normal" if law is None else type(law).__name__ for law in plant.laws)
            facts.append(f"noise=[{', '.join(laws)}]")
        return f"{type(self).__name__}({', '.join(facts)})"


Models = Model | Mapping[Any, Model]  # A fleet may have one for each unit.


def model_of(model: Models, name: Hashable) -> Model:
    """That of one unit."""
    if not isinstance(model, Mapping):
        return model
    if name not in model:
        raise ValueError("The dict of models has none for it.")
    return model[name]


def sole_model(model: Models) -> Model:
    """That of a call on one record."""
    if isinstance(model, Mapping):
        raise TypeError("A dict of models is for a Fleet. Pick one, as in model[name].")
    return model


# Beside each living model, since in a field it would be a part of the pytree.
_kept: dict[int, dict[str, Any]] = {}


def kept_for(model: Model) -> dict[str, Any]:
    """What has been worked out for this very object. It goes when the object does."""
    if id(model) not in _kept:
        _kept[id(model)] = {}
        weakref.finalize(model, _kept.pop, id(model), None)
    return _kept[id(model)]


def inspection_of(model: object) -> Inspection:
    """The model, checked. One that `tree_at` or a transformation has made is checked anew."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model; got {describe(model)}.")
    given, inspection = model._plant, kept_for(model).get("inspection")
    if inspection is None or not inspection.is_of(given):
        inspection = Inspection(given)
        # NumPy's own arrays can change in place.
        is_fixed = all(isinstance(a, Array) or is_view_of_jax(a) for a in jax.tree.leaves(given))
        if is_fixed and not inspection.is_traced:
            kept_for(model)["inspection"] = inspection
    return inspection
