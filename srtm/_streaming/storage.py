"""The saved form of a stream, which `docs/streaming.md` specifies.

Every later release must open every version of it. To change the form, raise `VERSION`
and keep a reader for each earlier one.
"""

import contextlib
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from srtm._backend.orthogonal import negligible
from srtm._backend.roots import square_root
from srtm._checks import require_memory
from srtm._core.evidence import updated
from srtm._core.job import Evidence, Lessons
from srtm._models.continuous import ContinuousTimeModel
from srtm._models.linear import DualRateLinearModel
from srtm._streaming.ledger import Ledger
from srtm._streaming.memory import Memory
from srtm._streaming.setup import setup_of, with_root

FORMAT, VERSION = "srtm.Stream", 2

Arrays = dict[str, np.ndarray]

_OPTIONAL = ("B", "m0", "P0", "dt")
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError)


def save(memory: Memory, path: Path) -> None:
    """Write the file whole or not at all. An error names `path`, and not the draft."""
    arrays = _arrays_of(memory.starting_at(memory.open_steps.start))
    try:
        _replace(Path(os.path.realpath(path)), arrays)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def _replace(path: Path, arrays: dict[str, Any]) -> None:
    """Write a file beside `path`, and rename it once it is whole and on the disk."""
    draft = path.parent / f".{path.name[:32]}.{secrets.token_hex(4)}.tmp"  # Names have a limit.
    try:
        with draft.open("xb") as file:
            np.savez(file, **arrays)  # pyright: ignore[reportArgumentType]
            file.flush()
            os.fsync(file.fileno())
        if path.is_file():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    if os.name == "posix":  # The rename outlives a power cut once its folder is synced.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def load(path: Path) -> Memory:
    """Read a file of any version up to this one."""
    with path.open("rb") as file:
        with _blaming(path):
            archive = np.lib.npyio.NpzFile(file, allow_pickle=False)
        with archive:
            assert archive.zip is not None
            size = sum(member.file_size for member in archive.zip.infolist())
            require_memory(f"Loading {path}", size, "Load it where there is more memory.")
            with _blaming(path):
                arrays = {name: np.asarray(archive[name]) for name in archive}
    if str(arrays.get("format")) != FORMAT:
        raise ValueError(f"{path} is an archive, but not a saved Stream.")
    try:
        version = int(_field(arrays, "version", "i"))
        if version <= VERSION:
            return _memory_of(arrays if version == VERSION else _from_version_1(arrays))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is a damaged Stream file: {error}") from error
    raise ValueError(
        f"{path} was saved in version {version} of the format, which is newer than "
        f"the {VERSION} that this srtm reads. Upgrade srtm."
    )


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except _UNREADABLE as error:
        raise ValueError(f"{path} is not a saved Stream, or it is truncated or damaged.") from error


def _arrays_of(memory: Memory) -> dict[str, Any]:
    plant, (belief, evidence, *_), ledger = memory.setup.plant, memory.prior, memory.ledger
    # The file has the column of the data last, and the misfit as one more row.
    misfit = np.append(np.sqrt(1 + evidence.misfit), np.zeros(len(evidence.precision)))
    triangle = np.roll(np.vstack([evidence.triangle, misfit]), -1, axis=1)
    model = {
        name: value
        for name in ("A", "C", "Q", "R", "l", "diffuse", "aggregation", *_OPTIONAL)
        if (value := getattr(plant, name)) is not None
    }
    weights = {f"weights_{c}": w for c, w in enumerate(plant.weights) if w is not None}
    return {
        "format": FORMAT,
        "version": VERSION,
        **model,
        **weights,
        "lag": memory.lag,
        "capacity": memory.capacity,
        "steps": memory.steps,
        "u": memory.inputs,
        "reading_first": ledger.first,
        "reading_stop": ledger.stop,
        "reading_value": ledger.value,
        "reading_variance": ledger.variance,
        "reading_leads": ledger.leads,
        "reading_loadings": ledger.loadings,
        "mean": belief.mean,
        "root": memory.prior.root,
        "triangle": triangle,
        "normaliser": evidence.log_peak,
        "offset_precision": evidence.precision,
        "offset_diffuse": evidence.diffuse,
        "offset_terms": evidence.terms,
    }


