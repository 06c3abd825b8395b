"""The saved form of a stream, which `docs/streaming.md` specifies.

Every later release must open every version of it. To change the form, raise `VERSION`
and keep a reader for each earlier one.
"""

import contextlib
import functools
import os
import secrets
import stat
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from srtm._checks import require_memory
from srtm._models.base import Model
from srtm._streaming.arrays import (
    WrongModel,
    arrays_of,
    checked_array,
    from_version_1,
    from_version_2,
    stream_of,
)
from srtm._streaming.changes import Contents

if TYPE_CHECKING:
    from srtm._streaming.clock import Clock

FORMAT, VERSION = "srtm.Stream", 3
_UPGRADES = {1: from_version_1, 2: from_version_2}  # Each to the next version.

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
            for earlier in range(version, VERSION):
                arrays = _UPGRADES[earlier](arrays)
            return stream_of(arrays, model)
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
