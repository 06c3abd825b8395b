"""From sums of parts to one model."""

import functools
import itertools
from collections.abc import Hashable, Mapping
from typing import Any, overload

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from srtm._arrays import Integer, Numbers, SupportsArray, as_floats, cast
from srtm._backend.arrays import AnyArray, concatenate, is_traced, namespace, pad
from srtm._backend.linalg import block_diagonal, dot, on_diagonal
from srtm._backend.precision import evaluate_in_double
from srtm._checks import describe, require_memory
from srtm._labels import Labels, Regressor, Share, as_named, by_number, checked_names, in_order
from srtm._models.arguments import checked_step, mean_argument
from srtm._models.continuous import ContinuousTimeModel
from srtm._models.delays import Delays
from srtm._models.linear import DualRateLinearModel, with_structure
from srtm._models.noise import Noise
from srtm._models.parts.algebra import Part, terms_of
from srtm._models.parts.arguments import model_bytes
from srtm._models.parts.block import Block, block_of
from srtm._models.parts.components import Regression
from srtm._models.plant import Aggregation, parse_aggregation
from srtm._typing import Names


@overload
def compose(
    channels: Part | Mapping[str, Part],
    *,
    R: Numbers | Mapping[str, Numbers],
    l: Integer = 1,
    dt: float | SupportsArray,
    aggregation: Aggregation = "mean",
    noise: Noise = None,
    inputs: Names[str] | None = None,
) -> ContinuousTimeModel: ...
@overload
def compose(
    channels: Part | Mapping[str, Part],
    *,
    R: Numbers | Mapping[str, Numbers],
    l: Integer = 1,
    dt: float | SupportsArray | None = None,
    aggregation: Aggregation = "mean",
    noise: Noise = None,
    inputs: Names[str] | None = None,
) -> DualRateLinearModel: ...
def compose(
    channels: Part | Mapping[str, Part],
    *,
    R: Numbers | Mapping[str, Numbers],
    l: Integer = 1,
    dt: float | SupportsArray | None = None,
    aggregation: Aggregation = "mean",
    noise: Noise = None,
    inputs: Names[str] | None = None,
) -> DualRateLinearModel:
    """Make a model whose channels are sums of `srtm.parts`.

    Its states are those of each part, in the order in which the parts first appear, and are
    named after them. Its inputs are those of each part, in that order; parts that give an
    input the same name share it.

    Args:
        channels: Each channel's parts, by its name. A lone sum is the channel `"y"`.
        R: The covariance of a measurement's noise, or a dict of each channel's variance.
        l: The number of steps in an interval.
        dt: The duration of a step, for a `ContinuousTimeModel`. The parts' periods, scales and
            variances are then in units of time.
        aggregation: As for `DualRateLinearModel`.
        noise: Likewise.
        inputs: A name for each input; or if the parts have named theirs, their order.

    Raises:
        ValueError: If two parts or states have one name, or with `dt`, if a part has no form in
            continuous time.
    """
    sums = {name: list(terms_of(part)) for name, part in _checked_sums(channels).items()}
    channel_names = tuple(sums)
    step = None if dt is None else checked_step(dt)
    components = _distinct([part for terms in sums.values() for _, part in terms])
    names = _names(components)
    blocks = {names[key]: _block(part, step) for key, part in components.items()}
    spans = tuple(span._replace(part=name) for name, b in blocks.items() for span in b.spans)
    steps = min((span.steps for span in spans), default=0)
    edges = np.cumsum([0, *(len(block.states) for block in blocks.values())]).tolist()
    shares = dict(zip(components, map(Share, blocks, edges, edges[1:]), strict=True))
    _require_room(blocks, len(sums), steps)

    def cut(matrix: Any) -> Any:
        return matrix[:steps] if matrix is not None and matrix.ndim == 3 else matrix

    def row(terms: list[tuple[Any, Part]], way: str) -> AnyArray:
        pieces: dict[int, AnyArray] = {}  # By their first state.
        for weight, part in terms:
            name, start, _ = shares[part._identity]
            term = cut(weight * part._row(part, blocks[name], way))
            pieces[start] = pieces[start] + term if start in pieces else term
        # The parts that it does not read are padding, or many channels would trace many zeros.
        starts = sorted(pieces)
        spans = zip(starts, [*starts[1:], edges[-1]], strict=True)
        padded = [pad(pieces[a], (0, b - a - pieces[a].shape[-1])) for a, b in spans]
        return pad(concatenate(padded, -1), (starts[0], 0))

    ways, _ = parse_aggregation(aggregation, len(sums), channel_names)
    B, input_names = _inputs({n: b._replace(B=cut(b.B)) for n, b in blocks.items()}, inputs)
    matrices = {
        "A": block_diagonal([cut(block.A) for block in blocks.values()]),
        "B": B,
        "C": concatenate(list(map(row, sums.values(), ways)), -2),
        "Q": block_diagonal([cut(block.Q) for block in blocks.values()]),
        "P0": block_diagonal([block.P0 for block in blocks.values()]),
    }
    states = [f"{name}.{s}" if s else name for name, b in blocks.items() for s in b.states]
    kind = DualRateLinearModel if dt is None else functools.partial(ContinuousTimeModel, dt=dt)
    model = kind(
        **cast(matrices, np.dtype(np.float64)),
        R=_noise(R, channel_names),
        l=l,
        m0=_mean(blocks),
        diffuse=[flag for block in blocks.values() for flag in block.diffuse],
        aggregation=aggregation,
        noise=noise,
        states=checked_names("The parts' list of states", states, len(states)),
        channels=channel_names,
        inputs=input_names,
    )
    own = [dict.fromkeys(shares[part._identity] for _, part in terms) for terms in sums.values()]
    regressors = _regressors(
        [(components[key], blocks[share.name], share) for key, share in shares.items()], steps
    )
    delays = _delays(blocks, model.input_names)
    return with_structure(
        model, delays, shares=tuple(map(tuple, own)), spans=spans, regressors=regressors
    )


