"""One smoother's result for a weighted mixture of models.

Its moments follow from the laws of total mean and variance. They are summed as each model's result
arrives, so only one of those is held at a time.
"""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from srtm._backend.arrays import AnyArray, to_jax
from srtm._backend.linalg import diagonal, epsilon, with_infinite
from srtm._checks import IdentificationWarning, callers_level
from srtm._labels import shares_in
from srtm._results.gaussian import Gaussian, assembled, gaussian_of
from srtm._results.lazy import LazyCovariances
from srtm._results.results import Passes, SmootherResult, as_tuple, laid_out_as
from srtm._results.signals import Channels, decomposed_channel
from srtm._results.skewed import Quantiles, Skewed, skewed
from srtm._typing import Count

# Each model's weight, and a call that smooths with it again.
Components: TypeAlias = Sequence[tuple[float, Callable[[], SmootherResult]]]
Question: TypeAlias = Callable[[SmootherResult], dict[str, Gaussian]]

# With more, a signal or its parts would outweigh the states, and are mixed only when they are read.
_MOST_CHANNELS, _MOST_PARTS = 8, 16
# Times the median standard deviation. A wider model lies mostly outside a 95% band, and being wider
# still would hardly move that.
_WIDEST = 4.0

_HEAVY_TAILS = (
    "Some parameters that the data allow leave a state far less certain than the others do, as a "
    "gain near zero or an unstable pole does. The bands discount the most extreme, and are rough. "
    "If such values are impossible, give the fit bounds or a prior."
)


class MixedResult(SmootherResult):
    """A `SmootherResult` whose models may read their states differently."""

    _answers: dict[str, dict[str, Gaussian]]
    _components: Components = eqx.field(static=True)

    def _signal(self) -> Gaussian:
        return self._answer("signal", _signal)["signal"]

    def _shares(self, channel: Count | str | None) -> dict[str, Gaussian]:
        number = decomposed_channel(self._channels, channel)
        found = self._answer(f"shares {number}", functools.partial(_shares, number))
        return {name: found[name] for name in _part_names(self._channels, number)}

    def _answer(self, key: str, question: Question) -> dict[str, Gaussian]:
        if key in self._answers:
            return self._answers[key]
        mixture = _Answers(question, self._components)
        for weight, smooth in self._components:
            mixture.add(weight, smooth())
        return mixture.estimates()


class Mixture:
    """Sums the results of weighted models."""

    def __init__(self) -> None:
        self._components: list[tuple[float, Callable[[], SmootherResult]]] = []
        self._answers: dict[str, _Answers] = {}
        self._variances: list[Float[np.ndarray, "2 nx"]] = []

    def add(
        self, weight: float, result: SmootherResult, again: Callable[[], SmootherResult]
    ) -> None:
        """Add one model's result, with a call that gives it `again`."""
        if not self._answers:
            self._begin(result)
        self._variances.append(_total_variances(result.fast))
        self._components.append((weight, again))
        for answers in self._answers.values():
            answers.add(weight, result)
        self._rounding = np.maximum(self._rounding, np.asarray(result.rounding))
        if result._passes is not None:
            self._add_passes(weight, jax.tree.map(np.asarray, result._passes))

    def result(self, log_likelihood: Float[AnyArray, ""]) -> SmootherResult:
        """The mixture, once all are added."""
        weights, calls = zip(*self._components, strict=True)
        variances, roundings = np.stack(self._variances, 1)
        # With one floor for all, a state that every model knows exactly discounts none of them.
        if (cut := _discounted(np.array(weights), variances + roundings.max(0))) is not None:
            warnings.warn(_HEAVY_TAILS, IdentificationWarning, stacklevel=callers_level())
            self.__init__()
            for weight, again in zip(cut.tolist(), calls, strict=True):
                self.add(weight, again(), again)
        answers = {key: answers.estimates() for key, answers in self._answers.items()}
        fields = answers.pop("fields")
        aggregate = [fields.pop(key) for key in list(fields) if key.startswith("aggregate")]
        is_complete = answers.keys() == _questions(self._channels).keys()
        return assembled(
            MixedResult,
            **{"joint": None} | fields,
            aggregate=laid_out_as(self._like_y, aggregate),
            log_likelihood=log_likelihood,
            ok=self._ok,
            rounding=to_jax(self._rounding),
            _channels=self._channels,
            _passes=to_jax(self._passes),
            _answers=answers,
            _components=() if is_complete else tuple(self._components),
        )

    def _begin(self, first: SmootherResult) -> None:
        channels, questions = first._channels, _questions(first._channels)
        if (ny := channels.C.shape[-2]) > _MOST_CHANNELS:
            questions = {}
        elif sum(len(_part_names(channels, number)) for number in range(ny)) > _MOST_PARTS:
            questions = {"signal": _signal}
        questions = {"fields": _fields} | questions
        self._answers = {key: _Answers(asked, self._components) for key, asked in questions.items()}
        # What is kept serves the plots and the warnings. No estimate is computed from it.
        self._channels = assembled(Channels, **vars(channels) | {"finite": None})
        self._like_y = () if isinstance(first.aggregate, tuple) else None
        self._ok, self._rounding, self._passes = first.ok, np.asarray(first.rounding), None

    def _add_passes(self, weight: float, new: Passes) -> None:
        old = new if self._passes is None else self._passes
        share = weight / sum(own for own, _ in self._components)
        self._passes = Passes(
            np.asarray(old.converged & new.converged),
            np.asarray(np.maximum(old.iterations, new.iterations)),
            jax.tree.map(lambda a, b: a + share * (b - a), old.trust, new.trust),
        )


