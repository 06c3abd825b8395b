"""From sums of parts to one model."""

import itertools
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from srtm._arrays import Integer, Numbers, as_floats, cast
from srtm._backend.arrays import AnyArray, concatenate, is_traced, namespace
from srtm._backend.linalg import block_diagonal, dot, on_diagonal
from srtm._checks import describe, require_memory
from srtm._labels import Labels, Regressor, Share, as_named, by_number, checked_names, in_order
from srtm._models.linear import DualRateLinearModel
from srtm._models.noise import Noise
from srtm._models.parts.algebra import Block, Component, Part, model_bytes
from srtm._models.parts.components import Regression
from srtm._models.plant import Aggregation, parse_aggregation
from srtm._typing import Names


def compose(
    channels: Part | Mapping[str, Part],
    *,
    R: Numbers | Mapping[str, Numbers],
    l: Integer = 1,
    aggregation: Aggregation = "mean",
    noise: Noise = None,
    inputs: Names[str] | None = None,
) -> DualRateLinearModel:
    """Make a model whose channels are sums of `srtm.parts`.

    Its states are those of each part, in the order in which the parts first appear, and are
    named after them. Its inputs are those of each `Plant`, in that order; plants that give an
    input the same name share it.

    Args:
        channels: Each channel's parts, by its name. A lone sum is the channel `"y"`.
        R: The covariance of a measurement's noise, or a dict of each channel's variance.
        l: The number of steps in an interval.
        aggregation: As for `DualRateLinearModel`.
        noise: Likewise.
        inputs: A name for each input; or if the plants have named theirs, their order.

    Raises:
        ValueError: If two parts or states have one name.
    """
    sums = _checked_sums(channels)
    channel_names = tuple(sums)
    components = {c._identity: c for part in sums.values() for _, c in part._terms}
    names = _names(components)
    blocks = {names[key]: component._block for key, component in components.items()}
    spans = tuple(span._replace(part=name) for name, b in blocks.items() for span in b.spans)
    steps = min((span.steps for span in spans), default=0)
    edges = np.cumsum([0, *(len(block.states) for block in blocks.values())]).tolist()
    shares = dict(zip(components, map(Share, blocks, edges, edges[1:]), strict=True))
    _require_room(blocks, len(sums), steps)

    def cut(matrix: Any) -> Any:
        return matrix[:steps] if matrix is not None and matrix.ndim == 3 else matrix

    def row(part: Part, way: str) -> AnyArray:
        pieces: dict[Hashable, AnyArray] = {
            key: np.zeros((1, share.stop - share.start)) for key, share in shares.items()
        }
        for weight, component in part._terms:
            term, key = cut(weight * component._row(way)[..., None, :]), component._identity
            pieces[key] = term + pieces[key][(None,) * (term.ndim - pieces[key].ndim)]
        return concatenate(list(pieces.values()), -1)

    ways, _ = parse_aggregation(aggregation, len(sums), channel_names)
    B, input_names = _inputs({n: b._replace(B=cut(b.B)) for n, b in blocks.items()}, inputs)
    matrices = {
        "A": block_diagonal([cut(block.A) for block in blocks.values()]),
        "B": B,
        "C": concatenate(list(map(row, sums.values(), ways)), -2),
        "Q": block_diagonal([cut(block.Q) for block in blocks.values()]),
        "P0": block_diagonal([_start(block) for block in blocks.values()]),
    }
    states = [f"{name}.{s}" if s else name for name, b in blocks.items() for s in b.states]
    model = DualRateLinearModel(
        **cast(matrices, np.dtype(np.float64)),
        R=_noise(R, channel_names),
        l=l,
        m0=_mean(blocks),
        diffuse=[flag for block in blocks.values() for flag in _diffuse(block)],
        aggregation=aggregation,
        noise=noise,
        states=checked_names("The parts' list of states", states, len(states)),
        channels=channel_names,
        inputs=input_names,
    )
    own = [dict.fromkeys(shares[c._identity] for _, c in part._terms) for part in sums.values()]
    regressors = _regressors([(components[key], share) for key, share in shares.items()], steps)
    labels = model._labels._replace(
        shares=tuple(map(tuple, own)), spans=spans, regressors=regressors
    )
    object.__setattr__(model, "_labels", labels)  # No one else has seen the model yet.
    return model


