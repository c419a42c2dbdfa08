"""This module formats what `hcitasks init` and `hcitasks check` print, before anything is reduced.

A Plan is a validated run with its inputs read. Its ``outline`` describes the data, and its ``grid`` the fake planets.
A Site is the machine or cluster on which the run would be computed.
"""

import math
from pathlib import Path
from typing import TYPE_CHECKING

from .formatting import duration, size

if TYPE_CHECKING:
    from ..clusters.site import Site
    from ..inputs.layout import Layout
    from ..planning.plan import Plan

_REPORT_BYTES = 4e6  # about what the report and the small files of a run take on disk
_LABEL_WIDTH = 14  # characters; the longest label, its colon and a space


def written_run_file(layout: "Layout", out: Path) -> str:
    """Format what `hcitasks init` has written to ``out`` for the files in ``layout``, and what the user has to add."""
    from ..runfile.template import TODO, thins_out

    lines = [f"Wrote {out} ({layout.source})."]
    if thins_out(layout):
        lines.append("The field is wide, so the separations that are listed thin out with distance.")
    lines += [f"Note on {key}: {text.rstrip('.')}." for key, text in layout.notes.items()]
    if layout.todo:
        lines.append(f"Fill in what is marked {TODO} there: {', '.join(layout.todo)}.")
        lines += [f"  {key}: {text.rstrip('.')}." for key, text in layout.todo.items()]
    lines += [f"{TODO}: {text}" for text in layout.unused]
    lines.append(f"Then: hcitasks check {out}")
    return "\n".join(lines)


def _frames_text(plan: "Plan") -> str:
    """Say how many frames are used, how large they are, and whether they are binned."""
    frames = plan.outline.frames
    height, width = frames.shape
    text = f"{len(plan.observation['angles'])} used of {frames.count}, {width} x {height} px"
    binning = plan.run_file.settings.data.bin
    if binning > 1:
        text += f", binned by {binning}"
    return text


def _spectral_facts(plan: "Plan") -> dict[str, str]:
    """Describe the channels and the fake planets' spectrum, by label. Data without wavelengths have neither."""
    channels = plan.outline.channels
    if channels.wavelengths is None:
        return {}
    band = plan.outline.band
    wavelengths = f"from {band.wavelengths.min():.4g} to {band.wavelengths.max():.4g} µm"
    used = f"{len(channels.numbers)} used of {channels.count}"
    low, high = band.spectrum.min(), band.spectrum.max()
    return {
        "Channels": f"{used}, {wavelengths}, reduced by {plan.reduction.spectral}",
        "Spectrum": "flat" if low == high else f"from {low:.3g} to {high:.3g} times the band's flux ratio",
    }


def _field_radius(plan: "Plan") -> tuple[float, float]:
    """Return the radius of the reduced field in FWHM, and in arcsec, which is NaN without a pixel scale."""
    radius_px = (plan.outline.field.side - 1) / 2
    pixel_scale = plan.run_file.settings.data.pixel_scale or math.nan
    return radius_px / plan.outline.scales.fwhm, radius_px * pixel_scale


def _geometry_facts(plan: "Plan") -> dict[str, str]:
    """Describe the field, its rotation, the star's position and the direction of north, by label."""
    from ..imaging.geometry import rotation

    data = plan.run_file.settings.data
    side = plan.outline.field.side
    radius_fwhm, radius_arcsec = _field_radius(plan)
    field = f"{side} x {side} px, out to {radius_fwhm:.1f} FWHM"
    if data.pixel_scale:
        field += f" ({radius_arcsec:.2f} arcsec)"

    star_x, star_y = plan.outline.star_center
    centre = f"x = {star_x:g}, y = {star_y:g} (zero-based)"
    if not data.star_center:
        centre += "; assumed, as star_center is not given"

    operations = "mirroring and rotating" if data.mirror else "rotating"
    return {
        "Field": field,
        "Rotation": f"{rotation(plan.observation['angles'].values):.1f} degrees",
        "Star centre": centre,
        "North": f"up after {operations} each frame by {data.angle_sign:+d} x its angle {data.angle_offset:+g} degrees",
    }


