"""This module writes a run's output folder, and opens it again."""

import json
import platform
import shutil
from dataclasses import asdict
from functools import cache
from importlib import metadata
from pathlib import Path

import numpy as np
import xarray as xr

from .._version import __version__
from ..errors import InputError
from ..graphs import residual_graph
from ..graphs.residual_graph import Grid, Layout
from ..graphs.run_cost import DIMS
from ..stages import stages_in
from ..types import PathName, Record
from . import kept_frames, publication, store
from .files import exists, read, write_whole
from .folder import held, kind_of
from .lock import Lease
from .results import FORMAT_VERSION, csv_bytes, limits_table, netcdf_bytes, read_results

#: What a finished run leaves in its output folder, besides the residuals.
FILES = ("results.nc", "limits.csv", "run.toml", "report.html")
#: In an export folder: the file that holds the digest of the run that was exported, and the one that says it is past.
EXPORTED, OUTDATED = ".hcitasks-exported", "OUTDATED.txt"


@cache
def _versions() -> str:
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "dask", "xarray", "zarr", "astropy")}
    return json.dumps({"hcitasks": __version__, "python": platform.python_version(), **libraries})


def stamp() -> Record:
    """Return the attributes that every result file has: the versions of its format and of the software."""
    return {"format_version": FORMAT_VERSION, "hcitasks_version": __version__, "library_versions": _versions()}


def description(layout: Layout, grid: Grid, *, by_rings: bool = False, nulls: bool = False) -> Record:
    """Return what the store has to record for `open_residuals`, in values that JSON can hold."""
    return {
        "grid": asdict(grid),
        "by_rings": by_rings,
        "nulls": nulls,
        "side": layout.side,
        "psf": np.asarray(layout.psf).tolist(),
        "attrs": dict(layout.attrs),
    }


def _opened(kept: store.Store, run: Record) -> xr.Dataset:
    """Return the lazy residuals Dataset of a store, for the run that `description` recorded."""
    grid = Grid(**{dim: tuple(values) for dim, values in run["grid"].items()})
    layout = Layout(run["side"], np.array(run["psf"]), run["attrs"])
    chunks = {**grid.sizes, "separation": 1}
    start = None
    if run.get("by_rings"):
        start = kept_frames.source(kept.folder, grid.n_components)
    else:
        # A chunk of whole images holds up to 2**25 values, which is 128 MiB.
        chunks |= {"contrast": max(2**25 // (len(grid.n_components) * layout.side**2), 1), "position_angle": 1}
    return residual_graph.residuals(layout, grid, chunks, start, kept, str(kept.folder), nulls=run.get("nulls", False))


def open_residuals(folder: PathName) -> xr.Dataset:
    """Open the residuals of the last finished run in an output folder, which needs none of the run's inputs.

    Parameters
    ----------
    folder : path
        The output folder.

    Returns
    -------
    xarray.Dataset
        What `reduce` returns, read lazily. Of a wide field only the planets' rings are stored, and whole images are
        reduced again from the stored frames when they are computed.

    Raises
    ------
    InputError
        If the folder holds no residuals of a finished run, or holds those of a newer release.

    Examples
    --------
    >>> import hcitasks as hci
    >>> tables = {"data": hci.simulate(frames=24, size=41), "injection": {"separations": 3, "contrasts": [5, 8, 11]}}
    >>> results = hci.run(tables, out="example")
    >>> hci.open_residuals("example")["planet_residual"].sel(n_components=5, contrast=8).shape
    (1, 6, 41, 41)
    """
    return stored_residuals(Path(folder).expanduser(), verify=False)


def stored_residuals(folder: Path, *, verify: bool) -> xr.Dataset:
    """Open the residuals of a folder's last finished run. With ``verify``, check their checksums first."""
    root = folder / "residuals"
    publication.check_finished(folder)
    if not (run := store.last_run(root)):
        raise InputError(
            f"{folder} holds no residuals of a finished run. "
            "Run it, with keep_residuals = true, and give its output folder."
        )
    if verify and run.get("by_rings") and not kept_frames.is_whole(root / run["identity"]):
        raise InputError(f"{root}: the stored frames are missing or damaged. Run again to mend them.")
    return _opened(store.Store(root, run["identity"], verify=verify), run)


def _page(results: xr.Dataset, residuals: xr.Dataset | None) -> bytes:
    from ..report.common import with_few_thresholds
    from ..report.run_page import run_page

    results = with_few_thresholds(results)
    sections = (section for stage in stages_in(results) for section in stage.sections(results))
    return run_page(results, residuals, sections).encode()


def residuals_of(results: xr.Dataset, folder: Path, *, verify: bool = False) -> xr.Dataset:
    """Open the residuals that are behind ``results``, and refuse those of any other run."""
    residuals = stored_residuals(folder, verify=verify)
    same = (np.array_equal(residuals[name], results[name], equal_nan=True) for name in (*DIMS, "residual"))
    if not all(same):
        raise InputError(f"{folder}: its results and its residuals are of different runs. Run again into it.")
    return residuals


def drop_residuals(lease: Lease) -> None:
    """Delete the store of a folder whose results are published."""
    lease.check()
    if exists(lease.folder / "residuals"):
        shutil.rmtree(lease.folder / "residuals")


def publish(lease: Lease, results: xr.Dataset, identity: str, run: Record, *, keep: bool) -> None:
    """Replace the results, table, run file and report together, with any inputs that are among the drafts."""
    kept = store.Store(lease.folder / "residuals", identity, verify=False)
    table = limits_table(results)
    contents = {
        "results.nc": netcdf_bytes(results),
        "limits.csv": csv_bytes(table, zip(*(column.tolist() for column in table.values()), strict=True)),
        "run.toml": results.attrs["run"].encode(),
        "report.html": _page(results, _opened(kept, run)),
        "residuals/zarr.json": kept.description(run),
    }
    export = lease.folder / "export"
    if kind_of(export) == "export" and read(export / EXPORTED) != results.attrs["run_digest"].encode():
        contents[f"export/{OUTDATED}"] = b"These files were exported from an earlier run. Export again.\n"
    publication.publish(lease, contents)
    if not keep:
        drop_residuals(lease)


def _report_of(folder: Path) -> bytes:
    results = read_results(folder)
    return _page(results, residuals_of(results, folder, verify=True) if store.last_run(folder / "residuals") else None)


def rewrite_report(folder: Path) -> Path:
    """Write a run's report again, from its results, and from its residuals if they are still there."""
    if kind_of(folder) != "run":  # a copy may lack the hidden files, and then no run can be writing to it
        write_whole(folder / "report.html", _report_of(folder))
    else:
        with held(folder, "run") as lease:
            publication.publish(lease, {"report.html": _report_of(folder)})
    return folder / "report.html"
