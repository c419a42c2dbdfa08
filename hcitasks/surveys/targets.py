"""This module runs a survey's targets side by side, so that one which fails harms no other."""

import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import xarray as xr

from ..clusters.executor import Executor
from ..clusters.faults import WorkerKilled
from ..errors import ClusterError, InputError, RunError
from ..graphs.variables import Graph
from ..outputs import folder, publication, results, run_files
from ..outputs.files import exists
from ..outputs.lock import Lease
from ..planning.plan import Plan, make_plan
from ..runfile.document import RunFile, merged, read_run_file
from ..running.execution import check_output, execute, fingerprint
from ..stages.population import missing_star_keys
from ..types import RunFileSource
from .manifest import Target
from .stacking import essentials

_MOST_IN_FLIGHT = 1024  # each is a thread of the driver, which mostly sleeps
_TARGETS_PER_WORKER = 1.1  # in flight, so that none waits for the driver between two tasks
_READ_BATCH = 4  # targets whose results one task reads; more save the driver work, and fewer use more workers
_LONGEST_TARGET = 120.0  # seconds in one task; a worker that retires has to finish it, or start it again elsewhere
_FILES_PER_LOCK = 4  # of the files that the driver may open, one in so many may be a target's lock
_FEWEST_OPEN_FILES = 256  # that any system allows a process by default


@dataclass(frozen=True)
class Outcome:
    """An Outcome holds a target's limits, or else the message of its failure."""

    name: str
    folder: str
    limits: xr.Dataset | None = None
    message: str = ""


class TargetsFailed(Exception):
    """TargetsFailed says which targets' results could not be summed up. ``messages`` says why, by target."""

    def __init__(self, messages: Mapping[str, str]) -> None:
        super().__init__(messages)
        self.messages = messages


def _message_of(error: Exception) -> str:
    """Return the text for a failed target. Our own errors explain themselves, and others need their type."""
    if isinstance(error, InputError | RunError):
        return str(error)
    return f"{type(error).__name__}: {error}"


def _up_to_date(plan: Plan, out: Path) -> xr.Dataset | None:
    """Return the folder's results if running again would give the same, and else None."""
    with suppress(InputError):
        earlier = results.read_results(out)
        if earlier.attrs["run_digest"] == fingerprint(plan) and all(exists(out / name) for name in run_files.FILES):
            if plan.run_file.settings.compute.keep_residuals:
                run_files.stored_residuals(out, verify=True)
            return earlier
    return None


def _run_file(target: Target) -> RunFile:
    """Read a target's run file with the manifest's keys. Without its star's keys, it runs without [planets]."""
    if target.fault:
        raise InputError(target.fault)
    source: RunFileSource = target.run_file or {}
    overrides = merged(target.overrides, {"data": {"name": target.name}})
    job = read_run_file(source, overrides)
    if "planets" not in job.settings.model_fields_set:
        return job
    if target.fault_for_masses:
        raise InputError(target.fault_for_masses)
    if target.for_masses:
        job = read_run_file(source, merged(overrides, target.for_masses))
    tables = dict(job.settings)
    missing = missing_star_keys(tables["star"])
    if missing:
        del tables["planets"]
        note = f"[star] lacks {', '.join(missing)}, so this target has no masses."
        return replace(job, settings=job.settings.model_construct(**tables), notes=(note,))
    return job


def _inspect(target: Target, out: Path, memory: float) -> tuple[Plan, xr.Dataset | None]:
    """Plan a target, and find any results that it has already. This runs on a worker, since it reads the cube."""
    folder.finish_publication(out)
    plan = make_plan(_run_file(target), memory)
    check_output(plan, out)
    return plan, _up_to_date(plan, out)


def _reuse(earlier: xr.Dataset, lease: Lease, *, keep: bool) -> None:
    """Leave a target's results as they are, but record that this call has computed nothing."""
    if not keep:
        run_files.drop_residuals(lease)
    stored = earlier.attrs["reductions_computed"] + earlier.attrs["reductions_reused"]
    if earlier.attrs["reductions_computed"]:
        earlier.attrs |= {"reductions_computed": 0, "reductions_reused": stored if keep else 0}
        publication.publish(lease, {"results.nc": results.netcdf_bytes(earlier)})


def _in_one_task(plan: Plan, lease: Lease, memory: float) -> xr.Dataset:
    """Run a whole target on one thread of the worker that calls this."""
    finished, _ = execute(plan, lease, Executor(1, memory), None)
    return essentials(finished)