def _dimming_text(plan: "Plan") -> str:
    """List what changes a fake planet's flux: the coronagraph's transmission, and the star's flux over time."""
    dimming = plan.outline.dimming
    causes = []
    if dimming.profile:
        causes.append("the coronagraph's profile")
    if dimming.map is not None:
        causes.append("the coronagraph's map")
    if "frame_flux" in plan.observation:
        flux = plan.observation["frame_flux"].values
        origin = "the PSF of each frame" if plan.outline.data.frame_flux is None else "frame_flux"
        causes.append(f"{flux.min():.3g} to {flux.max():.3g} in time, from {origin}")
    return "; ".join(causes) or "none"


def _photometry_facts(plan: "Plan") -> dict[str, str]:
    """Describe the PSF's width and flux, what dims a fake planet, and the known companions, by label."""
    outline = plan.outline
    data = plan.run_file.settings.data
    stellar_flux = plan.statistics.measurement.stellar_flux(outline.psf)
    scale = "a factor for each channel" if isinstance(data.scale, list) else f"{data.scale:.6g}"
    return {
        "FWHM": f"{outline.scales.fwhm:.3f} px used; the PSF fits {outline.fitted_fwhm:.3f} px",
        "Stellar flux": f"{stellar_flux:.6g} (PSF scaled by {scale})",
        "Dimming": _dimming_text(plan),
        "Companions": f"{len(data.companions)} to remove",
    }


def _grid_facts(plan: "Plan") -> dict[str, str]:
    """Describe the fake planets and their reduction, by label."""
    grid = plan.grid
    if grid.contrast:
        contrasts = f"{len(grid.contrast)} from {grid.contrast[0]:g} to {grid.contrast[-1]:g} mag"
        n_planets = f"{plan.planets}"
    else:  # the run will choose its contrasts
        contrasts = "auto"
        n_planets = f"about {plan.planets}"
    return {
        "Separations": f"{len(grid.separation)} from {grid.separation[0]:.3g} to {grid.separation[-1]:.3g} FWHM",
        "Contrasts": contrasts,
        "Planets": f"{n_planets}, at {len(grid.position_angle)} position angles",
        "Reduction": f"{plan.reduction.name}, components {list(grid.n_components)}",
    }


def _stage_facts(plan: "Plan") -> dict[str, str]:
    """Return what the stages say of themselves, by label. A stage is a step that follows the limits."""
    _, radius_arcsec = _field_radius(plan)
    facts: dict[str, str] = {}
    for stage in plan.stages:
        facts.update(stage.facts(radius_arcsec))
    facts["Stages"] = "; ".join(stage.summary for stage in plan.stages)
    return facts


def _cost_facts(plan: "Plan", site: "Site") -> dict[str, str]:
    """Describe the estimated time, memory and disk space, by label."""
    seconds = plan.cost.seconds(plan.planets, site.workers)
    time = f"about {duration(seconds)} on {site.workers} worker(s)"
    is_built_in = isinstance(plan.reduction.algorithm, str)
    if not is_built_in:
        time += ", if your algorithm is as quick as textbook PCA"
    memory = f"about {size(plan.cost.memory)} a worker"
    if math.isfinite(site.memory):
        memory += f", of {size(site.memory)}"
    return {"Time": time, "Memory": memory, "Disk": f"about {size(plan.disk + _REPORT_BYTES)}"}


def plan_summary(plan: "Plan", site: "Site") -> str:
    """Format what `hcitasks check` understood of a run, its estimated cost, and its warnings."""
    from ..planning.grid import smear_note

    facts = {
        "Frames": _frames_text(plan),
        **_spectral_facts(plan),
        **_geometry_facts(plan),
        **_photometry_facts(plan),
        **_grid_facts(plan),
        **_stage_facts(plan),
        **_cost_facts(plan, site),
    }
    lines = [f"{label}:".ljust(_LABEL_WIDTH) + text for label, text in facts.items()]
    lines += [f"Warning: {warning}" for warning in plan.warnings]
    if not plan.warnings:
        lines.append("Nothing looks wrong.")
    note = smear_note(plan.observation, plan.grid)
    if note:
        lines.append(f"Note: {note}")
    return "\n".join(lines)
