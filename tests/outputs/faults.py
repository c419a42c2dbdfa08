"""Watching every file operation in a folder, to make one of them fail or to see what a kill would leave."""

import contextlib
import errno
import os
import sys
import threading

_OPERATIONS = {"open", "os.rename", "os.remove", "os.mkdir", "os.rmdir", "os.listdir", "os.scandir"}
_watchers = []
_inside = threading.local()
_one_at_a_time = threading.RLock()


def _audit(event, arguments):
    if _watchers and event in _OPERATIONS and not getattr(_inside, "watcher", False):
        folder, watcher = _watchers[-1]
        # shutil.rmtree names files relative to an open folder.
        relative = event in ("os.remove", "os.rmdir") and arguments[1] not in (None, -1)
        beating = "(_heartbeat)" in threading.current_thread().name  # its timing cannot be repeated
        if (relative or str(arguments[0]).startswith(str(folder))) and not beating:
            writes = event not in ("open", "os.listdir", "os.scandir") or (
                event == "open" and bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))
            )
            with _one_at_a_time:
                _inside.watcher = True
                try:
                    watcher(event, str(arguments[0]), writes)
                finally:
                    _inside.watcher = False


sys.addaudithook(_audit)  # it cannot be removed again, and does nothing without a watcher


@contextlib.contextmanager
def watching(folder, watcher):
    """Call ``watcher(event, path, writes)`` before each operation. What it raises is raised by the operation."""
    _watchers.append((folder, watcher))
    try:
        yield
    finally:
        _watchers.pop()


@contextlib.contextmanager
def failing(folder, number, *, lasting=False, code=errno.ESTALE):
    """Make the operation with this number fail, once or at each try. The list that it gives names it, once it has."""
    seen, failed = [], []

    def watcher(event, path, writes):
        seen.append((event, path))
        if len(seen) == number + 1 or (lasting and (event, path) in failed):
            failed.append((event, path))
            raise OSError(code, os.strerror(code), path)

    with watching(folder, watcher):
        yield failed
