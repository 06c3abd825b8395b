"""jaxtyping's import hook, which holds every function of srtm to its annotations.

A check takes a hundred times as long as a step of a kernel on NumPy. So a test looks at each
function's first few calls, and checks those with argument shapes that are new. It does so once
the function has returned, so that bad input still meets srtm's own errors.
"""

import collections
import functools
import inspect
import sys
from contextvars import ContextVar
from types import FunctionType
from typing import Any, Self

import jaxtyping
from beartype import BeartypeConf, beartype

_jaxtyped = jaxtyping.jaxtyped
_typechecker = beartype(conf=BeartypeConf(is_pep484_tower=True))  # An int will do for a float.
_seen, _checkers, _returned = set(), {}, ContextVar("returned")
calls = collections.defaultdict(int)  # Of each function, in this test.
FIRST_FEW = 6


def import_srtm_with_checks():
    """The hook decorates each function with whatever `jaxtyping.jaxtyped` then is."""
    if sys.version_info >= (3, 15):  # The hook does not run on this Python's importlib.
        return
    with jaxtyping.install_import_hook("srtm", "beartype.beartype"):
        jaxtyping.jaxtyped = _rationed
        import srtm._checks
    srtm._checks._OWN_AND_WRAPPERS.add(__name__)


def _rationed(*function, typechecker):
    is_from_hook = not function and typechecker is not beartype
    return _checked if is_from_hook else _jaxtyped(*function, typechecker=typechecker)


def _checked(function):
    if type(function) is not FunctionType:
        return function
    code = id(function.__code__)
    if calls[code] >= FIRST_FEW:  # A closure that is defined yet again.
        return function
    if not function.__annotations__ or function.__name__ == "callers_level":  # It counts frames.
        return function

    @functools.wraps(function)
    def call(*args, **kwargs):
        if calls[code] >= FIRST_FEW:
            return function(*args, **kwargs)
        calls[code] += 1
        result = function(*args, **kwargs)
        key = code, *map(type, args), *[getattr(a, "shape", None) for a in args], *kwargs
        if key not in _seen:
            token = _returned.set(result)
            _checker(function)(*args, **kwargs)
            _returned.reset(token)
            _seen.add(key)
        return result

    return call


def _checker(function):
    if function.__code__ not in _checkers:
        replay = functools.wraps(function)(lambda *args, **kwargs: _returned.get())
        if function.__annotations__.get("return") is Self:  # beartype needs the class for this.
            replay.__signature__ = inspect.signature(function).replace(return_annotation=Any)
            replay.__annotations__ = function.__annotations__ | {"return": Any}
        _checkers[function.__code__] = _jaxtyped(replay, typechecker=_typechecker)
    return _checkers[function.__code__]
