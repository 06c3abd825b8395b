"""The paper's parallel smoother as it is printed, in plain JAX, with no checks.

Of each interval's joint covariance it computes only the blocks that the smoother reads, which is
far less work than the whole of (17).
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float
from reference import Reactor


def _filtering_operator(i: tuple, j: tuple) -> tuple:
    """(27)."""
    (Fi, di, Di, ηi, Ji), (Fj, dj, Dj, ηj, Jj) = i, j
    inverse = jnp.linalg.inv(jnp.eye(len(Fi), dtype=Fi.dtype) + Di @ Jj)
    left, right = Fj @ inverse, (inverse @ Fi).T
    return (
        left @ Fi,
        left @ (di + Di @ ηj) + dj,
        left @ Di @ Fj.T + Dj,
        right @ (ηj - Jj @ di) + ηi,
        right @ Jj @ Fi + Ji,
    )


def _smoothing_operator(j: tuple, i: tuple) -> tuple:
    """(30), with the later element first, as a reversed scan gives them."""
    (Ei, gi, Si), (Ej, gj, Sj) = i, j
    return Ei @ Ej, Ei @ gj + gi, Ei @ Sj @ Ei.T + Si


@jax.jit(static_argnames="l")
@jax.default_matmul_precision("highest")
def smooth(
    reactor: Reactor, y: Float[Array, "N m"], l: int
) -> tuple[Float[Array, "T n"], Float[Array, "T n n"]]:
    """The mean and the covariance of every step."""
    A, B, C, Q, R, P0 = reactor
    n, zero = len(A), jnp.zeros_like(A)

    # The batch form (13) and (14): the steps' response to the state before, inputs and noise.
    powers = [jnp.eye(n, dtype=A.dtype)]
    for _ in range(l):
        powers.append(A @ powers[-1])
    lag = jnp.arange(l)[:, None] - jnp.arange(l)[None]
    G = jnp.where(lag[..., None, None] >= 0, jnp.stack(powers)[lag], 0)
    Φ, drift = jnp.stack(powers[1:]), G.sum(1) @ B[:, 0]
    noise = jnp.einsum("ikab,bc,jkdc->ijad", G, Q, G)
    own, with_last = noise[jnp.arange(l), jnp.arange(l)], noise[:, -1]
    with_y, C_bar, offset = noise.mean(1) @ C.T, C @ Φ.mean(0), C @ drift.mean(0)
    R_x = C @ with_y.mean(0) + R

    def update(m: Array, P: Array, y: Array) -> tuple[Array, Array, Array]:
        """(15) and (17): each step's mean, covariance, and covariance with the last step."""
        cross = Φ @ (P @ C_bar.T) + with_y
        L = cross @ jnp.linalg.inv(C_bar @ P @ C_bar.T + R_x)
        mean = Φ @ m + drift + L @ (y - C_bar @ m - offset)
        return (
            mean,
            Φ @ P @ Φ.mT + own - L @ cross.mT,
            Φ @ P @ Φ[-1].T + with_last - L @ cross[-1].T,
        )

    def filtering_element(y: Array) -> tuple:
        """(25) and (26)."""
        K, weights = with_y[-1] @ jnp.linalg.inv(R_x), C_bar.T @ jnp.linalg.inv(R_x)
        after = Φ[-1] - K @ C_bar, K @ (y - offset) + drift[-1], own[-1] - K @ with_y[-1].T
        return *after, weights @ (y - offset), weights @ C_bar

    F, d, D, η, J = jax.vmap(filtering_element)(y)
    first_mean, first_cov, _ = update(zero[0], P0, y[0])
    elements = F.at[0].set(0), d.at[0].set(first_mean[-1]), D.at[0].set(first_cov[-1]), η, J
    _, m, P, _, _ = lax.associative_scan(jax.vmap(_filtering_operator), elements)
    before = jnp.concatenate([zero[:1], m[:-1]]), jnp.concatenate([P0[None], P[:-1]])
    mean, cov, cross = jax.vmap(update)(*before, y)

    # (21) and (29). Nothing follows the last interval, so its gains are zero.
    predicted_mean, predicted_cov = m @ A.T + B.T, A @ P @ A.T + Q[None]
    gains = (cross @ (A.T @ jnp.linalg.inv(predicted_cov))[:, None]).at[-1].set(0)
    E = gains[:, 0]
    elements = E, mean[:, 0] - jnp.matvec(E, predicted_mean), cov[:, 0] - E @ A @ cross[:, 0].mT
    _, g, S = lax.associative_scan(jax.vmap(_smoothing_operator), elements, reverse=True)
    mean = mean + jnp.matvec(gains, (jnp.roll(g, -1, 0) - predicted_mean)[:, None])
    cov = cov + gains @ (jnp.roll(S, -1, 0) - predicted_cov)[:, None] @ gains.mT
    return mean.reshape(-1, n), cov.reshape(-1, n, n)
