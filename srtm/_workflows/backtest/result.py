"""What `backtest` returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._typing import Generic, Real
from srtm._utilities.extras import require
from srtm._utilities.reports import Report, Reported
from srtm._workflows.backtest.forecasts import Forecasts
from srtm._workflows.backtest.history import Values
from srtm._workflows.backtest.origins import Clock, spoken
from srtm._workflows.fitting.result import Params

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS, _MOST_RANGES = 24, 5  # Of the summary, and of horizons for each channel in it.
_SCORES = ("rmse", "bias", "coverage", "log_score")
_COLUMNS = {  # The summary's, with their titles and formats.
    "count": ("values", "d"),
    "rmse": ("RMSE", "#.3g"),
    "bias": ("bias", "+#.2g"),
    "coverage": ("coverage", ".1%"),
    "log_score": ("log score", ".2f"),
    "naive_rmse": ("naive RMSE", "#.3g"),
    "naive_coverage": ("coverage", ".1%"),
    "naive_log_score": ("log score", ".2f"),
}


class Range(NamedTuple):
    """The scores of one channel, over the horizons from `first` to `last`."""

    channel: int
    first: int
    last: int
    scores: dict[str, Any]


class Predictions(NamedTuple):
    """Each value that was predicted, once for each `origin` from which it was."""

    origin: Int[np.ndarray, " values"]
    targets: Values
    model: Forecasts
    naive: Forecasts

    @property
    def horizon(self) -> Int[np.ndarray, " values"]:
        """How many steps after its origin each window ends, rounded up."""
        return np.ceil(self.targets.stop).astype(int) - self.origin

    @property
    def is_scored(self) -> Bool[np.ndarray, " values"]:
        return ~np.isnan(self.model.mean)

    def scores(
        self, *keys: Int[np.ndarray, " values"]
    ) -> tuple[Int[np.ndarray, "keys groups"], dict[str, np.ndarray]]:
        """The distinct combinations of some keys, and the scores of the values that have each."""
        groups, group = np.unique(keys, axis=1, return_inverse=True)
        group, count = group.ravel(), groups.shape[1]

        def mean_of(terms: Float[np.ndarray, " values"]) -> Float[np.ndarray, " groups"]:
            kept = self.is_scored & ~np.isnan(terms)
            with np.errstate(invalid="ignore"):
                totals = np.bincount(group[kept], terms[kept], count)
                return totals / np.bincount(group[kept], minlength=count)

        found = {"count": np.bincount(group[self.is_scored], minlength=count)}
        # Without the values that lay past a limit, even a right model would seem biased.
        has_limits = np.bincount(group, self.targets.side != 0, count) > 0
        for prefix, forecasts in (("", self.model), ("naive_", self.naive)):
            error = np.where(self.targets.side == 0, forecasts.mean - self.targets.y, np.nan)
            rmse, bias = np.sqrt(mean_of(error**2)), np.where(has_limits, np.nan, mean_of(error))
            scores = rmse, bias, mean_of(forecasts.covered), mean_of(forecasts.log_score)
            found |= {prefix + name: score for name, score in zip(_SCORES, scores, strict=True)}
        return groups, found

    def by_ranges(self, most: int) -> Iterator[Range]:
        """Split each channel's horizons into up to `most` ranges of one width."""
        horizon, channel = self.horizon, self.targets.channel
        ranges = np.zeros_like(horizon)
        for own in channel == np.unique(channel)[:, None]:
            is_short = len(np.unique(horizon[own])) <= most
            ranges[own] = (horizon[own] - 1) // (1 if is_short else -(-horizon[own].max() // most))
        groups, scores = self.scores(channel, ranges)
        for i, (number, index) in enumerate(groups.T.tolist()):
            inside = horizon[(channel == number) & (ranges == index)].tolist()
            yield Range(number, min(inside), max(inside), {n: a[i] for n, a in scores.items()})


