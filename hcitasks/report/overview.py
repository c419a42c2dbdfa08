"""This module plots the data as they were read: the PSF, the mean frame, and what was measured in each frame."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from bokeh import models, palettes
from bokeh.layouts import column, row
from scipy import ndimage

from ..imaging.geometry import polar_pixels
from ..statistics.limits import quantile
from ..types import Array, Point
from . import plot_parts as parts

_MOST_PIXELS = 256  # along the side of an image; about what its plot has on the screen
_ZERO_QUANTILE = 0.02  # of an image's pixels, which is the zero of its arcsinh scale
_ARCSINH_GAIN = 300  # the scale is linear below 1/300 of the peak, and logarithmic above
_PSF_REACH = 5  # FWHM from the centre, to which the PSF is shown
_PROFILE_REACH = 2.5  # FWHM from the centre, to which its profile is shown
# These keep the page of a long sequence small.
_MOST_TIMES = 3000  # points of the stellar flux or the angle
_MOST_REGULAR_FRAMES = 2000  # evenly spaced points of a measure of the frames
_MOST_OUTLYING_FRAMES = 200  # further points of it, which lie furthest from the median


class Captions(NamedTuple):
    """Captions are the texts around a plot, under Matplotlib's names. A page and a figure use the same."""

    title: str
    xlabel: str
    ylabel: str


PROFILE_CAPTIONS = Captions("PSF profile", "Radius (px)", "Fraction of the peak")
FLUX_CAPTIONS = Captions("Stellar flux", "Frame", "Relative flux")
ANGLE_CAPTIONS = Captions("Angle of each frame", "Frame", "Degrees")
SPECTRUM_CAPTIONS = Captions("Fake planets' spectrum", "Wavelength (µm)", "Flux ratio relative to the band's")
#: The legend's text for each variable that gives the star's flux over time.
FLUX_LABELS = {"halo_flux": "measured in the halo", "frame_flux": "applied to fake planets"}
#: For each measure of the frames: its plot's title, the ending of its variables' names, and its label in the legend.
_FRAME_MEASURES = (
    ("Shift of the star (px)", "shift_x", "x"),
    ("Shift of the star (px)", "shift_y", "y"),
    ("Correlation with the median frame", "likeness", ""),
    ("Noise relative to its median", "noise", ""),
)
#: For each sequence of frames: its label in the legend, the start of its variables' names, and its dimension.
_SEQUENCES = (("cube", "frame", "frame"), ("reference", "reference", "reference_frame"))


@dataclass(frozen=True)
class Picture:
    """A Picture holds an image, stretched to show its faint parts, and where it and its star lie, in px."""

    title: str
    values: Array
    corner: Point  # the lower left one
    side: int  # before any thinning
    star: Point


class FrameSeries(NamedTuple):
    """A FrameSeries is one measure of the science or the reference frames, as it is drawn."""

    label: str
    frames: Array  # their numbers
    values: Array


def _stretched(image: Array) -> Array:
    """Thin an image to at most `_MOST_PIXELS` a side, and put it on an arcsinh scale. Masked pixels stay NaN."""
    step = math.ceil(len(image) / _MOST_PIXELS)
    # The mask is widened first, so that thinning cannot skip a masked pixel.
    is_masked = ndimage.maximum_filter(np.isnan(image), step)[::step, ::step]
    thinned = image[::step, ::step] - np.nanquantile(image, _ZERO_QUANTILE)
    peak = np.nanmax(thinned) or 1  # a constant image has none
    stretched = np.arcsinh(_ARCSINH_GAIN * thinned / peak)
    return np.where(is_masked, np.nan, stretched).astype(np.float32)