def _checked_sums(channels: Any) -> dict[str, Part]:
    sums = {"y": channels} if isinstance(channels, Part) else channels
    if not isinstance(sums, Mapping) or not sums:
        raise TypeError(
            f"channels must be a sum of parts, or a dict of them by name; got {describe(sums)}."
        )
    checked_names("channels", sums, len(sums))
    for name, part in sums.items():
        if not isinstance(part, Part):
            raise TypeError(f"The channel {name!r} must be a sum of parts; got {describe(part)}.")
    return dict(sums)


def _distinct(parts: list[Part]) -> dict[Hashable, Part]:
    """One part for each set of states."""
    copies: dict[Hashable, dict[int, Part]] = {}
    for part in parts:
        copies.setdefault(part._identity, {})[id(part)] = part
    return {key: _tied(*found.values()) for key, found in copies.items()}


def _tied(part: Part, *copies: Part) -> Part:
    """A part from the copies that a pytree holds of it, one for each place where it stands.

    Traced copies are averaged, so that each gets the same gradient and they stay equal.
    """
    if not copies:
        return part
    differ = ValueError(
        f"{part!r} stands in several places, with different numbers. One part is one set of "
        "states, so change it everywhere; or construct a second part, for states of its own."
    )

    def tie(first: Any, *others: Any) -> Any:
        if all(other is first for other in others):
            return first
        if any(np.shape(other) != np.shape(first) for other in others):
            raise differ
        if not is_traced(first, others):
            if not all(np.array_equal(other, first) for other in others):
                raise differ
        elif isinstance(first, float) or eqx.is_inexact_array(first):
            gaps = [other - first for other in others]
            is_same = sum(map(abs, gaps)) == 0
            return namespace(is_same).where(is_same, first + sum(gaps) / (1 + len(gaps)), np.nan)
        return first

    leaves = [jax.tree.leaves(copy) for copy in (part, *copies)]
    if len(set(map(len, leaves))) > 1:
        raise differ
    if all(other is first for first, *others in zip(*leaves, strict=True) for other in others):
        return part
    return jax.tree.structure(part).unflatten(map(tie, *leaves))


def _block(part: Part, dt: Float[AnyArray, ""] | None) -> Block:
    method = type(part).matrices if dt is None else type(part).continuous_matrices
    return block_of(part, evaluate_in_double(method, part), dt, part._spans)


def _require_room(blocks: dict[str, Block], ny: int, steps: int) -> None:
    """One part that varies in time gives the whole model's matrix a row for each step."""
    n = sum(len(block.states) for block in blocks.values())
    varying = sum(any(getattr(b, name).ndim == 3 for b in blocks.values()) for name in "AQ")
    require_memory(
        f"A model of {n:,} states" + (f" that varies over {steps:,} steps" if steps else ""),
        model_bytes(n) + 2 * 8 * steps * n * (ny + varying * n),
        "Take fewer parts, harmonics or regressors, or a coarser step.",
    )


