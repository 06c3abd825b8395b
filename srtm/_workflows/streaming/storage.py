"""The saved form of a stream, which `docs/streaming.md` specifies.

Every later release must open every version of it. To change the form, raise `VERSION`
and keep a reader for each earlier one.
"""

import contextlib
import functools
import json
import os
import secrets
import stat
import zipfile
import zlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from srtm._backend.arrays import AnyArray
from srtm._backend.factorisations import negligible, square_root
from srtm._backend.precision import double_precision
from srtm._checks import describe, require_memory
from srtm._kalman.diffuse.information import LikelihoodTerms, StartInformation, add_terms
from srtm._models.arguments import mean_argument
from srtm._models.base import Model
from srtm._models.continuous import ContinuousTimeModel
from srtm._models.delays import Delays
from srtm._models.functions import along
from srtm._models.linear import DualRateLinearModel, with_structure
from srtm._models.noise import Law, LogNormal, Poisson, StudentT
from srtm._models.positive import Positive
from srtm._utilities.extras import require
from srtm._workflows.streaming.buffer import Buffer
from srtm._workflows.streaming.changes import Contents
from srtm._workflows.streaming.fixed_lag import FixedLagSmoother
from srtm._workflows.streaming.model import RegressorGains, Setup, setup_of, with_root, zero_steps
from srtm._workflows.streaming.row_store import Gate, RowStore, Waiting
from srtm._workflows.streaming.rows import Cell, IncomingRow, Row

if TYPE_CHECKING:
    from srtm._workflows.streaming.clock import Clock

FORMAT, VERSION = "srtm.Stream", 3

_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError)

Arrays = dict[str, np.ndarray]

_OPTIONAL = ("B", "m0", "P0", "dt")
_NAMES = ("states", "channels", "inputs")


def save(contents: Contents, clock: "Clock | None", path: Path) -> None:
    """Write the file whole or not at all. An error names `path`, and not the draft."""
    arrays = {"format": FORMAT, "version": VERSION, **_stream_arrays(contents, clock)}
    try:
        _write_atomically(Path(os.path.realpath(path)), arrays)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def _write_atomically(path: Path, arrays: dict[str, Any]) -> None:
    """Write a file beside `path`, and rename it once it is whole and on the disk."""
    draft = path.parent / f".{path.name[:32]}.{secrets.token_hex(4)}.tmp"  # Names have a limit.
    target = path.stat() if path.is_file() else None
    # Whoever opens the draft can go on reading it, so it is private until it has the right group.
    mode = 0o666 if target is None else target.st_mode & 0o600
    try:
        with open(draft, "xb", opener=functools.partial(os.open, mode=mode)) as file:
            if target is not None and os.name == "posix":
                _copy_access(target, file.fileno())
            np.savez(file, **arrays)  # pyright: ignore[reportArgumentType]
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    # The rename outlives a power cut once its folder is synced, which not every system allows.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _copy_access(target: os.stat_result, draft: int) -> None:
    """Give an open file the target's group, owner and mode, as far as this user may."""
    for owner, group in [(-1, target.st_gid), (target.st_uid, -1)]:
        with contextlib.suppress(OSError):
            os.fchown(draft, owner, group)
    mode = stat.S_IMODE(target.st_mode)
    if os.fstat(draft).st_gid != target.st_gid:  # Neither group's members may gain by the change.
        shared = mode & (mode >> 3) & 0o7
        mode = mode & 0o700 | shared << 3 | shared
    with contextlib.suppress(OSError):  # Some network shares have no modes.
        os.fchmod(draft, mode)


