"""This module formats what the commands print on standard output."""

import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from ..outputs import folder, publication

if TYPE_CHECKING:
    import xarray as xr

    from ..clusters.site import Site
    from ..inputs.layout import Layout
    from ..planning.plan import Plan
    from ..types import Record


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join(
        "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in (header, *rows)
    )


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def size(count: float) -> str:
    """Format a number of bytes in MB or GB."""
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{math.ceil(count / 1e6)} MB"


def limits(results: "xr.Dataset", out: Path) -> str:
    """Format a run's best limits at its highest threshold, with what it computed and where its report is."""
    from ..report.run_page import best_limit_rows
    from ..stages import stages_in

    verdicts = "".join(f"{text}\n" for stage in stages_in(results) for text in stage.conclusions(results))
    rows = [
        [f"{row['fwhm']:.2f}", f"{row['arcsec']:.3f}" if row["arcsec"] else "-", *row["limits"], *row["interval"]]
        for row in best_limit_rows(results)
    ]
    header = ["FWHM", "arcsec", *results["noise"].values.tolist(), "90% interval of measured"][: len(rows[0])]
    return (
        f"Best {float(results['sigma'][-1]):g} sigma limits in mag (and the number of components):\n"
        f"{table(header, rows)}\n{verdicts}"
        f"{results.attrs['reductions_computed']} residuals computed, {results.attrs['reductions_reused']} reused.\n"
        f"Report: {out / 'report.html'}"
    )


def layout(found: "Layout", out: Path) -> str:
    """Format what `hcitasks init` has written, and what it leaves to the user."""
    from ..runfile.template import TODO, thins_out

    lines = [f"Wrote {out} ({found.source})."]
    lines += ["The field is wide, so the separations that are listed thin out with distance."] * thins_out(found)
    lines += [f"Note on {key}: {text.rstrip('.')}." for key, text in found.notes.items()]
    lines += [f"Settle what is marked {TODO} there: {', '.join(found.todo)}."] * bool(found.todo)
    lines += [f"  {key}: {text.rstrip('.')}." for key, text in found.todo.items()]
    return "\n".join([*lines, *(f"{TODO}: {text}" for text in found.unused), f"Then: hcitasks check {out}"])


def _dimming(plan: "Plan") -> str:
    dimming = plan.outline.dimming
    parts = ["the coronagraph's profile"] * bool(dimming.profile)
    parts += ["the coronagraph's map"] * (dimming.map is not None)
    if "frame_flux" in plan.observation:
        flux = plan.observation["frame_flux"].values
        origin = "the PSF of each frame" if plan.outline.data.frame_flux is None else "frame_flux"
        parts.append(f"{flux.min():.3g} to {flux.max():.3g} in time, from {origin}")
    return "; ".join(parts) or "none"


def _channels(plan: "Plan") -> dict[str, str]:
    channels, band = plan.outline.channels, plan.outline.band
    if channels.wavelengths is None:
        return {}
    low, high = band.spectrum.min(), band.spectrum.max()
    return {
        "Channels": f"{len(channels.numbers)} used of {channels.count}, from {band.wavelengths.min():.4g} to "
        f"{band.wavelengths.max():.4g} µm, reduced by {plan.reduction.spectral}",
        "Spectrum": "flat" if low == high else f"from {low:.3g} to {high:.3g} times the band's flux ratio",
    }


