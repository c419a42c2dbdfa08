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
#: In an export folder, this file holds the digest of the run that was exported.
EXPORTED = ".hcitasks-exported"
#: In an export folder, this file warns that another run has replaced the one that was exported.
OUTDATED = "OUTDATED.txt"
_MOST_CHUNK_VALUES = 2**25  # in a chunk of whole residual images; that is 128 MiB of float32


@cache
def _versions() -> str:
    """Return the versions of hcitasks, Python and the main libraries, as JSON."""
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "dask", "xarray", "zarr", "astropy")}
    return json.dumps({"hcitasks": __version__, "python": platform.python_version(), **libraries})


def stamp() -> Record:
    """Return the attributes that every result file has: the versions of its format and of the software."""
    return {"format_version": FORMAT_VERSION, "hcitasks_version": __version__, "library_versions": _versions()}


def description(layout: Layout, grid: Grid, *, by_rings: bool = False, nulls: bool = False) -> Record:
    """Return what the store has to record for `open_residuals`, in values that JSON can hold.

    ``by_rings`` says that only each fake planet's ring of pixels is stored, instead of its whole residual. ``nulls``
    says that the store also holds the null images, in which false alarms are counted.
    """
    return {
        "grid": asdict(grid),
        "by_rings": by_rings,
        "nulls": nulls,
        "side": layout.side,
        "psf": np.asarray(layout.psf).tolist(),
        "attrs": dict(layout.attrs),
    }


def _lazy_residuals(residual_store: store.Store, run: Record) -> xr.Dataset:
    """Return the lazy residuals Dataset of a store, for the run that `description` recorded."""
    grid = Grid(**{dim: tuple(values) for dim, values in run["grid"].items()})
    layout = Layout(run["side"], np.array(run["psf"]), run["attrs"])
    chunks = {**grid.sizes, "separation": 1}
    folder = residual_store.folder
    frames = None
    if run.get("by_rings"):  # whole images are then reduced again, from the stored frames
        frames = kept_frames.source(folder, grid.n_components)
    else:
        values_per_planet = len(grid.n_components) * layout.side**2
        chunks["contrast"] = max(_MOST_CHUNK_VALUES // values_per_planet, 1)
        chunks["position_angle"] = 1
    has_nulls = run.get("nulls", False)
    return residual_graph.residuals(layout, grid, chunks, frames, residual_store, str(folder), nulls=has_nulls)


def open_residuals(folder: PathName) -> xr.Dataset:
    """Open the residuals of the last finished run in an output folder, which needs none of the run's inputs.

    Parameters
    ----------
    folder : path
        The output folder.

    Returns
    -------
    xarray.Dataset
        What `reduce` returns, read lazily. Of a wide field only the fake planets' rings are stored, and whole images
        are reduced again from the stored frames when they are computed.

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
    run = store.last_run(root)
    if not run:
        raise InputError(
            f"{folder} holds no residuals of a finished run. "
            "Run it, with keep_residuals = true, and give its output folder."
        )
    if verify and run.get("by_rings") and not kept_frames.is_whole(root / run["identity"]):
        raise InputError(f"{root}: the stored frames are missing or damaged. Run again to repair them.")
    return _lazy_residuals(store.Store(root, run["identity"], verify=verify), run)


def _page(results: xr.Dataset, residuals: xr.Dataset | None) -> bytes:
    """Return a run's report.html, with the sections of its stages."""
    from ..report.common import with_few_thresholds
    from ..report.run_page import run_page

    results = with_few_thresholds(results)
    sections = (section for stage in stages_in(results) for section in stage.sections(results))
    return run_page(results, residuals, sections).encode()


def residuals_of(results: xr.Dataset, folder: Path, *, verify: bool = False) -> xr.Dataset:
    """Open the residuals that are behind ``results``, and refuse those of any other run."""
    residuals = stored_residuals(folder, verify=verify)
    # The grid's coordinates and the planet-free residual identify a run.
    for name in (*DIMS, "residual"):
        if not np.array_equal(residuals[name], results[name], equal_nan=True):
            raise InputError(f"{folder}: its results and its residuals are of different runs. Run again into it.")
    return residuals


def drop_residuals(lease: Lease) -> None:
    """Delete the store of a folder whose results are published."""
    lease.check()
    if exists(lease.folder / "residuals"):
        shutil.rmtree(lease.folder / "residuals")


def publish(lease: Lease, results: xr.Dataset, identity: str, run: Record, *, keep: bool) -> None:
    """Replace the results, table, run file and report together, with any inputs that are among the drafts.

    ``lease`` is the lock on the output folder, ``identity`` the name of the run's store in it, and ``run`` what
    `description` returned. Unless ``keep`` is true, the residuals are deleted afterwards.
    """
    residual_store = store.Store(lease.folder / "residuals", identity, verify=False)
    table = limits_table(results)
    rows = zip(*(column.tolist() for column in table.values()), strict=True)
    contents = {
        "results.nc": netcdf_bytes(results),
        "limits.csv": csv_bytes(table.keys(), rows),
        "run.toml": results.attrs["run"].encode(),
        "report.html": _page(results, _lazy_residuals(residual_store, run)),
        "residuals/zarr.json": residual_store.description(run),
    }
    export = lease.folder / "export"
    if kind_of(export) == "export" and read(export / EXPORTED) != results.attrs["run_digest"].encode():
        contents[f"export/{OUTDATED}"] = b"These files were exported from an earlier run. Export again.\n"
    publication.publish(lease, contents)
    if not keep:
        drop_residuals(lease)


def _report_of(folder: Path) -> bytes:
    """Return the report of the finished run in an output folder."""
    results = read_results(folder)
    residuals = None
    if store.last_run(folder / "residuals"):
        residuals = residuals_of(results, folder, verify=True)
    return _page(results, residuals)


def rewrite_report(folder: Path) -> Path:
    """Write a run's report again, from its results, and from its residuals if they are still there."""
    if kind_of(folder) != "run":  # a copy may lack the hidden files, and then no run can be writing to it
        write_whole(folder / "report.html", _report_of(folder))
    else:
        with held(folder, "run") as lease:
            publication.publish(lease, {"report.html": _report_of(folder)})
    return folder / "report.html"
