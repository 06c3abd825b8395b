"""Send a call to NumPy, to a compiled program or through `jit`, and hear where it went."""

import contextlib
import functools
import logging

import jax
from quick_compiler import options_of_a_users_jit

from srtm._runtime.router import Route, routing

NUMPY, COMPILED, PADDED, JIT = Route.NUMPY, Route.COMPILED, Route.PADDED, "jit"
ROUTES = NUMPY, COMPILED, JIT


@contextlib.contextmanager
def attempts_made():
    """A list that gains the route and the form of each concrete attempt, from srtm's log."""
    attempts, logger, listener = [], logging.getLogger("srtm"), logging.Handler()
    listener.emit = lambda record: attempts.append(record.args[:2])
    level = logger.level
    logger.addHandler(listener)
    logger.setLevel(logging.DEBUG)
    try:
        yield attempts
    finally:
        logger.removeHandler(listener)
        logger.setLevel(level)


@contextlib.contextmanager
def taking(route):
    """Every job inside must take this route."""
    with routing(route), attempts_made() as attempts:
        try:
            yield attempts
        finally:  # A refusal has a route too.
            assert {taken for taken, _ in attempts} == {NUMPY if route == PADDED else route}


def call(route, owner, method, *arguments, **options):
    """`owner.method(...)` on a route, or on whichever srtm picks if that is `None`."""
    if route == JIT:
        return _jitted(owner, method, *sorted(options.items()))(*arguments)
    with contextlib.nullcontext() if route is None else taking(route):
        return getattr(owner, method)(*arguments, **options)


@functools.cache
def _jitted(owner, method, *options):
    """The model and the data are arguments, so cases of one shape share a program."""
    traced = functools.partial(getattr(owner, method), **dict(options))
    return jax.jit(traced, compiler_options=options_of_a_users_jit())
