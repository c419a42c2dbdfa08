"""This module exports a run for other tools and for a paper."""

from collections.abc import Callable, Mapping
from fnmatch import fnmatch
from pathlib import Path

from ..errors import InputError, warn
from ..outputs import candidate_exports, exports, folder, publication
from ..outputs.files import names_in, read
from ..outputs.results import read_results
from ..outputs.run_files import EXPORTED, OUTDATED, residuals_of
from ..report import figures, mass_figures
from ..stages import stages_in
from ..types import PathName, Point

#: The files that one export writes and another may not. They are deleted once another run is exported to their folder.
_OPTIONAL = (
    "madys_*.npy",
    "madys_*.fits",
    "exodmc_*.txt",
    "planet_residuals.fits",
    "candidates.ecsv",
    "astrometry.csv",
    *(f"{name}.{kind}" for name in ("limits", "grid", "masses", "probability") for kind in ("pdf", "svg")),
)


def export(
    run: PathName,
    out: PathName | None = None,
    *,
    sigma: float | None = None,
    figure_format: str = "pdf",
    star: Point | None = None,
    planets: bool = False,
) -> list[Path]:
    """Write a run's limits, candidates and residuals in other tools' formats, with figures for a paper.

    Parameters
    ----------
    run : path
        A run's output folder. Of a survey's, only the figure of its depth of search is written.
    out : path, optional
        Where to write. By default it is the run's subfolder ``export``.
    sigma : float, optional
        The threshold for the curves, in sigma. By default it is the run's highest.
    figure_format : {"pdf", "svg"}, default "pdf"
        The figures' format.
    star : (float, float), optional
        The star's ICRS right ascension and declination in degrees. Without it the WCS gives offsets.
    planets : bool, default False
        Whether to write the residual of every fake planet too.

    Returns
    -------
    list of pathlib.Path
        The files that were written.

    Raises
    ------
    InputError
        If the folder holds no finished run, or the run lacks that threshold, or the pixel scale that ``star`` needs.

    Examples
    --------
    >>> import hcitasks as hci
    >>> tables = {"data": hci.simulate(frames=24, size=41), "injection": {"separations": 3, "contrasts": [5, 8, 11]}}
    >>> results = hci.run(tables, out="example")
    >>> [path.name for path in hci.export("example")]
    ['limits.ecsv', 'residual.fits', 'limits.pdf', 'grid.pdf']
    """
    source = Path(run).expanduser()
    is_survey = (source / "survey.nc").exists()
    results = read_results(source, "survey.nc" if is_survey else "results.nc")
    target = Path(out).expanduser() if out else source / "export"
    kind = figure_format.lower()
    thresholds = results["sigma"].values.tolist()
    has_pixel_scale = "pixel_scale" in results.attrs
    if sigma is not None and sigma not in thresholds:
        raise InputError(
            f"{source} has limits at sigma = {thresholds}, not {sigma}. "
            "Choose one, or add it to the run file and run again."
        )
    if kind not in ("pdf", "svg"):
        raise InputError(f"Unknown figure format {figure_format!r}. Use pdf or svg.")
    if star:
        _, declination = star
        if not (has_pixel_scale and abs(declination) <= 90):
            raise InputError(
                "A WCS on the sky needs pixel_scale in the run file, and a declination between -90 and 90 degrees."
            )
    highest = thresholds[-1]
    at_threshold = results.sel(sigma=[sigma or highest])
    if is_survey:
        if "depth_of_search" not in results:
            raise InputError(f"{source} is a survey without a depth of search. Give the folder of one of its targets.")
        content = exports.figure_bytes(mass_figures.map_figure(at_threshold), kind)
        return _published(target, {f"depth_of_search.{kind}": content}, digest=b"")
    files: dict[str, bytes | Callable[[Path], object]] = {
        "limits.ecsv": exports.ecsv(results),
        "residual.fits": exports.residual_fits(results, star),
        f"limits.{kind}": exports.figure_bytes(figures.limits_figure(at_threshold), kind),
        f"grid.{kind}": exports.figure_bytes(figures.grid_figure(results), kind),
    }
    for stage in stages_in(results):
        for name, figure in stage.figures(at_threshold).items():
            files[f"{name}.{kind}"] = exports.figure_bytes(figure, kind)
    if has_pixel_scale:
        files |= exports.survey_tool_arrays(at_threshold)
    else:
        warn(["The run has no pixel_scale, so the arrays for MADYS and ExoDMC, which need arcsec, were not written."])
    if results.sizes.get("candidate"):
        files["candidates.ecsv"] = candidate_exports.candidates_ecsv(results)
        reason = candidate_exports.why_no_astrometry(results)
        if reason:
            warn([f"{reason}. So astrometry.csv, for orbitize!, was not written."])
        else:
            files["astrometry.csv"] = candidate_exports.astrometry_csv(results)
    if planets:
        images = residuals_of(results, source)["planet_residual"]
        files["planet_residuals.fits"] = lambda path: exports.write_planet_fits(path, results, images, star)
    return _published(target, files, results.attrs["run_digest"].encode())


def _published(target: Path, files: Mapping[str, bytes | Callable[[Path], object]], digest: bytes) -> list[Path]:
    """Write the files of the run with this digest, and delete what is left there of another."""
    with folder.claimed(target, "export") as status:
        if read(target / EXPORTED) != digest:
            for name in set(names_in(target)) - set(files):
                if any(fnmatch(name, pattern) for pattern in _OPTIONAL):
                    (target / name).unlink()
        publication.publish(status.lease, {**files, EXPORTED: digest})
        (target / OUTDATED).unlink(missing_ok=True)
    return [target / name for name in files]
