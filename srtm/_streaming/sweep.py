"""A belief carried across a stretch of steps, and the estimates that come of it."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from srtm._checks import AccuracyWarning, callers_level
from srtm._kernels.health import NO_DIGIT_LEFT, tolerated_loss
from srtm._kernels.wide_prior import Offsets, log_evidence, posterior_from, resolve
from srtm._results import Gaussian
from srtm._streaming.engines import compiled, interpreted
from srtm._streaming.ledger import Ledger
from srtm._streaming.passes import Estimate, Step, run_tape
from srtm._streaming.system import Belief, System, on_host
from srtm._streaming.tape import padded, record, usual_widths

Moments = tuple[Float[np.ndarray, "*steps nx"], Float[np.ndarray, "*steps nx nx"]]

_run_compiled, _run_interpreted = compiled(run_tape), interpreted(run_tape)

_GROWTH = (
    "A variance grew far beyond what the samples then leave of it: A is unstable, or "
    "the samples have an enormous gap. Start a new Stream after such a gap."
)


class Sweep:
    """The passes, run from `belief` at step `start` over a step for each input.

    There may be up to `length` steps, and sweeps of one `length` share compiled code.
    The last `smoothed` steps are smoothed.

    Raises:
        ValueError: If an exact reading has no variance left, or rounding takes over.
    """

    def __init__(
        self,
        system: System,
        belief: Belief,
        ledger: Ledger,
        inputs: Float[np.ndarray, "steps nu"],
        *,
        start: int,
        smoothed: int,
        length: int,
    ) -> None:
        tape, places = record(system, ledger, inputs, start, smoothed=smoothed, length=length)
        width, known = tape.keep.shape[1], len(belief.cov)
        cov = np.zeros((width, width))
        cov[:known, :known] = belief.cov
        step = Step(system.dynamics.A, system.dynamics.Q, system.scale)
        run = _run_compiled if width in usual_widths(system) else _run_interpreted
        with on_host():
            outcome = run(step, tape, padded(belief.mean, width), cov)

        self._system, self._before, self._outcome = system, belief, outcome
        self._carried = places.carried
        self._smoothed_steps = slice(len(inputs) - smoothed, len(inputs))
        self._deviation = np.asarray(outcome.deviation)[: len(places.completed)]
        if not self._deviation.all():
            reading = places.completed[np.argmax(self._deviation == 0)]
            raise ValueError(
                "The innovation covariance is singular for a sample over the steps "
                f"{ledger.first[reading]} <= t < {ledger.stop[reading]}: the model "
                "leaves it no variance, so it repeats or contradicts exact samples or "
                "states. Give it a variance, or withdraw the other."
            )
        self._last = _checked(outcome.last)

    @functools.cached_property
    def belief(self) -> Belief:
        """The belief after the last step."""
        count, carried = len(self._deviation), self._carried
        errors = np.asarray(self._outcome.error)[:count]
        rows = np.concatenate([np.roll(errors, -1, axis=1), self._before.triangle])
        triangle = np.asarray(np.linalg.qr(rows, mode="r"))
        normaliser = np.log(self._deviation).sum() + count * np.log(2 * np.pi) / 2
        return self._before._replace(
            mean=self._last.mean[carried],
            cov=self._last.cov[carried][:, carried],
            triangle=triangle * np.sign(triangle.diagonal())[:, None],
            normaliser=self._before.normaliser - float(normaliser),
        )

    def log_likelihood(self) -> float:
        """The log-density of every reading up to the last step."""
        with on_host():
            return self.belief.normaliser + float(_evidence(*self._unknowns()))

    def last(self) -> Moments:
        """The user's states at the last step."""
        return self._moments(self._last.mean[None], self._last.cov[None], 0)

    def smoothed(self) -> Moments:
        """The user's states at the smoothed steps, given every reading."""
        mean, cov, _ = _checked(self._outcome.smoothed)
        return self._moments(mean, cov, self._smoothed_steps)

    def _unknowns(self) -> tuple[Any, ...]:
        belief = self.belief
        return belief.triangle, belief.precision, tuple(belief.diffuse.tolist())

    def _moments(self, mean: Any, cov: Any, rows: int | slice) -> Moments:
        nx = self._system.plant.nx
        mean, cov = mean[:, :nx], cov[:, :nx, :nx]
        if mean.shape[2] > 1:
            with on_host():
                whole = _resolved(*self._unknowns(), mean, cov, self._system.scale[:nx])
            mean, cov = np.asarray(whole.mean)[..., None], np.asarray(whole.cov)
        cov = cov[rows].copy()
        variance = np.einsum("...ii->...i", cov)
        np.maximum(variance, 0, out=variance)
        return mean[rows, :, 0], cov


def _checked(estimate: Estimate) -> Estimate:
    """An estimate in NumPy, which can slice it without compiling, if it is sound."""
    estimate = Estimate(*map(np.asarray, estimate))
    loss = estimate.loss.max()
    if not (loss < NO_DIGIT_LEFT and np.isfinite(estimate.mean).all()):
        raise ValueError(f"The estimates overflowed, or rounding left no correct digit. {_GROWTH}")
    if loss > tolerated_loss(loss):
        message = f"Rounding may cost the estimates a relative error of {loss:.0e}."
        warnings.warn(f"{message} {_GROWTH}", AccuracyWarning, stacklevel=callers_level())
    return estimate


def _offsets(precision: Float[Array, " q"], diffuse: tuple[bool, ...]) -> Offsets:
    return Offsets(jnp.zeros((len(diffuse), 0)), precision, np.array(diffuse, bool))


@functools.partial(jax.jit, static_argnums=2)
def _evidence(
    triangle: Float[Array, "c c"], precision: Float[Array, " q"], diffuse: tuple[bool, ...]
) -> Float[Array, ""]:
    return log_evidence(_offsets(precision, diffuse), triangle)


@functools.partial(jax.jit, static_argnums=2)
def _resolved(
    triangle: Float[Array, "c c"],
    precision: Float[Array, " q"],
    diffuse: tuple[bool, ...],
    mean: Float[Array, "T nx c"],
    cov: Float[Array, "T nx nx"],
    scale: Float[Array, " nx"],
) -> Gaussian:
    """Integrate out the wide part of the prior."""
    columns = Gaussian(
        jnp.moveaxis(mean, -1, 0), jnp.broadcast_to(cov, (len(triangle), *cov.shape))
    )
    posterior = posterior_from(_offsets(precision, diffuse), triangle)
    return resolve(columns, posterior, scale if any(diffuse) else None)
