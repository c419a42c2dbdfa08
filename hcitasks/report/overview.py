"""The data as they were understood: the PSF, the mean frame, and the star's flux and the angle over time."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr
from bokeh import models, palettes
from bokeh.layouts import column, row
from scipy import ndimage

from ..imaging.geometry import polar_pixels
from ..types import Array, Point
from . import common
from .common import COLOURS

_WIDEST = 256  # px of an image on a page
FLUXES = {"halo_flux": "seen in the halo", "frame_flux": "given to planets"}
SPECTRUM = ("Fake planets' spectrum", "Wavelength (µm)", "Flux ratio over the band's")


@dataclass(frozen=True)
class Picture:
    """An image on a scale that shows its faint parts, and where its lower left corner and its star are."""

    title: str
    values: Array
    corner: Point
    side: int
    star: Point


def _stretched(image: Array) -> Array:
    step = -(-len(image) // _WIDEST)
    masked = ndimage.maximum_filter(np.isnan(image), step)[::step, ::step]
    image = image[::step, ::step] - np.nanquantile(image, 0.02)
    return np.where(masked, np.nan, np.arcsinh(300 * image / (np.nanmax(image) or 1))).astype(np.float32)


def _core(data: xr.Dataset) -> Array:
    psf = data["psf"].values
    margin = max(len(psf) // 2 - math.ceil(5 * data.attrs["fwhm"]), 0)
    return psf[margin : len(psf) - margin, margin : len(psf) - margin]


def pictures(data: xr.Dataset) -> list[Picture]:
    psf = _core(data)
    x, y = data.attrs["field_origin"] - 0.5
    return [
        Picture("PSF as used", _stretched(psf), (-len(psf) / 2,) * 2, len(psf), (0, 0)),
        Picture(
            "Mean frame, centre and mask",
            _stretched(data["mean_frame"].values),
            (x, y),
            data.sizes["x"],
            tuple(data.attrs["frame_center"]),
        ),
    ]


def profile(data: xr.Dataset) -> tuple[Array, Array]:
    """The radius and height of each of the PSF's pixels within 2.5 FWHM, on which a flat top or a bad pixel shows."""
    psf = _core(data)
    radius = polar_pixels(len(psf))[0]
    near = radius <= 2.5 * data.attrs["fwhm"]
    return radius[near], psf[near] / psf.max()


def over_time(data: xr.Dataset, name: str) -> tuple[Array, Array]:
    """Frame numbers and values, thinned if there are thousands."""
    step = -(-data.sizes["time"] // 3000)
    return np.arange(data.sizes["time"])[::step], data[name].values[::step].astype(np.float32)


def _picture(picture: Picture) -> models.LayoutDOM:
    (x, y), side = picture.corner, picture.side
    plot = common.new_figure(
        "x (px)",
        "y (px)",
        title=picture.title,
        frame_width=250,
        frame_height=250,
        x_range=(x, x + side),
        y_range=(y, y + side),
    )
    plot.update(sizing_mode=None, width=None, height=None)
    mapper = models.LinearColorMapper(palettes.Cividis256, nan_color=COLOURS[3])
    plot.image([common.shrunk(picture.values)], x=x, y=y, dw=side, dh=side, color_mapper=mapper)
    plot.scatter([picture.star[0]], [picture.star[1]], marker="cross", size=16, color=COLOURS[1], line_width=2)
    return column(plot)


def overview(data: xr.Dataset) -> models.LayoutDOM:
    shape = common.new_figure("Radius (px)", "Share of the peak", 330, title="PSF profile")
    shape.scatter(*profile(data), size=4, color=COLOURS[0])
    shape.vspan([data.attrs["fwhm"] / 2], color="#888888", line_dash="dotted", legend_label="half the FWHM")
    flux = common.new_figure("Frame", "Relative flux", 260, title="The star's flux")
    for colour, (name, text) in zip(COLOURS, FLUXES.items(), strict=False):
        if name in data:
            flux.line(*over_time(data, name), color=colour, line_width=1.5, legend_label=text)
    flux.y_range.start = 0
    flux.legend.location = "bottom_right"
    angle = common.new_figure("Frame", "Degrees", 260, title="The angle")
    angle.scatter(*over_time(data, "angles"), size=3, color=COLOURS[0])
    rows = ([*map(_picture, pictures(data)), shape], [flux, angle])
    if "wavelength" in data:
        colours = common.new_figure(*SPECTRUM[1:], 260, title=SPECTRUM[0])
        colours.scatter(data["wavelength"].values, data["spectrum"].values, size=6, color=COLOURS[0])
        colours.y_range = models.Range1d(0, 1.1 * float(data["spectrum"].max()))
        rows[1].append(colours)
    return column([row(plots, sizing_mode="stretch_width") for plots in rows], sizing_mode="stretch_width")
