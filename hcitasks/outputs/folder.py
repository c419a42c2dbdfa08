"""Output folders: whose they are, who is writing to them, and how far that has got."""

import errno
import json
import os
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from ..errors import InputError, RunError
from .files import replacing
from .lock import Busy, is_locked, locked

KINDS = ("run", "survey", "export")
_STATUS = ".hcitasks-status.json"


def _marker(folder: Path, kind: str) -> Path:
    """The file that makes a folder ours. A process that is at work there holds its lock."""
    return folder / f".hcitasks-{kind}"


def kind_of(folder: Path) -> str | None:
    return next((kind for kind in KINDS if _marker(folder, kind).is_file()), None)


def check_own(folder: Path, kind: str) -> None:
    """Refuse a folder that holds anything but an earlier output of this kind."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder. Choose another output folder.")
    if folder.is_dir() and kind_of(folder) != kind and any(folder.iterdir()):
        raise InputError(
            f"{folder} is not empty and is not the output of an hcitasks {kind}, so it was left alone. "
            "Choose a new or empty folder."
        )


@contextmanager
def claimed(folder: Path, kind: str) -> Iterator["Status"]:
    """Hold a folder for writing, and record how that ends."""
    check_own(folder, kind)
    held = ExitStack()
    with _disk_errors(folder):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            held.enter_context(locked(_marker(folder, kind)))
        except Busy:
            holder = read_status(folder)
            raise InputError(
                f"{folder} is locked: "
                f"another run is already writing to it (process {holder.get('pid', '?')} "
                f"on {holder.get('host', '?')}). Wait for it to end, or choose another output folder."
            ) from None
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
            raise InputError(
                f"{folder}: cannot create or lock the output folder ({error.strerror}). "
                "Choose one that you can write to."
            ) from None
    status = Status(folder)
    try:
        with _disk_errors(folder):
            status.update(state="running", stage="starting")
            yield status
        status.update(state="done")
    except BaseException as error:
        status.update(state="failed" if isinstance(error, Exception) else "interrupted", message=str(error))
        raise
    finally:
        held.close()


@contextmanager
def _disk_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise RunError(
            f"{folder}: the disk is full, or over its quota ({os.strerror(error.errno)}). "
            "Earlier results and finished residuals are whole. Free some space and run again."
        ) from error


class Status:
    """What `read_status` will show to other processes."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.fields: dict[str, Any] = {"pid": os.getpid(), "host": socket.gethostname(), "started": time.time()}

    def update(self, **fields: object) -> None:
        self.fields |= {**fields, "updated": time.time()}
        with suppress(OSError), replacing(self.folder / _STATUS) as [draft]:  # never worth a run
            draft.write_text(json.dumps(self.fields))


def is_busy(folder: Path) -> bool:
    return is_locked(_marker(folder, kind_of(folder) or "run"))


def read_status(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / _STATUS).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
