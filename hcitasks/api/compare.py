"""This module sets several runs' limits side by side, and says whether that is fair."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import xarray as xr

from ..errors import InputError, warn
from ..graphs.recorded_run import RecordedRun
from ..outputs.files import write_whole
from ..outputs.results import read_results
from ..report.run_page import comparison_page
from ..statistics.noise import MEASURED
from ..surveys.leads import leads
from ..surveys.stacking import combined
from ..types import PathName, Record


def _conditions(results: xr.Dataset) -> dict[str, Record]:
    """Return, by topic, what has to be equal in two runs for their comparison to be fair."""
    run = RecordedRun.of(results)
    digests = json.loads(results.attrs["input_digests"])
    data = run.table("data")
    statistics = run.table("statistics")
    return {
        "data": {
            "frames or field": digests.get("cube"),
            **{name: digests.get(name) for name in ("angles", "psf", "transmission", "frame_flux", "spectrum")},
            **{name: data.get(name) for name in ("companions", "bin", "star_center", "sector")},
        },
        "photometry": {
            "fwhm": results.attrs["fwhm"],
            **{name: statistics[name] for name in ("photometry", "signal", "search", "rotations")},
        },
        "thresholds": {"sigma": statistics["sigma"], "noise": sorted(statistics["noise"])},
    }


def _differences(runs: Mapping[str, xr.Dataset]) -> list[str]:
    """Return a warning for each topic in which a run differs from the first."""
    (first, reference), *others = ((name, _conditions(results)) for name, results in runs.items())
    return [
        f"The {topic} of {name} and {first} differ ({', '.join(keys)}), so comparing them is unfair."
        for name, conditions in others
        for topic, values in conditions.items()
        if (keys := [key for key, value in values.items() if value != reference[topic][key]])
    ]


def _ranked(together: xr.Dataset) -> xr.Dataset:
    """Rank runs by their mean measured limit at the highest threshold, over the separations where all have one."""
    if MEASURED not in together["noise"]:
        return together
    limits = together["best_limit"].sel(noise=MEASURED, drop=True).dropna("run", how="all")
    limits = limits.isel(sigma=-1, drop=True).dropna("separation")
    if limits.sizes["run"] < 2 or not limits.size:
        return together
    depth = limits.mean("separation").assign_attrs(units="mag", long_name="mean measured best limit")
    rank = depth.copy(data=(-depth.values).argsort().argsort() + 1).assign_attrs(
        units="1", long_name="1 is the deepest"
    )
    return together.assign(depth=depth, rank=rank)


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
    folders = [
        Path(os.path.abspath(Path(run).expanduser()))
        for run in ([runs] if isinstance(runs, str | os.PathLike) else runs)
    ]
    if len(set(folders)) < max(len(folders), 2):
        raise InputError("There is nothing to compare. Give two or more different output folders.")
    shared = Path(os.path.commonpath([path.parent for path in folders]))
    results = {str(path.relative_to(shared)): read_results(path) for path in folders}
    notes = _differences(results)
    together = _ranked(combined(results, "run"))
    together = together.assign(leads(results, together).data_vars)
    together.attrs["warnings"] = "\n".join(notes)
    if out is not None:
        page = Path(out).expanduser()
        page = page / "comparison.html" if page.suffix.lower() not in (".html", ".htm") else page
        if page.exists() and b"<title>Runs compared" not in page.read_bytes()[:500]:
            raise InputError(f"{page} exists and is not a comparison, so it was left alone. Choose another name.")
        write_whole(page, comparison_page(together, results, notes).encode())
        together.attrs["page"] = str(page)
    warn(notes)
    return together
