"""A smoother as a user would write it."""

import jax
import jax.numpy as jnp

import srtm


class TextbookSmoother(srtm.Smoother):
    def recur(self, elements):
        def step(later, k):
            state = k.g + k.E @ later[0], k.S + k.E @ later[1] @ k.E.T
            return state, state

        stack = elements.stack()
        start = jnp.zeros_like(stack.g[0]), jnp.zeros_like(stack.S[0])
        return jax.lax.scan(step, start, stack, reverse=True)[1]
