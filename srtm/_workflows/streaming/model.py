"""A model in the form that a stream runs on, and the data that come with each of its steps.

A stream runs on the host and in float64, whatever JAX's defaults are: its work is a short chain of
tiny steps, and its round-off builds up for as long as the plant runs.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._arrays import Numbers, as_rows, cast
from srtm._backend.arrays import AnyArray, is_traced
from srtm._backend.factorisations import square_root
from srtm._checks import Verdict
from srtm._kalman.diffuse.prior import Prior, prior_of
from srtm._kalman.forms.types import Belief
from srtm._labels import Labels, in_order
from srtm._models.base import Model, inspection_of
from srtm._models.functions import Derivative, Functions, functions_of
from srtm._models.plant import Plant
from srtm._models.scales import own_sensors
from srtm._models.system import System, system_of
from srtm._models.validation import checked_inputs, time_axes

FLOAT = np.dtype(np.float64)

# By name, a row for each step: the inputs `u`, the model's varying matrices, and for a nonlinear
# plant its linearisation `A x + b` along the path `x`. In continuous time such a plant's `Q` is
# part of that linearisation, and a density that varies is `Q_dt`: the user's, times `dt`.
Steps = dict[str, Float[np.ndarray, "_ ..."]]


class RegressorGains(NamedTuple):
    """The gain in each channel of a regressor times its coefficient, which is a `state`."""

    name: str
    state: int
    gains: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Setup:
    """A stream's model: the plant, and its discrete-time form.

    Attributes:
        varying: The names of the matrices that come with each step. The plant's own give only their
            shapes and scales.
        model: The user's model if it is nonlinear, for its functions.
    """

    plant: Plant
    system: System
    varying: tuple[str, ...] = ()
    regressors: tuple[RegressorGains, ...] = ()
    model: Model | None = None
    _staged: dict[int, Functions] = field(default_factory=dict)

    def functions(self, nu: int) -> Functions:
        """The nonlinear model's `f` and `h`, traced once for `nu` inputs."""
        if nu not in self._staged:
            assert self.model is not None and self.model._functions is not None
            u = np.zeros(nu) if nu else None
            self._staged[nu] = functions_of(self.model._functions, self.system.m0, u)
        return self._staged[nu]

    @functools.cached_property
    def derivative(self) -> Derivative | None:
        """The nonlinear model's `f`, if it is in continuous time."""
        f = self.model and self.model._functions and self.model._functions[0]
        return f if isinstance(f, Derivative) else None

    def after_inputs(self, u: Float[np.ndarray, "T nu"]) -> "Setup":
        """See `Plant.after_inputs`."""
        if self.plant.delays is None:
            return self
        return replace(self, plant=self.plant.after_inputs(u))

    def key_of(self, name: str) -> str:
        """Where `Steps` hold one of the plant's varying matrices."""
        return "Q_dt" if name == "Q" and self.derivative else name

    @property
    def nu(self) -> int:
        """The number of inputs."""
        return 0 if self.plant.B is None else self.plant.B.shape[1]

    def prior(self, first_input: Float[np.ndarray, " nu"] | None = None) -> Prior:
        """The prior before step 0. A stationary mean depends on the first input."""
        system = self.system if first_input is None else system_of(self.plant, first_input)
        prior = prior_of(system, own_sensors(self.plant))
        return prior._replace(root=square_root(prior.belief.cov))


def with_root(prior: Prior, mean: AnyArray, root: AnyArray) -> Prior:
    """Give a prior another mean, and the covariance `root @ root.T`."""
    return prior._replace(belief=Belief(mean, root @ root.T), root=root)


def setup_of(model: Model) -> Setup:
    """Check that a model can be streamed, and discretise it."""
    inspection = inspection_of(model)
    if inspection.is_traced:
        raise TypeError("A Stream runs on the host; it cannot be built under jit or vmap.")
    plant = cast(inspection.plant, FLOAT)
    plant.require_laws_to_suit()
    if plant.R.ndim == 3:
        raise ValueError(
            "R is time-varying, which has no meaning for a Stream. Give the model a constant one, "
            "and let each sample bring its own variance."
        )
    regressors = tuple(
        RegressorGains(name, state, tuple((plant.C[row, :, state] / value).tolist()))
        for name, state, row, value in plant.labels.regressors
    )
    varying = tuple(time_axes(plant))
    typical = {name: getattr(plant, name)[0] for name in varying}
    if "C" in typical:
        typical["C"] = np.take_along_axis(np.asarray(plant.C), abs(plant.C).argmax(0)[None], 0)[0]
    plant = replace(plant, **typical, labels=Labels(*plant.labels[:2], inputs=plant.labels.inputs))
    if plant.shape != "any":
        return Setup(plant, system_of(plant), varying, regressors)
    # Each step brings its own linearisation, whose offset `b` enters as the input.
    identity = np.eye(plant.nx)
    return Setup(plant, replace(system_of(plant), A=identity, B=identity), varying, model=model)


