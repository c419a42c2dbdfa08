"""This module tells whose an output folder is, holds it for one writer, and records how far that has got."""

import json
import os
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from ..errors import ClusterError, InputError, RunError
from . import publication
from .files import FULL, exists, names_in, write_whole
from .lock import Busy, Lease, is_locked, locked

KINDS = ("run", "survey", "export")  # of output folder; each is part of a marker file's name
_STATUS = ".hcitasks-status.json"
_FAILURES = ".hcitasks-failures.jsonl"  # a line for each failed target, since appending one rewrites no other


def _marker(folder: Path, kind: str) -> Path:
    """Return the path of the file that marks a folder as ours. A process that is at work there holds its lock."""
    return folder / f".hcitasks-{kind}"


def kind_of(folder: Path) -> str | None:
    """Return which of `KINDS` a folder is the output of, or None if it is not ours."""
    for kind in KINDS:
        if exists(_marker(folder, kind)):
            return kind
    return None


def check_own(folder: Path, kind: str) -> None:
    """Refuse a folder that holds anything but an earlier output of this kind."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder. Choose another output folder.")
    if folder.is_dir() and kind_of(folder) != kind and names_in(folder):
        raise InputError(
            f"{folder} is not empty and is not the output of an hcitasks {kind}, so it was left alone. "
            "Choose a new or empty folder."
        )


def _lock(folder: Path, kind: str, stack: ExitStack) -> Lease:
    """Create and lock a folder until ``stack`` closes, and refuse one that is busy or cannot be written to."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return stack.enter_context(locked(_marker(folder, kind)))
    except Busy:
        holder = read_status(folder)
        raise InputError(
            f"{folder} is locked: "
            f"another run is already writing to it (process {holder.get('pid', '?')} "
            f"on {holder.get('host', '?')}). Wait for it to end, or choose another output folder."
        ) from None
    except OSError as error:
        if error.errno in FULL:
            raise
        raise InputError(
            f"{folder}: cannot create or lock the output folder ({error.strerror}). Choose one that you can write to."
        ) from None


@contextmanager
def held(folder: Path, kind: str) -> Iterator[Lease]:
    """Hold a folder for writing. Whatever an interrupted publication left there is completed or removed first."""
    check_own(folder, kind)
    with _disk_errors(folder), ExitStack() as stack:
        lease = _lock(folder, kind, stack)
        publication.finish(lease)
        try:
            yield lease
        except BaseException:
            with suppress(OSError, RunError):  # the first error is the one to report
                publication.finish(lease)
            raise


def finish_publication(folder: Path) -> None:
    """Complete an interrupted publication, so that the folder's own run file and inputs can be read.

    A publication replaces the files of the earlier results with the new ones, all together.
    """
    if publication.is_unfinished(folder):
        kind = kind_of(folder) or "run"
        with held(folder, kind):
            pass  # taking the folder completes the publication


@contextmanager
def claimed(folder: Path, kind: str) -> Iterator["Status"]:
    """Hold a folder for a run, survey or export, and record how that goes and how it ends."""
    with held(folder, kind) as lease:
        status = Status(lease)
        try:
            with _disk_errors(folder):
                status.update(state="running", stage="starting")
                yield status
            status.update(state="done")
        except BaseException as error:
            # After Ctrl-C or a fault of the cluster, the same command may succeed.
            is_own_fault = isinstance(error, Exception) and not isinstance(error, ClusterError)
            state = "failed" if is_own_fault else "interrupted"
            with suppress(RunError):  # the folder may be another run's by now
                status.update(state=state, message=str(error))
            raise


@contextmanager
def _disk_errors(folder: Path) -> Iterator[None]:
    """Turn the error of a full disk into a `RunError` that says what to do."""
    try:
        yield
    except OSError as error:
        if error.errno not in FULL:
            raise
        raise RunError(
            f"{folder}: the disk is full, or over its quota ({os.strerror(error.errno)}). "
            "Earlier results and finished residuals are whole. Free some space and run again."
        ) from error


class Status:
    """A Status writes a run's progress into its folder, where `read_status` shows it to other processes."""

    def __init__(self, lease: Lease) -> None:
        self.lease = lease
        self.fields: dict[str, Any] = {"pid": os.getpid(), "host": socket.gethostname(), "started": time.time()}
        with suppress(OSError):
            (lease.folder / _FAILURES).unlink()  # those of an earlier run

    def update(self, **fields: object) -> None:
        """Record some fields. This is also where a run learns that its folder has been taken over."""
        self.lease.check()
        self.fields |= {**fields, "updated": time.time()}
        with suppress(OSError, RunError):  # a status that cannot be written must not end the run
            write_whole(self.lease.folder / _STATUS, json.dumps(self.fields).encode())

    def add_failure(self, target: str, message: str) -> None:
        """Record that a survey's target has failed, and why."""
        self.lease.check()
        with suppress(OSError), (self.lease.folder / _FAILURES).open("a", encoding="ascii") as file:
            file.write(json.dumps({target: message}) + "\n")


def is_busy(folder: Path) -> bool:
    """Say whether a live process holds the folder."""
    kind = kind_of(folder) or "run"
    return is_locked(_marker(folder, kind))


def read_status(folder: Path) -> dict[str, Any]:
    """Return the fields that `Status` last wrote, or none if they cannot be read. "failures" has the failed targets."""
    try:
        fields = dict(json.loads((folder / _STATUS).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
    failures = fields.setdefault("failures", {})  # versions up to 0.2 kept them among the fields
    with suppress(OSError, ValueError, TypeError):  # the last line may be half written
        for line in (folder / _FAILURES).read_bytes().splitlines():
            failures.update(json.loads(line))
    return fields