def plan(plan: "Plan", site: "Site") -> str:
    """Format what `hcitasks check` understood of a run, its estimated cost, and its warnings."""
    from ..imaging.geometry import rotation
    from ..planning.grid import smear_note

    outline = plan.outline
    grid = plan.grid
    data = plan.run_file.settings.data
    angles = plan.observation["angles"].values
    ny, nx = outline.frames.shape
    radius = (outline.field.side - 1) / 2
    radius_arcsec = radius * (data.pixel_scale or math.nan)
    contrasts = (
        f"{len(grid.contrast)} from {grid.contrast[0]:g} to {grid.contrast[-1]:g} mag" if grid.contrast else "auto"
    )
    seconds = plan.cost.seconds(plan.planets, site.workers)
    scale = "a factor for each channel" if isinstance(data.scale, list) else f"{data.scale:.6g}"
    facts = {
        "Frames": f"{len(angles)} used of {outline.frames.count}, {nx} x {ny} px"
        + f", binned by {data.bin}" * (data.bin > 1),
        **_channels(plan),
        "Field": f"{outline.field.side} x {outline.field.side} px, out to {radius / outline.scales.fwhm:.1f} FWHM"
        + (f" ({radius_arcsec:.2f} arcsec)" if data.pixel_scale else ""),
        "Rotation": f"{rotation(angles):.1f} degrees",
        "Star centre": f"x = {outline.star_center[0]:g}, y = {outline.star_center[1]:g} (zero-based)"
        + "; assumed, as star_center is not given" * (not data.star_center),
        "North": f"up after {'mirroring and ' * data.mirror}turning each frame "
        f"by {data.angle_sign:+d} x its angle {data.angle_offset:+g} degrees",
        "FWHM": f"{outline.scales.fwhm:.3f} px used; the PSF fits {outline.fitted_fwhm:.3f} px",
        "Stellar flux": f"{plan.statistics.measurement.stellar_flux(outline.psf):.6g} (PSF scaled by {scale})",
        "Dimming": _dimming(plan),
        "Companions": f"{len(data.companions)} to remove",
        "Separations": f"{len(grid.separation)} from {grid.separation[0]:.3g} to {grid.separation[-1]:.3g} FWHM",
        "Contrasts": contrasts,
        "Planets": f"{'' if grid.contrast else 'about '}{plan.planets}, at {len(grid.position_angle)} position angles",
        "Reduction": f"{plan.reduction.name}, components {list(grid.n_components)}",
        **{label: text for stage in plan.stages for label, text in stage.facts(radius_arcsec).items()},
        "Stages": "; ".join(stage.summary for stage in plan.stages),
        "Time": f"about {duration(seconds)} on {site.workers} worker(s)"
        + ("" if isinstance(plan.reduction.algorithm, str) else ", if your algorithm is as quick as textbook PCA"),
        "Memory": f"about {size(plan.cost.memory)} a worker"
        + (f", of {size(site.memory)}" if math.isfinite(site.memory) else ""),
        "Disk": f"about {size(plan.disk + 4e6)}",  # with some MB for the report and the small files
    }
    flags = [f"Warning: {note}" for note in plan.warnings] or ["Nothing looks wrong."]
    flags += [f"Note: {note}" for note in [smear_note(plan.observation, grid)] if note]
    return "\n".join([*(f"{name + ':':<14}{text}" for name, text in facts.items()), *flags])


def detection_records(result: "xr.Dataset") -> list["Record"]:
    """Return a record for each noise model and count, with None for the numbers that JSON cannot hold."""
    records = result.drop_dims("placement").to_dataframe(["noise", "n_components"]).reset_index().to_dict("records")
    return [
        {str(name): None if isinstance(v, float) and not math.isfinite(v) else v for name, v in record.items()}
        for record in records
    ]


def detection(result: "xr.Dataset") -> str:
    """Format the test of one source as a table, with a row for each noise model and count."""
    rows = [
        [
            r["noise"],
            str(r["n_components"]),
            *(
                ["-"] * 4
                if r["t"] is None or r["significance"] is None
                else [
                    f"{r['t']:.2f}",
                    f"{r['fpf']:.2e}",
                    f"{r['significance']:.2f} +- {r['significance_mad']:.2f}",
                    f"{r['significance_min']:.2f} to {r['significance_max']:.2f}",
                ]
            ),
            f"{r['fitted_separation']:.3f}",
            f"{r['fitted_position_angle']:.1f}",
        ]
        for r in detection_records(result)
    ]
    return table(["noise", "components", "T", "FPF", "sigma", "range", "at FWHM", "at PA"], rows)


def _masses(fit: "xr.Dataset") -> list[str]:
    """Return a comment on a fitted companion's mass for each model, each starting a new line."""
    names = ("model", "mass", "mass_young", "mass_old")
    return [
        f"\n# By the model {name!r}: "
        + ("off its table" if math.isnan(mass) else f"{mass:.3g} Jupiter masses")
        + f" ({young:.3g} to {old:.3g} over the range of ages)" * (young != old and not math.isnan(young + old))
        for name, mass, young, old in zip(*(fit[name].values.tolist() for name in names if name in fit), strict=True)
    ]


