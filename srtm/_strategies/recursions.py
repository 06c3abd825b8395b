"""The ways to run a slow-rate recursion, which are all that a strategy adds to the path."""

from typing import Any, NamedTuple

from srtm._core.path import Recursion, Strategy
from srtm._forms import PAPER, SQUARE_ROOT, STABLE, Form
from srtm._forms.filtering import forward_from
from srtm._forms.smoothing import back_by
from srtm._forms.stable import StableForm
from srtm._forms.types import Backward, Condensed, Forward
from srtm._scans.base import Scan
from srtm._scans.default import CPU_SCAN, CpuScan
from srtm._strategies.recur import filtered_by_recur, suffixes_by_recur


class BuiltIn(NamedTuple):
    """A scan, or a loop if there is none. If it `may_scan`, NumPy takes whichever is quicker."""

    form: Form
    scan: Scan | None = None
    may_scan: bool = False

    @property
    def on_host(self) -> tuple[Recursion, ...]:
        if self.may_scan:
            return self, BuiltIn(self.form, CPU_SCAN)
        return (self,) if self.scan is None or isinstance(self.scan, CpuScan) else ()

    @property
    def factored(self) -> Recursion | None:
        return None if self.form is PAPER else self._replace(form=SQUARE_ROOT)

    def forward(self, condensed: Condensed) -> Forward:
        return self.form.forward(condensed, self.scan)

    def backward(self, condensed: Condensed, forward: Forward) -> Backward:
        return self.form.backward(condensed, forward, self.scan)


class UsersOwn(NamedTuple):
    """The `recur` of a user's `Filter` or `Smoother`, which is its `owner`."""

    form: Form
    scan: Scan | None
    owner: Any

    @property
    def on_host(self) -> tuple[Recursion, ...]:
        return ()

    @property
    def factored(self) -> None:
        return None

    def forward(self, condensed: Condensed) -> Forward:
        name = type(self.owner).__name__
        return forward_from(condensed, filtered_by_recur(self.owner.recur, name, condensed))

    def backward(self, condensed: Condensed, forward: Forward) -> Backward:
        assert isinstance(self.form, StableForm)
        recur = back_by(suffixes_by_recur(self.owner.recur))
        return self.form.backward_by(condensed, forward, recur)


def strategy_of(filter: Recursion, smoother: Recursion) -> Strategy:
    """Pair two halves. If either carries factors, so must the other."""
    if not (filter.form.is_factored or smoother.form.is_factored):
        return Strategy(filter, smoother)
    if filter.factored is None or smoother.factored is None:
        raise ValueError(
            'form="square-root" carries factors of covariances through both passes, so it '
            'cannot be combined with form="paper" or with a recur of your own.'
        )
    return Strategy(filter.factored, smoother.factored)


# Compiled, a loop is the quickest on a CPU. On NumPy a tree is, unless the state is large.
LOOP_OR_TREE = BuiltIn(STABLE, may_scan=True)
