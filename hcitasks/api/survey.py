"""This module runs many targets on one cluster."""

import tomllib
from dataclasses import replace
from functools import partial
from operator import itemgetter
from pathlib import Path

import numpy as np
import tomli_w
import xarray as xr

from ..clusters.choice import Cluster, choose_site, recording
from ..clusters.executor import Executor
from ..clusters.progress import say, stage
from ..errors import InputError, warn
from ..graphs.depth import MAP_VARIABLES, TargetMap, depth_of_search, star_key
from ..graphs.pooling import Each, pooled
from ..graphs.stacking import by_angle, combined, essentials
from ..outputs import folder, publication, results, run_files
from ..outputs.lock import Lease
from ..runfile.document import merged
from ..runfile.manifest import read_manifest
from ..types import PathName, Record
from .targets import Outcome, TargetsFailed, map_results, run_targets


def _finished(outcomes: list[Outcome]) -> dict[str, xr.Dataset]:
    return {outcome.name: outcome.limits for outcome in outcomes if outcome.limits is not None}


def _page(outcomes: list[Outcome], limits: xr.Dataset) -> bytes:
    from ..report.survey_page import survey_page

    done = _finished(outcomes)
    return survey_page(
        done,
        by_angle(list(done.values())),
        {outcome.name: outcome.folder for outcome in outcomes if outcome.name in done},
        {outcome.name: outcome.message for outcome in outcomes if outcome.limits is None},
        limits,
    ).encode()


def _as_surveyed(row: Record, out: Path, limits: xr.Dataset) -> Outcome:
    """Read one target of a survey's index again, and refuse it if it has been run anew since."""
    if row["message"]:
        return Outcome(row["name"], row["folder"], None, row["message"])
    own = essentials(results.read_results(out / row["folder"]))
    surveyed = limits["analytic_limit"].sel(target=row["name"], drop=True).reindex_like(own["analytic_limit"])
    if not np.array_equal(surveyed, own["analytic_limit"], equal_nan=True):
        raise InputError(
            f"{out}: the target {row['name']!r} has been run again since the survey. Run the survey again."
        )
    return Outcome(row["name"], row["folder"], own)


def rewrite_report(out: Path) -> Path:
    """Write a survey's report again, from its results and those of its targets."""
    with folder.held(out, "survey") as lease:
        limits = results.read_results(out, "survey.nc")
        outcomes = [_as_surveyed(row, out, limits) for row in tomllib.loads(limits.attrs["targets"])["target"]]
        publication.publish(lease, {"report.html": _page(outcomes, limits)})
    return out / "report.html"


def _row(outcome: Outcome) -> list[object]:
    """Return a target's row of survey.csv."""
    if outcome.limits is None:
        return [outcome.name, "failed", outcome.message, "", "", "", ""]
    attrs = outcome.limits.attrs
    return [
        outcome.name,
        "done",
        "",
        outcome.limits.sizes["candidate"],
        len(attrs["warnings"].splitlines()),
        attrs["reductions_computed"],
        attrs["reductions_reused"],
    ]


def _with_depth(limits: xr.Dataset, outcomes: list[Outcome], each: Each) -> tuple[xr.Dataset, list[str]]:
    """Add the depth of search, if any target has a map, and return warnings that name those without one."""
    mapped = {name: run for name, run in _finished(outcomes).items() if "model" in run.dims}
    if not mapped:
        return limits, []
    stars = {name: star_key(run.attrs["star"], name) for name, run in mapped.items()}
    names = sorted(stars, key=stars.__getitem__)
    variables = each(itemgetter(list(MAP_VARIABLES)), names)
    maps = (TargetMap(name, stars[name], data) for name, data in zip(names, variables, strict=True))
    models = list(dict.fromkeys(model for run in mapped.values() for model in run["model"].values.tolist()))
    labels = {"model": models, "noise": limits["noise"].values.tolist(), "sigma": limits["sigma"].values.tolist()}
    depth, notes = depth_of_search(maps, labels)
    if left_out := [outcome.name for outcome in outcomes if outcome.name not in mapped]:
        reason = "they failed, or lack [planets] or their star's distance, magnitude or age"
        notes.append(f"These targets are left out of the depth of search, since {reason}: {', '.join(left_out)}.")
    return limits.assign(depth.reindex(target=limits["target"]).data_vars), notes


