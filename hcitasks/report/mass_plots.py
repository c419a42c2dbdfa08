"""This module plots mass limits, and maps by mass and orbit.

A map is one star's detection probability, or a survey's depth of search, which is the sum of that over its stars.
"""

from functools import partial
from typing import NamedTuple

import contourpy
import numpy as np
import xarray as xr
from bokeh import models
from bokeh.palettes import Blues256

from ..types import Array
from . import plot_parts as parts
from .plot_parts import Columns, LegendItem, Span
from .verdicts import quoted_noise

MASS_LABEL = "Mass (Jupiter masses)"
ORBIT_LABEL = "Semi-major axis (au)"
SEPARATION_LABEL = "Projected separation (au)"
_CELLS = 100  # along each side of a map as it is drawn
_MARGIN = 1.3  # the factor by which an axis reaches beyond what is drawn
_VISIBLE_FRACTION = 0.02  # of a map's highest value; the map is cropped to where it reaches this
_POINTS_BELOW, _POINTS_ABOVE = 8, 4  # grid points that the cropped map keeps as margins
_LEAST_LOG_WIDTH = 0.1  # of a map's side, in natural logarithms, so that a grid of one point can be drawn
_CONTOUR_FRACTIONS = (0.1, 0.5, 0.9)  # of the top of the colour scale
_CONTOUR_DASHES = ("dotted", "dashed", "solid")
_LIGHT_BLUES = Blues256[::-1][:200]  # from white, without the darkest blues, which would hide the contours


def _interpolated(values: Array, axis: int, indices: Array) -> Array:
    """Interpolate values linearly along an axis, at fractional indices."""
    rows = np.moveaxis(values, axis, -1)
    below = rows[..., np.floor(indices).astype(int)]
    above = rows[..., np.ceil(indices).astype(int)]
    interpolated = below + (above - below) * (indices % 1)
    return np.moveaxis(interpolated, -1, axis)


def _resampled(values: Array, axis: int, grid: Array) -> tuple[Array, Array]:
    """Crop a map along one axis to where it is visible, and resample it there evenly in the logarithm.

    ``grid`` holds the ascending masses or semi-major axes along ``axis``. Return the new values and the new grid.
    """
    log_grid = np.log(grid)
    by_grid_point = np.moveaxis(values, axis, 0).reshape(len(grid), -1)
    peaks = np.nan_to_num(np.fmax.reduce(by_grid_point, axis=1))
    visible = np.flatnonzero(peaks >= _VISIBLE_FRACTION * np.nanmax(values, initial=0))
    low = log_grid[max(visible[0] - _POINTS_BELOW, 0)]
    high = log_grid[min(visible[-1] + _POINTS_ABOVE, len(grid) - 1)]
    new_log_grid = np.linspace(low, max(high, low + _LEAST_LOG_WIDTH), _CELLS)
    indices = np.interp(new_log_grid, log_grid, np.arange(len(grid)))
    return _interpolated(values, axis, indices), np.exp(new_log_grid)


def _map_variable(data: xr.Dataset) -> str:
    """Return the name of the map in a survey's or a run's results."""
    return "depth_of_search" if "depth_of_search" in data else "detection_probability"


class Map(NamedTuple):
    """A Map is a detection probability or a depth of search, cropped and resampled for logarithmic axes."""

    values: Array  # (model, noise, sigma, mass, semi-major axis)
    masses: Array  # in Jupiter masses
    semi_major_axes: Array  # in au
    highest: float  # value of the colour scale
    levels: list[float]  # of the contours
    label: str  # of the colour bar

    @classmethod
    def of(cls, data: xr.Dataset) -> "Map":
        """Return the map of a run's or a survey's results."""
        name = _map_variable(data)
        values = data[name].values
        highest = float(np.ceil(np.nanmax(values, initial=1)))  # a map is NaN where the noise could not be measured
        values, masses = _resampled(values, axis=3, grid=data["mass"].values)
        values, semi_major_axes = _resampled(values, axis=4, grid=data["semi_major_axis"].values)
        levels = [float(f"{fraction * highest:.2g}") for fraction in _CONTOUR_FRACTIONS]  # rounded to two digits
        label = "Depth of search (stars)" if name == "depth_of_search" else "Detection probability"
        return cls(values.astype(np.float32), masses, semi_major_axes, highest, levels, label)

    @property
    def mass_span(self) -> Span:
        return self.masses[0], self.masses[-1]

    @property
    def orbit_span(self) -> Span:
        return self.semi_major_axes[0], self.semi_major_axes[-1]

    def contours(self, level: float, model_index: int, noise_index: int, sigma_index: int) -> Columns:
        """Return the lines along which one map has the value ``level``."""
        values = self.values[model_index, noise_index, sigma_index]
        columns: Columns = {"xs": [], "ys": []}
        for line in contourpy.contour_generator(self.semi_major_axes, self.masses, values).lines(level):
            x, y = np.asarray(line).T
            columns["xs"].append(x)
            columns["ys"].append(y)
        return columns


def limits_by_age(results: xr.Dataset) -> Array:
    """Stack the mass limits at the star's nominal, youngest and oldest age along a new first axis."""
    return np.array([results[name].values for name in ("mass_limit", "mass_limit_young", "mass_limit_old")])