def slice_steps(steps: Steps, which: slice) -> Steps:
    return {name: rows[which] for name, rows in steps.items()}


def zero_steps(setup: Setup, count: int, nu: int | None = None) -> Steps:
    """Make `count` steps of zeros, in the shapes that a stream holds."""
    shapes = {setup.key_of(name): getattr(setup.plant, name).shape for name in setup.varying}
    if setup.plant.shape == "any":
        shapes |= {"A": setup.plant.A.shape, "b": (setup.plant.nx,), "x": (setup.plant.nx,)}
    if setup.derivative:
        shapes["Q"] = setup.plant.Q.shape
    shapes["u"] = (setup.nu if nu is None else nu,)
    return {name: np.zeros((count, *shape)) for name, shape in shapes.items()}


def checked_steps(
    setup: Setup, count: int, u: Numbers | None, X: Any, matrices: Mapping[str, Any]
) -> Steps:
    """Check the arguments of `advance`, and give each a row for every step."""
    given = checked_inputs(setup.plant, u, count, Verdict())
    if is_traced(given):
        raise TypeError("A Stream runs on the host, so u cannot be traced.")
    steps: Steps = {"u": np.empty((count, 0 if given is None else given.shape[-1]))}
    steps["u"][:] = 0 if given is None else given
    matrices = {name: matrix for name, matrix in matrices.items() if matrix is not None}
    if X is not None:
        if "C" in matrices:
            raise ValueError("X makes the model's C, so give only one of the two.")
        matrices["C"] = with_regressors(setup, _checked_regressors(setup, X, count))
    for name in sorted({*matrices, *setup.varying}):
        steps[name] = _checked_matrix(setup, name, matrices.get(name), count)
    if setup.derivative and "Q" in steps:
        steps["Q_dt"] = steps.pop("Q") * float(setup.derivative.dt)
    return steps


def with_regressors(
    setup: Setup, X: Float[np.ndarray, "steps k"]
) -> Float[np.ndarray, "steps ny n"]:
    """Build the model's `C` at some steps from their regressors."""
    C = np.repeat(np.asarray(setup.system.C)[None], len(X), axis=0)
    for (_, state, gains), column in zip(setup.regressors, X.T, strict=True):
        C[:, :, state] = np.outer(column, gains)
    return C


def _checked_regressors(setup: Setup, X: Any, count: int) -> Float[np.ndarray, "steps k"]:
    """Read `X` as a column for each of the model's regressors."""
    if not (names := [regressor.name for regressor in setup.regressors]):
        raise ValueError("X was given, but the model has no Regression part to apply it through.")
    distinct = tuple(dict.fromkeys(names))
    if isinstance(X, Mapping) or set(distinct) <= set(getattr(X, "columns", ())):
        if missing := [name for name in distinct if name not in X]:
            raise ValueError(
                f"X lacks the regressor {missing[0]!r}; the model has {list(distinct)}."
            )
        X = np.column_stack([np.broadcast_to(as_rows("X", X[name]), count) for name in distinct])
    rows, k = np.asarray(as_rows("X", in_order(X, distinct)), FLOAT), len(distinct)
    rows = rows.reshape(-1, 1) if k == 1 and rows.ndim < 2 else rows
    if rows.shape not in ((count, k), (1, k), (k,)):
        raise ValueError(
            f"X must have shape {(count, k)}, a row for each step of {list(distinct)}, or {(k,)} "
            f"to hold them constant; got {rows.shape}."
        )
    Verdict().finite("X", rows)
    return np.broadcast_to(rows, (count, k))[:, [distinct.index(name) for name in names]]


def _checked_matrix(
    setup: Setup, name: str, given: Any, count: int
) -> Float[np.ndarray, "steps _ _"]:
    """Read a time-varying matrix as one for each of `count` steps."""
    if name not in tuple("ABCQ"):
        raise TypeError(f"A stream takes no argument {name!r}.")
    if name not in setup.varying:
        raise ValueError(f"{name} was given, but the model's own does not vary in time.")
    if given is None:
        if name == "C" and setup.regressors:
            names = list(dict.fromkeys(regressor.name for regressor in setup.regressors))
            raise ValueError(f"The regressors {names} come with each step. Pass them as X=.")
        raise ValueError(
            f"{name} is time-varying, so it comes with each step: advance({name}=...)."
        )
    matrix, shape = np.asarray(as_rows(name, given), FLOAT), getattr(setup.plant, name).shape
    matrix = matrix.reshape(-1, 1, 1) if shape == (1, 1) and matrix.ndim < 2 else matrix
    if matrix.shape not in ((count, *shape), (1, *shape), shape):
        raise ValueError(
            f"{name} must have shape {(count, *shape)}, or {shape} to hold it constant; got "
            f"{matrix.shape}."
        )
    Verdict().finite(name, matrix)
    if name == "Q":
        Verdict().covariance(name, matrix)
    return np.broadcast_to(matrix, (count, *shape)).copy()
