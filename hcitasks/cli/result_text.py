"""This module formats the results that the commands print: of a run, a survey, a comparison and occurrence rates."""

from pathlib import Path
from typing import TYPE_CHECKING

from .formatting import table

if TYPE_CHECKING:
    import xarray as xr


def limits(results: "xr.Dataset", out: Path) -> str:
    """Format a run's best limits at its highest threshold, its stages' conclusions, and its report's path."""
    from ..report.table_rows import best_limit_rows
    from ..stages import stages_in

    header = ["FWHM", "arcsec", *results["noise"].values.tolist()]
    if "measured_limit_bright" in results:
        header.append("90% interval of measured")
    rows = []
    for row in best_limit_rows(results):
        arcsec = f"{row.arcsec:.3f}" if row.arcsec else "-"
        rows.append([f"{row.fwhm:.2f}", arcsec, *row.cells])

    highest_sigma = float(results["sigma"][-1])
    lines = [f"Best {highest_sigma:g} sigma limits in mag (and the number of components):", table(header, rows)]
    for stage in stages_in(results):
        lines += stage.conclusions(results)
    attrs = results.attrs
    lines.append(f"{attrs['reductions_computed']} residuals computed, {attrs['reductions_reused']} reused.")
    lines.append(f"Report: {out / 'report.html'}")
    return "\n".join(lines)


def survey(results: "xr.Dataset", out: Path) -> str:
    """Format how a survey's targets ended, and the path of its report in the output folder ``out``."""
    attrs = results.attrs
    return (
        f"{results.sizes['target']} targets done, {attrs['warned']} with warnings; {attrs['failed']} failed; "
        f"{attrs['candidates']} candidate(s).\n"
        f"Report: {out / 'report.html'}"
    )


def comparison(combined: "xr.Dataset") -> str:
    """Format what `hcitasks.compare` returns: the ranking of the runs, and the deepest at each separation."""
    from ..report.comparison_page import deepest_runs, ranking

    lines = [f"{rank}. {name}: a mean measured limit of {depth:.2f} mag" for rank, name, depth in ranking(combined)]
    heading, rows = deepest_runs(combined)
    if rows:
        lines.append(f"{heading}:")
        lines += [f"  {separation:g} FWHM: {text}" for separation, text in rows]
    lines.append(f"Report: {combined.attrs['page']}")
    return "\n".join(lines)


def occurrence(rates: "xr.Dataset") -> str:
    """Format occurrence rates as a table, with a row for each model, noise, threshold and prior."""
    header = ["model", "noise", "sigma", "prior", "depth (stars)", "median", "68% interval", "95% bound"]
    records = rates.to_dataframe(["model", "noise", "sigma", "prior"]).reset_index()
    rows = [
        [
            record.model,
            record.noise,
            f"{record.sigma:g}",
            record.prior,
            f"{record.depth:.3g}",
            f"{record.rate:.3g}",
            f"{record.rate_low:.3g} to {record.rate_high:.3g}",
            f"{record.rate_upper_limit:.3g}",
        ]
        for record in records.itertuples()
    ]
    lightest, heaviest = rates.attrs["mass_range"]
    inner, outer = rates.attrs["semi_major_axis_range"]
    title = (
        f"Planets per star, of {lightest:g} to {heaviest:g} Jupiter masses at {inner:g} to {outer:g} au, "
        f"with {rates.attrs['detections']} found:"
    )
    return f"{title}\n{table(header, rows)}"
