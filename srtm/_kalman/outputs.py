"""What a call asks `estimate` for, and what that requires of the passes."""

from typing import NamedTuple

from srtm._kalman.job import Job

GRADIENTS = frozenset(["gradient", "gradient_in_means"])
_OF_EACH_UNIT = frozenset(["log_likelihoods", "ranks"])
_OF_EACH_VALUE = frozenset(["forward", "likelihood_terms"])
# Any other output is taken to be an estimate of states, which is the cautious assumption.
_NOT_STATES = GRADIENTS | _OF_EACH_VALUE | _OF_EACH_UNIT | {"next_prior"}


class Outputs(NamedTuple):
    """The names of some properties of a `Posterior`. The log-likelihood always comes with them.

    Attributes:
        are_filtered: Whether each estimate uses only the data up to it.
        are_deferred: Whether large covariances are returned as `DeferredCovariances`.
    """

    names: frozenset[str] = frozenset()
    are_filtered: bool = False
    are_deferred: bool = False

    @classmethod
    def of(cls, *names: str) -> "Outputs":
        return cls(frozenset(names))

    def plus(self, *names: str) -> "Outputs":
        return self._replace(names=self.names.union(names))

    @property
    def have_states(self) -> bool:
        """Whether any is an estimate of the states, or of a function of them."""
        return not self.names <= _NOT_STATES

    @property
    def have_covariances(self) -> bool:
        """Whether the states' whole covariance matrices are among them."""
        return "fast" in self.names

    @property
    def expand_covariances(self) -> bool:
        """Whether the covariance of every step is computed at once."""
        return (self.have_covariances and not self.are_deferred) or "variances" in self.names

    @property
    def have_gradient(self) -> bool:
        return bool(self.names & GRADIENTS)

    @property
    def are_only_likelihood(self) -> bool:
        """Whether they are no more than the log-likelihood and its gradient."""
        return self.names <= GRADIENTS | _OF_EACH_UNIT

    @property
    def need_each_innovation(self) -> bool:
        """Whether the filter must take every value, and not the values collapsed."""
        return self.are_filtered or bool(self.names & _OF_EACH_VALUE)

    def need_backward_pass(self, job: Job) -> bool:
        """A filter looks ahead to the end of the model's interval, which may be several of ours."""
        if self.are_filtered:
            return job.plan.closing is not None
        return self.have_states or self.have_gradient


LIKELIHOOD_ONLY = Outputs()
