"""The ways to run a slow-rate recursion, which are all that a strategy adds to the path."""

from typing import Any, NamedTuple

from srtm._core.path import Recursion
from srtm._forms import STABLE
from srtm._forms.filtering import forward_by_loop, forward_from
from srtm._forms.smoothing import back_by, back_by_loop, suffixes_by
from srtm._forms.stable import StableForm
from srtm._forms.types import Backward, Condensed, Forward
from srtm._scans.base import Scan
from srtm._scans.default import CPU_SCAN, CpuScan
from srtm._strategies.recur import filtered_by_recur, suffixes_by_recur


class Looped(NamedTuple):
    """One interval after another. If it `may_scan`, NumPy takes a tree where that is quicker."""

    form: StableForm
    may_scan: bool = False

    @property
    def scan(self) -> None:
        return None

    @property
    def on_host(self) -> tuple[Recursion, ...]:
        return (self, Scanned(self.form, CPU_SCAN)) if self.may_scan else (self,)

    def forward(self, condensed: Condensed) -> Forward:
        return forward_by_loop(condensed)

    def backward(self, condensed: Condensed, forward: Forward) -> Backward:
        return self.form.backward(condensed, forward, back_by_loop)


class Scanned(NamedTuple):
    """The prefixes of an associative scan."""

    form: StableForm
    scan: Scan

    @property
    def on_host(self) -> tuple[Recursion, ...]:
        return (self,) if isinstance(self.scan, CpuScan) else ()

    def forward(self, condensed: Condensed) -> Forward:
        return forward_from(condensed, self.form.filtered_by_scan(condensed, self.scan))

    def backward(self, condensed: Condensed, forward: Forward) -> Backward:
        return self.form.backward(condensed, forward, back_by(suffixes_by(self.scan)))


class UsersOwn(NamedTuple):
    """The `recur` of a user's `Filter` or `Smoother`, which is its `owner`."""

    form: StableForm
    scan: Scan | None
    owner: Any

    @property
    def on_host(self) -> tuple[Recursion, ...]:
        return ()

    def forward(self, condensed: Condensed) -> Forward:
        name = type(self.owner).__name__
        return forward_from(condensed, filtered_by_recur(self.owner.recur, name, condensed))

    def backward(self, condensed: Condensed, forward: Forward) -> Backward:
        return self.form.backward(condensed, forward, back_by(suffixes_by_recur(self.owner.recur)))


# Compiled, a loop is the quickest on a CPU. On NumPy a tree is, unless the state is large.
LOOP_OR_TREE = Looped(STABLE, may_scan=True)