def _total_variances(states: Gaussian) -> Float[np.ndarray, "2 nx"]:
    """Each state's, and the most that rounding may leave of a zero, both summed over time."""
    cov, mean = states._stored_cov, np.asarray(states.mean)
    var = cov.rough_variances if isinstance(cov, LazyCovariances) else np.asarray(states.var)
    return np.sum([var, 1e3 * epsilon(var) * mean**2], 1, where=np.isfinite(var))


@np.errstate(all="ignore")
def _discounted(
    weights: Float[np.ndarray, " models"], variances: Float[np.ndarray, "models nx"]
) -> Float[np.ndarray, " models"] | None:
    """Weights with which no model adds more variance than the `_WIDEST` would, if that matters.

    A posterior may have no moments, as where a state is a reading divided by a gain that could be
    zero. The one model that came nearest to that would then set the whole mixture.
    """
    usual = np.quantile(variances, 0.5, axis=0, weights=weights, method="inverted_cdf")
    factors = np.min(_WIDEST**2 * usual / variances, axis=1, initial=1, where=usual > 0)
    cut = weights * factors
    return cut / cut.sum() if (weights @ variances > 2 * cut @ variances).any() else None


def _questions(channels: Channels) -> dict[str, Question]:
    """Those whose answers depend on how a model reads its states."""
    numbers = range(0 if channels.shape == "any" else channels.C.shape[-2])
    return {"signal": _signal} | {f"shares {i}": functools.partial(_shares, i) for i in numbers}


def _fields(result: SmootherResult) -> dict[str, Gaussian]:
    found = {name: getattr(result, name) for name in ("fast", "slow", "joint", "initial")}
    found |= {f"aggregate {i}": one for i, one in enumerate(as_tuple(result.aggregate))}
    return {name: estimate for name, estimate in found.items() if estimate is not None}


def _signal(result: SmootherResult) -> dict[str, Gaussian]:
    return {"signal": result._signal()}


def _shares(channel: int, result: SmootherResult) -> dict[str, Gaussian]:
    return result._shares(channel)


def _part_names(channels: Channels, channel: int) -> list[str]:
    return [share.name for share in shares_in(channels.labels, channel, channels.C.shape[-1])]


class _Answers:
    """The mixture of each estimate that a question gives."""

    def __init__(self, question: Question, components: Components) -> None:
        self._question, self._components = question, components
        self._sums: dict[str, _Estimate] = {}

    def add(self, weight: float, result: SmootherResult) -> None:
        for key, estimate in self._question(result).items():
            if key not in self._sums:
                again = functools.partial(_asked_again, self._components, self._question, key)
                self._sums[key] = _Estimate(estimate, again)
            self._sums[key].add(weight, estimate)

    def estimates(self) -> dict[str, Gaussian]:
        return {key: estimate.whole() for key, estimate in self._sums.items()}


def _asked_again(
    components: Components, question: Question, key: str
) -> Iterator[tuple[float, Gaussian]]:
    return ((weight, question(smooth())[key]) for weight, smooth in components)


class _Estimate:
    """The mixture of estimates that are like the `first`. Positive ones stay lognormal."""

    def __init__(
        self, first: Gaussian, again: Callable[[], Iterator[tuple[float, Gaussian]]]
    ) -> None:
        self._names, self._moments, self._lazy = first.names, _Moments(), None
        self._logarithms = _Moments() if isinstance(first, Skewed) else None
        if isinstance(cov := first._stored_cov, LazyCovariances):
            self._lazy = _MixedCovariances(again, range(len(cov)), cov.shape[-1], cov.dtype)

    @np.errstate(divide="ignore")
    def add(self, weight: float, estimate: Gaussian) -> None:
        cov = np.asarray(estimate.cov) if self._lazy is None else None
        self._moments.add(weight, np.asarray(estimate.mean), cov)
        if self._logarithms is not None and isinstance(estimate, Skewed):
            median, _, std, _ = map(np.asarray, estimate._quantiles)
            median = np.maximum(median, np.finfo(median.dtype).tiny)
            self._logarithms.add_entries(weight, np.log(median), std**2)

    @np.errstate(all="ignore")
    def whole(self) -> Gaussian:
        cov = self._moments.cov if self._lazy is None else self._lazy
        found = gaussian_of(self._moments.mean, cov, self._names)
        if self._logarithms is None:
            return found
        return skewed(found, Quantiles.of_logarithms(*self._logarithms.entries()))


class _Moments:
    """A weighted mean and covariance, updated as by West (1979), so that no digits cancel."""

    def __init__(self) -> None:
        self._total = 0.0
        self._is_unknown: Any = False

    @np.errstate(all="ignore")
    def add(
        self,
        weight: float,
        mean: Float[np.ndarray, "*time n"],
        cov: Float[np.ndarray, "*time n n"] | None,
    ) -> None:
        if not self._total:
            self.mean, self._cov = np.array(mean), None if cov is None else np.zeros_like(cov)
        self._total += weight
        share, step = weight / self._total, mean - self.mean
        self.mean += share * step
        if cov is not None and self._cov is not None:
            self._is_unknown |= np.isinf(diagonal(cov))
            self._cov += share * (step[..., :, None] * step[..., None, :])
            self._cov *= 1 - share
            self._cov += share * cov

    @property
    def cov(self) -> Float[np.ndarray, "*time n n"]:
        """What any model leaves unidentified, the mixture does too."""
        assert self._cov is not None
        return np.asarray(with_infinite(self._cov, self._is_unknown))

    def add_entries(
        self, weight: float, mean: Float[np.ndarray, "*time n"], var: Float[np.ndarray, "*time n"]
    ) -> None:
        """`add`, for each entry on its own."""
        self.add(weight, mean[..., None], var[..., None, None])

    def entries(self) -> tuple[Float[np.ndarray, "*time n"], Float[np.ndarray, "*time n"]]:
        """The means and the variances from `add_entries`."""
        return self.mean[..., 0], self.cov[..., 0, 0]


class _MixedCovariances(LazyCovariances):
    """Those that each model defers. Reading them smooths with every model `again`."""

    def __init__(
        self,
        again: Callable[[], Iterator[tuple[float, Gaussian]]],
        rows: range | Int[np.ndarray, " _"],
        n: int,
        dtype: np.dtype,
    ) -> None:
        self._again, self._rows, self.shape, self.dtype = again, rows, (len(rows), n, n), dtype

    def select(self, rows: slice | Int[np.ndarray, " _"]) -> LazyCovariances:
        return _MixedCovariances(self._again, self._rows_at(rows), self.shape[-1], self.dtype)

    @property
    def rough_variances(self) -> Float[np.ndarray, "rows n"]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Zeros, since each model's own combination warns if it has lost its digits."""
        return np.zeros(self.shape[:2], self.dtype)

    def _computed(self, weights: np.ndarray | None = None, **options: Any) -> np.ndarray:
        moments, rows = _Moments(), np.asarray(self._rows, int)
        for weight, whole in self._again():
            cov = whole._stored_cov
            cov = cov.select(rows) if isinstance(cov, LazyCovariances) else np.asarray(cov)[rows]
            estimate = gaussian_of(np.asarray(whole.mean)[rows], cov)
            if weights is not None:
                estimate = estimate.project(weights[0] if len(weights) == 1 else weights)
            if options:
                moments.add_entries(weight, np.asarray(estimate.mean), np.asarray(estimate.var))
            else:
                moments.add(weight, np.asarray(estimate.mean), np.asarray(estimate.cov))
        return moments.entries()[1] if options else moments.cov
