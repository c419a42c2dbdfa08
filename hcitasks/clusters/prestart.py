"""Getting local workers ready while the driver is still importing. This module must stay light."""

import os
import sys

_PRELOAD = [
    "distributed",
    "distributed.nanny",
    "hcitasks.graphs.tasks.residuals",
    "hcitasks.graphs.tasks.diagnostics",
    "hcitasks.outputs.store",
    "hcitasks.inputs.frames",
    "astropy.io.fits",
]
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    # Dask's own setting hands every freed array back to the system, and the page faults cost a fifth of the time.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
}

started = False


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
        forkserver.ensure_running()
        started = True
    except OSError:  # such as a temporary folder whose path is too long for a socket; workers then spawn
        pass
    finally:
        for name in _ENVIRONMENT:
            os.environ.pop(name)
        os.environ.update(before)
