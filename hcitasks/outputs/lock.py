"""One writer to a folder, also where the file system has no flock, or has one for each node.

A writer holds flock on the folder's marker if it can, and a lease in any case: a file that names its process, and
that it touches every few seconds. A lease is dead if its process on this machine is gone, or if it is no longer
touched. Leases are numbered and made exclusively, so of two runs that find a dead one, only one gets the next.
"""

import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_BEAT, _SILENCE = 2.0, 20.0  # seconds between touches, and without one before a lease is dead


class Busy(Exception):
    """Another process holds the folder."""


@contextmanager
def _flock(marker: Path, *, writing: bool) -> Iterator[None]:
    """Raises `Busy` if another holds it, and does nothing where there is no flock."""
    with marker.open("ab" if writing else "rb") as file:
        for retries in range(10 * writing, -1, -1):  # a reader holds it for a moment
            try:
                import fcntl

                fcntl.flock(file.fileno(), (fcntl.LOCK_EX if writing else fcntl.LOCK_SH) | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if not retries:
                    raise Busy from None
                time.sleep(0.05)
            except (OSError, ImportError):
                break
        yield


def _identity(pid: int) -> list[object]:
    """A process's number is used again, and containers may share a host's name."""
    import psutil

    process = psutil.Process(pid)
    if process.status() == psutil.STATUS_ZOMBIE:
        raise psutil.NoSuchProcess(pid)
    return [pid, round(process.create_time() - psutil.boot_time(), 1)]


def _machine() -> str:
    with suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _leases(marker: Path) -> dict[int, Path]:
    return {int(path.suffix[1:]): path for path in marker.parent.glob(".hcitasks-lease.*") if path.suffix[1:].isdigit()}


def _touched(lease: Path) -> float:
    with lease.open("rb") as file:  # opening makes NFS look again
        return os.fstat(file.fileno()).st_mtime


def _is_live(lease: Path, *, wait: bool) -> bool:
    """With ``wait``, a lease of another machine is watched, so that its clock need not agree with ours."""
    import psutil

    try:
        with suppress(ValueError, KeyError, TypeError):
            holder = json.loads(lease.read_bytes())
            if holder["machine"] == _machine():
                return _identity(holder["process"][0]) == holder["process"]
        touched = _touched(lease)
        age = time.time() - touched
        if not wait:
            return age < _SILENCE
        for _ in range(round(5 * (2 * _BEAT if age > _SILENCE else _SILENCE))):
            time.sleep(0.2)
            if _touched(lease) != touched:
                return True
        return False
    except (FileNotFoundError, psutil.Error):
        return False


@contextmanager
def locked(marker: Path) -> Iterator[None]:
    """Make the marker, and hold its folder. Raises `Busy`."""
    with _flock(marker, writing=True):
        earlier = _leases(marker)
        last = max(earlier, default=0)
        if earlier and _is_live(earlier[last], wait=True):
            raise Busy
        lease = marker.with_name(f".hcitasks-lease.{last + 1}")
        try:
            file = lease.open("x")
        except FileExistsError:
            raise Busy from None
        released = threading.Event()

        def beat() -> None:
            while not released.wait(_BEAT):
                with suppress(OSError):
                    os.utime(lease)

        try:
            with file:
                json.dump({"machine": _machine(), "process": _identity(os.getpid())}, file)
            threading.Thread(target=beat, daemon=True).start()
            yield
        finally:
            released.set()
            for path in (*earlier.values(), lease):
                path.unlink(missing_ok=True)


def is_locked(marker: Path) -> bool:
    """It writes nothing."""
    try:
        with _flock(marker, writing=False):
            leases = _leases(marker)
    except Busy:
        return True
    return bool(leases) and _is_live(leases[max(leases)], wait=False)
