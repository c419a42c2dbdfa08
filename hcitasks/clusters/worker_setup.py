"""Each local worker runs this module as it starts, so that no process that it starts can outlive it."""

import os
import subprocess

#: A shell script that waits for the end of its input, and then kills the process group given as its argument.
_WATCHDOG = 'read line; kill -s KILL -- "-$1"'

_watchdogs: list[subprocess.Popen[bytes]] = []  # held, since dropping one would close its input


def dask_setup(worker: object) -> None:
    """Give the worker a process group of its own, and start a watchdog that kills that group when the worker ends.

    The watchdog's input is a pipe that only the worker holds open. So it ends even if the worker is killed, and
    has no time to end the processes of a plug-in itself.
    """
    if os.name != "posix":
        return
    os.setpgid(0, 0)
    command = ["/bin/sh", "-c", _WATCHDOG, "hcitasks-watchdog", str(os.getpid())]
    watchdog = subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0)
    assert watchdog.stdin is not None
    os.register_at_fork(after_in_child=watchdog.stdin.close)
    _watchdogs.append(watchdog)
