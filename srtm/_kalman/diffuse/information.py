"""The least-squares problem for the unknowns `δ` of the start, and with it the likelihood.

A diffuse unknown has no prior: until the data identify it, its row of the factor is zero.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import (
    AnyArray,
    Scalar,
    concatenate,
    is_on_host,
    namespace,
    pad,
    stop_gradient,
)
from srtm._backend.control import branch, scan
from srtm._backend.factorisations import (
    least_length,
    lengths,
    negligible,
    orthogonalise,
    triangularise,
)
from srtm._backend.linalg import diagonal, dot, eye, is_small, on_diagonal, triangular_inverse
from srtm._scans.series import each

# Reflections lose about as many digits as this has where rows differ in size, unlike Gram-Schmidt.
_WELL_CONDITIONED = 1e3


class LikelihoodTerms(NamedTuple):
    """What each interval adds to the `StartInformation`.

    Attributes:
        log_normalisers: `-log(2π S) / 2` for each value, whose innovation has the variance `S`;
            zero where it is missing or only repeats what is known. If the values are collapsed,
            one more entry holds the log-density of all that this leaves out.
        innovation: Whitened. Its first `k` columns are `v`, and the last `q` are `V`.
        magnitudes: For each column of `V`, the sum of squares of the terms that went into it.
    """

    log_normalisers: Float[AnyArray, "*units N _"]
    innovation: Float[AnyArray, "*units N m c"]
    magnitudes: Float[AnyArray, "*units N q"]


class StartInformation(NamedTuple):
    """The likelihood of `k` columns of data so far, times the prior of the `q` unknowns `δ`.

    Its logarithm is `log_normaliser - (residual_squares + |factor @ [I; δ]|²) / 2`.

    Attributes:
        factor: The last `q` columns are an upper triangle, the information factor of `δ`.
        precision: The prior precision of each unknown.
        diffuse: Whether it has no prior, and so a precision of zero.
        magnitudes: The sum of those of the `LikelihoodTerms`, which bounds the factor's rounding.
    """

    log_normaliser: Scalar | Float[AnyArray, " units"]
    residual_squares: Float[AnyArray, "*units k"]
    factor: Float[AnyArray, "*time q k+q"]
    precision: Float[AnyArray, " q"]
    diffuse: Bool[AnyArray, " q"]
    magnitudes: Float[AnyArray, "*time q"]

    @property
    def pivots(self) -> Float[AnyArray, "*time q"]:
        """How well the data tell each unknown from those before it: zero if not at all."""
        return _pivots(self.factor)

    @property
    def floor(self) -> Float[AnyArray, "*time q"]:
        """The pivots that rounding alone could give. An unknown with a prior needs no floor."""
        xp, magnitudes = namespace(self.magnitudes), self.magnitudes
        is_diffuse = self.diffuse[(None,) * (magnitudes.ndim - 1)]
        return negligible(magnitudes) * xp.sqrt(xp.where(is_diffuse, magnitudes, 0))


class StartPosterior(NamedTuple):
    """`δ` is `N(mean, root @ root.T)`, plus any amount of each column of `unidentified`.

    Attributes:
        unidentified: A column for each unknown, which is zero if that one is identified.
        floor: How far each such direction might yet move the whitened innovations unnoticed.
    """

    mean: Float[AnyArray, "*time q k"]
    root: Float[AnyArray, "*time q q"]
    unidentified: Float[AnyArray, "*time q q"]
    floor: Float[AnyArray, "*time q"]


def add_terms(information: StartInformation, terms: LikelihoodTerms) -> StartInformation:
    """The information after some more intervals: for each unit, if the terms have such an axis."""
    *units, _, _, c = terms.innovation.shape
    errors, k = terms.innovation.reshape(*units, -1, c), len(information.residual_squares)
    for_all = (None,) * len(units)
    magnitudes = information.magnitudes[for_all] + terms.magnitudes.sum(-2)
    information = information._replace(magnitudes=magnitudes)
    if len(information.precision):
        rows, floor = concatenate([information.factor, errors], -2), information.floor
        factor, errors = _factorise_by_lapack(rows, floor) or _factorise(rows, floor)
        information = information._replace(factor=factor)
    return information._replace(
        log_normaliser=information.log_normaliser + terms.log_normalisers.sum((-2, -1)),
        residual_squares=information.residual_squares[for_all] + (errors[..., :k] ** 2).sum(-2),
    )


def add_terms_one_by_one(information: StartInformation, terms: LikelihoodTerms) -> StartInformation:
    """As `add_terms`, but with the `factor` and `magnitudes` after 0, 1, 2, ... values."""
    (_, m, c), xp = terms.innovation.shape, namespace(*terms, information.factor)
    sums = information.magnitudes[None] + pad(xp.cumsum(terms.magnitudes, axis=0), (1, 0), (0, 0))
    information = information._replace(magnitudes=xp.repeat(sums, m, axis=0)[m - 1 :])
    factorise = _factorise_prefixes if xp is np else _differentiable_prefixes
    factors = factorise(information.factor, terms.innovation.reshape(-1, c), information.floor)
    return information._replace(factor=factors)


def recursive_residuals(
    running: StartInformation, innovation: Float[AnyArray, "N m c"]
) -> Float[AnyArray, "N m k"]:
    """The whitened innovations, with `δ` as uncertain as it was before each value.

    `running` is from `add_terms_one_by_one`. A value that identifies a new direction gets zero.
    """
    (N, m, c), q, xp = innovation.shape, len(running.precision), namespace(*running, innovation)

    def substitute(carry: tuple, item: tuple) -> tuple[tuple, None]:
        (rest, variance), (j, row) = carry, item
        amount = xp.where(row[j] > 0, rest[j], 0) / xp.where(row[j] > 0, row[j], 1)
        return (rest - amount[None] * row, variance + amount**2), None

    start = innovation.reshape(N * m, c).T, xp.ones(N * m, innovation.dtype)
    rows = np.arange(c - q, c), xp.moveaxis(running.factor[:-1], 0, -1)
    (rest, variance), _ = scan(substitute, start, rows, q)
    rank = (running.pivots > 0).sum(-1)
    residuals = xp.where((rank[1:] > rank[:-1])[None], 0, rest[:-q] / xp.sqrt(variance)[None])
    return residuals.T.reshape(N, m, c - q)


def posterior_of(information: StartInformation) -> StartPosterior | None:
    """Solve for `δ`, if there is any, from one factor or from a stack of them."""
    if not (q := len(information.precision)):
        return None
    root, unidentified = _inverse_and_null_space(information.factor[..., -q:])
    floor = dot(information.floor[..., None, :], abs(stop_gradient(unidentified)))[..., 0, :]
    return StartPosterior(-dot(root, information.factor[..., :-q]), root, unidentified, floor)


def log_likelihood_of(information: StartInformation) -> Float[AnyArray, "*units k"]:
    """The log-likelihood with `δ` integrated out, less the infinite constant of a diffuse prior."""
    xp, q = namespace(*information), len(information.precision)
    total = xp.asarray(information.log_normaliser)[..., None] - information.residual_squares / 2
    if not q:
        return total
    volumes = information.pivots
    if xp is not np or not volumes.all():
        # An unidentified state adds nothing. With an unidentified mixture of states, the volume of
        # the other directions must be measured at right angles to it.
        unidentified = _inverse_and_null_space(information.factor[..., -q:])[1]
        is_diffuse = xp.broadcast_to(information.diffuse[:, None], unidentified.shape)
        mixtures = xp.where(is_diffuse, unidentified, 0)
        identified = on_diagonal((volumes > 0).astype(volumes.dtype))
        across = diagonal(triangularise(concatenate([mixtures.mT, identified], -1)))
        volumes = xp.where(volumes > 0, volumes, across)
    of_priors = xp.log(xp.where(information.diffuse, 1, information.precision)).sum() / 2
    return total + (of_priors - xp.log(volumes).sum(-1, keepdims=True))


def is_known_to_be_identified(δ: StartPosterior | None) -> bool:
    """Whether there is no unidentified direction, as far as the host can tell."""
    return δ is None or (namespace(δ.unidentified) is np and not δ.unidentified.any())


def without_unidentified_part(δ: StartPosterior | None) -> StartPosterior | None:
    """`δ` with no part along its unidentified directions, as `log_likelihood_of` measures it."""
    if δ is None or is_known_to_be_identified(δ):
        return δ
    q, columns = δ.root.shape[-1], concatenate([δ.unidentified, δ.mean, δ.root], -1)
    columns = orthogonalise(columns.mT, q)[0].mT
    return δ._replace(mean=columns[..., q:-q], root=columns[..., -q:])


def _pivots(factor: Float[AnyArray, "*time q c"]) -> Float[AnyArray, "*time q"]:
    return diagonal(factor[..., factor.shape[-1] - factor.shape[-2] :])


def _inverse_and_null_space(triangle: Float[AnyArray, "*time q q"]) -> tuple[AnyArray, AnyArray]:
    """Each has a column for each unknown; one of the two is zero."""
    where, has_pivot = namespace(triangle).where, diagonal(triangle) > 0
    inverse = triangular_inverse(triangle + on_diagonal((~has_pivot).astype(triangle.dtype)))
    return where(has_pivot[..., None, :], inverse, 0), where(has_pivot[..., None, :], 0, inverse)


def _factorise(
    rows: Float[AnyArray, "*time _ c"], floor: Float[AnyArray, "*time q"]
) -> tuple[Float[AnyArray, "*time q c"], Float[AnyArray, "*time _ k"]]:
    """The factor of some rows `[v V]`, and the residuals that no `δ` explains.

    This alone decides what is identified: a pivot at or below its floor leaves a row of zeros.
    """
    xp, q = namespace(rows), floor.shape[-1]
    residuals, factor = orthogonalise(xp.roll(rows, q, axis=-1).mT, q, floor=floor)
    return xp.roll(factor.mT, -q, axis=-1), residuals.mT[..., q:]


def _factorise_by_lapack(
    rows: Float[AnyArray, "*units _ c"], floor: Float[AnyArray, "*units q"]
) -> tuple[Float[AnyArray, "q c"], Float[AnyArray, "_ k"]] | None:
    """`_factorise` in one call on the host, if every unknown is far from being in doubt."""
    q, is_one_on_host = floor.shape[-1], rows.ndim == 2 and namespace(rows, floor) is np
    if is_small(q) or not (is_one_on_host and np.isfinite(rows).all()):
        return None
    triangle = np.asarray(np.linalg.qr(np.roll(rows, q, axis=1), mode="r"))
    factor = triangle[:q] * np.sign(diagonal(triangle[:q, :q]))[:, None]
    sizes = np.maximum(floor / negligible(floor), lengths(factor[:, :q].T))
    amplification = dot(sizes[None], abs(triangular_inverse(factor[:, :q]))).max()
    if not (amplification < _WELL_CONDITIONED and sizes.min() > least_length(rows) ** 0.5):
        return None
    return np.roll(factor, -q, axis=1), triangle[q:, q:]


def _factorise_prefixes(
    first: Float[AnyArray, "q c"],
    rows: Float[AnyArray, "values c"],
    floor: Float[AnyArray, "time q"],
) -> Float[AnyArray, "time q c"]:
    """`_factorise` the `first` factor with each prefix of the rows, compressed to `q` rows."""
    factors = _compress_prefixes(first, rows)
    in_doubt = _is_rank_in_doubt(factors, floor)

    def checked(factor: AnyArray, floor: AnyArray, in_doubt: Scalar) -> AnyArray:
        return branch(in_doubt, lambda: _factorise(factor, floor)[0], lambda: factor)

    if not is_on_host(factors, floor):
        return each(checked, factors, floor, in_doubt).stack()
    factors = np.asarray(factors)
    factors[in_doubt] = _factorise(factors[in_doubt], floor[in_doubt])[0]
    return factors


def _is_rank_in_doubt(
    factors: Float[AnyArray, "time q c"], floor: Float[AnyArray, "time q"]
) -> Bool[AnyArray, " time"]:
    """The triangles that `_factorise` might change. It leaves one of full rank as it is.

    Once the rank is full, more values keep it so, unless they raise the floor towards a pivot.
    """
    count, where = len(factors), namespace(factors, floor).where
    # Prefixes of doubling length bound where the rank becomes full, with few factorisations.
    tried = 2 ** np.arange(count.bit_length()) - 1
    is_full = (_pivots(_factorise(factors[tried], floor[tried])[0]) > 0).all(-1)
    is_marginal = (_pivots(factors) * negligible(factors) ** 0.5 <= floor).any(-1)
    return is_marginal | (np.arange(count) < where(is_full, tried, count).min())


def _compress_prefixes(
    first: Float[AnyArray, "q c"], rows: Float[AnyArray, "values c"]
) -> Float[AnyArray, "time q c"]:
    """The `first` factor, and what Givens rotations make of it after each of the rows in turn.

    All the rotations that one row of the factor ever meets amount to running sums. So the loop is
    over the `q` rows and not over time, and a value costs `O(q²)`.
    """
    xp, (q, c), least = namespace(first, rows), first.shape, least_length(rows)
    column = np.arange(c)[:, None]

    def delayed(series: AnyArray) -> AnyArray:
        return pad(series[..., :-1], (1, 0))

    def eliminate(rest: AnyArray, item: tuple) -> tuple[AnyArray, AnyArray]:
        j, first_row = item
        rest = xp.concatenate([first_row[:, None], rest], axis=1)
        sums = xp.cumsum(rest * rest[j][None], axis=1)
        is_zero = sums[j] <= least**2
        inverse = xp.where(is_zero, 0, 1 / xp.sqrt(xp.where(is_zero, 1, sums[j])))
        row = sums * inverse[None]
        cos, sin = xp.where(is_zero, 1, delayed(row[j]) * inverse), rest[j] * inverse
        return xp.where(column == j, 0, cos[None] * rest - delayed(row) * sin[None])[:, 1:], row

    _, factors = scan(eliminate, xp.asarray(rows.T), (np.arange(c - q, c), first), q)
    return xp.moveaxis(factors, -1, 0)


_differentiable_prefixes = jax.custom_jvp(_factorise_prefixes)


@_differentiable_prefixes.defjvp
def _prefixes_jvp(primals: tuple, tangents: tuple) -> tuple[AnyArray, AnyArray]:
    """Rotations about a pivot that is only rounding have no derivative. So differentiate the
    normal equations, whose Cholesky factor this is, where they have pivots.
    """
    (first, rows, _), (d_first, d_rows, _), q = primals, tangents, len(primals[0])
    xp, factors = namespace(*primals, *tangents), _differentiable_prefixes(*primals)

    def d_products(a: AnyArray, da: AnyArray) -> AnyArray:
        return dot(a[..., -q:].mT, da) + dot(da[..., -q:].mT, a)

    changes = d_products(first, d_first)[None], d_products(rows[:, None], d_rows[:, None])
    inverse, _ = _inverse_and_null_space(factors[..., -q:])
    whitened = dot(inverse.mT, xp.cumsum(xp.concatenate(changes), axis=0))
    lower_half = np.tri(q, k=-1, dtype=first.dtype) + eye(q, first.dtype) / 2
    return factors, whitened - dot(dot(whitened[..., -q:], inverse) * lower_half[None], factors)
