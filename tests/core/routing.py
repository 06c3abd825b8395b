"""Send a call down one of srtm's three routes, and check that it went that way."""

import contextlib
import functools
import math

import jax
import numpy as np
import pytest
from quick_compiler import options_of_a_users_jit

from srtm._backend.arrays import is_on_host, is_traced
from srtm._strategies import routes

NUMPY, COMPILED, JIT = ROUTES = "numpy", "compiled", "jit"
# The compiled route's job, run by NumPy. That costs no compilation, and an index that strays
# beyond the padding raises where a compiled program would read whatever lies there.
PADDED = "padded"


@contextlib.contextmanager
def routes_taken():
    """A list that gains the route of each job."""
    taken, estimate, through_jax = [], routes.estimate, routes._through_jax

    def noting_numpy(job, strategy, wanted):
        estimates = estimate(job, strategy, wanted)
        if is_on_host(job, estimates):
            taken.append(NUMPY)
        return estimates

    def noting_jax(job, strategy, wanted):
        lacks_padding = job.plan.live is None and all(h.form.takes_padding for h in strategy)
        taken.append(JIT if is_traced(job) else "unpadded" if lacks_padding else COMPILED)
        return through_jax(job, strategy, wanted)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(routes, "estimate", noting_numpy)
        patch.setattr(routes, "_through_jax", noting_jax)
        yield taken


@contextlib.contextmanager
def taking(route):
    """Every job inside must take this route. Only the caller can bring `JIT` about."""
    seconds = 0 if route in (COMPILED, PADDED) else math.inf
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(routes, "compiling_seconds", lambda is_parallel: seconds)
        if route == PADDED:
            patch.setattr(routes, "_through_jax", np.errstate(all="ignore")(routes.estimate))
        with routes_taken() as taken:
            try:
                yield
            finally:  # A refusal has a route too.
                assert set(taken) == {COMPILED if route == PADDED else route}, taken


def call(route, owner, method, *arguments, **options):
    """`owner.method(...)` on a route, or on whichever srtm picks if that is `None`."""
    if route == JIT:
        return _jitted(owner, method, *sorted(options.items()))(*arguments)
    with contextlib.nullcontext() if route is None else taking(route):
        return getattr(owner, method)(*arguments, **options)


@functools.cache
def _jitted(owner, method, *options):
    """The model and the data are arguments, so cases of one shape share a program."""

    def traced(*arguments):
        with taking(JIT):
            return getattr(owner, method)(*arguments, **dict(options))

    return jax.jit(traced, compiler_options=options_of_a_users_jit())
