"""This module is the main job: it plans a run, claims its folder, starts its workers, and carries it out."""

from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from ..clusters.choice import Cluster, choose_site, recording
from ..errors import warn
from ..outputs import folder, publication
from ..outputs.files import write_whole
from ..outputs.lock import Lease
from ..planning.plan import Plan, make_plan
from ..runfile.document import read_run_file
from ..running.execution import check_output, execute
from ..types import Array, PathName, RunFileSource


def _save_array(array: Array, path: Path) -> None:
    with path.open("wb") as file:
        np.save(file, np.ascontiguousarray(array))


def _with_files(plan: Plan, lease: Lease) -> Plan:
    """Save the inputs that were given as arrays, so that workers can load them and run.toml can name them.

    They stay among the drafts until the results are published, since the folder's earlier results need their own.
    """
    named = {}  # where each file will be
    drafted = {}  # where it is until then
    for key, value in plan.run_file.settings.data:
        if isinstance(value, np.ndarray):
            named[key] = str(lease.folder / "inputs" / f"{key}.npy")
            drafted[key] = str(publication.drafts_of(lease) / "inputs" / f"{key}.npy")
            write_whole(Path(drafted[key]), partial(_save_array, value))
    return plan.moved(named, drafted) if named else plan


def run(
    run_file: RunFileSource,
    out: PathName = "results",
    *,
    cluster: Cluster = None,
    workers: int | None = None,
    progress: bool = False,
    performance_report: PathName | None = None,
) -> xr.Dataset:
    """Compute contrast grids and detection limits, write them to a folder, and return them.

    Each fake planet is put into the frames and reduced by itself, as in Section 6.2 of Bonse et al. 2023. Run again,
    it computes only the residuals that the folder does not hold yet.

    Parameters
    ----------
    run_file : path or dict
        A TOML file, or its tables as nested dicts. In a dict, ``cube``, ``angles``, ``psf`` and ``reference`` may be
        arrays, which are saved under ``out``, and ``algorithm`` may be a function.
    out : path, default "results"
        A new or empty folder, or that of an earlier run.
    cluster : str or distributed.Client, optional
        ``"local"``, the name of a batch system, a scheduler's address, or a client. Without it and ``workers``, the
        current Dask client is used if there is one, and else this process's threads.
    workers : int, optional
        The most workers to start.
    progress : bool, default False
        Whether to show progress on standard error.
    performance_report : path, optional
        An HTML file in which to save Dask's performance report.

    Returns
    -------
    xarray.Dataset
        What results.nc holds: the variables of `contrast_grid`, `contrast_curve`, `search` and `diagnose`. Limits are
        in mag and separations in FWHM. Warnings about the data are in its attribute ``warnings``.

    Raises
    ------
    InputError
        For bad input, before any work.
    RunError
        If the disk or the cluster fails. Finished residuals are kept.

    Examples
    --------
    >>> import hcitasks as hci
    >>> tables = {"data": hci.simulate(frames=24, size=41), "injection": {"separations": 3, "contrasts": [5, 8, 11]}}
    >>> results = hci.run(tables, out="example")
    >>> results["best_limit"].sel(sigma=5).dims
    ('noise', 'separation')
    """
    out = Path(out).expanduser()
    site = choose_site(cluster, workers)
    folder.finish_publication(out)
    plan = make_plan(read_run_file(run_file), site.memory)
    check_output(plan, out)
    warn(plan.warnings)
    with folder.claimed(out, "run") as status:
        plan = _with_files(plan, status.lease)
        with site.start(status.lease, plan.files) as executor, recording(executor, performance_report):
            results, findings = execute(plan, status.lease, executor, status, shown=progress)
    warn(findings)
    return results