def _summed(outcomes: list[Outcome], out: Path, executor: Executor) -> xr.Dataset:
    """Return what survey.nc holds."""
    done = _finished(outcomes)
    each = partial(map_results, executor, {outcome.name: out.absolute() / outcome.folder for outcome in outcomes})
    limits, pool_notes = pooled(each, done, combined(done, "target"))
    limits, notes = _with_depth(limits, outcomes, each)
    index = [{"name": o.name, "folder": o.folder, "message": o.message} for o in outcomes]
    limits.attrs = {
        **run_files.stamp(),
        "targets": tomli_w.dumps({"target": index}),
        "failed": len(outcomes) - len(done),
        "reductions_computed": sum(int(run.attrs["reductions_computed"]) for run in done.values()),
        "reductions_reused": sum(int(run.attrs["reductions_reused"]) for run in done.values()),
        "candidates": sum(run.sizes["candidate"] for run in done.values()),
        "warned": sum(bool(run.attrs["warnings"]) for run in done.values()),
        "warnings": "\n".join(pool_notes),
        **({"depth_warnings": "\n".join(notes)} if notes else {}),
    }
    return limits


def _write(lease: Lease, outcomes: list[Outcome], limits: xr.Dataset) -> None:
    columns = ("target", "status", "message", "candidates", "warnings", "reductions_computed", "reductions_reused")
    contents = {
        "survey.nc": results.netcdf_bytes(limits),
        "survey.csv": results.csv_bytes(columns, map(_row, outcomes)),
        "report.html": _page(outcomes, limits),
    }
    publication.publish(lease, contents)


def survey(
    manifest: PathName,
    out: PathName = "results",
    *,
    keep_residuals: bool | None = None,
    cluster: Cluster = None,
    workers: int | None = None,
    progress: bool = False,
    performance_report: PathName | None = None,
) -> xr.Dataset:
    """Run every target of a manifest, each into a folder of its own, and return all limits together.

    A target that fails is warned of and listed in survey.csv, and the others go on. Run again, it does only what is
    missing or changed.

    Parameters
    ----------
    manifest : path
        A TOML file that lists run files under ``targets``, or a CSV file with a row for each target.
    out : path, default "results"
        A new or empty folder, or that of an earlier survey.
    keep_residuals : bool, optional
        False deletes each target's residuals once it is done. By default its run file decides.
    cluster, workers : optional
        Where the work is done, as for `run`.
    progress, performance_report : optional
        As for `run`.

    Returns
    -------
    xarray.Dataset
        What survey.nc holds: the limits in mag along ``target``, the pooled counts of any measured noise, and with
        [planets] the ``depth_of_search``. Its attribute ``failed`` is the number of targets that failed.

    Raises
    ------
    InputError
        If the manifest cannot be read, or ``out`` is not a survey's folder.
    RunError
        If the disk or the cluster fails. Finished targets and residuals are kept.

    Examples
    --------
    >>> import hcitasks as hci
    >>> tables = {"data": hci.simulate(frames=24, size=41), "injection": {"separations": 3, "contrasts": [5, 8, 11]}}
    >>> results = hci.run(tables, out="example")  # which saves the arrays, and a run file that names them
    >>> with open("survey.csv", "w") as manifest:
    ...     print("target,run_file", file=manifest)
    ...     print("first,example/run.toml", file=manifest)
    >>> hci.survey("survey.csv", out="survey")["target"].values.tolist()
    ['first']
    """
    out = Path(out).expanduser()
    site = choose_site(cluster, workers)
    targets = read_manifest(Path(manifest))
    if keep_residuals is not None:
        extra = {"compute": {"keep_residuals": keep_residuals}}
        targets = [replace(target, overrides=merged(target.overrides, extra)) for target in targets]
    outcomes: dict[str, Outcome] = {}

    def record(outcome: Outcome) -> None:
        outcomes[outcome.name] = outcome
        if outcome.limits is None:
            status.add_failure(outcome.name, outcome.message)
            if progress:
                say(f"{outcome.name} failed: {outcome.message}")

    with folder.claimed(out, "survey") as status:
        with (
            site.start(status.lease, [str(Path(manifest).expanduser().absolute().parent)]) as executor,
            recording(executor, performance_report),
            stage("survey", len(targets), "targets", shown=progress, status=status) as bar,
        ):
            for outcome in run_targets(targets, out, executor):
                record(outcome)
                bar.advance(1)
            while True:
                in_order = [outcomes[target.name] for target in targets]
                try:
                    limits = _summed(in_order, out, executor)
                    break
                except TargetsFailed as failed:  # the sums so far may hold them, so all start again
                    for name, message in failed.messages.items():
                        record(replace(outcomes[name], limits=None, message=message))
        _write(status.lease, in_order, limits)
    warn([*limits.attrs["warnings"].splitlines(), *limits.attrs.get("depth_warnings", "").splitlines()])
    unused = dict.fromkeys(key for target in targets for keys in target.for_masses.values() for key in keys)
    if unused and "depth_of_search" not in limits and limits.sizes["target"]:
        warn([f"No target has masses, so the manifest's {', '.join(unused)} had no effect. Masses need [planets]."])
    if limits.attrs["failed"]:
        warn([f"{limits.attrs['failed']} of {len(targets)} targets failed. {out / 'survey.csv'} says why."])
    return limits
