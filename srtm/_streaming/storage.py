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
from typing import TYPE_CHECKING, Any

import numpy as np

from srtm._checks import require_memory
from srtm._models.base import Model
from srtm._streaming.arrays import WrongModel, arrays_of, checked_array, from_version_1, stream_of
from srtm._streaming.changes import Contents

if TYPE_CHECKING:
    from srtm._streaming.clock import Clock

FORMAT, VERSION = "srtm.Stream", 2

_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError)


def save(contents: Contents, clock: "Clock | None", path: Path) -> None:
    """Write the file whole or not at all. An error names `path`, and not the draft."""
    arrays = {"format": FORMAT, "version": VERSION, **arrays_of(contents, clock)}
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


def load(path: Path, model: Model | None) -> "tuple[Contents, Clock | None]":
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
        version = int(checked_array(arrays, "version", "i"))
        if version <= VERSION:
            return stream_of(arrays if version == VERSION else from_version_1(arrays), model)
    except WrongModel as error:
        raise ValueError(f"{path} {error}") from None
    except (LookupError, TypeError, ValueError) as error:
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
