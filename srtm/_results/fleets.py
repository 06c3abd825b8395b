"""What a filter or a smoother returns for a fleet."""

from collections.abc import Hashable, Iterable
from typing import Any, TypeVar

import jax
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, Scalar, namespace, to_host, to_jax
from srtm._data.fleet import UnitMapping
from srtm._results.results import FilterResult, SmootherResult

Result = TypeVar("Result", covariant=True, bound=FilterResult | SmootherResult)


@jax.tree_util.register_pytree_node_class
class FleetResult(UnitMapping[Result]):
    """Each unit's `FilterResult` or `SmootherResult`, by name, in the fleet's order."""

    @property
    def log_likelihood(self) -> Float[AnyArray, "*batch"]:
        """The sum of the units'."""
        return total(result.log_likelihood for result in self.values())

    def tree_flatten(self) -> tuple[list[Any], tuple[Hashable, ...]]:
        """As a pytree. Unlike a dict, it keeps its order, and its names need none."""
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Hashable, ...], results: Any) -> "FleetResult":
        """The reverse."""
        return cls(dict(zip(names, results, strict=True)))


def total(log_likelihoods: Iterable[AnyArray | Scalar]) -> Float[AnyArray, "*batch"]:
    """The sum of some units' log-likelihoods."""
    terms = to_host(list(log_likelihoods))
    return to_jax(namespace(*terms).stack(terms).sum(0))
