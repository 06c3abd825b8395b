"""Users' names, shown as typed."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

from srtm._extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GUARD = "\N{ZERO WIDTH SPACE}"  # A legend skips any label that starts with an underscore.


def literal(name: Hashable) -> str | None:
    """The label under which matplotlib shows `name`, and reads no mathematics into it."""
    if name is None:
        return None
    text = str(name)
    if require("matplotlib.pyplot").rcParams["text.parse_math"]:
        text = text.replace("$", r"\$")
    return _GUARD + text if text.startswith("_") else text


def with_legend(ax: "Axes") -> "Axes":
    """The axes, with a legend if anything on them has a name."""
    if ax.get_legend_handles_labels()[0]:
        # The default, "best", searches every point and is slow on a long record.
        for text in ax.legend(loc="upper left").get_texts():
            text.set_text(text.get_text().removeprefix(_GUARD))  # Not every font has it.
    return ax
