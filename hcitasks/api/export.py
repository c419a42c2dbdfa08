"""Exporting a run for other tools and for a paper."""

from pathlib import Path

from ..errors import InputError, warn
from ..outputs import exports, folder
from ..outputs.files import replacing
from ..outputs.results import read_results
from ..outputs.run_files import open_residuals
from ..report import figures
from ..types import PathName, Point


def export(
    run: PathName,
    out: PathName | None = None,
    *,
    sigma: float | None = None,
    figure_format: str = "pdf",
    star: Point | None = None,
    planets: bool = False,
) -> list[Path]:
    """Write a run's limits and residuals in other tools' formats, and return the files.

    Parameters
    ----------
    run
        A run's output folder.
    out
        Where to write; by default its subfolder ``export``.
    sigma
        The threshold for the curves; by default the run's highest.
    figure_format
        "pdf" or "svg".
    star
        The star's ICRS right ascension and declination in degrees. Without it the WCS gives offsets.
    planets
        Also write the residual of every fake planet.
    """
    source = Path(run).expanduser()
    results = read_results(source)
    target = Path(out).expanduser() if out else source / "export"
    kind = figure_format.lower()
    thresholds = results["sigma"].values.tolist()
    scaled = "pixel_scale" in results.attrs
    if sigma is not None and sigma not in thresholds:
        raise InputError(
            f"{source} has limits at sigma = {thresholds}, not {sigma}. "
            "Choose one, or add it to the run file and run again."
        )
    if kind not in ("pdf", "svg"):
        raise InputError(f"Unknown figure format {figure_format!r}. Use pdf or svg.")
    if star and not (scaled and abs(star[1]) <= 90):
        raise InputError(
            "A WCS on the sky needs pixel_scale in the run file, and a declination between -90 and 90 degrees."
        )
    one = results.sel(sigma=[sigma or thresholds[-1]])
    files = {
        "limits.ecsv": exports.ecsv(results),
        "residual.fits": exports.residual_fits(results, star),
        f"limits.{kind}": exports.figure_bytes(figures.limits_figure(one), kind),
        f"grid.{kind}": exports.figure_bytes(figures.grid_figure(results), kind),
    }
    if scaled:
        files |= exports.survey_tool_arrays(one)
    else:
        warn(["The run has no pixel_scale, so the arrays for MADYS and ExoDMC, which need arcsec, were not written."])
    residuals = open_residuals(source) if planets else None
    paths = [target / name for name in (*files, *["planet_residuals.fits"] * planets)]
    with folder.claimed(target, "export"), replacing(*paths) as drafts:
        for draft, content in zip(drafts, files.values(), strict=False):
            draft.write_bytes(content)
        if residuals is not None:
            exports.write_planet_fits(drafts[-1], results, residuals["planet_residual"], star)
    return paths