def log_span(values: Array) -> Span:
    """Return the range of a logarithmic axis that holds some values, or 1 to 100 if none is finite."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return 1, 100
    return finite.min() / _MARGIN, finite.max() * _MARGIN


def round_ticks(low: float, high: float) -> list[float]:
    """Return the round numbers to mark on a logarithmic axis. The longer the axis, the fewer a decade has."""
    steps: tuple[float, ...]
    if high < 12 * low:
        steps = (1, 1.5, 2, 3, 4, 5, 7)
    elif high < 500 * low:
        steps = (1, 2, 5)
    else:
        steps = (1,)
    ticks = [round(step * 10.0**power, 6) for power in range(-4, 6) for step in steps]
    return [tick for tick in ticks if low <= tick <= high]


def _mass_plot(x_label: str, x_span: Span, mass_span: Span, name: str) -> models.Plot:
    """Return an empty plot with logarithmic axes and round ticks, and with mass along y."""
    axes = {"x_axis_type": "log", "y_axis_type": "log", "x_range": x_span, "y_range": mass_span}
    plot = parts.new_figure(x_label, MASS_LABEL, 460, name=name, **axes)
    for axis, span in ((plot.xaxis, x_span), (plot.yaxis, mass_span)):
        axis.ticker = round_ticks(*span)
        axis.formatter = models.PrintfTickFormatter(format="%g")
    return plot


def _model_selector(data: xr.Dataset) -> models.Select:
    """Return a selector of the evolutionary model, which is wide enough for a file's name."""
    selector = parts.selector("Model", data["model"].values.tolist())
    selector.width = 280
    return selector


def mass_limits(results: xr.Dataset) -> models.LayoutDOM:
    """Plot each noise model's mass limit against the projected separation, and shade the range of the star's age."""
    separations = results["separation_au"].values
    noises = results["noise"].values.tolist()
    selectors = [_model_selector(results), parts.threshold_selector(results)]
    masses = limits_by_age(results)  # (age, model, noise, sigma, separation)
    limit, young, old = masses
    # A low threshold may have a limit close to the star, at a mass so high that it would flatten the curves. So the
    # axis holds only the limits at the highest threshold, and the lightest limit of all.
    at_highest_threshold = masses[..., -1, :]
    lightest = np.fmin.reduce(masses, axis=None)
    mass_span = log_span(np.append(at_highest_threshold, lightest))
    plot = _mass_plot(SEPARATION_LABEL, log_span(separations), mass_span, "masses")

    def curve(noise_index: int, model_index: int, sigma_index: int) -> Columns:
        return {"x": separations, "y": limit[model_index, noise_index, sigma_index]}

    def age_range(noise_index: int, model_index: int, sigma_index: int) -> Columns:
        index = (model_index, noise_index, sigma_index)
        return parts.polygons_between(separations, young[index], old[index])

    items = []
    for noise_index, noise in enumerate(noises):
        colour = parts.colour_of(noise, noises)
        source = parts.switched_source(selectors, partial(curve, noise_index), f"mass-{noise}")
        range_source = parts.switched_source(selectors, partial(age_range, noise_index))
        shading = plot.patches("xs", "ys", source=range_source, color=colour, alpha=0.2, line_color=None)
        line = plot.line("x", "y", source=source, color=colour, line_width=2, line_dash=parts.dash_of(noise_index))
        points = plot.scatter("x", "y", source=source, color=colour, size=5)
        items.append((parts.noise_label(noise), [shading, line, points]))
    parts.legend_below(plot, items)
    return parts.panel(selectors, plot)


def _draw_candidates(plot: models.Plot, data: xr.Dataset, model_selector: models.Select) -> LegendItem:
    """Mark the candidates at their masses by the selected evolutionary model, and return their legend item."""
    separations = data["candidate_separation_au"].values
    masses = data["candidate_mass"].values  # (model, candidate)
    source = parts.switched_source([model_selector], lambda index: {"x": separations, "y": masses[index]})
    marks = plot.scatter("x", "y", source=source, marker="star", size=16, color=parts.ORANGE, line_color="black")
    return "candidates, at their projected separations", [marks]


def probability(data: xr.Dataset) -> models.LayoutDOM:
    """Plot a run's detection probability with any candidates, or a survey's depth of search."""
    shown = Map.of(data)
    quoted_index = data.indexes["noise"].get_loc(quoted_noise(data, _map_variable(data)))
    model_selector = _model_selector(data)
    selectors = [model_selector, parts.noise_selector(data, quoted_index), parts.threshold_selector(data)]
    plot = _mass_plot(ORBIT_LABEL, shown.orbit_span, shown.mass_span, "probability")

    left, right = shown.orbit_span
    bottom, top = shown.mass_span
    colours = models.LinearColorMapper(_LIGHT_BLUES, low=0, high=shown.highest)
    images = parts.switched_source(selectors, lambda *indices: {"image": [shown.values[indices]]}, "probability-map")
    plot.image("image", source=images, x=left, y=bottom, dw=right - left, dh=top - bottom, color_mapper=colours)
    plot.add_layout(models.ColorBar(color_mapper=colours, title=shown.label, title_text_font_style="normal"), "right")

    items = []
    for level, dash in zip(shown.levels, _CONTOUR_DASHES, strict=True):
        source = parts.switched_source(selectors, partial(shown.contours, level))
        lines = plot.multi_line("xs", "ys", source=source, color="black", line_dash=dash, line_width=1.5)
        items.append((f"{level:g}", [lines]))
    if "candidate_mass" in data and data.sizes["candidate"]:
        items.append(_draw_candidates(plot, data, model_selector))
    parts.legend_below(plot, items, columns=4)
    return parts.panel(selectors, plot)
