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

_INTERVAL = 1.0  # seconds between two looks at the workers, each of which is a message to the scheduler
_SHARE_FILES = "Keep data and output on a file system that all nodes share."


def _worker_test(lease: Lease | None, inputs: Sequence[str]) -> Callable[[], str]:
    """Return a function that says why the worker that runs it is unfit, or returns "" if it is fit."""
    # An input may be "file:name", of which only the file can be checked.
    needs = [(path if Path(path).exists() else path.rsplit(":", 1)[0], "read") for path in inputs]
    lease_file = ""
    if lease:
        needs.append((str(lease.folder), "write"))
        lease_file = str(lease.path)
    version, remedy = __version__, _SHARE_FILES

    def fault() -> str:  # nested, so that it travels whole and runs where the package is missing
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
            if not os.access(path, os.R_OK if verb == "read" else os.W_OK):
                return f"cannot {verb} {path}. {remedy}"
        if lease_file and not os.path.exists(lease_file):
            return f"has a folder {os.path.dirname(lease_file)} of its own, without the driver's files. {remedy}"
        return ""

    return fault


class Vetting:
    """A Vetting checks that each worker runs this version, can read ``inputs`` and can write to the lease's folder.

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
        self.vetted = set[str]()
        self.lock = threading.Lock()
        self.last = -math.inf

    def __call__(self) -> None:
        """Vet the new workers, unless that was done a moment ago."""
        if time.monotonic() - self.last > _INTERVAL:
            self.vet_new_workers()

    def vet_new_workers(self) -> None:
        """Raise `ClusterError` if a worker that has joined since the last call is unfit."""
        self.last = time.monotonic()  # before the lock, so that a survey's threads do not queue for it
        with self.lock:
            try:
                present = set(self.client.nthreads())
                new = sorted(present - self.vetted)
                faults = self.client.run(self.test, workers=new, on_error="ignore") if new else {}
            except KeyError:  # a worker left meanwhile
                return
            except (OSError, RuntimeError, AttributeError) as error:  # a closed client's scheduler is None
                raise lost_scheduler(self.address) from error
            self._announce(has_workers=bool(present))
            for worker, fault in faults.items():
                if fault:
                    raise ClusterError(f"The worker {worker} {fault}")
            self.vetted = (self.vetted & present) | set(faults)

    def _announce(self, *, has_workers: bool) -> None:
        if not self.announces_wait or has_workers != self.is_waiting:
            return
        self.is_waiting = not has_workers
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
