"""jaxtyping's import hook, which holds every function of srtm to its annotations.

A check takes a hundred times as long as a step of a kernel on NumPy. So a function is checked
once for each set of argument shapes. It is checked after it has returned, so that bad input
still meets srtm's own errors.
"""

import functools
import inspect
from typing import Any, Self

import jaxtyping
from beartype import BeartypeConf, beartype

_jaxtyped = jaxtyping.jaxtyped
_typechecker = beartype(conf=BeartypeConf(is_pep484_tower=True))  # An int will do for a float.
_seen, _checkers, _returned = set(), {}, []


def import_srtm_with_checks():
    """The hook decorates each function with whatever `jaxtyping.jaxtyped` then is."""
    with jaxtyping.install_import_hook("srtm", "beartype.beartype"):
        jaxtyping.jaxtyped = _rationed
        import srtm._checks
    srtm._checks._OWN_AND_WRAPPERS.add(__name__)


def _rationed(*function, typechecker):
    is_from_hook = not function and typechecker is not beartype
    return _checked if is_from_hook else _jaxtyped(*function, typechecker=typechecker)


def _checked(function):
    if not inspect.isfunction(function) or not function.__annotations__:
        return function
    if function.__name__ == "callers_level":  # It counts frames.
        return function

    @functools.wraps(function)
    def call(*args, **kwargs):
        result = function(*args, **kwargs)
        key = id(function.__code__), *[(type(a), getattr(a, "shape", 0)) for a in args], *kwargs
        if _is_new(key):
            _returned[:] = [result]
            _checker(function)(*args, **kwargs)
            _returned.clear()
        return result

    return call


def _is_new(key):
    try:
        return key not in _seen and not _seen.add(key)
    except TypeError:  # A `shape` that is no tuple.
        return True


def _checker(function):
    if function.__code__ not in _checkers:
        replay = functools.wraps(function)(lambda *args, **kwargs: _returned[0])
        if function.__annotations__.get("return") is Self:  # beartype needs the class for this.
            replay.__signature__ = inspect.signature(function).replace(return_annotation=Any)
            replay.__annotations__ = function.__annotations__ | {"return": Any}
        _checkers[function.__code__] = _jaxtyped(replay, typechecker=_typechecker)
    return _checkers[function.__code__]
