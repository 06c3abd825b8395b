"""The integrated measurement smoother, sequential and parallel in time."""

import abc

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from srtm._arrays import Integer, Numbers
from srtm._checks import Verdict, positive_integer, require_memory, typechecked
from srtm._kernels.smoothing import SmootherElement, suffixes
from srtm._models.linear import DualRateLinearModel
from srtm._results import SmootherResult
from srtm._scans.base import Scan
from srtm._scans.default import default_scan
from srtm._scans.loop import LoopScan
from srtm._scans.series import Series
from srtm._strategies import chunks, dispatch, tasks
from srtm._strategies.filters import Filter, Form, ParallelIMKF, SequentialIMKF, checked_form
from srtm._strategies.jobs import Data, Purpose, check_output_size, make_job


class Smoother(eqx.Module):
    """Estimates each state from all the data. To write your own, define `recur`.

    Args:
        filter: The forward pass; by default a `SequentialIMKF`.
        form: `"stable"` runs the recursion on adjoints, and works for every model.
            `"paper"` runs it on each interval's first state with the gains as printed,
            which refuse a singular predicted covariance.
    """

    # Type checkers take a subclass's arguments from these fields.
    filter: Filter = eqx.field(default_factory=SequentialIMKF)
    form: Form = eqx.field(static=True, default="stable")

    @typechecked
    def __init__(self, filter: Filter | None = None, *, form: str = "stable") -> None:
        self.filter = SequentialIMKF() if filter is None else filter
        self.form = checked_form(form)

    @abc.abstractmethod
    def recur(
        self, elements: Series[SmootherElement]
    ) -> tuple[Float[Array, "N n"], Float[Array, "N n n"]]:
        """Apply the elements from the last to the first, starting from zeros.

        Returns:
            The vector and the matrix after each element, in the elements' order.
        """

    @typechecked
    def smooth(
        self,
        model: DualRateLinearModel,
        y: Data,
        u: Numbers | None = None,
        *,
        steps: Integer | None = None,
        joint: bool = False,
    ) -> SmootherResult:
        """Smooth a record. The arguments and errors are those of `Filter.filter`."""
        job = make_job(model, y, u, steps, verdict := Verdict(), self._purpose)
        check_output_size(job, joint)
        return dispatch.run(tasks.smoothed, job, verdict, self, joint, **self._routing)

    @typechecked
    def sample(
        self,
        key: PRNGKeyArray,
        model: DualRateLinearModel,
        y: Data,
        u: Numbers | None = None,
        *,
        steps: Integer | None = None,
        draws: Integer,
    ) -> Float[Array, "draws T nx"]:
        """Draw whole paths of the state from the posterior.

        A traced call that breaks down cannot raise, and gives paths of NaN.

        Args:
            key: A JAX random key.
            draws: How many paths to draw.

        The other arguments are those of `Filter.filter`.
        """
        draws = positive_integer("draws", draws)
        job = make_job(model, y, u, steps, verdict := Verdict(), self._purpose)
        size = draws * job.steps * model.nx * job.plant.A.dtype.itemsize
        require_memory(f"draws={draws:,}", 3 * size, "Draw in batches.")
        routing = self._routing | {"shortcut": False}  # The draws share one covariance.
        return dispatch.run(tasks.sampled, job, verdict, (self, key), draws, **routing)

    @typechecked
    def smooth_in_chunks(
        self,
        model: DualRateLinearModel,
        y: np.ndarray,
        u: Numbers | None = None,
        *,
        steps: Integer | None = None,
        mean: np.ndarray,
        var: np.ndarray | None = None,
        cov: np.ndarray | None = None,
        chunk: Integer | None = None,
        progress: bool | None = None,
    ) -> float:
        """Smooth a record that is larger than memory, exactly, a chunk at a time.

        The data and the results may be memory-mapped. `y` must be an array, and the call
        cannot be traced. Bad data is found before anything is written.

        Args:
            mean: Where to write the means, `(T, nx)`.
            var: Where to write the variances, `(T, nx)`, if they are wanted.
            cov: Where to write the covariances, `(T, nx, nx)`, if they are wanted.
            chunk: How many intervals to hold at once; by default, about 64 MiB of
                covariances.
            progress: Whether to show a progress bar; by default, if the job is long.

        The other arguments are those of `Filter.filter`.

        Returns:
            The log-likelihood.
        """
        record = chunks.ChunkedRecord(model, y, u, steps, chunk)
        outputs = {"mean": mean, "var": var, "cov": cov}
        wanted = {name: array for name, array in outputs.items() if array is not None}
        return chunks.smooth(self, record, wanted, progress)

    @property
    def _purpose(self) -> Purpose:
        return "even grid" if self.form == "paper" else "any grid"

    @property
    def _routing(self) -> dict[str, bool]:
        forward = self.filter._routing
        is_plain_loop = type(self).recur is SequentialIMS.recur and self.form == "stable"
        return {
            "shortcut": forward["shortcut"] and is_plain_loop,
            "paper_form": forward["paper_form"] or self.form == "paper",
        }


class SequentialIMS(Smoother):
    """The smoother as a loop over intervals: the least work, and the fastest on a CPU.

    The arguments are those of `Smoother`.
    """

    def recur(
        self, elements: Series[SmootherElement]
    ) -> tuple[Float[Array, "N n"], Float[Array, "N n n"]]:
        """See `Smoother.recur`."""
        return suffixes(LoopScan(), elements)


class ParallelIMS(Smoother):
    """The smoother as an associative scan, whose span is logarithmic in the intervals.

    Args:
        filter: The forward pass; by default a `ParallelIMKF` with this scan and form.
        scan: How to run the scan; by default, the best for the platform.
        form: As for `Smoother`.
    """

    scan: Scan = eqx.field(default_factory=default_scan)

    @typechecked
    def __init__(
        self, filter: Filter | None = None, *, scan: Scan | None = None, form: str = "stable"
    ) -> None:
        self.scan = default_scan() if scan is None else scan
        forward = ParallelIMKF(self.scan, form=form) if filter is None else filter
        super().__init__(forward, form=form)

    def recur(
        self, elements: Series[SmootherElement]
    ) -> tuple[Float[Array, "N n"], Float[Array, "N n n"]]:
        """See `Smoother.recur`."""
        return suffixes(self.scan, elements)
