"""This module sets several runs' limits side by side, and says whether that is fair."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from ..errors import InputError, warn
from ..graphs.recorded_run import RecordedRun
from ..outputs.files import write_whole
from ..outputs.results import read_results
from ..report.comparison_page import comparison_page
from ..statistics.noise import MEASURED
from ..surveys.leads import leads
from ..surveys.stacking import combined
from ..types import PathName, Record

_HEAD_BYTES = 500  # at the start of a page, which hold its title


def _conditions(results: xr.Dataset) -> dict[str, Record]:
    """Return, by topic, what has to be equal in two runs for their comparison to be fair."""
    run = RecordedRun.of(results)
    digests = json.loads(results.attrs["input_digests"])
    data_keys = run.table("data")
    statistics = run.table("statistics")
    data = {"frames or field": digests.get("cube")}
    for name in ("angles", "psf", "transmission", "frame_flux", "spectrum"):
        data[name] = digests.get(name)
    for name in ("companions", "bin", "star_center", "sector"):
        data[name] = data_keys.get(name)
    data["remove"] = run.table("candidates").get("remove", False)
    photometry = {"fwhm": results.attrs["fwhm"]}
    for name in ("photometry", "signal", "search", "rotations"):
        photometry[name] = statistics[name]
    thresholds = {"sigma": statistics["sigma"], "noise": sorted(statistics["noise"])}
    return {"data": data, "photometry": photometry, "thresholds": thresholds}


def _differences(runs: Mapping[str, xr.Dataset]) -> list[str]:
    """Return a warning for each topic in which a run differs from the first."""
    first, *others = runs
    reference = _conditions(runs[first])
    notes = []
    for name in others:
        for topic, values in _conditions(runs[name]).items():
            differing = ", ".join(key for key, value in values.items() if value != reference[topic][key])
            if differing:
                notes.append(f"The {topic} of {name} and {first} differ ({differing}), so comparing them is unfair.")
    return notes


def _ranked(comparison: xr.Dataset) -> xr.Dataset:
    """Rank runs by their mean measured limit at the highest threshold, over the separations where all have one."""
    if MEASURED not in comparison["noise"]:
        return comparison
    limits = comparison["best_limit"].sel(noise=MEASURED, drop=True).dropna("run", how="all")
    limits = limits.isel(sigma=-1, drop=True).dropna("separation")
    if limits.sizes["run"] < 2 or not limits.size:
        return comparison
    depth = limits.mean("separation").assign_attrs(units="mag", long_name="mean measured best limit")
    deepest_first = np.argsort(-depth.values)
    ranks = np.argsort(deepest_first) + 1
    rank = depth.copy(data=ranks).assign_attrs(units="1", long_name="1 is the deepest")
    return comparison.assign(depth=depth, rank=rank)


def _page_path(out: PathName) -> Path:
    """Return the file that ``out`` names for the page, and refuse to replace one that is no comparison."""
    page = Path(out).expanduser()
    if page.suffix.lower() not in (".html", ".htm"):
        page = page / "comparison.html"
    if page.exists() and b"<title>Runs compared" not in page.read_bytes()[:_HEAD_BYTES]:
        raise InputError(f"{page} exists and is not a comparison, so it was left alone. Choose another name.")
    return page


def compare(runs: Sequence[PathName], out: PathName | None = None) -> xr.Dataset:
    """Set the limits of several runs side by side, and warn where their data, photometry or thresholds differ.

    Parameters
    ----------
    runs : list of paths
        Two or more output folders.
    out : path, optional
        An HTML file, or a folder for one, that draws the limits together beside each run's Q-Q plots.

    Returns
    -------
    xarray.Dataset
        The limits in mag along the dimension ``run``, NaN where a run has none. Runs with measured noise get a
        ``depth``, which is their mean measured limit in mag, and a ``rank`` by that. At each separation, ``deepest``
        names a run, ``lead`` and ``lead_error`` say by how many mag, and ``lead_is_clear`` whether that is more than
        the scatter over position angles.

    Raises
    ------
    InputError
        If a folder holds no finished run, or ``out`` is a file that is no comparison.

    Examples
    --------
    >>> import hcitasks as hci
    >>> tables = {"data": hci.simulate(frames=24, size=41), "injection": {"separations": 3, "contrasts": [5, 8, 11]}}
    >>> for name in ("pca", "cadi"):
    ...     results = hci.run(tables | {"reduction": {"algorithm": name}}, out=name)
    >>> hci.compare(["pca", "cadi"])["run"].values.tolist()
    ['pca', 'cadi']
    """
    if isinstance(runs, str | os.PathLike):
        runs = [runs]
    folders = [Path(os.path.abspath(Path(run).expanduser())) for run in runs]
    if len(folders) < 2 or len(set(folders)) < len(folders):
        raise InputError("There is nothing to compare. Give two or more different output folders.")
    common_parent = Path(os.path.commonpath([path.parent for path in folders]))
    results = {str(path.relative_to(common_parent)): read_results(path) for path in folders}
    notes = _differences(results)
    comparison = _ranked(combined(results, "run"))
    comparison = comparison.assign(leads(results, comparison).data_vars)
    comparison.attrs["warnings"] = "\n".join(notes)
    if out is not None:
        page = _page_path(out)
        write_whole(page, comparison_page(comparison, results, notes).encode())
        comparison.attrs["page"] = str(page)
    warn(notes)
    return comparison
