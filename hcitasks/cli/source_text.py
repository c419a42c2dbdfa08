"""This module formats what is measured of one source: its significance (`hcitasks detect`) and its fit (`fit`)."""

import math
from typing import TYPE_CHECKING

from .formatting import table

if TYPE_CHECKING:
    import xarray as xr

    from ..types import Record


def _json_value(value: object) -> object:
    """Return a value with None for NaN and infinity, which JSON cannot hold."""
    if isinstance(value, list):
        return [_json_value(each) for each in value]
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


def fit_record(fit: "xr.Dataset") -> "Record":
    """Return what `hcitasks.fit` gives as plain values, with their units and the error budget."""
    plain = fit.drop_dims(["cause", "quantity"])
    record: Record = {str(name): _json_value(variable.values.tolist()) for name, variable in plain.variables.items()}
    quantities = fit["quantity"].values.tolist()
    record["error_budget"] = {
        cause: dict(zip(quantities, map(_json_value, errors), strict=True))
        for cause, errors in zip(fit["cause"].values.tolist(), fit["error_budget"].values.tolist(), strict=True)
    }
    record["units"] = {name: variable.attrs["units"] for name, variable in plain.data_vars.items()}
    return {**record, **fit.attrs, "warnings": fit.attrs["warnings"].splitlines()}


def _separation_unit(fit: "xr.Dataset") -> tuple[str, float, int]:
    """Return the unit in which to print a separation, how many make a FWHM, and the decimals. It is mas, or else px."""
    if "pixel_scale" in fit.attrs:
        return "mas", fit.attrs["fwhm"] * 1000 * fit.attrs["pixel_scale"], 1
    return "px", fit.attrs["fwhm"], 3


def _derived_comments(fit: "xr.Dataset") -> list[str]:
    """Return a TOML comment on each offset and magnitude that the run file's keys allow."""
    comments = []
    for name in ("ra_offset", "dec_offset", "apparent_magnitude", "absolute_magnitude"):
        if name in fit:
            value, error = float(fit[name]), float(fit[f"{name}_error"])
            comments.append(f"# {name} = {value:.2f} +- {error:.2f} {fit[name].attrs['units']}")
    if "radec_correlation" in fit:
        comments.append(f"# radec_correlation = {float(fit['radec_correlation']):.2f}")
    return comments


def _budget_comments(fit: "xr.Dataset") -> list[str]:
    """Return the error budget as TOML comments, with a row for each cause that is known."""
    unit, units_per_fwhm, digits = _separation_unit(fit)
    rows = [
        [cause, f"{separation * units_per_fwhm:.{digits}f}", f"{angle:.2f}", f"{contrast:.3f}"]
        for cause, (separation, angle, contrast) in zip(fit["cause"].values, fit["error_budget"].values, strict=True)
        if not math.isnan(separation)
    ]
    lines = table(["error from", unit, "degrees", "mag"], rows).splitlines()
    return [f"# {line}" for line in [*lines, fit.attrs["errors_leave_out"]] if line]


def _position_lines(fit: "xr.Dataset") -> list[str]:
    """Return the TOML lines of a fitted position."""
    unit, units_per_fwhm, digits = _separation_unit(fit)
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
            text += f" ({young:.3g} to {old:.3g} over the range of ages and the photometry)"
        comments.append(f"# By the model {model!r}: {text}")
    return comments


def companion(fit: "xr.Dataset") -> str:
    """Format what `hcitasks.fit` returns as a TOML table, ready to paste into a run file."""
    # The warnings are pasted with the table, so that an unreliable fit is not taken for a good one later.
    lines = [f"# Warning: {text}" for text in fit.attrs["warnings"].splitlines()]
    lines.append(
        f"# Negative injection with {fit.attrs['n_components']} components; "
        f"errors from {fit.attrs['trials']} other position angles."
    )
    lines.append("[[data.companions]]")
    lines += _position_lines(fit)
    lines += _contrast_lines(fit)
    lines += _derived_comments(fit)
    lines += _mass_comments(fit)
    lines += _budget_comments(fit)
    return "\n".join(lines)