def _from_version_1(arrays: Arrays) -> Arrays:
    """It held a covariance in place of its factor, and gave diffuse states a very weak prior."""
    width, q = len(arrays["mean"]), len(arrays["offset_precision"])
    cov, weak = _field(arrays, "cov", "f", width, width), _field(arrays, "offset_precision", "f", q)
    is_diffuse = _field(arrays, "offset_diffuse", "b", q)
    return arrays | {
        "root": np.asarray(square_root(cov)),
        "offset_precision": np.where(is_diffuse, 0, weak),
        # Enough that what the triangle owes to that prior alone counts as rounding.
        "offset_terms": np.where(is_diffuse, weak * (4 / negligible(weak)) ** 2, 0),
    }


def _memory_of(arrays: Arrays) -> Memory:
    def field(name: str, kind: str, *shape: int) -> Any:
        return _field(arrays, name, kind, *shape)

    setup = setup_of(_model_of(arrays))
    lag, capacity, steps = (int(field(n, "i")) for n in ("lag", "capacity", "steps"))
    if min(lag, capacity) < 1 or steps < 0:
        raise ValueError("its lag, capacity or step count is out of range.")
    n, held = setup.system.n, min(lag, steps)
    count, q = len(arrays["reading_first"]), len(arrays["offset_precision"])

    first, stop = field("reading_first", "i", count), field("reading_stop", "i", count)
    if ((first >= stop) | (stop <= steps - held) | (stop > steps)).any():
        raise ValueError("a reading lies outside the open steps.")
    ledger = Ledger(
        first,
        stop,
        field("reading_value", "f", count),
        field("reading_variance", "f", count),
        field("reading_leads", "b", count),
        field("reading_loadings", "f", int((stop - first).sum()), n),
    )
    width = n + int(np.count_nonzero(first < steps - held))
    mean, root = field("mean", "f", width, 1 + q), field("root", "f", width, width)
    triangle = np.roll(field("triangle", "f", q + 1, q + 1), 1, axis=1)
    evidence = Evidence(
        field("normaliser", "f"),
        triangle[-1, :1] ** 2 - 1,
        triangle[:-1],
        field("offset_precision", "f", q),
        field("offset_diffuse", "b", q),
        field("offset_terms", "f", q),
    )
    evidence = updated(
        evidence, Lessons(np.zeros((0, 1)), np.zeros((0, 1, 1 + q)), np.zeros((0, q)))
    )
    prior = with_root(setup.prior(), mean, root)._replace(evidence=evidence)
    return Memory(setup, lag, capacity, steps, prior, field("u", "f", held, setup.nu), ledger)


def _model_of(arrays: Arrays) -> DualRateLinearModel:
    keywords: dict[str, Any] = {"m0": "stationary", "P0": "stationary"}
    keywords |= {name: arrays[name] for name in ("A", "C", "Q", "R", "diffuse")}
    keywords |= {name: arrays[name] for name in _OPTIONAL if name in arrays}
    aggregation = {
        channel: arrays[f"weights_{channel}"] if name == "weights" else name
        for channel, name in enumerate(arrays["aggregation"].tolist())
    }
    kind = ContinuousTimeModel if "dt" in arrays else DualRateLinearModel
    with jax.enable_x64(True):
        return kind(l=int(_field(arrays, "l", "i")), aggregation=aggregation, **keywords)


def _field(arrays: Arrays, name: str, kind: str, *shape: int) -> np.ndarray:
    """An array of the right kind and shape, in this machine's byte order."""
    array = arrays[name]
    if array.dtype.kind != kind or array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"{name} has the wrong type, shape or values.")
    return array.astype({"i": np.int64, "f": np.float64, "b": bool}[kind])
