"""This module sums up a survey's targets, and writes its own files."""

import tomllib
from functools import partial
from pathlib import Path

import numpy as np
import tomli_w
import xarray as xr

from ..clusters.executor import Executor
from ..errors import InputError
from ..outputs import folder, publication, results, run_files
from ..outputs.lock import Lease
from ..types import Record
from .stacking import by_angular_separation, combined, essentials
from .stages import SURVEY_STAGES
from .stages.survey_stage import Targets
from .targets import Outcome, map_results


def _finished(outcomes: list[Outcome]) -> dict[str, xr.Dataset]:
    return {outcome.name: outcome.limits for outcome in outcomes if outcome.limits is not None}


def _page(outcomes: list[Outcome], limits: xr.Dataset) -> bytes:
    """Return the survey's report, from each target's outcome and the ``limits`` that survey.nc holds."""
    from ..report.survey_page import survey_page

    done = _finished(outcomes)
    spread = by_angular_separation(list(done.values()))
    folders = {outcome.name: outcome.folder for outcome in outcomes if outcome.name in done}
    failures = {outcome.name: outcome.message for outcome in outcomes if outcome.limits is None}
    notes = limits.attrs.get("warnings", limits.attrs.get("depth_warnings", ""))  # version 0.2 has the latter
    stages = [stage for stage in SURVEY_STAGES if stage.is_in(limits)]
    sections = (section for stage in stages for section in stage.sections(limits))
    return survey_page(done, spread, folders, failures, notes.splitlines(), sections).encode()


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
        index = tomllib.loads(limits.attrs["targets"])["target"]
        outcomes = [_as_surveyed(row, out, limits) for row in index]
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


def summed_up(outcomes: list[Outcome], out: Path, executor: Executor) -> xr.Dataset:
    """Return what survey.nc holds: the finished targets' limits, and what each stage makes of them."""
    done = _finished(outcomes)
    folders = {outcome.name: out.absolute() / outcome.folder for outcome in outcomes}
    failed = [name for name in folders if name not in done]
    targets = Targets(done, failed, partial(map_results, executor, folders))
    limits = combined(done, "target")
    notes = []
    for stage in SURVEY_STAGES:
        summary = stage.summary(limits, targets)
        if summary:
            added, own_notes = summary
            limits = limits.assign(added.data_vars).assign_attrs(added.attrs)
            notes += own_notes
    index = [{"name": outcome.name, "folder": outcome.folder, "message": outcome.message} for outcome in outcomes]
    limits.attrs |= {
        **run_files.stamp(),
        "targets": tomli_w.dumps({"target": index}),
        "failed": len(outcomes) - len(done),
        "reductions_computed": sum(int(run.attrs["reductions_computed"]) for run in done.values()),
        "reductions_reused": sum(int(run.attrs["reductions_reused"]) for run in done.values()),
        "candidates": sum(run.sizes["candidate"] for run in done.values()),
        "warned": sum(bool(run.attrs["warnings"]) for run in done.values()),
        "warnings": "\n".join(notes),
    }
    return limits


def publish_survey(lease: Lease, outcomes: list[Outcome], limits: xr.Dataset) -> None:
    """Replace the survey's own three files together."""
    columns = ("target", "status", "message", "candidates", "warnings", "reductions_computed", "reductions_reused")
    contents = {
        "survey.nc": results.netcdf_bytes(limits),
        "survey.csv": results.csv_bytes(columns, map(_row, outcomes)),
        "report.html": _page(outcomes, limits),
    }
    publication.publish(lease, contents)
