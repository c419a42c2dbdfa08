"""This module writes results in the forms that other tools read."""

import io
import re
from collections.abc import Iterator
from pathlib import Path

import matplotlib
import numpy as np
import xarray as xr
from astropy.io import fits
from astropy.table import Table
from matplotlib.figure import Figure

from ..types import Point
from .results import limits_table

#: Astropy's unit for each ending of a column's name.
_UNITS = {"_px": "pix", "_arcsec": "arcsec", "_mag": "mag", "_au": "AU", "_mjup": "jupiterMass"}
_LONGEST_OBJECT_NAME = 60  # characters; a FITS card has room for 68
_ARCSEC_PER_DEGREE = 3600
_MAS_PER_ARCSEC = 1000
_TRUETYPE = 42  # Matplotlib's pdf.fonttype; journals refuse its default, Type 3


def ecsv(results: xr.Dataset) -> bytes:
    """Return the table of limits as Astropy's ECSV, with units."""
    columns = limits_table(results)
    units = {}
    for name in columns:
        for ending, unit in _UNITS.items():
            if name.endswith(ending):
                units[name] = unit
    meta = {}
    for name in ("name", "fwhm", "pixel_scale", "stellar_flux"):
        if name in results.attrs:
            meta[name] = np.asarray(results.attrs[name]).item()  # a plain Python value, for the YAML header
    text = io.StringIO()
    Table(columns, units=units, meta=meta).write(text, format="ascii.ecsv")
    return text.getvalue().encode()


def _object_name(results: xr.Dataset) -> str:
    """Return the target's name in ASCII, short enough for a FITS card."""
    quoted = ascii(results.attrs["name"])
    without_quotes = quoted[1:-1]
    return without_quotes[:_LONGEST_OBJECT_NAME]


def _header(results: xr.Dataset, star: Point | None) -> fits.Header:
    """Return a residual's FITS header, with east to the left.

    Its WCS is a tangent plane about ``star`` (right ascension, declination in degrees), or else offsets from the star.
    """
    centre = (results.sizes["x"] + 1) / 2  # FITS counts pixels from 1
    pixel_scale = results.attrs.get("pixel_scale")
    if star:
        axis_types = ("RA---TAN", "DEC--TAN")
        centre_values = star
        unit = "deg"
        divisor = _ARCSEC_PER_DEGREE
    else:
        axis_types = ("XOFFSET", "YOFFSET")
        centre_values = (0.0, 0.0)
        unit = "arcsec" if pixel_scale else "pixel"
        divisor = 1
    step = (pixel_scale or 1.0) / divisor  # of one pixel, in that unit
    steps = (-step, step)  # x grows to the west

    header = fits.Header()
    header["OBJECT"] = _object_name(results)
    header["FWHM"] = (results.attrs["fwhm"], "px")
    for index, axis in enumerate((1, 2)):
        header[f"CTYPE{axis}"] = axis_types[index]
        header[f"CRPIX{axis}"] = centre
        header[f"CRVAL{axis}"] = centre_values[index]
        header[f"CDELT{axis}"] = steps[index]
        header[f"CUNIT{axis}"] = unit
    if star:
        header["RADESYS"] = "ICRS"
    return header


def residual_fits(results: xr.Dataset, star: Point | None) -> bytes:
    """Return a FITS file of the planet-free residuals, with an extension for each number of components.

    ``star`` is the star's right ascension and declination in degrees, if they are known.
    """
    hdus = fits.HDUList([fits.PrimaryHDU()])
    components = results["n_components"].values.tolist()
    for n_components, image in zip(components, results["residual"].values, strict=True):
        hdu = fits.ImageHDU(image, _header(results, star), name=f"RESIDUAL_{n_components}")
        hdus.append(hdu)
        hdu.header["NCOMP"] = (n_components, "number of components")
    buffer = io.BytesIO()
    hdus.writeto(buffer)
    return buffer.getvalue()


def write_planet_fits(path: Path, results: xr.Dataset, planets: xr.DataArray, star: Point | None) -> None:
    """Write every fake planet's residual, with an extension (n_components, contrast, y, x) for each position.

    ``planets`` holds those residuals lazily, and only one position's are in memory at a time. ``star`` is the star's
    right ascension and declination in degrees, if they are known.
    """
    hdus = [fits.PrimaryHDU()]
    for dim in ("n_components", "contrast"):
        axis_values = Table({dim: planets[dim].values})
        hdus.append(fits.BinTableHDU(axis_values, name=dim.upper()))
    fits.HDUList(hdus).writeto(path, overwrite=True)
    for separation_index, angle_index in np.ndindex(planets.sizes["separation"], planets.sizes["position_angle"]):
        at_position = planets.isel(separation=separation_index, position_angle=angle_index)
        header = _header(results, star)
        header["EXTNAME"] = f"PLANET_{separation_index}_{angle_index}"
        header["SEP"] = (float(at_position["separation"]), "FWHM")
        header["PA"] = (float(at_position["position_angle"]), "deg")
        fits.append(path, at_position.values, header, verify=False)


def survey_tool_arrays(results: xr.Dataset) -> Iterator[tuple[str, bytes]]:
    """Yield the names and contents of contrast curves for MADYS and ExoDMC, for each noise model.

    A curve holds the best limits at the results' first threshold. MADYS reads rows of (flux ratio, separation in
    arcsec), and ExoDMC rows of (separation in arcsec, contrast in mag).
    """
    pixel_scale = results.attrs["pixel_scale"]
    arcsec = results["separation"].values * results.attrs["fwhm"] * pixel_scale
    best_limits = results["best_limit"].values  # (noise, sigma, separation), in mag
    at_first_threshold = best_limits[:, 0]
    for noise, limits in zip(results["noise"].values.tolist(), at_first_threshold, strict=True):
        known = np.isfinite(limits)
        name = re.sub(r"[^\w.]+", "_", noise).strip("_")  # safe in a file's name

        flux_ratios = 10 ** (-0.4 * limits)
        madys_curve = np.column_stack([flux_ratios, arcsec])[known]
        madys_npy = io.BytesIO()
        np.save(madys_npy, madys_curve)
        header = fits.Header({"OBJECT": _object_name(results), "PIXTOARC": _MAS_PER_ARCSEC * pixel_scale})
        madys_fits = io.BytesIO()
        fits.writeto(madys_fits, madys_curve, header)

        exodmc_curve = np.column_stack([arcsec, limits])[known]
        exodmc = io.BytesIO()
        np.savetxt(exodmc, exodmc_curve, "%.6f", header="separation_arcsec contrast_mag")

        yield f"madys_{name}.npy", madys_npy.getvalue()
        yield f"madys_{name}.fits", madys_fits.getvalue()
        yield f"exodmc_{name}.txt", exodmc.getvalue()


def figure_bytes(figure: Figure, kind: str) -> bytes:
    """Return the content of a figure's file. ``kind`` is the format, such as "pdf"."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": _TRUETYPE}):
        figure.savefig(buffer, format=kind)
    return buffer.getvalue()
