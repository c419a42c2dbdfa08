"""This module writes a run's candidates as a table, and their astrometry in the form that orbitize! reads."""

import io

import numpy as np
import xarray as xr
from astropy.table import Table

#: Astropy's names for the units of results. It has none for a FWHM or a sigma, which stay in a column's description.
_UNITS = {"deg": "deg", "mag": "mag", "mas": "mas", "au": "AU", "Mjup": "jupiterMass"}
#: The variable for each column of orbitize!'s `read_input.read_file`, after "epoch" and "object".
_ORBITIZE_COLUMNS = {
    "raoff": "candidate_ra_offset",
    "raoff_err": "candidate_ra_offset_error",
    "decoff": "candidate_dec_offset",
    "decoff_err": "candidate_dec_offset_error",
    "radec_corr": "candidate_radec_correlation",
}


def _object_numbers(results: xr.Dataset) -> np.ndarray:
    """Count the candidates from 1, since orbitize! takes 0 for the star."""
    return np.arange(results.sizes["candidate"]) + 1


def _written(table: Table, kind: str) -> bytes:
    text = io.StringIO()
    table.write(text, format=kind)
    return text.getvalue().encode()


def candidates_ecsv(results: xr.Dataset) -> bytes:
    """Return a row for each candidate, as Astropy's ECSV. It has the highest significance of any residual."""
    meta = {
        name: np.asarray(results.attrs[name]).item()
        for name in ("name", "fwhm", "pixel_scale", "epoch")
        if name in results.attrs
    }
    table = Table({"object": _object_numbers(results)}, meta=meta)
    for name, variable in results.data_vars.items():
        if "candidate" not in variable.dims:
            continue
        label = str(name).removeprefix("candidate_")
        best = variable.max("n_components") if "n_components" in variable.dims else variable
        columns = {label: best.values}
        if best.ndim == 2:  # a column for each noise model or evolutionary model
            labels = best[best.dims[0]].values
            columns = {f"{label}_{each}": values for each, values in zip(labels, best.values, strict=True)}
        unit = variable.attrs["units"]
        description = variable.attrs["long_name"] + (f", in {unit}" if unit in ("FWHM", "sigma") else "")
        for column, values in columns.items():
            table[column] = values.astype(str) if values.dtype == object else values
            table[column].unit = _UNITS.get(unit)
            table[column].description = description
    return _written(table, "ascii.ecsv")


def why_no_astrometry(results: xr.Dataset) -> str:
    """Say what a run with candidates lacks for `astrometry_csv`, or return "" if nothing."""
    if "candidate_removed" not in results or not results["candidate_removed"].any():
        return "No candidate was fitted, which remove = true under [candidates] does for those that are real"
    missing = [key for key in ("pixel_scale", "epoch") if key not in results.attrs]
    return f"The run file has no {' and no '.join(missing)} under [data]" if missing else ""


def astrometry_csv(results: xr.Dataset) -> bytes:
    """Return the offsets of the fitted candidates in mas, with the epoch as an MJD."""
    table = Table({"object": _object_numbers(results)})
    table.add_column(float(results.attrs["epoch"]), name="epoch", index=0)
    for column, name in _ORBITIZE_COLUMNS.items():
        table[column] = results[name].values
    return _written(table[results["candidate_removed"].values.astype(bool)], "ascii.csv")
