"""This module writes and reads result files: the Dataset as netCDF, and its limits as a table."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from ..errors import InputError
from ..stages import stages_in
from ..statistics.noise import MEASURED
from ..types import Array, PathName, Record
from .files import patiently, read
from .publication import check_finished

FORMAT_VERSION = 1  # of the result files; see "What is released" in docs/architecture.md


def netcdf_bytes(dataset: xr.Dataset) -> bytes:
    """Return a Dataset as a netCDF file, made in memory because HDF5 does not recover from a full disk.

    It is written with h5netcdf itself: beside a Dask client, xarray's writer takes locks on the scheduler, which fail
    now and then when several workers write files of their own.
    """
    import h5netcdf
    import h5py

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.dimensions = dict(dataset.sizes)
        file.attrs.update(dataset.attrs)
        for name, variable in dataset.variables.items():
            text = variable.dtype.kind in "OU"
            packing = {"compression": "gzip", "compression_opts": 1} if variable.size > 10**5 and not text else {}
            stored = file.create_variable(
                name, variable.dims, h5py.string_dtype() if text else variable.dtype, **packing
            )
            stored.attrs.update(variable.attrs)
            if variable.size:
                stored[...] = variable.values.astype(object) if text else variable.values
    return buffer.getvalue()


def read_results(source: PathName | xr.Dataset, name: str = "results.nc") -> xr.Dataset:
    """Load results from their file, or from the file ``name`` of an output folder. A Dataset is passed on."""
    if isinstance(source, xr.Dataset):
        return source
    path = Path(source).expanduser()
    path = path if patiently(path, path.is_file) else path / name
    check_finished(path.parent)
    if path.suffix == ".toml":
        raise InputError(f"{path} is a run file. Give the output folder of its run, such as results.")
    if (content := read(path)) is None:
        raise InputError(f"{path} does not exist. Give the output folder of a finished run, or of a survey's target.")
    try:
        dataset = xr.load_dataset(io.BytesIO(content), engine="h5netcdf")
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is damaged ({error}). Run again to write it anew.") from error
    if (version := dataset.attrs.get("format_version")) != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads {FORMAT_VERSION}. Upgrade hcitasks."
        )
    return dataset


def limits_table(results: xr.Dataset) -> Record:
    """Return the limits as columns, with a row for each noise model, threshold, count and separation."""
    like = results["grid_limit"]

    def column(values: xr.DataArray) -> Array:
        return np.broadcast_to(values.variable.set_dims(like.dims).values, like.shape).ravel()

    separation = column(results["separation"])
    pixels = separation * results.attrs["fwhm"]
    table = {name: column(results[name]) for name in ("noise", "sigma", "n_components")}
    table |= {
        "separation_fwhm": separation,
        "separation_px": pixels,
        "separation_arcsec": pixels * results.attrs.get("pixel_scale", np.nan),
    }
    for name in ("grid_limit", "analytic_limit"):
        table |= {f"{name}_mag": column(results[name]), f"{name}_flux_ratio": 10 ** (-0.4 * column(results[name]))}
    table |= {
        "analytic_limit_mad_mag": column(results["analytic_limit_mad"]),
        "grid_status": column(results["grid_status"]).astype(str),
    }
    table["is_best"] = column(results["best_n_components"]) == table["n_components"]
    for name in (name for name in ("measured_limit_bright", "measured_limit_faint") if name in results):
        table[f"{name}_mag"] = np.where(table["noise"] == MEASURED, column(results[name]), np.nan)
    for stage in stages_in(results):
        table |= {name: column(values) for name, values in stage.columns(results).items()}
    return table


def spreadsheet_safe(text: str) -> str:
    """Return text for a CSV cell, quoted so that a spreadsheet will not run it as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text


def csv_bytes(names: Iterable[str], rows: Iterable[Sequence[object]]) -> bytes:
    """Return a CSV file with these column names and rows, in which NaN is an empty cell."""

    def cell(value: object) -> object:
        if isinstance(value, str):
            return spreadsheet_safe(value)
        return ("" if math.isnan(value) else f"{value:.9g}") if isinstance(value, float) else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([list(names), *([cell(value) for value in row] for row in rows)])
    return text.getvalue().encode()
