"""This module gets local workers ready while the driver is still importing, so it must import little itself."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

#: The modules that the fork server imports, so that no worker has to.
_PRELOAD = [
    "distributed",
    "distributed.nanny",
    "hcitasks.graphs.tasks.residual_tasks",
    "hcitasks.graphs.tasks.diagnostic_tasks",
    "hcitasks.outputs.store",
    "hcitasks.inputs.frames",
    "astropy.io.fits",
    "hcitasks.clusters.warm_up",
]
#: The fork server's environment, which libraries read as they load. With a worker on each core, BLAS gets one thread.
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    # Dask's own setting hands every freed array back to the system, and the page faults cost a fifth of the time.
    # With these, in bytes, glibc serves arrays of up to 32 MiB from its heap, and keeps up to 128 MiB of that free.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
}

started = False  # whether the fork server is running


def _start_resource_tracker() -> None:
    """Start the process that frees what others leave behind, and keep it from warning when it does so.

    After Ctrl-C it may have to free a semaphore of a worker that was still closing, which is no concern of the user's.
    """
    from multiprocessing import resource_tracker

    quiet = "ignore:resource_tracker"  # the process takes this one's warning options
    sys.warnoptions.append(quiet)
    try:
        resource_tracker.ensure_running()
    finally:
        sys.warnoptions.remove(quiet)


@contextmanager
def ctrl_c_blocked() -> Iterator[None]:
    """Block SIGINT for the processes and threads that start inside. This thread gets any that came, afterwards.

    A terminal sends Ctrl-C to the whole process group. Only the driver should answer it, by ending its workers.
    """
    if os.name != "posix":
        yield
        return
    _start_resource_tracker()  # first, since starting it unblocks the signal
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def prestart() -> None:
    """Start a process that imports what workers need, once, so that each can be forked from it."""
    global started
    if sys.platform != "linux":
        return
    from multiprocessing import forkserver

    before = dict(os.environ)
    os.environ.update(_ENVIRONMENT)
    try:
        forkserver.set_forkserver_preload(_PRELOAD)
        with ctrl_c_blocked():
            forkserver.ensure_running()
        started = True
    except OSError:  # such as a temporary folder whose path is too long for a socket; workers then spawn
        pass
    finally:
        for name in _ENVIRONMENT:
            os.environ.pop(name)
        os.environ.update(before)
