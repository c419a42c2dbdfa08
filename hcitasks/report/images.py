"""This module plots images on the sky, with north up and east left."""

import base64
import io

import numpy as np
import xarray as xr
from bokeh import models, palettes
from bokeh.layouts import column
from PIL import Image

from ..imaging.geometry import locate
from ..statistics.photometry import pick
from ..types import Array
from . import plot_parts as parts

#: The variables that `residual` shows, in order, and their titles.
_TITLES = {
    "residual": "Planet-free residual (in its rms)",
    "significance_map": "Significance (sigma)",
    "stim_map": "STIM",
}
_CUTOUT_REACH = 3  # FWHM to each side of a candidate, which shows its negative lobes and some noise
MARKER_RADIUS = 1.2  # FWHM; a circle of this radius marks a source without covering it
_SIGMA_RANGE = (-3, 6)  # of the colour scale, which then shows the noise and lets a detection stand out


def _draw_compass(plot: models.Plot, half_width: float) -> None:
    """Draw arms to the east and north in the lower right corner of a plot whose axes reach to ``half_width``."""
    east = np.array([-0.76, -0.95, -0.95]) * half_width
    north = np.array([-0.95, -0.95, -0.76]) * half_width
    plot.line(east, north, color="black")
    letters_east = np.array([-0.7, -0.94]) * half_width
    letters_north = np.array([-0.94, -0.69]) * half_width
    plot.text(letters_east, letters_north, ["E", "N"], anchor="center", text_font_size="11px")


def sky_figure(data: xr.Dataset, side: int, screen_size: int) -> tuple[models.Plot, float]:
    """Return an empty square figure with a compass, and the size of a pixel in the axes' unit (arcsec or px).

    ``side`` is the image's side in its own pixels, and ``screen_size`` the figure's side on the screen.
    """
    pixel_size = data.attrs.get("pixel_scale", 1.0)
    unit = "arcsec" if "pixel_scale" in data.attrs else "px"
    half_width = side / 2 * pixel_size
    plot = parts.new_figure(
        f"East ({unit})",
        f"North ({unit})",
        sizing_mode="fixed",
        frame_width=screen_size,
        frame_height=screen_size,
        x_range=(half_width, -half_width),
        y_range=(-half_width, half_width),
    )
    plot.update(sizing_mode=None, width=None, height=None, toolbar_location=None)
    plot.grid.visible = False
    _draw_compass(plot, half_width)
    return plot, pixel_size


def draw_image(plot: models.Plot, source: models.ColumnDataSource, mapper: models.ColorMapper) -> None:
    """Fill a `sky_figure` with the "image" of ``source``. Its first column is the easternmost, where x is largest."""
    width = 2 * plot.y_range.end
    position = {"x": 0, "y": 0, "dw": width, "dh": width, "anchor": "center", "origin": "bottom_right"}
    plot.image("image", source=source, color_mapper=mapper, level="image", **position)


def _png_url(values: Array) -> str:
    """Return an image, top row first, as a data URL. The colours run from minus half its peak to its peak."""
    peak = np.nanmax(np.abs(values), initial=np.finfo(np.float32).tiny)
    levels = np.interp(values / peak, [-0.5, 1], [1, 255])
    picture = Image.fromarray(np.nan_to_num(levels).astype(np.uint8))
    palette = ["#ffffff", *palettes.Cividis256[1:]]  # NaN has level 0, and is white
    picture.putpalette(b"".join(bytes.fromhex(colour.removeprefix("#")) for colour in palette))
    png = io.BytesIO()
    picture.save(png, "PNG")
    return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"


def cutout(results: xr.Dataset, candidate_index: int) -> str:
    """Return a picture of the residual around a candidate, as a data URL.

    It is for the number of components at which the candidate is most significant, under the first noise model.
    """
    fwhm = results.attrs["fwhm"]
    candidate = results.isel(candidate=candidate_index, noise=0)
    significance = candidate["candidate_significance"].values  # (n_components,)
    is_removed = "candidate_removed" in results and bool(candidate["candidate_removed"])
    residuals = results["residual_with_sources" if is_removed else "residual"]
    image = residuals.values[np.nan_to_num(significance, nan=-np.inf).argmax()]
    separation_px = float(candidate["candidate_separation"]) * fwhm
    x, y = locate(len(image), separation_px, float(candidate["candidate_position_angle"]))
    reach = round(_CUTOUT_REACH * fwhm)
    offsets = np.arange(-reach, reach + 1)
    rows = round(y) - offsets  # a PNG has its top row first
    columns = round(x) + offsets
    values = pick(image[None], rows[None, :, None], columns[None, None, :])  # (1, y, x), with NaN off the edge
    return _png_url(values.squeeze(axis=0))


def _in_units_of_rms(images: Array) -> Array:
    """Divide each image (n_components, y, x) by its own rms, so that one colour scale suits them all."""
    rms = np.nanstd(images.astype(float), axis=(1, 2), keepdims=True)
    return images / np.maximum(rms, 1e-36).astype(np.float32)  # an image may be constant


def _circle_candidates(plot: models.Plot, results: xr.Dataset, pixel_size: float) -> None:
    """Draw a circle around each candidate. ``pixel_size`` is that of a pixel in the axes' unit."""
    fwhm = results.attrs["fwhm"]
    radii = results["candidate_separation"].values * fwhm * pixel_size
    angles = np.radians(results["candidate_position_angle"].values)
    east = radii * np.sin(angles)
    north = radii * np.cos(angles)
    radius = MARKER_RADIUS * fwhm * pixel_size
    plot.circle(east, north, radius=radius, fill_color=None, line_color=parts.RED, line_width=2)


def _map_plot(results: xr.Dataset, name: str, components_selector: models.Select) -> models.LayoutDOM:
    """Plot the variable ``name`` (n_components, y, x) for the selected number of components."""
    images = results[name].values.astype(np.float32)
    plot, pixel_size = sky_figure(results, images.shape[-1], screen_size=255)
    plot.title = _TITLES[name]
    if name == "residual":
        images = _in_units_of_rms(images)
    # STIM (standardized trajectory intensity mean) is not in sigma, so its own values set its scale.
    low, high = np.nanquantile(images, [0.001, 1]) if name == "stim_map" else _SIGMA_RANGE
    mapper = models.LinearColorMapper(palettes.Cividis256, low=float(low), high=float(high), nan_color="white")
    shown = parts.shrunk(images)
    source = parts.switched_source([components_selector], lambda index: {"image": [shown[index]]}, name)
    draw_image(plot, source, mapper)
    plot.add_layout(models.ColorBar(color_mapper=mapper, height=8, padding=4), "below")
    if "candidate_separation" in results:
        _circle_candidates(plot, results, pixel_size)
    return column(plot)  # in a bare row, Bokeh aligns the borders and clips the frames


def residual(results: xr.Dataset) -> models.LayoutDOM:
    """Plot the planet-free residual, and any significance and STIM maps, with a circle around each candidate."""
    components_selector = parts.components_selector(results)
    plots = []
    for name in _TITLES:
        if name in results and np.isfinite(results[name].values.astype(np.float32, copy=False)).any():
            plots.append(_map_plot(results, name, components_selector))
    return parts.panel([components_selector], *plots)