def _run_target(target: Target, root: Path, executor: Executor, *, may_be_one_task: bool) -> xr.Dataset:
    """Run one target, or find that it is done, and return the `essentials` of its results."""
    out = root.absolute() / target.folder
    plan, earlier = executor.call("inspect", partial(_inspect, target, out, executor.memory))
    with folder.claimed(out, "run") as status:
        if earlier is not None:
            _reuse(earlier, status.lease, keep=plan.run_file.settings.compute.keep_residuals)
            return essentials(earlier)
        if may_be_one_task and plan.cost.seconds(plan.planets, 1) < _LONGEST_TARGET:
            status.update(stage="reducing")
            return executor.call("target", partial(_in_one_task, plan, status.lease, executor.memory))
        finished, _ = execute(plan, status.lease, executor, status, in_survey=True)
        return essentials(finished)


def _outcome(
    target: Target, root: Path, executor: Executor, *, is_alone: bool, may_be_one_task: bool
) -> Outcome | None:
    """Run one target and return its outcome, or None if workers died and another target may be the cause.

    ``is_alone`` says that no other target runs at the same time. With ``may_be_one_task``, a quick one is not split up.
    """
    try:
        limits = _run_target(target, root, executor, may_be_one_task=may_be_one_task)
    except ClusterError:
        raise
    except Exception as error:
        if isinstance(error, WorkerKilled) and not is_alone:
            return None
        return Outcome(target.name, target.folder, message=_message_of(error))
    return Outcome(target.name, target.folder, limits)


def _most_locks() -> int:
    """Allow this process more open files, and return how many may be targets' locks. Workers connect with the rest."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = _FILES_PER_LOCK * _MOST_IN_FLIGHT
        if not 0 < soft < wanted:
            return _MOST_IN_FLIGHT
        allowed = wanted if hard < 0 else min(wanted, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
        return allowed // _FILES_PER_LOCK
    return _FEWEST_OPEN_FILES // _FILES_PER_LOCK


def run_targets(targets: Sequence[Target], out: Path, executor: Executor) -> Iterator[Outcome]:
    """Run the targets, and yield their outcomes as they end.

    When workers keep dying, Dask fails every task that they held. So those targets are run again at the end, one at a
    time, and only one that kills workers by itself is blamed.
    """
    # With many targets for each worker, a quick one is a single task, which leaves the driver next to nothing to do.
    may_be_one_task = len(targets) >= 2 * executor.workers
    is_alone = len(targets) == 1
    run = partial(_outcome, root=out, executor=executor, is_alone=is_alone, may_be_one_task=may_be_one_task)
    in_flight = min(int(_TARGETS_PER_WORKER * executor.workers) + 2, _most_locks())
    suspects = []
    with ThreadPoolExecutor(in_flight) as pool:
        try:
            running = {pool.submit(run, target): target for target in targets}
            for future in as_completed(running):
                outcome = future.result()
                if outcome is None:
                    suspects.append(running[future])
                else:
                    yield outcome
        except BaseException:
            pool.shutdown(wait=False, cancel_futures=True)
            executor.stop()
            raise
    for target in suspects:
        outcome = run(target, is_alone=True, may_be_one_task=False)
        assert outcome is not None
        yield outcome


def _read_each(function: Callable[[xr.Dataset], object], folders: Sequence[Path]) -> list[object]:
    return [function(results.read_results(each)) for each in folders]


def _read_together(executor: Executor, function: Callable[[xr.Dataset], object], paths: list[Path]) -> list[object]:
    """Return what a function gives for the results in some folders, which workers read in batches."""
    graph: Graph = {}
    for start in range(0, len(paths), _READ_BATCH):
        batch = paths[start : start + _READ_BATCH]
        key = f"sum-up-{uuid.uuid4().hex}"  # a new one each time, since the files may have changed
        graph[key] = (partial(_read_each, function, batch),)
    batches = executor.compute(graph, list(graph))
    return [value for batch in batches for value in batch]


def map_results(
    executor: Executor, folders: Mapping[str, Path], function: Callable[[xr.Dataset], object], names: Sequence[str]
) -> Iterator[object]:
    """Yield what a function gives for the results of the named targets, of which only a few are held at a time.

    If that fails for some, the rest are still tried, and `TargetsFailed` then names all that fail by themselves.
    """
    failures: dict[str, str] = {}
    step = _READ_BATCH * executor.workers
    for start in range(0, len(names), step):
        some = names[start : start + step]
        try:
            values = _read_together(executor, function, [folders[name] for name in some])
        except ClusterError:
            raise
        except Exception:
            values = []
            for name in some:
                try:
                    values += _read_together(executor, function, [folders[name]])
                except ClusterError:
                    raise
                except Exception as error:
                    failures[name] = f"Its results could not be summed up. {_message_of(error)}"
        if not failures:
            yield from values
    if failures:
        raise TargetsFailed(failures)