def _names(components: dict[Hashable, Part]) -> dict[Hashable, str]:
    """Those that have no name take their kind's, and a number if that is taken."""
    owners: dict[str, Part] = {}
    for component in components.values():
        if (name := component.name) and owners.setdefault(name, component) is not component:
            raise ValueError(
                f"Two parts have the name {name!r}: a {owners[name]._kind} and a "
                f"{component._kind}. Rename one; or, to share its states between "
                "channels, use the same object in each."
            )
    names = {}
    for key, component in components.items():
        kind = component._kind.lower()
        numbered = itertools.chain([kind], (f"{kind}_{i}" for i in itertools.count(2)))
        names[key] = component.name or next(name for name in numbered if name not in owners)
        owners[names[key]] = component
    return names


def _regressors(parts: list[tuple[Part, Block, Share]], steps: int) -> tuple[Regressor, ...]:
    """Enough for a stream to make `C` from new rows; nothing, if they would not do."""
    found = []
    for part, block, (name, start, _) in (triple for triple in parts if triple[1].spans):
        X = block.C[:steps, 0]
        if not isinstance(part, Regression) or is_traced(X) or not X.any(0).all():
            return ()
        for i, (column, row) in enumerate(
            zip(block.states, abs(X).argmax(0).tolist(), strict=True)
        ):
            own = f"{name}.{column}" if column.isdigit() else column or name
            found.append(Regressor(own, start + i, row, float(X[row, i])))
    return tuple(found)


def _inputs(
    blocks: dict[str, Block], given: Names[str] | None
) -> tuple[Float[AnyArray, "*time nx nu"] | None, Names[str] | None]:
    """The model's `B`, and the names of its columns."""
    gains = [np.zeros((len(b.states), 0)) if b.B is None else b.B for b in blocks.values()]
    if not (B := block_diagonal(gains)).shape[-1]:
        return None, given
    if not any(block.inputs for block in blocks.values()):
        return B, given
    own = [name for part, block in blocks.items() for name in _input_names(part, block)]
    distinct = tuple(dict.fromkeys(own))
    names = checked_names("inputs", given, None) or distinct
    if set(names) != set(distinct):
        raise ValueError(
            f"The parts call their inputs {list(distinct)}, so inputs must list those; "
            f"got {list(names)}."
        )
    shared = np.equal.outer(own, names).astype(B.dtype)
    return dot(B, shared[(None,) * (B.ndim - 2)]), names


def _input_names(part: str, block: Block) -> tuple[str, ...]:
    count = 0 if block.B is None else block.B.shape[-1]
    return block.inputs or tuple(f"{part}.u{i}" for i in range(count))


def _delays(blocks: dict[str, Block], inputs: tuple[str, ...] | None) -> Delays | None:
    """The parts' dead times, by the model's states and its inputs."""
    own = {part: _input_names(part, block) for part, block in blocks.items()}
    names = [name for listed in own.values() for name in listed]
    if any(block.inputs for block in blocks.values()):
        names = list(inputs or ())
    places, steps, first = [], [], 0
    for part, block in blocks.items():
        if block.delays is not None:
            steps.append(block.delays.steps)
            places += [
                (first + start, first + stop, names.index(own[part][column]))
                for start, stop, column in block.delays.blocks
            ]
        first += len(block.states)
    return Delays(tuple(places), namespace(*steps).concatenate(steps)) if steps else None


def _mean(blocks: dict[str, Block]) -> Any:
    means = [block.m0 for block in blocks.values()]
    at_rest = [flag for block in blocks.values() for flag in block.at_rest]
    return mean_argument(None if all(at_rest) else namespace(*means).concatenate(means), at_rest)


def _noise(R: Any, names: tuple[str, ...]) -> Numbers:
    if not isinstance(R := as_named(R), Mapping):
        is_named = hasattr(R, "columns") and set(getattr(R, "index", ())) == set(names)
        return in_order(in_order(R.T, names).T, names) if is_named else R
    given, variances = by_number("R", R, Labels(channels=names), len(names)), []
    for number, name in enumerate(names):
        if number not in given:
            raise ValueError(f"R gives no variance for the channel {name!r}; 0 makes it exact.")
        variance = as_floats(f"R[{name!r}]", given[number])
        if variance.ndim or not (is_traced(variance) or 0 <= variance < np.inf):
            raise ValueError(f"R[{name!r}] must be one variance, of zero or more; got {variance}.")
        variances.append(variance)
    return on_diagonal(namespace(*variances).stack(variances))
