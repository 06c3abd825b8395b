"""What annotations need beyond Python 3.11's `typing`."""

import types
import typing
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

if TYPE_CHECKING:
    from typing import Annotated as CheckedAs
    from typing import Generic

    from typing_extensions import TypeVar  # Type checkers bring their own copy.
else:

    class CheckedAs:
        """`CheckedAs[Exact, Loose]` is `Exact` to a type checker and `Loose` at run time.

        It keeps `typechecked` from pre-empting a function's own error message, and it lets
        `Exact` name, in quotes, the types of an optional package.
        """

        def __class_getitem__(cls, exact_and_loose):
            return exact_and_loose[1]

    # Before Python 3.13, type parameters take no defaults and none may be left out.

    class Generic:
        __class_getitem__ = classmethod(types.GenericAlias)

    def TypeVar(name, *, default, **keywords):
        return typing.TypeVar(name, **keywords)


__all__ = ["CheckedAs", "Count", "Generic", "Names", "Real", "TypeVar"]

Count = int | np.integer
Real = float | np.floating | Count

_Name = typing.TypeVar("_Name", covariant=True)


@runtime_checkable
class Names(Protocol[_Name]):
    """A list, a tuple or a pandas index. Unlike `Sequence[str]`, it is not one string."""

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[_Name]: ...
    def __getitem__(self, index: int, /) -> Any: ...
    def __contains__(self, name: object, /) -> bool: ...  # That of `str` takes only a `str`.
