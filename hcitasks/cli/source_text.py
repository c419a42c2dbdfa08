"""This module formats what is measured of one source: its significance (`hcitasks detect`) and its fit (`fit`)."""

import math
from typing import TYPE_CHECKING

from .formatting import table

if TYPE_CHECKING:
    import xarray as xr

    from ..types import Record


def _json_value(value: object) -> object:
    """Return None for NaN and infinity, which JSON cannot hold, and any other value as it is."""
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def detection_records(result: "xr.Dataset") -> list["Record"]:
    """Return a record of `hcitasks.detect`'s result for each noise model and number of components."""
    summary = result.drop_dims("placement")  # leaves out the values for each placement of the noise apertures
    records = summary.to_dataframe(["noise", "n_components"]).reset_index().to_dict("records")
    return [{str(name): _json_value(value) for name, value in record.items()} for record in records]


def _test_cells(record: "Record") -> list[str]:
    """Format a record's test statistic, false-positive fraction, significance and its range, or give four dashes."""
    if record["t"] is None or record["significance"] is None:
        return ["-", "-", "-", "-"]
    return [
        f"{record['t']:.2f}",
        f"{record['fpf']:.2e}",
        f"{record['significance']:.2f} +- {record['significance_mad']:.2f}",
        f"{record['significance_min']:.2f} to {record['significance_max']:.2f}",
    ]


def detection(result: "xr.Dataset") -> str:
    """Format the test of one source as a table, with a row for each noise model and number of components."""
    header = ["noise", "components", "T", "FPF", "sigma", "range", "at FWHM", "at PA"]
    rows = [
        [
            record["noise"],
            str(record["n_components"]),
            *_test_cells(record),
            f"{record['fitted_separation']:.3f}",
            f"{record['fitted_position_angle']:.1f}",
        ]
        for record in detection_records(result)
    ]
    return table(header, rows)


def _position_lines(fit: "xr.Dataset") -> list[str]:
    """Return the TOML lines of a fitted position. The separation is in mas if the pixel scale is known, else in px."""
    if "pixel_scale" in fit.attrs:
        units_per_fwhm = fit.attrs["fwhm"] * 1000 * fit.attrs["pixel_scale"]
        unit = "mas"
        digits = 1
    else:
        units_per_fwhm = fit.attrs["fwhm"]
        unit = "px"
        digits = 3
    separation = float(fit["separation"]) * units_per_fwhm
    separation_error = float(fit["separation_error"]) * units_per_fwhm
    return [
        f'separation = "{separation:.{digits}f} {unit}"  # +- {separation_error:.{digits}f}',
        f"position_angle = {float(fit['position_angle']):.2f}  # +- {float(fit['position_angle_error']):.2f}",
    ]


def _contrast_lines(fit: "xr.Dataset") -> list[str]:
    """Return the TOML lines of a fitted contrast: one number, or a list with one for each spectral channel."""
    whole_band = f"contrast = {float(fit['contrast']):.3f}  # +- {float(fit['contrast_error']):.3f}"
    if "channel_contrast" not in fit:
        return [whole_band]
    lines = [f"# The whole band has {whole_band}", "contrast = ["]
    columns = [fit[name].values for name in ("channel_contrast", "channel_contrast_error", "wavelength")]
    for contrast, error, wavelength in zip(*columns, strict=True):
        comment = "not used" if math.isnan(contrast) else f"+- {error:.3f} at {wavelength:.4f} um"
        lines.append(f"    {contrast:.3f},  # {comment}")
    lines.append("]")
    return lines


def _mass_comments(fit: "xr.Dataset") -> list[str]:
    """Return a TOML comment on a fitted companion's mass for each evolutionary model, if the run file names any."""
    if "mass" not in fit:
        return []
    comments = []
    columns = [fit[name].values.tolist() for name in ("model", "mass", "mass_young", "mass_old")]
    for model, mass, young, old in zip(*columns, strict=True):
        text = "outside its table" if math.isnan(mass) else f"{mass:.3g} Jupiter masses"
        if young != old and not math.isnan(young + old):
            text += f" ({young:.3g} to {old:.3g} over the range of ages)"
        comments.append(f"# By the model {model!r}: {text}")
    return comments


def companion(fit: "xr.Dataset") -> str:
    """Format what `hcitasks.fit` returns as a TOML table, ready to paste into a run file."""
    # The warnings are pasted with the table, so that an unreliable fit is not taken for a good one later.
    lines = [f"# Warning: {text}" for text in fit.attrs["warnings"].splitlines()]
    lines.append(
        f"# Negative injection with {fit.attrs['n_components']} components; "
        f"errors from {fit.attrs['trials']} fake planets."
    )
    lines.append("[[data.companions]]")
    lines += _position_lines(fit)
    lines += _contrast_lines(fit)
    lines += _mass_comments(fit)
    return "\n".join(lines)