def load(path: Path, model: Model | None) -> "tuple[Contents, Clock | None]":
    """Read a file of any version up to this one."""
    with path.open("rb") as file:
        with _reporting_damage(path):
            archive = np.lib.npyio.NpzFile(file, allow_pickle=False)
        with archive:
            assert archive.zip is not None
            size = sum(member.file_size for member in archive.zip.infolist())
            require_memory(f"Loading {path}", size, "Load it where there is more memory.")
            with _reporting_damage(path):
                arrays = {name: np.asarray(archive[name]) for name in archive}
    if str(arrays.get("format")) != FORMAT:
        raise ValueError(f"{path} is an archive, but not a saved Stream.")
    try:
        version = int(_checked_array(arrays, "version", "i"))
        if version <= VERSION:
            upgrades = {1: _upgrade_version_1, 2: _upgrade_version_2}  # Each to the next version.
            for earlier in range(version, VERSION):
                arrays = upgrades[earlier](arrays)
            return _load_stream(arrays, model)
    except _WrongModel as error:
        raise ValueError(f"{path} {error}") from None
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is a damaged Stream file: {error}") from error
    raise ValueError(
        f"{path} was saved in version {version} of the format, which is newer than "
        f"the {VERSION} that this srtm reads. Upgrade srtm."
    )


@contextlib.contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except _UNREADABLE as error:
        raise ValueError(f"{path} is not a saved Stream, or it is truncated or damaged.") from error


class _WrongModel(Exception):
    """The file is sound, but the model that it needs is missing or is another."""


def _stream_arrays(contents: Contents, clock: "Clock | None") -> dict[str, Any]:
    """Gather the named arrays of a stream's file, from its oldest open step on."""
    oldest = contents.smoother.open_steps.start
    smoother, store = contents.smoother.starting_at(oldest), contents.store.starting_at(oldest)
    (belief, information, *_), buffer = smoother.prior, smoother.buffer
    # The file has the column of the data last, and the misfit as one more row.
    misfit = np.append(
        np.sqrt(1 + information.residual_squares), np.zeros(len(information.precision))
    )
    triangle = np.roll(np.vstack([information.factor, misfit]), -1, axis=1)
    rows = {
        "open": list(store.rows.values()),
        "set_aside": store.rejected,
        "waiting": store.waiting,
        "issued": store.next_serial,
        "gate": store.gate,
        "patience": store.patience,
        "had_limits": store.had_limits,
    }
    texts: dict[str, Any] = {"rows": rows}
    texts |= {} if clock is None else {"clock": clock.to_json()}
    delays = smoother.setup.plant.delays
    return {
        **({} if delays is None else {"earlier_u": delays.earlier}),
        **_model_arrays(smoother.setup, smoother.step_data["u"]),
        **{name: json.dumps(saved).encode() for name, saved in texts.items()},
        **{f"step_{name}": rows for name, rows in smoother.step_data.items() if name != "u"},
        "stamps": store.fingerprints,
        "reading_tag": buffer.tag,
        "lag": smoother.lag,
        "capacity": smoother.capacity,
        "steps": smoother.steps,
        "u": smoother.step_data["u"],
        "reading_first": buffer.first,
        "reading_stop": buffer.stop,
        "reading_value": buffer.value,
        "reading_variance": buffer.variance,
        "reading_leads": buffer.starts_sample,
        **({"reading_span": buffer.span} if smoother.setup.plant.is_linear_sde else {}),
        "reading_loadings": buffer.loadings,
        "mean": belief.mean,
        "root": smoother.prior.root,
        "triangle": triangle,
        "normaliser": information.log_normaliser,
        "offset_precision": information.precision,
        "offset_diffuse": information.diffuse,
        "offset_terms": information.magnitudes,
    }


def _model_arrays(setup: Setup, u: np.ndarray, by_steps: bool = False) -> dict[str, Any]:
    """Gather the arrays that describe the model."""
    plant = setup.plant
    names = "A", "C", "Q", "R", "l", "diffuse", "aggregation", *_OPTIONAL
    found = {name: value for name in names if (value := getattr(plant, name)) is not None}
    found |= {f"weights_{c}": w for c, w in enumerate(plant.weights) if w is not None}
    found |= {key: list(own) for key in _NAMES if (own := getattr(plant.labels, key))}
    if plant.at_rest:
        found["at_rest"] = plant.at_rest
    if plant.delays is not None:
        found |= {"delay_blocks": plant.delays.blocks, "delay_steps": plant.delays.steps}
    kind = {
        "shape": plant.shape,
        "noise": [_saved_law(law) for law in plant.laws or ()],
        "varying": setup.varying,
        "regressors": setup.regressors,
    }
    if setup.model is not None and len(u):
        found["probe"] = _probe(setup, u, by_steps)
    return found | {"kind": json.dumps(kind).encode()}