def occurrence(rates: "xr.Dataset") -> str:
    """Format occurrence rates as a table, with a row for each model, noise, threshold and prior."""
    rows = [
        [
            *(r.model, r.noise, f"{r.sigma:g}", r.prior, f"{r.depth:.3g}"),
            *(f"{r.rate:.3g}", f"{r.rate_low:.3g} to {r.rate_high:.3g}", f"{r.rate_upper_limit:.3g}"),
        ]
        for r in rates.to_dataframe(["model", "noise", "sigma", "prior"]).reset_index().itertuples()
    ]
    masses, axes = ("{:g} to {:g}".format(*rates.attrs[f"{dim}_range"]) for dim in ("mass", "semi_major_axis"))
    header = ["model", "noise", "sigma", "prior", "depth (stars)", "median", "68% interval", "95% bound"]
    title = f"Planets for each star, of {masses} Jupiter masses at {axes} au, with {rates.attrs['detections']} found:"
    return f"{title}\n{table(header, rows)}"


def companion(fit: "xr.Dataset") -> str:
    """Format a fitted companion as a TOML table, ready to paste into a run file."""
    scale = fit.attrs["fwhm"] * 1000 * fit.attrs["pixel_scale"] if "pixel_scale" in fit.attrs else fit.attrs["fwhm"]
    unit, digits = ("mas", 1) if "pixel_scale" in fit.attrs else ("px", 3)
    value = {str(name): float(variable) for name, variable in fit.items() if not variable.ndim}
    contrast = f"contrast = {value['contrast']:.3f}  # +- {value['contrast_error']:.3f}"
    if "channel_contrast" in fit:
        rows = zip(
            *(fit[name].values for name in ("channel_contrast", "channel_contrast_error", "wavelength")), strict=True
        )
        lines = (
            f"    {mag:.3f},  # " + ("not used" if math.isnan(mag) else f"+- {error:.3f} at {wavelength:.4f} um")
            for mag, error, wavelength in rows
        )
        contrast = "\n".join([f"# The whole band has {contrast}", "contrast = [", *lines, "]"])
    # They are pasted with the table, so that a doubtful fit is not taken for a good one later.
    doubts = "".join(f"# Warning: {text}\n" for text in fit.attrs["warnings"].splitlines())
    return (
        f"{doubts}# Negative injection with {fit.attrs['n_components']} components; "
        f"errors from {fit.attrs['trials']} fake planets.\n"
        "[[data.companions]]\n"
        f'separation = "{value["separation"] * scale:.{digits}f} {unit}"  # +- '
        f"{value['separation_error'] * scale:.{digits}f}\n"
        f"position_angle = {value['position_angle']:.2f}  # +- {value['position_angle_error']:.2f}\n"
        f"{contrast}{''.join(_masses(fit))}"
    )


def status(out: Path) -> str:
    """Format how far the work in an output folder has got, and what to do next."""
    if not (kind := folder.kind_of(out)):
        raise InputError(f"{out} is not the output folder of a run or survey. Give the folder that --out named.")
    fields = folder.read_status(out)
    # A run that was killed leaves "running" behind, so only its lock can tell.
    state = "running" if folder.is_busy(out) else fields.get("state", "interrupted").replace("running", "interrupted")
    unfinished = state != "running" and publication.is_unfinished(out)
    state = "interrupted" if unfinished and state == "done" else state
    lines = [f"{kind.capitalize()} in {out}: {state}"]
    if unfinished:
        lines.append("Its files were only half replaced, and are of two runs.")
    if "total" in fields:
        share = fields.get("share", fields["done"] / max(fields["total"], 1))
        lines.append(
            f"{fields['stage'].capitalize()}: " * (state != "done")
            + f"{fields['done']}/{fields['total']} {fields['unit']} ({share:.0%})"
        )
    if state == "running" and fields:
        lines.append(f"Process {fields['pid']} on {fields['host']}, for {duration(time.time() - fields['started'])}")
    lines += [fields["message"]] if fields.get("message") else []
    lines += [f"{name} failed: {message}" for name, message in fields.get("failures", {}).items()]
    endings = {"done": f"Report: {out / 'report.html'}", "running": ""}
    return "\n".join(filter(None, [*lines, endings.get(state, "Run the same command again to resume.")]))