def _psf_core(data: xr.Dataset) -> Array:
    """Return the PSF, cropped to `_PSF_REACH` around its centre."""
    psf = data["psf"].values
    reach = math.ceil(_PSF_REACH * data.attrs["fwhm"])
    margin = max(len(psf) // 2 - reach, 0)
    kept = slice(margin, len(psf) - margin)
    return psf[kept, kept]


def pictures(data: xr.Dataset) -> tuple[Picture, Picture]:
    """Return the pictures of the PSF's core and of the mean frame."""
    core = _psf_core(data)
    half = len(core) / 2
    psf = Picture("PSF as used", _stretched(core), corner=(-half, -half), side=len(core), star=(0, 0))
    left, bottom = data.attrs["field_origin"] - 0.5  # from the first pixel's centre to its corner
    mean_frame = Picture(
        "Mean frame, centre and mask",
        _stretched(data["mean_frame"].values),
        corner=(left, bottom),
        side=data.sizes["x"],
        star=tuple(data.attrs["frame_center"]),
    )
    return psf, mean_frame


def psf_profile(data: xr.Dataset) -> tuple[Array, Array]:
    """Return the radius in px and the fraction of the peak of each PSF pixel within `_PROFILE_REACH`.

    Saturation or a bad pixel shows on such a profile.
    """
    psf = _psf_core(data)
    radius, _ = polar_pixels(len(psf))
    is_near = radius <= _PROFILE_REACH * data.attrs["fwhm"]
    return radius[is_near], psf[is_near] / psf.max()


def over_time(data: xr.Dataset, name: str) -> tuple[Array, Array]:
    """Return frame numbers and the values of the variable ``name``, thinned to at most `_MOST_TIMES` points."""
    n_frames = data.sizes["time"]
    step = math.ceil(n_frames / _MOST_TIMES)
    return np.arange(0, n_frames, step), data[name].values[::step].astype(np.float32)


def _frames_to_show(values: Array) -> Array:
    """Return the indices of evenly spaced frames, and of those whose ``values`` lie furthest from the median."""
    step = math.ceil(len(values) / _MOST_REGULAR_FRAMES)
    regular = np.arange(0, len(values), step)
    deviations = np.nan_to_num(np.abs(values - quantile(values, 0.5)))
    outlying = np.argsort(-deviations)[:_MOST_OUTLYING_FRAMES]
    return np.union1d(regular, outlying)


def frame_measures(data: xr.Dataset) -> dict[str, list[FrameSeries]]:
    """Return the shifts, correlations and noise of the frames, by the title of their plot.

    Spectral data give the median over their channels. Results of early releases have none of these measures.
    """
    plots: dict[str, list[FrameSeries]] = {}
    for title, measure, measure_label in _FRAME_MEASURES:
        for sequence_label, prefix, dim in _SEQUENCES:
            name = f"{prefix}_{measure}"
            if name not in data:
                continue
            by_channel = np.atleast_2d(data[name].values)  # (channel, frame)
            if measure == "noise":
                usual_noise = np.median(by_channel, axis=1, keepdims=True) + 1e-30  # made-up frames may have none
                by_channel = by_channel / usual_noise
            values = quantile(by_channel.T, 0.5)
            shown = _frames_to_show(values)
            label = f"{sequence_label} {measure_label}".strip()
            series = FrameSeries(label, data[dim].values[shown], values[shown].astype(np.float32))
            plots.setdefault(title, []).append(series)
    return plots


def _captioned_figure(captions: Captions, height: int) -> models.Plot:
    return parts.new_figure(captions.xlabel, captions.ylabel, height, title=captions.title)


def _picture_plot(picture: Picture) -> models.LayoutDOM:
    """Plot an image with a cross on its star. Masked pixels are pink."""
    left, bottom = picture.corner
    side = picture.side
    plot = parts.new_figure(
        "x (px)",
        "y (px)",
        title=picture.title,
        frame_width=250,
        frame_height=250,
        x_range=(left, left + side),
        y_range=(bottom, bottom + side),
    )
    plot.update(sizing_mode=None, width=None, height=None)
    mapper = models.LinearColorMapper(palettes.Cividis256, nan_color=parts.PINK)
    plot.image([parts.shrunk(picture.values)], x=left, y=bottom, dw=side, dh=side, color_mapper=mapper)
    star_x, star_y = picture.star
    plot.scatter([star_x], [star_y], marker="cross", size=16, color=parts.RED, line_width=2)
    return column(plot)


def _profile_plot(data: xr.Dataset) -> models.Plot:
    plot = _captioned_figure(PROFILE_CAPTIONS, height=330)
    plot.scatter(*psf_profile(data), size=4, color=parts.BLUE)
    plot.vspan([data.attrs["fwhm"] / 2], color=parts.GREY, line_dash="dotted", legend_label="half the FWHM")
    return plot


def _flux_plot(data: xr.Dataset) -> models.Plot:
    plot = _captioned_figure(FLUX_CAPTIONS, height=260)
    for colour, (name, label) in zip(parts.COLOURS, FLUX_LABELS.items(), strict=False):
        if name in data:
            plot.line(*over_time(data, name), color=colour, line_width=1.5, legend_label=label)
    plot.y_range.start = 0
    plot.legend.location = "bottom_right"
    return plot


def _angle_plot(data: xr.Dataset) -> models.Plot:
    plot = _captioned_figure(ANGLE_CAPTIONS, height=260)
    plot.scatter(*over_time(data, "angles"), size=3, color=parts.BLUE)
    return plot


def _spectrum_plot(data: xr.Dataset) -> models.Plot:
    plot = _captioned_figure(SPECTRUM_CAPTIONS, height=260)
    plot.scatter(data["wavelength"].values, data["spectrum"].values, size=6, color=parts.BLUE)
    plot.y_range = models.Range1d(0, 1.1 * float(data["spectrum"].max()))
    return plot


def _frame_measure_plot(title: str, all_series: list[FrameSeries]) -> models.Plot:
    plot = parts.new_figure("Frame", "", height=290, title=title)
    items = []
    for colour, series in zip(parts.COLOURS, all_series, strict=False):
        points = plot.scatter(series.frames, series.values, size=4, color=colour)
        items.append((series.label, [points]))
    parts.legend_below(plot, items, columns=2)
    return plot


def overview(data: xr.Dataset) -> models.LayoutDOM:
    """Lay out the PSF, the mean frame and the PSF's profile above what is known of each frame and any spectrum."""
    psf, mean_frame = pictures(data)
    top = [_picture_plot(psf), _picture_plot(mean_frame), _profile_plot(data)]
    middle = [_flux_plot(data), _angle_plot(data)]
    if "wavelength" in data:
        middle.append(_spectrum_plot(data))
    bottom = [_frame_measure_plot(title, all_series) for title, all_series in frame_measures(data).items()]
    rows = [row(plots, sizing_mode="stretch_width") for plots in (top, middle, bottom) if plots]
    return column(rows, sizing_mode="stretch_width")
