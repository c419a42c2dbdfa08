"""This module replaces several files of an output folder together, or not at all.

The new files are first written to a hidden folder of drafts. Renaming that folder to `UNFINISHED` is the one step that
decides: before it the earlier files are untouched, and after it the new ones are moved into place, by this process or
by the next that holds the folder. Meanwhile that name tells a person that the files are of two runs, and the package's
own readers refuse them.
"""

import os
import shutil
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from ..errors import InputError
from .files import exists, if_exists, names_in, remove_empty_folder, with_retries, write_whole
from .lock import Lease

UNFINISHED = "UNFINISHED-run-hcitasks-again"
_DRAFTS = ".hcitasks-drafts-"


def drafts_of(lease: Lease) -> Path:
    """Return the folder whose files the holder's next `publish` will move into the output folder."""
    return lease.folder / f"{_DRAFTS}{lease.token}"


def publish(lease: Lease, contents: Mapping[str, bytes | Callable[[Path], object]]) -> None:
    """Put these files into the held folder, together with any that are among its drafts already.

    ``contents`` maps each file's relative path to its bytes, or to a function that writes it to a given path.
    """
    drafts = drafts_of(lease)
    for name, content in contents.items():
        write_whole(drafts / name, content)
    lease.check()
    with_retries(drafts, lambda: drafts.rename(lease.folder / UNFINISHED))
    finish(lease)


def _move_into(target: Path, source: Path) -> None:
    """Move a folder's files, and those of its subfolders, to the same paths under ``target``."""
    for name in names_in(source):
        if with_retries(source, (source / name).is_dir):
            with_retries(target, partial((target / name).mkdir, exist_ok=True))
            _move_into(target / name, source / name)
        else:
            # It may be gone at a second try, since NFS can report an error for a renaming that it has done.
            if_exists(source / name, partial(os.replace, dst=target / name))
    if_exists(source, remove_empty_folder)  # never with its files, since a stale listing may have hidden them


def finish(lease: Lease) -> None:
    """Complete a publication that was decided, and throw away the drafts of any that was not."""
    lease.check()
    _move_into(lease.folder, lease.folder / UNFINISHED)
    for name in names_in(lease.folder):
        if name.startswith(_DRAFTS):
            shutil.rmtree(lease.folder / name, ignore_errors=True)


def is_unfinished(folder: Path) -> bool:
    """Say whether a folder may hold files of two runs."""
    return exists(folder / UNFINISHED)


def check_finished(folder: Path) -> None:
    """Refuse to read from a folder that may hold files of two runs."""
    if is_unfinished(folder):
        raise InputError(
            f"{folder} holds files of two runs: they are being replaced, or that was interrupted. "
            f"Nothing is lost. Run again into it, or finish it with: hcitasks report {folder}"
        )