class Scores(NamedTuple):
    """The naive forecast's scores, as the attributes of a `Backtest` give the model's."""

    rmse: dict[str, float]
    bias: dict[str, float]
    coverage: dict[str, float]
    log_score: dict[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Reported, Generic[Params]):
    """How a model predicted data that it had not seen. Print it for a summary.

    Each score is a dict by the channel's name, over all origins and horizons. Predictions that the
    data before their origin do not identify are left out of every score.

    Attributes:
        origins: The origins in order: steps, or for a `Record`, times.
        params: The estimate at each of them.
        level: The probability that each band should hold.
        warnings: The text of each warning that the backtest gave.
    """

    origins: tuple[Any, ...]
    params: tuple[Params, ...]
    level: float
    warnings: tuple[str, ...]
    _predictions: Predictions
    _channels: tuple[str, ...]
    _clock: Clock

    @property
    def rmse(self) -> dict[str, float]:
        """The root mean square error of the predicted means. Limits are left out."""
        return self._by_channel("rmse")

    @property
    def bias(self) -> dict[str, float]:
        """The mean of the predictions less the values; NaN if any value is only a limit."""
        return self._by_channel("bias")

    @property
    def coverage(self) -> dict[str, float]:
        """The share of the values that lay inside their bands. A right model's is near `level`."""
        return self._by_channel("coverage")

    @property
    def log_score(self) -> dict[str, float]:
        """The mean log-density of a value, or log-probability of a count or a limit.

        Higher is better.
        """
        return self._by_channel("log_score")

    @property
    def naive(self) -> Scores:
        """The same four scores for each channel's last known value, taken as a random walk."""
        return Scores(*(self._by_channel(f"naive_{name}") for name in _SCORES))

    def to_frame(
        self, by: Literal["horizon", "origin", "channel", "value"] = "horizon"
    ) -> "pd.DataFrame":
        """Tabulate the scores, beside the naive forecast's; or each prediction.

        Args:
            by: A row for each channel and `"horizon"`, for each channel and `"origin"`, or for each
                `"channel"`. With `"value"`, a row for each prediction, with its window and band.
        """
        pd, found, clock = require("pandas"), self._predictions, self._clock
        if by == "value":
            return pd.DataFrame(self._columns())
        keys = {"horizon": [found.horizon], "origin": [found.origin], "channel": []}
        if by not in keys:
            raise ValueError(f"by must be one of {[*keys, 'value']}; got {by!r}.")
        (channel, *others), scores = found.scores(found.targets.channel, *keys[by])
        index = {"channel": np.array(self._channels, object)[channel]}
        for steps in others:
            index[by] = clock.times(steps) if by == "origin" else clock.durations(steps)
        return pd.DataFrame(index | scores).set_index(list(index))

    def summary(self) -> str:
        """The scores by channel and horizon, and any warnings."""
        return self._report().text()

    def _by_channel(self, score: str) -> dict[str, float]:
        (channels,), scores = self._predictions.scores(self._predictions.targets.channel)
        return {self._channels[c]: float(x) for c, x in zip(channels, scores[score], strict=True)}

    def _columns(self) -> dict[str, Any]:
        (origin, targets, model, naive), clock = self._predictions, self._clock
        return {
            "origin": clock.times(origin),
            "channel": np.array(self._channels, object)[targets.channel],
            "horizon": clock.durations(self._predictions.horizon),
            "start": clock.times(targets.start),
            "stop": clock.times(targets.stop),
            "value": targets.y,
            "is_limit": targets.side != 0,
            **model._asdict(),
            "naive": naive.mean,
        }

    def _report(self) -> Report:
        found = self._predictions
        totals = list(found.by_ranges(1))
        unit, size = self._clock.unit(float(found.horizon.max()))
        most = min(_MOST_RANGES, _MOST_ROWS // len(totals) - 1)
        ranges = list(found.by_ranges(most)) if most > 1 else []

        def row(label: str, own: Range) -> list[str]:
            ends = dict.fromkeys([own.first, own.last])
            scores = [_cell(own.scores[name], spec) for name, (_, spec) in _COLUMNS.items()]
            return [label, " to ".join(f"{round(end * size, 2):g}" for end in ends), *scores]

        rows = []
        for total in totals[:_MOST_ROWS]:
            parts = [row("", own) for own in ranges if own.channel == total.channel]
            rows += [row(self._channels[total.channel], total), *(parts if len(parts) > 1 else [])]
        first, last, count = spoken(self.origins[0]), spoken(self.origins[-1]), len(self.origins)
        where = f"{count} origins from {first} to {last}" if count > 1 else f"the origin {first}"
        header = ["", f"{unit} ahead", *(title for title, _ in _COLUMNS.values())]
        notes = [*self._notes(len(totals) - _MOST_ROWS), *self.warnings]
        return Report(f"Backtest at {where}, with {100 * self.level:g}% bands", header, rows, notes)

    def _notes(self, hidden_channels: int) -> Iterator[str]:
        found = self._predictions
        scored = found.is_scored
        counts = {
            "Channels not shown: {}. See to_frame().": hidden_channels,
            "Predictions left out, as the data before their origin do not identify them: {}.": (
                np.sum(~scored)
            ),
            "Limits, which are left out of the RMSE and leave the bias unknown: {}.": (
                np.sum(scored & (found.targets.side != 0))
            ),
            "Predictions with no spread, and so no log score: {}.": (
                np.sum(scored & np.isnan(found.model.log_score))
            ),
            "Naive forecasts with no band, as no change was known before them: {}.": (
                np.sum(scored & np.isnan(found.naive.covered))
            ),
        }
        return (note.format(count) for note, count in counts.items() if count > 0)


def _cell(score: Real, spec: str) -> str:
    return "-" if np.isnan(score) else format(score, spec).removesuffix(".")
