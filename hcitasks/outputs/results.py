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
from .files import read, with_retries
from .publication import check_finished

FORMAT_VERSION = 1  # of the result files; see "What is released" in docs/architecture.md
_MOST_UNCOMPRESSED = 10**5  # values of a variable; compressing fewer saves little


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
            if variable.dtype == bool:  # netCDF has no such type. xarray reads this form as one
                variable = xr.Variable(variable.dims, variable.values.astype("i1"), {**variable.attrs, "dtype": "bool"})
            is_text = variable.dtype.kind in "OU"
            dtype = h5py.string_dtype() if is_text else variable.dtype
            compression = {}
            if variable.size > _MOST_UNCOMPRESSED and not is_text:
                compression = {"compression": "gzip", "compression_opts": 1}
            values = variable.values.astype(object) if is_text else variable.values
            # Giving the values at creation is quicker than assigning them, since h5netcdf reopens a variable each time.
            data = values if variable.size else None
            stored = file.create_variable(name, variable.dims, dtype, data=data, **compression)
            stored.attrs.update(variable.attrs)
    return buffer.getvalue()


def read_results(source: PathName | xr.Dataset, name: str = "results.nc") -> xr.Dataset:
    """Load results from their file, or from the file ``name`` of an output folder. A Dataset is passed on."""
    if isinstance(source, xr.Dataset):
        return source
    path = Path(source).expanduser()
    if not with_retries(path, path.is_file):
        path = path / name
    check_finished(path.parent)
    if path.suffix == ".toml":
        raise InputError(f"{path} is a run file. Give the output folder of its run, such as results.")
    content = read(path)
    if content is None:
        raise InputError(f"{path} does not exist. Give the output folder of a finished run, or of a survey's target.")
    try:
        dataset = xr.load_dataset(io.BytesIO(content), engine="h5netcdf")
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is damaged ({error}). Run again to replace it.") from error
    version = dataset.attrs.get("format_version")
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads {FORMAT_VERSION}. Upgrade hcitasks."
        )
    return dataset


def limits_table(results: xr.Dataset) -> Record:
    """Return the columns of limits.csv by name.

    There is a row for each noise model, threshold, number of components and separation.
    """
    grid_limit = results["grid_limit"]  # it has just those four dimensions

    def column(values: xr.DataArray) -> Array:
        """Repeat values along those of the four dimensions that they lack, and flatten them."""
        with_all_dims = values.variable.set_dims(grid_limit.dims).values
        return np.broadcast_to(with_all_dims, grid_limit.shape).ravel()

    table = {name: column(results[name]) for name in ("noise", "sigma", "n_components")}
    table["separation_fwhm"] = column(results["separation"])
    table["separation_px"] = table["separation_fwhm"] * results.attrs["fwhm"]
    table["separation_arcsec"] = table["separation_px"] * results.attrs.get("pixel_scale", np.nan)
    for name in ("grid_limit", "analytic_limit"):
        magnitudes = column(results[name])
        table[f"{name}_mag"] = magnitudes
        table[f"{name}_flux_ratio"] = 10 ** (-0.4 * magnitudes)
    table["analytic_limit_mad_mag"] = column(results["analytic_limit_mad"])
    table["grid_status"] = column(results["grid_status"]).astype(str)
    table["is_best"] = column(results["best_n_components"]) == table["n_components"]
    for name in ("measured_limit_bright", "measured_limit_faint"):
        if name in results:
            table[f"{name}_mag"] = np.where(table["noise"] == MEASURED, column(results[name]), np.nan)
    for stage in stages_in(results):
        for name, values in stage.columns(results).items():
            table[name] = column(values)
    return table


def spreadsheet_safe(text: str) -> str:
    """Return text for a CSV cell, quoted so that a spreadsheet will not run it as a formula."""
    starts_like_formula = text.lstrip().startswith(("=", "+", "-", "@"))
    starts_with_control = text.startswith(("\t", "\r"))
    return f"'{text}" if starts_like_formula or starts_with_control else text


def _csv_cell(value: object) -> object:
    """Return a value as a CSV file holds it: text made safe, a float with nine digits, and NaN as an empty cell."""
    if isinstance(value, str):
        return spreadsheet_safe(value)
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.9g}"
    return value


def csv_bytes(names: Iterable[str], rows: Iterable[Sequence[object]]) -> bytes:
    """Return a CSV file with these column names and rows, in which NaN is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(names)
    for row in rows:
        writer.writerow([_csv_cell(value) for value in row])
    return text.getvalue().encode()
