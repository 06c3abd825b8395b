"""The dual-rate linear model, which every other model extends."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from srtm._arrays import Integer, Numbers, common_dtype, frozen_copy
from srtm._backend.arrays import AnyArray, is_traced
from srtm._backend.precision import evaluate_in_double, user_has_x64
from srtm._checks import positive_integer
from srtm._labels import NO_LABELS, Labels, checked_names
from srtm._models.arguments import (
    Diffuse,
    Mean,
    Start,
    as_matrix,
    checked_keywords,
    checked_step,
    diffuse_mask,
    is_stationary,
    mean_argument,
    parse_mean,
)
from srtm._models.base import Model, inspection_of
from srtm._models.delays import Delays
from srtm._models.noise import Laws, Noise, parse_noise
from srtm._models.parameters import Derived, PlantField, Settings, cached_plant, idle_parameter
from srtm._models.plant import Aggregation, Plant, parse_aggregation
from srtm._typing import Names

_REQUIRED = ("A", "C", "Q", "R")
_MATRICES = ("A", "B", "C", "Q", "R", "m0", "P0")
_NAMES = ("states", "channels", "inputs")
_OPTIONAL = ("B", "m0", "P0", "diffuse", "aggregation", "noise", *_NAMES)


class DualRateLinearModel(Model):
    """A fast linear state, measured by slow aggregates of it.

    ```text
    x[t] = A x[t-1] + B u[t] + w[t],           w ~ N(0, Q)
    y[k] = mean(C x[k*l : (k+1)*l]) + v[k],    v ~ N(0, R)
    ```

    The prior `N(m0, P0)` is on the state just before step 0. Matrices may be lists,
    NumPy or JAX arrays, and a scalar is a 1×1 matrix. To describe a plant by its
    physical parameters, subclass this, declare them as fields, and define `matrices`.

    Args:
        A: The transition, `(nx, nx)`. Like `B`, `C` and `Q`, it may have a leading axis
            of `T` steps.
        C: The channels that are measured, `(ny, nx)`.
        Q: The covariance of the process noise, which may be singular.
        R: The covariance of a measurement's noise, which may be singular. It may have a
            leading axis of `N` measurements.
        l: The number of fast steps in an interval.
        B: The effect of the inputs, `(nx, nu)`, if there are any.
        m0: The prior mean, zeros by default, or `"stationary"`: at rest under `u[0]`. A list may
            hold that word for some states, and numbers for the others.
        P0: The prior covariance, or `"stationary"`. The rows and columns of diffuse
            states are ignored, and it may be left out if all are diffuse.
        diffuse: `True`, or a mask of the states about which nothing is known at first.
        aggregation: `"mean"`, `"sum"`, `"first"`, `"last"`, or weights whose last entry
            falls on the interval's last step; they may be longer than `l`. A dict sets
            it for some channels, and the others keep the mean.
        noise: `StudentT`, `Poisson` or, for `Positive`, `LogNormal` in place of normal noise; or a
            dict of these by channel.
        states: A name for each state. Names stand wherever numbers do, and label the results.
        channels: A name for each row of `C`.
        inputs: A name for each column of `B`. A table of inputs is matched to them.

    A stationary `m0` or `P0` follows the other matrices, so its attribute is `None`.
    """

    A: Float[AnyArray, "*time nx nx"]
    B: Float[AnyArray, "*time nx nu"] | None
    C: Float[AnyArray, "*time ny nx"]
    Q: Float[AnyArray, "*time nx nx"]
    R: Float[AnyArray, "*rows ny ny"]
    m0: Float[AnyArray, " nx"] | None
    P0: Float[AnyArray, "nx nx"] | None
    _weights: tuple[Float[AnyArray, " _"] | None, ...]
    l: int = eqx.field(static=True)
    diffuse: tuple[bool, ...] = eqx.field(static=True)
    aggregation: tuple[str, ...] = eqx.field(static=True)
    _labels: Labels = eqx.field(static=True, default=NO_LABELS, kw_only=True)
    _laws: Laws = eqx.field(default=None, kw_only=True)
    _delays: Delays | None = eqx.field(default=None, kw_only=True)
    _at_rest: tuple[bool, ...] = eqx.field(static=True, default=(), kw_only=True)
    # `None` if the model holds its matrices.
    _settings: Settings | None = eqx.field(static=True, default=None, kw_only=True)

    _plant_fields: ClassVar[tuple[str, ...]] = (*_MATRICES, "diffuse", "aggregation")

    def __init__(
        self,
        *,
        A: Numbers | None = None,
        C: Numbers | None = None,
        Q: Numbers | None = None,
        R: Numbers | None = None,
        l: Integer,
        B: Numbers | None = None,
        m0: Mean = None,
        P0: Start = None,
        diffuse: Diffuse = False,
        aggregation: Aggregation = "mean",
        noise: Noise = None,
        states: Names[str] | None = None,
        channels: Names[str] | None = None,
        inputs: Names[str] | None = None,
    ) -> None:
        self._set_up(
            A=A, B=B, C=C, Q=Q, R=R, l=l, m0=m0, P0=P0, diffuse=diffuse,
            aggregation=aggregation, noise=noise, states=states, channels=channels, inputs=inputs,
        )  # fmt: skip

    def matrices(self) -> Mapping[str, Any]:
        """The matrices, by the names of the constructor's arguments.

        A subclass whose fields are parameters overrides this, and passes no matrix to
        `super().__init__`. It returns `A`, `C`, `Q` and `R`, and any other argument but `l` and
        `dt`. It must depend on the fields alone, and use `jax.numpy` on them.
        """
        held = {name: getattr(self, name) for name in _MATRICES}
        P0 = "stationary" if self.P0 is None else self.P0
        return held | {"m0": mean_argument(self.m0, self._at_rest), "P0": P0}

    def _set_up(self, **arguments: Any) -> None:
        """Hold the matrices, or if there are none, the settings that go with `matrices()`."""
        self.l = positive_integer("l", arguments.pop("l"))
        self._delays, self._at_rest = None, ()
        given = {name: value for name, value in arguments.items() if not _is_default(name, value)}
        fields = self._plant_fields
        numeric = [name for name in _MATRICES if not isinstance(given.get(name, ""), str)]
        has_method = type(self).matrices is not DualRateLinearModel.matrices

        if has_method and not numeric:
            self._settings = _settings_of(given)
            self._weights, self._labels, self._laws = (), NO_LABELS, None
            converts = any("converter" in field.metadata for field in dataclasses.fields(self))
            for name in fields:
                if name not in _MATRICES or name not in vars(self):  # R may be a parameter.
                    setattr(self, name, Derived(is_ready=not converts))
            return
        if missing := [name for name in _REQUIRED if name not in given]:
            raise TypeError(
                f"{type(self).__name__} defines matrices(), so return {numeric[0]} from there too."
                if has_method
                else f"{type(self).__name__} needs the matrix {missing[0]}. Pass A, C, Q and R, "
                "or in a subclass, return them from matrices()."
            )
        plant = _plant_of(l=self.l, **given)
        vars(self).update({name: getattr(plant, name) for name in fields}, _settings=None)
        vars(self).update(_weights=plant.weights, _labels=plant.labels, _laws=plant.laws)
        self._at_rest = plant.at_rest

    def __check_init__(self) -> None:
        if self._settings is not None:
            waiting = [name for name, value in vars(self).items() if type(value) is Derived]
            vars(self).update(dict.fromkeys(waiting, Derived()))
        elif name := idle_parameter(self, (*self._plant_fields, "_weights", "_laws")):
            raise TypeError(
                f"{type(self).__name__} passes its matrices to super().__init__, so its field "
                f"{name!r} would look like a parameter and do nothing. Return them from a method, "
                f"matrices(), which computes them from self.{name}; or drop the field."
            )
        inspection_of(self)

    @property
    def _plant(self) -> Plant:
        fields = vars(self)
        if (settings := fields["_settings"]) is not None:
            return cached_plant(self, lambda: _plant_from_parameters(self, settings))
        held = {name: fields[name] for name in (*self._plant_fields, "l")}
        held.update(weights=fields["_weights"], labels=fields["_labels"], laws=fields["_laws"])
        held.setdefault("dt", None)
        return Plant(**held, delays=fields["_delays"], at_rest=fields["_at_rest"])

    def __repr__(self) -> str:
        if self._settings is None:
            return super().__repr__()
        # Its matrices may not exist, as for a gradient or the half that `eqx.partition` leaves.
        shown = (
            f"{name}={_shown(value)}"
            for name, value in vars(self).items()
            if not name.startswith("_") and type(value) is not Derived
        )
        return f"{type(self).__name__}({', '.join(shown)})"


for _name in DualRateLinearModel._plant_fields:
    setattr(DualRateLinearModel, _name, PlantField(_name))


def _is_default(name: str, value: Any) -> bool:
    default = {"diffuse": False, "aggregation": "mean"}.get(name)
    return type(value) is type(default) and value == default


def _shown(value: Any) -> str:
    is_number = eqx.is_array(value) and not value.ndim and not is_traced(value)
    return str(value) if is_number else eqx.tree_pformat(value)


def _settings_of(given: dict[str, Any]) -> Settings:
    for name, value in given.items():
        if is_traced(list(value.values()) if isinstance(value, Mapping) else value):
            cure = "Scale A, B and Q instead" if name == "dt" else "Return it from there instead"
            raise TypeError(
                f"Beside matrices(), {name} is a constant and cannot be traced. {cure}."
            )
    names = {name: checked_names(name, given[name], None) for name in _NAMES if name in given}
    return Settings(given | names)


def _plant_from_parameters(model: DualRateLinearModel, settings: Settings) -> Plant:
    method = f"{type(model).__name__}.matrices()"

    def build(model: DualRateLinearModel) -> Plant:
        try:
            returned = model.matrices()
        except Exception as error:
            error.add_note(
                f"{method} makes the matrices from the fields, whenever they are read. To change "
                "a matrix, as with eqx.tree_at, change a field."
            )
            raise
        given = checked_keywords(method, returned, _REQUIRED, _OPTIONAL)
        if twice := [name for name in given if name in settings.arguments]:
            raise TypeError(f"{method} and super().__init__ both give {twice[0]}. Leave one out.")
        return _plant_of(l=model.l, **given, **settings.arguments)

    return evaluate_in_double(build, model)


def _plant_of(
    *,
    A: Numbers,
    C: Numbers,
    Q: Numbers,
    R: Numbers,
    l: int,
    dt: Any = None,
    B: Numbers | None = None,
    m0: Mean = None,
    P0: Start = None,
    diffuse: Diffuse = False,
    aggregation: Aggregation = "mean",
    noise: Noise = None,
    states: Names[str] | None = None,
    channels: Names[str] | None = None,
    inputs: Names[str] | None = None,
) -> Plant:
    # Mixed precision would break the loops, whose states keep one type.
    frozen = functools.partial(_frozen, dtype=common_dtype(A, B, C, Q, R, m0, P0))

    def matrix(name: str, value: Any) -> AnyArray:
        return frozen(as_matrix(name, value))

    dt = None if dt is None else frozen(checked_step(dt))
    A, C, Q, R = matrix("A", A), matrix("C", C), matrix("Q", Q), matrix("R", R)
    B = None if B is None else matrix("B", B)
    nx, ny = A.shape[-2], C.shape[-2]
    if inputs is not None and B is None:
        raise ValueError("inputs names the columns of B, but the model has no B.")
    labels = Labels(
        checked_names("states", states, nx),
        checked_names("channels", channels, ny),
        inputs=None if B is None else checked_names("inputs", inputs, B.shape[-1]),
    )
    laws = parse_noise(noise, ny, labels.channels)
    mask = diffuse_mask(diffuse, nx, P0)
    ways, weights = parse_aggregation(aggregation, ny, labels.channels)

    P0 = np.zeros((nx, nx)) if P0 is None else P0
    cov = None if is_stationary("P0", P0) else matrix("P0", P0)
    mean, at_rest = parse_mean(m0, nx)
    mean, weights = jax.tree.map(frozen, (mean, weights))
    return Plant(
        A, B, C, Q, R, mean, cov, dt, weights, ways, mask, l, labels, laws, at_rest=at_rest
    )


def with_structure(
    model: DualRateLinearModel, delays: Delays | None, **labels: Any
) -> DualRateLinearModel:
    """Give a new model, which no one else has seen, what its constructor has no arguments for."""
    if delays is not None:
        delays = dataclasses.replace(delays, steps=_frozen(delays.steps, model.A.dtype))
    vars(model).update(_delays=delays, _labels=model._labels._replace(**labels))
    return model


def _frozen(array: AnyArray, dtype: np.dtype) -> AnyArray:
    if user_has_x64() or is_traced(array):
        return frozen_copy(array, dtype)
    array = np.array(array, dtype)  # JAX would cut it.
    array.flags.writeable = False
    return array
