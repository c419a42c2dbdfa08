"""This module draws mass limits, and maps by mass and orbit, as Matplotlib figures for a paper."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import common
from .figures import STYLES
from .mass_plots import MASS_LABEL, ORBIT_LABEL, Map, log_span, plain_ticks
from .verdicts import ages_text


def _dress(axes: Axes, title: str, x_label: str, x_span: tuple[float, float], y_span: tuple[float, float]) -> None:
    axes.set(xscale="log", yscale="log", xlim=x_span, ylim=y_span, xlabel=x_label, ylabel=MASS_LABEL)
    axes.set_title(title, fontsize="small", parse_math=False)
    for axis, ticks in ((axes.xaxis, plain_ticks(*x_span)), (axes.yaxis, plain_ticks(*y_span))):
        axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
        axis.set_minor_formatter("")


def mass_figure(results: xr.Dataset) -> Figure:
    """Draw the mass limits in a panel for each model, from results that have been cut to one threshold."""
    names, noises, au = (
        results["model"].values.tolist(),
        results["noise"].values.tolist(),
        results["separation_au"].values,
    )
    masses = np.array([results[f"mass_limit{ending}"].values[:, :, 0] for ending in ("", "_young", "_old")])
    figure = Figure((4.6 * len(names), 3.7), layout="constrained")
    for i, (name, axes) in enumerate(zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True)):
        for m, noise in enumerate(noises):
            colour, label = common.colour_of(noise, noises), common.noise_label(noise)
            axes.fill_between(au, *masses[1:, i, m], color=colour, alpha=0.2, linewidth=0)
            axes.plot(au, masses[0, i, m], linestyle=STYLES[m % len(STYLES)], marker=".", color=colour, label=label)
        title = f"{name}, {ages_text(results)}"
        _dress(axes, title, "Projected separation (au)", log_span(au), log_span(masses))
        axes.legend(title=f"{float(results['sigma'][0]):g} sigma", frameon=False, fontsize="small")
    return figure


def map_figure(data: xr.Dataset) -> Figure:
    """Draw a run's or a survey's map in a panel for each model and noise, from data cut to one threshold."""
    shown, rows, columns = Map.of(data), data.sizes["model"], data.sizes["noise"]
    figure = Figure((3.6 * columns + 0.8, 3.3 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False)
    for (i, m), axes in np.ndenumerate(panels):
        values = shown.values[i, m, 0]
        mesh = axes.pcolormesh(shown.axes, shown.masses, values, vmin=0, vmax=shown.top, cmap="Blues", rasterized=True)
        title = f"{data['model'].values[i]}\n{common.labels(data, 'noise')[m]}, {float(data['sigma'][0]):g} sigma"
        _dress(axes, title, ORBIT_LABEL, tuple(shown.axes[[0, -1]]), tuple(shown.masses[[0, -1]]))
        if levels := [level for level in shown.levels if values.min() < level < values.max()]:
            axes.contour(shown.axes, shown.masses, values, levels, colors="k", linewidths=0.8).clabel(fmt="%g")
        if "candidate_mass" in data:
            places = data["candidate_separation_au"].values, data["candidate_mass"].values[i]
            axes.plot(*places, "*", color=common.COLOURS[4], markeredgecolor="k", markersize=11)
    figure.colorbar(mesh, ax=panels, label=shown.label)
    return figure
