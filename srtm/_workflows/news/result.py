"""What `news` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from srtm._typing import Generic, TypeVar
from srtm._utilities.extras import require
from srtm._utilities.reports import Report, Reported

if TYPE_CHECKING:
    import pandas as pd

Impacts = TypeVar("Impacts", covariant=True, default=Any)

_MAX_ROWS_SHOWN = 20


class Change(NamedTuple):
    """One value that differs between the vintages. `start` and `stop` are steps or times."""

    start: Any
    stop: Any
    channel: Any
    kind: str
    value: float
    expected: float
    weight: float
    impact: float


@dataclass(frozen=True, eq=False, repr=False)
class News(Reported, Generic[Impacts]):
    """The revision of a target, and its causes. Print it for the largest of them.

    Attributes:
        revision: `after - before`, which is the sum of the impacts.
        impacts: Each value's impact, which is zero if it did not change. They are laid out as
            `new`: an array or a table, or a tuple for a list of `Samples`. For a `Record`
            they are a table, with a row for each time at which a value's period starts and a
            column for each channel.
        before: The target's mean, given the old data.
        after: Its mean, given the new data.
        std_before: Its standard deviation, given the old data.
        std_after: Its standard deviation, given the new data.
    """

    revision: float
    impacts: Impacts
    before: float
    after: float
    std_before: float
    std_after: float
    _changes: Sequence[Change] = field(kw_only=True)
    _target: str | None = field(default=None, kw_only=True)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each value that is `"new"`, `"revised"` or `"withdrawn"`, in time order.

        Its `impact` is its `weight` times `value - expected`. A revised value was expected to
        stay as it was, and any other to be what the values in both vintages predict.
        """
        return require("pandas").DataFrame(self._changes, columns=Change._fields).set_index("start")

    def _report(self) -> Report:
        target = "" if self._target is None else f" to {self._target}"
        title = (
            f"Revision of {self.revision:+.4g}{target}: "
            f"from {self.before:.6g} (std {self.std_before:.3g}) "
            f"to {self.after:.6g} (std {self.std_after:.3g})"
        )
        ranked = sorted(self._changes, key=lambda change: -abs(change.impact))
        rows = [
            (
                f"{one.channel} from {_format_start(one.start)}",
                one.kind,
                *map(_format_number, one[4:]),
            )
            for one in ranked[:_MAX_ROWS_SHOWN]
        ]
        rest = [change.impact for change in ranked[_MAX_ROWS_SHOWN:]]
        notes = [f"The other {len(rest)} add up to {sum(rest):+.4g}."] * bool(rest)
        return Report(title, ["", *Change._fields[3:]], rows, notes)


def _format_number(number: float) -> str:
    return f"{number:.4g}"


def _format_start(start: Any) -> str:
    return f"step {start:g}" if isinstance(start, float) else str(start).removesuffix(" 00:00:00")