def _checked_sums(channels: Any) -> dict[str, Part]:
    sums = {"y": channels} if isinstance(channels, Part) else channels
    if not isinstance(sums, Mapping) or not sums:
        raise TypeError(
            f"channels must be a sum of parts, or a dict of them by name; got {describe(sums)}."
        )
    checked_names("channels", sums, len(sums))
    for name, part in sums.items():
        if not (isinstance(part, Part) and part._terms):
            raise TypeError(f"The channel {name!r} must be a sum of parts; got {describe(part)}.")
    return dict(sums)


def _require_room(blocks: dict[str, Block], ny: int, steps: int) -> None:
    """One part that varies in time gives the whole model's matrix a row for each step."""
    n = sum(len(block.states) for block in blocks.values())
    varying = sum(any(getattr(b, name).ndim == 3 for b in blocks.values()) for name in "AQ")
    require_memory(
        f"A model of {n:,} states" + (f" that varies over {steps:,} steps" if steps else ""),
        model_bytes(n) + 2 * 8 * steps * n * (ny + varying * n),
        "Take fewer parts, harmonics or regressors, or a coarser step.",
    )


def _names(components: dict[Hashable, Component]) -> dict[Hashable, str]:
    """Those that have no name take their kind's, and a number if that is taken."""
    owners: dict[str, Component] = {}
    for component in components.values():
        if (name := component._name) and owners.setdefault(name, component) is not component:
            raise ValueError(
                f"Two parts have the name {name!r}: a {type(owners[name]).__name__} and a "
                f"{type(component).__name__}. Rename one; or, to share its states between "
                "channels, use the same object in each."
            )
    names = {}
    for key, component in components.items():
        kind = type(component).__name__.lower()
        numbered = itertools.chain([kind], (f"{kind}_{i}" for i in itertools.count(2)))
        names[key] = component._name or next(name for name in numbered if name not in owners)
        owners[names[key]] = component
    return names


def _regressors(parts: list[tuple[Component, Share]], steps: int) -> tuple[Regressor, ...]:
    """Enough for a stream to make `C` from new rows; nothing, if they would not do."""
    found = []
    for part, (name, start, _) in (pair for pair in parts if pair[0]._block.spans):
        X = part._row("mean")[:steps]
        if not isinstance(part, Regression) or is_traced(X) or not X.any(0).all():
            return ()
        for i, (column, row) in enumerate(
            zip(part._block.states, abs(X).argmax(0).tolist(), strict=True)
        ):
            own = f"{name}.{column}" if column.isdigit() else column or name
            found.append(Regressor(own, start + i, row, float(X[row, i])))
    return tuple(found)


def _diffuse(block: Block) -> tuple[bool, ...]:
    return block.diffuse or (block.P0 is None,) * len(block.states)


def _start(block: Block) -> Float[AnyArray, "n n"]:
    return np.zeros((len(block.states),) * 2) if block.P0 is None else block.P0


def _inputs(
    blocks: dict[str, Block], given: Names[str] | None
) -> tuple[Float[AnyArray, "*time nx nu"] | None, Names[str] | None]:
    """The model's `B`, and the names of its columns."""
    gains = [np.zeros((len(b.states), 0)) if b.B is None else b.B for b in blocks.values()]
    if not (B := block_diagonal(gains)).shape[-1]:
        return None, given
    if not any(block.inputs for block in blocks.values()):
        return B, given
    own = [
        name
        for (part, block), gain in zip(blocks.items(), gains, strict=True)
        for name in block.inputs or [f"{part}.u{i}" for i in range(gain.shape[-1])]
    ]
    distinct = tuple(dict.fromkeys(own))
    names = checked_names("inputs", given, None) or distinct
    if set(names) != set(distinct):
        raise ValueError(
            f"The plants call their inputs {list(distinct)}, so inputs must list those; "
            f"got {list(names)}."
        )
    shared = np.equal.outer(own, names).astype(B.dtype)
    return dot(B, shared[(None,) * (B.ndim - 2)]), names


def _mean(blocks: dict[str, Block]) -> Any:
    """A model is at rest as a whole or not at all, so the other parts must have nothing to say."""
    means = [np.zeros(len(b.states)) if b.m0 is None else b.m0 for b in blocks.values()]
    resting = [name for name, block in blocks.items() if block.is_at_rest]
    if not resting:
        return namespace(*means).concatenate(means)
    for name, block in blocks.items():
        if block.m0 is not None and not block.is_at_rest and not all(_diffuse(block)):
            raise ValueError(
                f'The part {resting[0]!r} has m0="stationary", which cannot be combined with the '
                f"given mean of {name!r}. Give the first its m0 in numbers."
            )
    return "stationary"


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
