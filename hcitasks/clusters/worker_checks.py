"""This module makes sure that workers which others started can do the work."""

import glob
import math
import os
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import distributed

from .._version import __version__
from ..errors import ClusterError, InputError, MissingFile
from ..outputs.lock import Lease
from .faults import lost_scheduler
from .progress import say

_INTERVAL = 1.0  # seconds between two checks of the workers, each of which is a message to the scheduler
_SHARE_FILES = "Keep data and output on a file system that all nodes share."


def _worker_test(lease: Lease | None, inputs: Sequence[str]) -> Callable[[], str]:
    """Return a function that says why the worker that runs it cannot do the work, or returns "" if it can.

    A worker needs this version of hcitasks, and has to read the files ``inputs`` and write to the lease's folder.
    """
    needs = []  # (path, "read" or "write")
    for path in inputs:
        if not Path(path).exists():
            path = path.rsplit(":", 1)[0]  # an input may be "file:name", of which only the file can be checked
        needs.append((path, "read"))
    lease_file = ""
    if lease:
        needs.append((str(lease.folder), "write"))
        lease_file = str(lease.path)
    version = __version__
    remedy = _SHARE_FILES

    def fault() -> str:  # nested, so that its code is pickled, and runs even where the package is missing
        import importlib
        import os

        try:
            found = importlib.import_module("hcitasks._version").__version__
        except ImportError:
            found = None
        if found != version:
            has = f"version {found} of hcitasks" if found else "no hcitasks"
            return f"has {has}, and this is version {version}. Use one Python environment everywhere."
        for path, verb in needs:
            mode = os.R_OK if verb == "read" else os.W_OK
            if not os.access(path, mode):
                return f"cannot {verb} {path}. {remedy}"
        if lease_file and not os.path.exists(lease_file):
            return f"has a folder {os.path.dirname(lease_file)} of its own, without the driver's files. {remedy}"
        return ""

    return fault


class WorkerChecker:
    """A WorkerChecker checks that each worker runs this version, can read ``inputs`` and write the lease's folder.

    With ``announces_wait``, it also tells the user whenever the cluster has no workers.
    """

    def __init__(
        self, client: distributed.Client, lease: Lease | None, inputs: Sequence[str], *, announces_wait: bool
    ) -> None:
        self.client = client
        self.address = client.scheduler.address
        self.test = _worker_test(lease, inputs)
        self.announces_wait = announces_wait
        self.is_waiting = False
        self.checked: set[str] = set()  # the addresses of the workers that have passed
        self.lock = threading.Lock()
        self.checked_at = -math.inf

    def check_if_due(self) -> None:
        """Check the new workers, unless that was done a moment ago."""
        if time.monotonic() - self.checked_at > _INTERVAL:
            self.check_new_workers()

    def check_new_workers(self) -> None:
        """Raise `ClusterError` if a worker that has joined since the last call cannot do the work."""
        self.checked_at = time.monotonic()  # before the lock, so that a survey's threads do not queue for it
        with self.lock:
            try:
                present = set(self.client.nthreads())
                new = sorted(present - self.checked)
                faults: dict[str, str] = {}
                if new:
                    faults = self.client.run(self.test, workers=new, on_error="ignore")
            except KeyError:  # a worker left meanwhile
                return
            except (OSError, RuntimeError, AttributeError) as error:  # a closed client's scheduler is None
                raise lost_scheduler(self.address) from error
            self._announce(has_workers=bool(present))
            for worker, fault in faults.items():
                if fault:
                    raise ClusterError(f"The worker {worker} {fault}")
            still_present = self.checked & present
            self.checked = still_present | set(faults)

    def _announce(self, *, has_workers: bool) -> None:
        """Tell the user when a wait for workers begins, and when it ends."""
        must_wait = not has_workers
        if not self.announces_wait or must_wait == self.is_waiting:
            return
        self.is_waiting = must_wait
        if self.is_waiting:
            say(f"The scheduler at {self.address} has no workers. Waiting for some to join; Ctrl-C ends the wait.")
        else:
            say("A worker has joined, and the work goes on.")

    def check_is_shared(self, missing: MissingFile) -> None:
        """Raise an error that names a worker, if a file that a task missed is there for the driver."""
        path = str(missing.path)

        def sees_it() -> bool:
            return os.path.exists(path) or bool(glob.glob(path))

        if not sees_it():
            return
        is_there = self.client.run(sees_it, on_error="ignore")
        for worker in sorted(is_there):
            if not is_there[worker]:
                raise InputError(f"The worker {worker} cannot see {path}, though the driver can. {_SHARE_FILES}")
