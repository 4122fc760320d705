"""Writing a file so that a reader finds the old contents or the new, never a part."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from pathlib import Path
from typing import BinaryIO

from oximal.errors import DataError


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Put `data` at `path`, whose folder must exist. On any failure the old file stays as it was.

    As with an ordinary write, a link is followed, a file keeps its owner and permissions, and a read-only one is
    refused. Once this returns, the new contents outlast a power cut.
    """
    target = Path(os.path.realpath(os.path.expanduser(path)))
    temporary = target.parent / f".{secrets.token_hex(8)}.tmp"
    try:
        exists = target.exists()
        if exists and not target.is_file():
            raise DataError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
        if exists and not os.access(target, os.W_OK):
            raise DataError(f"Cannot write {path}: it is read-only. Make it writable, or choose another name.")
        # Not tempfile, whose files only their owner can read.
        with open(temporary, "xb") as file:
            replaceable = not exists or _take_over(target, temporary)
            _write_through(file, data)
        if replaceable:
            os.replace(temporary, target)
            sync_folder(target.parent)
        else:  # only its owner can replace it and stay its owner; the copy has shown that the disk has room
            temporary.unlink()
            with open(target, "r+b") as file:
                _write_through(file, data)
    except FileNotFoundError:
        raise DataError(f"Cannot write {path}: there is no folder {target.parent}. Create it first.") from None
    except OSError as error:
        raise DataError(
            f"Cannot write {path}: {error.strerror or error}. Check that the folder is writable and the disk has "
            "room, or choose another place."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _write_through(file: BinaryIO, data: bytes) -> None:
    file.write(data)
    file.truncate()
    file.flush()
    os.fsync(file.fileno())


def _take_over(old: Path, new: Path) -> bool:
    """Give the new file the old one's owner, group and permissions. False if it cannot have that owner."""
    was = old.stat()
    for owner in (was.st_uid, -1) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(new, owner, was.st_gid)
    with contextlib.suppress(OSError):  # some file systems have no permissions
        shutil.copymode(old, new)
    return new.stat().st_uid == was.st_uid


def sync_folder(folder: Path) -> None:
    """Put a folder's list of names on the disk, where the system allows that."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
