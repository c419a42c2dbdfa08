"""This module reads and writes files on file systems that fail now and then. A reader sees only whole files."""

import errno
import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from ..errors import RunError

T = TypeVar("T")

#: The errors of a disk that is full, over its quota, or over its limit for one file.
FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
#: What the file managers of macOS, Windows and KDE write into a folder that they show.
_DESKTOP_FILE = re.compile(r"\.DS_Store|\._.+|\.localized|Thumbs\.db|[Dd]esktop\.ini|\.directory")
_WAITS = (0.05, 0.5, 2.0)  # seconds before each further try; NFS mostly renews a stale handle at the first


def with_retries(path: Path, action: Callable[[], T]) -> T:
    """Return ``action()``, which works on ``path``, and retry after a temporary error such as NFS's stale handle.

    An error that lasts becomes a `RunError`. A missing file and a full disk are not retried, and are raised as is.
    """
    waits = list(_WAITS)
    while True:
        try:
            return action()
        except OSError as error:
            if isinstance(error, FileNotFoundError | NotADirectoryError) or error.errno in FULL:
                raise
            if not waits:
                raise RunError(
                    f"{path}: the file system keeps failing ({error.strerror or error}). "
                    "Finished work is kept. Check the disk and its permissions, and run again."
                ) from error
        time.sleep(waits.pop(0))


def if_exists(path: Path, action: Callable[[Path], T]) -> T | None:
    """Return what ``action`` gives for ``path``, with retries, or None if there is no such file."""
    with suppress(FileNotFoundError, NotADirectoryError):
        return with_retries(path, lambda: action(path))
    return None


def read(path: Path) -> bytes | None:
    """Return a file's content, or None if there is no such file."""
    return if_exists(path, Path.read_bytes)


def exists(path: Path) -> bool:
    """Say whether a file or folder is there. Unlike `Path.exists`, this never mistakes an error for a missing file."""
    return if_exists(path, os.stat) is not None


def names_in(folder: Path) -> list[str]:
    """List a folder, which may be missing, without the files that a desktop leaves behind.

    Unlike `Path.glob`, this never mistakes an error for an empty folder.
    """
    names = if_exists(folder, lambda path: os.listdir(path)) or []
    return sorted(name for name in names if not _DESKTOP_FILE.fullmatch(name))


def remove_empty_folder(folder: Path) -> None:
    """Remove a folder that holds at most what a desktop leaves behind. Any other file makes that an error."""
    for name in os.listdir(folder):
        if _DESKTOP_FILE.fullmatch(name):
            (folder / name).unlink(missing_ok=True)
    folder.rmdir()


def write_whole(path: Path, content: bytes | Callable[[Path], object]) -> None:
    """Write a file under another name and then rename it. ``content`` may be a function that writes to a path."""
    draft = path.with_name(f".{path.name}.partial")

    def write() -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        if callable(content):
            content(draft)
        else:
            draft.write_bytes(content)
        os.replace(draft, path)

    try:
        with_retries(path, write)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise
