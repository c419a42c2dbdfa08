"""This module plots mass limits, and maps by mass and orbit: one star's chance of a detection, or a survey's sum."""

from typing import NamedTuple

import contourpy
import numpy as np
import xarray as xr
from bokeh import models
from bokeh.palettes import Blues256

from ..types import Array
from . import common
from .common import Columns
from .verdicts import quoted_noise

MASS_LABEL, ORBIT_LABEL = "Mass (Jupiters)", "Semi-major axis (au)"
_CELLS = 100  # along each side of a map as it is drawn
_MARGIN = 1.3  # the factor by which an axis reaches beyond what is drawn


def _interpolated(values: Array, axis: int, places: Array) -> Array:
    """Interpolate values linearly along an axis, at fractional indices."""
    rows = np.moveaxis(values, axis, -1)
    below, above = rows[..., np.floor(places).astype(int)], rows[..., np.ceil(places).astype(int)]
    return np.moveaxis(below + (above - below) * (places % 1), -1, axis)


class Map(NamedTuple):
    """A Map is drawn on cells that are even in the logarithms, and only as far out as it has anything to show."""

    values: Array  # (model, noise, sigma, mass, axis)
    masses: Array
    axes: Array
    top: float  # of the colour scale
    levels: list[float]  # of the contours
    label: str

    @classmethod
    def of(cls, data: xr.Dataset) -> "Map":
        summed = "depth_of_search" in data
        values = data["depth_of_search" if summed else "detection_probability"].values
        top = float(np.ceil(np.nanmax(values, initial=1)))  # a map is NaN where the noise could not be measured
        grids = []
        for axis, dim in ((3, "mass"), (4, "semi_major_axis")):
            grid = np.log(data[dim].values)
            peaks = np.fmax.reduce(np.moveaxis(values, axis, 0).reshape(len(grid), -1), axis=1)
            used = np.flatnonzero(np.nan_to_num(peaks) >= 0.02 * np.nanmax(values, initial=0))
            low, high = grid[max(used[0] - 8, 0)], grid[min(used[-1] + 4, len(grid) - 1)]
            even = np.linspace(low, max(high, low + 0.1), _CELLS)
            values = _interpolated(values, axis, np.interp(even, grid, np.arange(len(grid))))
            grids.append(np.exp(even))
        levels = [float(f"{share * top:.2g}") for share in (0.1, 0.5, 0.9)]
        label = "Stars searched" if summed else "Chance of a detection"
        return cls(values.astype(np.float32), grids[0], grids[1], top, levels, label)

    def contours(self, index: tuple[int, ...], level: float) -> Columns:
        lines = contourpy.contour_generator(self.axes, self.masses, self.values[index]).lines(level)
        return {"xs": [np.asarray(line)[:, 0] for line in lines], "ys": [np.asarray(line)[:, 1] for line in lines]}


def log_span(values: Array) -> tuple[float, float]:
    """Return the range of a logarithmic axis that holds some values."""
    known = values[np.isfinite(values)]
    return (known.min() / _MARGIN, known.max() * _MARGIN) if known.size else (1, 100)


def plain_ticks(low: float, high: float) -> list[float]:
    """Return the round numbers to mark on a logarithmic axis."""
    steps = (1, 1.5, 2, 3, 4, 5, 7) if high < 12 * low else (1, 2, 5) if high < 500 * low else (1,)
    return [tick for power in range(-4, 6) for step in steps if low <= (tick := round(step * 10.0**power, 6)) <= high]


def _figure(x_label: str, x_span: tuple[float, float], y_span: tuple[float, float], name: str) -> models.Plot:
    axes = {"x_axis_type": "log", "y_axis_type": "log", "x_range": x_span, "y_range": y_span}
    plot = common.new_figure(x_label, MASS_LABEL, 460, name=name, **axes)
    for axis, span in ((plot.xaxis, x_span), (plot.yaxis, y_span)):
        axis.ticker, axis.formatter = plain_ticks(*span), models.PrintfTickFormatter(format="%g")
    return plot


