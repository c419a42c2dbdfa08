"""This module runs many targets on one cluster."""

from dataclasses import replace
from pathlib import Path

import xarray as xr

from ..clusters.choice import Cluster, choose_site, recording
from ..clusters.progress import say, stage
from ..errors import warn
from ..outputs import folder
from ..runfile.document import merged
from ..surveys.manifest import Target, read_manifest
from ..surveys.summary import publish_survey, summed_up
from ..surveys.targets import Outcome, TargetsFailed, run_targets
from ..types import PathName


def _unused_key_warnings(targets: list[Target], limits: xr.Dataset) -> list[str]:
    """Warn if the manifest has keys that only masses need, although no finished target has masses."""
    if "depth_of_search" in limits or limits.sizes["target"] == 0:
        return []
    keys = [key for target in targets for table in target.for_masses.values() for key in table]
    if not keys:
        return []
    listed = ", ".join(dict.fromkeys(keys))
    return [f"No target has masses, so the manifest's {listed} had no effect. Masses need [planets]."]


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

    manifest_folder = Path(manifest).expanduser().absolute().parent
    with folder.claimed(out, "survey") as status:
        with (
            site.start(status.lease, [str(manifest_folder)]) as executor,
            recording(executor, performance_report),
            stage("survey", len(targets), "targets", shown=progress, status=status) as bar,
        ):
            for outcome in run_targets(targets, out, executor):
                record(outcome)
                bar.advance(1)
            while True:
                in_order = [outcomes[target.name] for target in targets]
                try:
                    limits = summed_up(in_order, out, executor)
                    break
                except TargetsFailed as failed:  # the sums so far may hold them, so all start again
                    for name, message in failed.messages.items():
                        record(replace(outcomes[name], limits=None, message=message))
        publish_survey(status.lease, in_order, limits)
    warn(limits.attrs["warnings"].splitlines())
    warn(_unused_key_warnings(targets, limits))
    if limits.attrs["failed"]:
        warn([f"{limits.attrs['failed']} of {len(targets)} targets failed. {out / 'survey.csv'} says why."])
    return limits
