"""This module draws mass limits, and maps by mass and orbit, as Matplotlib figures for a paper."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import plot_parts as parts
from .figures import line_style
from .mass_plots import MASS_LABEL, ORBIT_LABEL, SEPARATION_LABEL, Map, limits_by_age, log_span, round_ticks
from .plot_parts import Span
from .verdicts import ages_text


def _label_mass_axes(axes: Axes, title: str, x_label: str, x_span: Span, mass_span: Span) -> None:
    """Make both axes logarithmic, with mass along y, and give them their title, labels, ranges and round ticks."""
    axes.set(xscale="log", yscale="log", xlim=x_span, ylim=mass_span, xlabel=x_label, ylabel=MASS_LABEL)
    axes.set_title(title, fontsize="small", parse_math=False)
    for axis, span in ((axes.xaxis, x_span), (axes.yaxis, mass_span)):
        ticks = round_ticks(*span)
        axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
        axis.set_minor_formatter("")


def mass_figure(results: xr.Dataset) -> Figure:
    """Draw the mass limits in a panel for each evolutionary model, from results that have been cut to one threshold."""
    model_names = results["model"].values.tolist()
    noises = results["noise"].values.tolist()
    separations = results["separation_au"].values
    masses = limits_by_age(results.isel(sigma=0))  # (age, model, noise, separation)
    figure = Figure((4.6 * len(model_names), 3.7), layout="constrained")
    panels = figure.subplots(1, len(model_names), squeeze=False).ravel()
    for model_index, axes in enumerate(panels):
        for noise_index, noise in enumerate(noises):
            limit, young, old = masses[:, model_index, noise_index]
            colour = parts.colour_of(noise, noises)
            label = parts.noise_label(noise)
            axes.fill_between(separations, young, old, color=colour, alpha=0.2, linewidth=0)
            axes.plot(separations, limit, linestyle=line_style(noise_index), marker=".", color=colour, label=label)
        title = f"{model_names[model_index]}, {ages_text(results)}"
        _label_mass_axes(axes, title, SEPARATION_LABEL, log_span(separations), log_span(masses))
        axes.legend(title=f"{results['sigma'].item():g} sigma", frameon=False, fontsize="small")
    return figure


def map_figure(data: xr.Dataset) -> Figure:
    """Draw a run's detection probability or a survey's depth of search, from data cut to one threshold.

    There is a row of panels for each evolutionary model, and a column for each noise model.
    """
    shown = Map.of(data)
    n_rows = data.sizes["model"]
    n_columns = data.sizes["noise"]
    noise_labels = parts.labels(data, "noise")
    figure = Figure((3.6 * n_columns + 0.8, 3.3 * n_rows), layout="constrained")
    panels = figure.subplots(n_rows, n_columns, squeeze=False)
    for (model_index, noise_index), axes in np.ndenumerate(panels):
        values = shown.values[model_index, noise_index].squeeze(axis=0)  # (mass, semi-major axis)
        grid = (shown.semi_major_axes, shown.masses)
        mesh = axes.pcolormesh(*grid, values, vmin=0, vmax=shown.highest, cmap="Blues", rasterized=True)
        title = f"{data['model'].values[model_index]}\n{noise_labels[noise_index]}, {data['sigma'].item():g} sigma"
        _label_mass_axes(axes, title, ORBIT_LABEL, shown.orbit_span, shown.mass_span)
        levels = [level for level in shown.levels if values.min() < level < values.max()]
        if levels:
            axes.contour(*grid, values, levels, colors="k", linewidths=0.8).clabel(fmt="%g")
        if "candidate_mass" in data:
            separations = data["candidate_separation_au"].values
            masses = data["candidate_mass"].values[model_index]
            axes.plot(separations, masses, "*", color=parts.ORANGE, markeredgecolor="k", markersize=11)
    figure.colorbar(mesh, ax=panels, label=shown.label)
    return figure