def _selectors(data: xr.Dataset) -> tuple[models.Select, models.Select]:
    model = common.selector("Model", data["model"].values.tolist())
    model.width = 280
    return model, common.selector("Threshold (sigma)", common.labels(data, "sigma"), -1)


def mass_limits(results: xr.Dataset) -> models.LayoutDOM:
    """Plot each noise model's mass limit against the projected separation, with the band of ages."""
    au, noises, selectors = results["separation_au"].values, results["noise"].values.tolist(), _selectors(results)
    limit, young, old = (results[f"mass_limit{ending}"].values for ending in ("", "_young", "_old"))
    # A low threshold may have a limit close to the star, at a mass so high that it would flatten the curves.
    masses = np.array([limit, young, old])
    span = log_span(np.append(masses[..., -1, :], np.fmin.reduce(masses, axis=None)))
    plot = _figure("Projected separation (au)", log_span(au), span, "masses")
    items = []
    for m, noise in enumerate(noises):

        def band(i: int, s: int, m: int = m) -> Columns:
            return common.bands(au, young[i, m, s], old[i, m, s])

        def line(i: int, s: int, m: int = m) -> Columns:
            return {"x": au, "y": limit[i, m, s]}

        colour, source = common.colour_of(noise, noises), common.switched(selectors, line, f"mass-{noise}")
        drawn = [
            plot.patches("xs", "ys", source=common.switched(selectors, band), color=colour, alpha=0.2, line_color=None),
            plot.line("x", "y", source=source, color=colour, line_width=2, line_dash=common.DASHES[m % 4]),
            plot.scatter("x", "y", source=source, color=colour, size=5),
        ]
        items.append((common.noise_label(noise), drawn))
    common.legend_below(plot, items)
    return common.panel(selectors, plot)


def probability(data: xr.Dataset) -> models.LayoutDOM:
    """Plot a run's detection probability with any candidates, or a survey's depth of search."""
    shown, (model, sigma) = Map.of(data), _selectors(data)
    quoted = quoted_noise(data, "depth_of_search" if "depth_of_search" in data else "detection_probability")
    selectors = [
        model,
        common.selector("Noise", common.labels(data, "noise"), data.indexes["noise"].get_loc(quoted)),
        sigma,
    ]
    (left, right), (bottom, top) = shown.axes[[0, -1]], shown.masses[[0, -1]]
    plot = _figure(ORBIT_LABEL, (left, right), (bottom, top), "probability")
    colours = models.LinearColorMapper(Blues256[::-1][:200], low=0, high=shown.top)
    images = common.switched(selectors, lambda *index: {"image": [shown.values[index]]}, "probability-map")
    plot.image("image", source=images, x=left, y=bottom, dw=right - left, dh=top - bottom, color_mapper=colours)
    plot.add_layout(models.ColorBar(color_mapper=colours, title=shown.label, title_text_font_style="normal"), "right")
    items = []
    for level, dash in zip(shown.levels, common.DASHES[2::-1], strict=True):

        def lines(*index: int, level: float = level) -> Columns:
            return shown.contours(index, level)

        source = common.switched(selectors, lines)
        items.append(
            (f"{level:g}", [plot.multi_line("xs", "ys", source=source, color="black", line_dash=dash, line_width=1.5)])
        )
    if "candidate_mass" in data and data.sizes["candidate"]:
        au, masses = data["candidate_separation_au"].values, data["candidate_mass"].values
        source = common.switched([model], lambda i: {"x": au, "y": masses[i]})
        marks = plot.scatter(
            "x", "y", source=source, marker="star", size=16, color=common.COLOURS[4], line_color="black"
        )
        items.append(("candidates, at their projected separations", [marks]))
    common.legend_below(plot, items, 4)
    return common.panel(selectors, plot)