def _probe(setup: Setup, u: np.ndarray, by_steps: bool) -> np.ndarray:
    """The values and Jacobians by which functions are recognised.

    Version 2 probed a derivative `by_steps` of the classical Runge-Kutta method.
    """
    with double_precision():
        functions, x = setup.functions(u.shape[1]), np.asarray(setup.plant.m0)

        def f(x: np.ndarray) -> tuple[AnyArray, AnyArray]:
            return along(functions.f, x[None], u[-1:] if u.shape[1] else None)

        substeps = functions.substeps if by_steps else None
        probes = _runge_kutta(f, x, substeps) if substeps else f(x), along(functions.h, x[None])
    return np.nan_to_num(np.concatenate([a.ravel() for a in jax.tree.leaves(probes)]))


@np.errstate(all="ignore")
def _runge_kutta(
    f: Callable[[np.ndarray], tuple[AnyArray, AnyArray]], x: np.ndarray, substeps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The state after equal substeps of the classical method, and its Jacobian."""

    def slope(both: np.ndarray) -> np.ndarray:
        value, jacobian = f(both[:, 0])
        return np.column_stack([value[0], jacobian[0] @ both[:, 1:]]) / substeps

    both = np.column_stack([x, np.eye(len(x))])
    for _ in range(substeps):
        a = slope(both)
        b = slope(both + a / 2)
        c = slope(both + b / 2)
        both = both + (a + 2 * (b + c) + slope(both + c)) / 6
    return both[:, 0], both[:, 1:]


def _load_setup(arrays: Arrays, model: Model | None) -> Setup:
    """Rebuild the model from a file, or check that the user's `model` is the file's."""
    kind = _read_json(arrays, "kind") or {
        "shape": "linear",
        "noise": [],
        "varying": [],
        "regressors": [],
    }
    if model is None and kind["shape"] == "any":
        raise _WrongModel(
            "holds the stream of a NonlinearModel, and no file can hold its functions. Pass that "
            "model: Stream.load(path, model=model)."
        )
    if model is None:
        regressors = tuple(
            RegressorGains(name, state, tuple(g)) for name, state, g in kind["regressors"]
        )
        setup = setup_of(_load_model(arrays, kind))
        return replace(setup, varying=tuple(kind["varying"]), regressors=regressors)
    if not isinstance(model, Model):
        raise _WrongModel(f"needs a model as model=; got {describe(model)}.")
    setup = setup_of(model)
    is_alike = setup.plant.shape == kind["shape"] and setup.plant.A.shape == arrays["A"].shape
    u = arrays["u"] if is_alike else np.zeros((0, 0))
    own = _model_arrays(setup, u, by_steps=int(arrays["version"]) < 3)
    for name in dict.fromkeys(["kind", *own, *_OPTIONAL, "inputs", "at_rest", "delay_steps"]):
        if (
            (name != "kind" or name in arrays)
            and name not in kind["varying"]
            and not _is_same(own.get(name), arrays.get(name))
        ):
            what = {"kind": "kind, noise or regressors", "probe": "f or h"}.get(name, name)
            raise _WrongModel(f"was saved with another model than this one: they differ in {what}.")
    return setup


def _is_same(own: Any, saved: np.ndarray | None) -> bool:
    if own is None or saved is None or np.shape(own) != saved.shape:
        return own is saved
    return bool(
        np.allclose(own, saved, 1e-6, 0) if saved.dtype.kind == "f" else np.all(own == saved)
    )


def _saved_law(law: Law) -> str | float | None:
    """A channel's noise as its degrees of freedom, its link or its name."""
    if isinstance(law, StudentT):
        return float(law.df)
    return law and (law.link if isinstance(law, Poisson) else "lognormal")


def _load_law(saved: Any) -> Law:
    if isinstance(saved, str):
        return LogNormal() if saved == "lognormal" else Poisson(saved)  # pyright: ignore
    return None if saved is None else StudentT(saved)


def _read_json(arrays: Arrays, name: str) -> Any:
    return json.loads(arrays[name].item()) if name in arrays else None


def _load_store(arrays: Arrays, ny: int) -> RowStore:
    def load_row(saved: list) -> Row:
        key, id, start, stop, cells, flow, serial, times = saved
        known: Hashable = key if isinstance(key, str) else tuple(key)
        own = tuple(Cell(*cell) for cell in cells)
        if not all(0 <= cell.channel < ny and np.isfinite(cell.value) for cell in own):
            raise ValueError("a row has the wrong channels or values.")
        flow, times = flow and tuple(flow), times and (int(times[0]), int(times[1]))
        return Row(known, id, float(start), float(stop), own, flow, int(serial), times)

    def load_waiting(saved: list) -> Waiting:
        (row, place, covers, _), since, may_confirm = saved
        incoming = IncomingRow(
            load_row(row), place, covers if covers is None else tuple(covers), True
        )
        return Waiting(incoming, int(since), bool(may_confirm))

    if (saved := _read_json(arrays, "rows")) is None:
        return RowStore()
    return RowStore(
        {row.key: row for row in map(load_row, saved["open"])},
        int(saved["issued"]),
        saved["gate"] and Gate(saved["gate"][0], tuple(saved["gate"][1])),
        tuple(map(load_row, saved["set_aside"])),
        _checked_array(arrays, "stamps", "i", len(arrays["stamps"])),
        bool(saved["had_limits"]),
        int(saved["patience"]),
        tuple(map(load_waiting, saved["waiting"])),
    )


def _load_stream(arrays: Arrays, model: Model | None) -> "tuple[Contents, Clock | None]":
    """Rebuild a stream from the arrays of `_stream_arrays`."""
    smoother, clock = (
        _load_smoother(arrays, _load_setup(arrays, model)),
        _read_json(arrays, "clock"),
    )
    if clock is not None:
        require("pandas")
        from srtm._workflows.streaming.clock import clock_from_json

        clock = clock_from_json(clock)
    return Contents(smoother, _load_store(arrays, smoother.setup.plant.ny)), clock


def _upgrade_version_1(arrays: Arrays) -> Arrays:
    """Upgrade version 1, which held `cov` for `root` and gave diffuse states a weak prior."""
    width, q = len(arrays["mean"]), len(arrays["offset_precision"])
    cov, weak = (
        _checked_array(arrays, "cov", "f", width, width),
        _checked_array(arrays, "offset_precision", "f", q),
    )
    is_diffuse = _checked_array(arrays, "offset_diffuse", "b", q)
    return arrays | {
        "root": np.asarray(square_root(cov)),
        "offset_precision": np.where(is_diffuse, 0, weak),
        # Large enough that the information from that weak prior alone counts as round-off.
        "offset_terms": np.where(is_diffuse, weak * (4 / negligible(weak)) ** 2, 0),
    }


def _upgrade_version_2(arrays: Arrays) -> Arrays:
    """Upgrade version 2, where rows had no times, none waited, and the gate held `patience`.

    A derivative's noise was added at each step's end. The open steps keep that until they are
    linearised again.
    """
    if "step_x" in arrays:
        Q = arrays.get("step_Q", np.broadcast_to(arrays["Q"], arrays["step_A"].shape))
        arrays = arrays | {"step_Q": Q, "step_Q_dt": Q}
    if (saved := _read_json(arrays, "rows")) is None:
        return arrays
    saved |= {name: [[*row, None] for row in saved[name]] for name in ("open", "set_aside")}
    saved |= {"waiting": [], "patience": saved["gate"].pop(1) if saved["gate"] else 3}
    return arrays | {"rows": np.array(json.dumps(saved).encode())}


def _load_smoother(arrays: Arrays, setup: Setup) -> FixedLagSmoother:
    def field(name: str, kind: str, *shape: int) -> Any:
        return _checked_array(arrays, name, kind, *shape)

    lag, capacity, steps = (int(field(n, "i")) for n in ("lag", "capacity", "steps"))
    if min(lag, capacity) < 1 or steps < 0:
        raise ValueError("its lag, capacity or step count is out of range.")
    n, open_count = setup.system.n, min(lag, steps)
    count, q = len(arrays["reading_first"]), len(arrays["offset_precision"])

    first, stop = field("reading_first", "i", count), field("reading_stop", "i", count)
    if ((first >= stop) | (stop <= steps - open_count) | (stop > steps)).any():
        raise ValueError("a reading lies outside the open steps.")
    whole_steps = np.column_stack([first, stop]).astype(float)
    buffer = Buffer(
        first,
        stop,
        field("reading_value", "f", count),
        field("reading_variance", "f", count),
        field("reading_leads", "b", count),
        field("reading_tag", "i", count) if "reading_tag" in arrays else np.full(count, -1),
        field("reading_span", "f", count, 2) if "reading_span" in arrays else whole_steps,
        field("reading_loadings", "f", int((stop - first).sum()), n),
    )
    width = n + int(np.count_nonzero(first < steps - open_count))
    mean, root = field("mean", "f", width, 1 + q), field("root", "f", width, width)
    triangle = np.roll(field("triangle", "f", q + 1, q + 1), 1, axis=1)
    information = StartInformation(
        field("normaliser", "f"),
        triangle[-1, :1] ** 2 - 1,
        triangle[:-1],
        field("offset_precision", "f", q),
        field("offset_diffuse", "b", q),
        field("offset_terms", "f", q),
    )
    information = add_terms(
        information, LikelihoodTerms(np.zeros((0, 1)), np.zeros((0, 1, 1 + q)), np.zeros((0, q)))
    )
    prior = with_root(setup.prior(), mean, root)._replace(information=information)
    blank = zero_steps(setup, open_count, arrays["u"].shape[-1] if setup.model else None)
    rows = {
        name: field(name if name == "u" else f"step_{name}", "f", *a.shape)
        for name, a in blank.items()
    }
    if setup.plant.delays is not None:
        earlier = field("earlier_u", "f", len(arrays["earlier_u"]), setup.nu)
        setup = setup.after_inputs(earlier)
    return FixedLagSmoother(setup, lag, capacity, steps, prior, rows, buffer)


def _load_model(arrays: Arrays, kind: dict[str, Any]) -> Model:
    keywords: dict[str, Any] = {"m0": "stationary", "P0": "stationary"}
    keywords |= {name: arrays[name] for name in ("A", "C", "Q", "R", "diffuse")}
    keywords |= {name: arrays[name] for name in _OPTIONAL if name in arrays}
    keywords |= {name: arrays[name].tolist() for name in _NAMES if name in arrays}
    if "at_rest" in arrays:
        keywords["m0"] = mean_argument(arrays["m0"], arrays["at_rest"].tolist())
    aggregation = {
        channel: arrays[f"weights_{channel}"] if name == "weights" else name
        for channel, name in enumerate(arrays["aggregation"].tolist())
    }
    build = ContinuousTimeModel if "dt" in arrays else DualRateLinearModel
    with double_precision():
        laws = map(_load_law, kind["noise"])
        keywords |= {"aggregation": aggregation, "noise": dict(enumerate(laws))}
        model = build(l=int(_checked_array(arrays, "l", "i")), **keywords)
        model = with_structure(model, _load_delays(arrays) if "delay_steps" in arrays else None)
    return Positive(model) if kind["shape"] == "positive" else model


def _load_delays(arrays: Arrays) -> Delays:
    count = len(arrays["delay_steps"])
    blocks = map(tuple, _checked_array(arrays, "delay_blocks", "i", count, 3).tolist())
    return Delays(tuple(blocks), _checked_array(arrays, "delay_steps", "f", count))


def _checked_array(arrays: Arrays, name: str, kind: str, *shape: int) -> np.ndarray:
    """Check an array's kind and shape, and return it in this machine's byte order."""
    array = arrays[name]
    if array.dtype.kind != kind or array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"{name} has the wrong type, shape or values.")
    return array.astype({"i": np.int64, "f": np.float64, "b": bool}[kind])
