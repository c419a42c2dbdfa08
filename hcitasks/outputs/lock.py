"""This module allows one writer to a folder, also where the file system has no flock, or has one for each node.

A writer holds flock on the folder's marker if it can, and a lease in any case: a file that names its process, and that
it touches every few seconds. A lease is dead if its process on this machine is gone, or if it is no longer touched.
Leases are numbered and made exclusively, so of two runs that find a dead one, only one gets the next. A run that was
only suspended finds its lease gone when it wakes, and stops.
"""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from ..errors import RunError
from .files import exists, if_exists, names_in, read

_TOUCH_INTERVAL = 2.0  # seconds between two touches of a lease
#: Seconds without a touch before a lease is dead. This is longer than a brief stall, and still a short wait.
_DEAD_AFTER = 20.0
#: Seconds. A lease that is older than this by this host's clock is most likely dead, and is only watched briefly.
_MAX_CLOCK_SKEW = 3600.0
_CHECKS_PER_SECOND = 5  # of a lease that is being watched
# A reader holds flock for a moment, so a writer tries again for half a second.
_FLOCK_RETRIES = 10
_FLOCK_PAUSE = 0.05  # seconds
_PREFIX = ".hcitasks-lease."
_HELD: set[str] = set()  # the tokens of this process's leases; one that it could not delete must not block it


class Busy(Exception):
    """Busy is raised when another process holds the folder."""


@dataclass(frozen=True)
class Lease:
    """A Lease is the right to write to a folder. Workers get a copy, and check it before they store anything."""

    folder: Path
    number: int
    token: str  # unique to this lease, since numbers are used again

    @property
    def path(self) -> Path:
        return self.folder / f"{_PREFIX}{self.number}"

    def is_held(self) -> bool:
        """Say whether no other run has taken the folder over."""
        superseded = exists(self.folder / f"{_PREFIX}{self.number + 1}")
        return not superseded and self.token.encode() in (read(self.path) or b"")

    def check(self) -> None:
        """Stop the run if its folder has been taken over."""
        if not self.is_held():
            raise RunError(
                f"{self.folder}: this run has lost its lease on the folder, so it has stopped writing. Another run "
                "takes a folder over when its holder falls silent, as during a long suspension. "
                "Finished residuals are kept. Wait for the other run to end, or choose another output folder."
            )


@contextmanager
def _flock(marker: Path, *, writing: bool) -> Iterator[None]:
    """Hold flock on the marker, or raise `Busy` if another process does. Where there is no flock, do nothing."""
    with marker.open("ab" if writing else "rb") as file:
        retries = _FLOCK_RETRIES if writing else 0
        while True:
            try:
                import fcntl

                mode = fcntl.LOCK_EX if writing else fcntl.LOCK_SH
                fcntl.flock(file.fileno(), mode | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if retries == 0:
                    raise Busy from None
                retries -= 1
                time.sleep(_FLOCK_PAUSE)
            except (OSError, ImportError):  # this file system or platform has no flock
                break
        yield


def _identity(pid: int) -> list[object]:
    """Return a live process's number and its start in seconds since boot, since numbers are used again."""
    import psutil

    process = psutil.Process(pid)
    if process.status() == psutil.STATUS_ZOMBIE:
        raise psutil.NoSuchProcess(pid)
    started = process.create_time() - psutil.boot_time()
    return [pid, round(started, 1)]


def _machine() -> str:
    """Return the host's name and its namespace of process numbers, since containers may share the name."""
    with suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _leases(marker: Path) -> dict[int, Path]:
    """Return the lease files beside a marker, by number."""
    leases = {}
    for name in names_in(marker.parent):
        number = name.removeprefix(_PREFIX)
        if name.startswith(_PREFIX) and number.isdigit():
            leases[int(number)] = marker.with_name(name)
    return leases


def _touched_at(lease: Path) -> float:
    """Return a lease file's modification time."""
    with lease.open("rb") as file:  # opening makes NFS refresh its cached attributes
        return os.fstat(file.fileno()).st_mtime


def _is_being_touched(lease: Path, *, patient: bool) -> bool:
    """Watch a lease file, and say whether it is touched meanwhile.

    The watch lasts two touch intervals, or if ``patient`` until the lease counts as dead.
    """
    touched_at = _touched_at(lease)
    is_recent = time.time() - touched_at < _MAX_CLOCK_SKEW
    seconds = _DEAD_AFTER if patient and is_recent else 2 * _TOUCH_INTERVAL
    for _ in range(round(_CHECKS_PER_SECOND * seconds)):
        time.sleep(1 / _CHECKS_PER_SECOND)
        if _touched_at(lease) != touched_at:
            return True
    return False


def _is_live(lease: Path, *, patient: bool) -> bool:
    """Say whether the holder of a lease is still at work.

    On this machine its process is looked up. Another machine's lease is watched for a touch, since its clock need not
    agree with ours. If ``patient``, that watch is long enough to outlast a brief stall of the holder.
    """
    import psutil

    try:
        with suppress(ValueError, KeyError, TypeError):  # a half-written lease is watched, too
            holder = json.loads(lease.read_bytes())
            if holder["machine"] == _machine():
                if holder["process"] == _identity(os.getpid()):
                    return holder["token"] in _HELD
                pid = holder["process"][0]
                return _identity(pid) == holder["process"]
        return _is_being_touched(lease, patient=patient)
    except (FileNotFoundError, psutil.Error):  # the lease or its process is gone
        return False


def _heartbeat(lease: Lease, released: threading.Event) -> None:
    """Touch a lease at intervals until it is released, unless another run has taken the folder over."""
    path = str(lease.path)
    touched_at = time.time()
    while not released.wait(_TOUCH_INTERVAL):
        with suppress(OSError, RunError):
            # Only a gap in the touches lets another run take over. Not reading the lease otherwise saves time for a
            # survey's driver, which holds hundreds.
            is_on_time = time.time() - touched_at < 2 * _TOUCH_INTERVAL
            if is_on_time or lease.is_held():
                os.utime(path)
                touched_at = time.time()


@contextmanager
def locked(marker: Path) -> Iterator[Lease]:
    """Make the marker and hold its folder, or raise `Busy`. A thread keeps the lease alive meanwhile."""
    with _flock(marker, writing=True):
        earlier = _leases(marker)
        last = max(earlier, default=0)
        if earlier and _is_live(earlier[last], patient=True):
            raise Busy
        lease = Lease(marker.parent.absolute(), last + 1, uuid.uuid4().hex)
        holder = json.dumps({"machine": _machine(), "process": _identity(os.getpid()), "token": lease.token})
        try:
            file = lease.path.open("x")
        except FileExistsError:
            raise Busy from None
        released = threading.Event()
        _HELD.add(lease.token)
        try:
            with file:
                file.write(holder)
            for path in earlier.values():
                if_exists(path, Path.unlink)
            threading.Thread(target=_heartbeat, args=(lease, released), daemon=True).start()
            yield lease
        finally:
            released.set()
            _HELD.discard(lease.token)
            with suppress(OSError, RunError):  # a lease that is left behind is dead, and blocks nobody for long
                # The file is ours if it holds our text, or the start of it after a failed write.
                content = lease.path.read_bytes()
                if holder.encode().startswith(content):
                    lease.path.unlink()


def is_locked(marker: Path) -> bool:
    """Say whether a live process holds the marker's folder, without writing anything."""
    try:
        with _flock(marker, writing=False):
            leases = _leases(marker)
    except Busy:
        return True
    if not leases:
        return False
    newest = leases[max(leases)]
    return _is_live(newest, patient=False)
