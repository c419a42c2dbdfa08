"""This module names the faults of a cluster, and tells those that one task may have caused from the rest."""

import dask.typing
import dask.utils
import distributed

from ..errors import ClusterError, RunError

_RETIRED = "worker-lifetime-reached"  # the reason that distributed's Worker logs when it closes at its --lifetime


class WorkerKilled(RunError):
    """WorkerKilled means that workers kept dying with a task. Another task on the same workers may be the cause."""


def task_too_long(task: dask.typing.Key) -> RunError:
    """Return the error for a task that takes longer than a worker lives."""
    return RunError(
        f"The task {dask.utils.key_split(task)} outlasts the workers' lifetime. Raise walltime (or --lifetime) under "
        "jobqueue in Dask's YAML, or set smaller chunks. Finished residuals are kept."
    )


def cause_of(killed: distributed.KilledWorker, client: distributed.Client) -> WorkerKilled:
    """Return the error for a task that Dask gave up on, which it also does when workers merely retire under it."""
    events = client.get_events(killed.last_worker.address)
    reasons = [event.get("reason") for _, event in events if isinstance(event, dict)]
    if _RETIRED in reasons:
        return WorkerKilled(str(task_too_long(killed.task)))
    return WorkerKilled(
        f"The task {dask.utils.key_split(killed.task)}, or one beside it, killed every worker that ran it, most likely "
        "for lack of memory. Give workers more memory, or set field_radius, bin or smaller chunks. "
        "Finished residuals are kept."
    )


def lost_scheduler(address: str) -> ClusterError:
    """Return the error for a scheduler that has ended, or can no longer be reached."""
    return ClusterError(
        f"Lost the connection to the Dask scheduler at {address}. "
        "Finished work is kept. Check that the scheduler runs, and run the same command again to resume."
    )
