"""This module draws the limits, the contrast grid and the overview of the data as Matplotlib figures for a paper."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from ..statistics.noise import MEASURED
from . import overview
from . import plot_parts as parts
from .best_limits import NO_LIMIT_TEXTS, assumed_noise_range, best_status, measured_interval
from .grids import HIGHEST_COLOURED_SIGMA

#: Matplotlib's line styles, in the order of `plot_parts.DASHES`.
_LINE_STYLES = ("-", "--", ":", "-.")
#: The marker for each status of a separation that has no limit, and its height as a fraction of the axes.
_NO_LIMIT_MARKERS = {"never_detected": ("x", 0.97), "always_detected": ("v", 0.03)}
_ROW_FRACTION = 0.04  # of the axes' height, for one noise model's row of those markers
_SHADE = "0.9"  # a light grey


def line_style(index: int) -> str:
    """Return the line style of the curve with this index. The styles repeat if there are many curves."""
    return _LINE_STYLES[index % len(_LINE_STYLES)]


def _label_contrast_axes(axes: Axes, results: xr.Dataset) -> None:
    """Label the axes of contrast against separation, and add one in arcsec if the pixel scale is known."""
    x_span = parts.span_of_cells(results["separation"].values)
    axes.set(xlabel="Separation (FWHM)", ylabel="Contrast (mag)", xlim=x_span)
    arcsec = parts.arcsec_per_fwhm(results)
    if arcsec:
        to_arcsec = partial(np.multiply, arcsec)
        to_fwhm = partial(np.multiply, 1 / arcsec)
        axes.secondary_xaxis("top", functions=(to_arcsec, to_fwhm)).set_xlabel("Separation (arcsec)")


def _draw_best_limits(axes: Axes, results: xr.Dataset) -> None:
    """Draw each noise model's best limits, and mark the separations without one. ``results`` has one threshold."""
    separations = results["separation"].values
    noises = results["noise"].values.tolist()
    best = results["best_limit"].values.squeeze(axis=1)  # (noise, separation)
    status = best_status(results).squeeze(axis=1)
    for index, noise in enumerate(noises):
        colour = parts.colour_of(noise, noises)
        label = parts.noise_label(noise)
        style = line_style(index)
        axes.plot(separations, best[index], linestyle=style, marker="o", markersize=3, color=colour, label=label)
        for case, (marker, first_row) in _NO_LIMIT_MARKERS.items():
            marked = separations[status[index] == case]
            if not len(marked):
                continue
            towards_middle = np.sign(0.5 - first_row)
            heights = np.full(len(marked), first_row + _ROW_FRACTION * index * towards_middle)
            text = f"{label}: {NO_LIMIT_TEXTS[case]}"
            axes.plot(marked, heights, marker, color=colour, transform=axes.get_xaxis_transform(), label=text)


def limits_figure(results: xr.Dataset) -> Figure:
    """Draw the best limit of each noise model, from results that have been cut to one threshold."""
    figure = Figure((5, 3.7), layout="constrained")
    axes = figure.subplots()
    separations = results["separation"].values
    noises = results["noise"].values.tolist()

    brightest, faintest = assumed_noise_range(results)
    axes.fill_between(separations, brightest.ravel(), faintest.ravel(), color=_SHADE, linewidth=0)
    interval = measured_interval(results)  # (bright or faint end, 1, separation)
    if len(interval):
        axes.vlines(separations, *interval.squeeze(axis=1), color=parts.colour_of(MEASURED, noises), linewidth=1)
    _draw_best_limits(axes, results)

    top, bottom = parts.magnitude_span(np.concatenate([results["best_limit"].values, interval]))
    if (best_status(results) == "never_detected").any():
        strip_height = (0.02 + _ROW_FRACTION * len(noises)) * (bottom - top)  # behind the rows of markers
        axes.axhspan(top, top + strip_height, color=_SHADE, linewidth=0, zorder=0)
    _label_contrast_axes(axes, results)
    axes.set_ylim(bottom, top)
    flux_ratios = 10 ** (-0.4 * np.array([bottom, top]))
    axes.twinx().set(yscale="log", ylim=flux_ratios, ylabel="Flux ratio")
    axes.legend(title=f"{results['sigma'].item():g} sigma", frameon=False, fontsize="small")
    return figure


def _draw_grid_panel(axes: Axes, results: xr.Dataset) -> QuadMesh:
    """Draw the contrast grid and its limits, from the results of one noise model and number of components."""
    separations = results["separation"].values
    contrasts = results["contrast"].values
    contrast_edges = parts.edges_of(contrasts)
    mesh = axes.pcolormesh(
        parts.edges_of(separations),
        contrast_edges,
        results["significance"].values,
        vmin=0,
        vmax=HIGHEST_COLOURED_SIGMA,
        cmap="viridis",
        edgecolors="face",
    )
    sigmas = parts.labels(results, "sigma")
    for index, sigma in enumerate(sigmas):
        axes.plot(
            separations,
            results["grid_limit"].values[index],
            color="black",
            linestyle=line_style(len(sigmas) - 1 - index),  # solid for the highest threshold
            marker=".",
            path_effects=[withStroke(linewidth=3, foreground="white")],
            label=f"{sigma} sigma",
        )
    # Where no fake planet reaches the highest threshold, the cell of the brightest one is marked.
    marked = separations[results["grid_status"].isel(sigma=-1).values == "never_detected"]
    brightest = np.full(len(marked), contrasts[0])
    axes.plot(marked, brightest, "X", color="white", markeredgecolor="k", label=f"never {sigmas[-1]} sigma")
    _label_contrast_axes(axes, results)
    axes.set_ylim(contrast_edges[-1], contrast_edges[0])

    n_components = int(results["n_components"])  # 0 for an algorithm that has none
    reduction_text = f"{n_components} components" if n_components else results.attrs["algorithm"]
    title = f"{parts.noise_label(results['noise'].item())}, {reduction_text}"
    axes.set_title(title, fontsize="medium", parse_math=False)
    return mesh


def grid_figure(results: xr.Dataset) -> Figure:
    """Draw the contrast grid and its limits, in a panel for each noise model and number of components."""
    n_rows = results.sizes["n_components"]
    n_columns = results.sizes["noise"]
    figure = Figure((3.6 * n_columns + 0.8, 3.0 * n_rows), layout="constrained")
    panels = figure.subplots(n_rows, n_columns, squeeze=False)
    for (row, column), axes in np.ndenumerate(panels):
        mesh = _draw_grid_panel(axes, results.isel(n_components=row, noise=column))
    # All panels have the same legend and the same colour scale.
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, fontsize="small", loc="outside lower center", ncols=4, frameon=False)
    figure.colorbar(mesh, ax=panels, label="Significance (sigma)", extend="both", aspect=20 * n_rows)
    return figure


def _draw_picture(axes: Axes, picture: overview.Picture) -> None:
    """Draw an image with a cross on its star. Masked pixels show the pink background."""
    left, bottom = picture.corner
    extent = (left, left + picture.side, bottom, bottom + picture.side)
    axes.imshow(picture.values, origin="lower", extent=extent, cmap="cividis", interpolation="nearest")
    axes.plot(*picture.star, "+", color=parts.RED, markersize=12)
    axes.set(title=picture.title, xlabel="x (px)", ylabel="y (px)", facecolor=parts.PINK)


def _draw_psf_profile(axes: Axes, data: xr.Dataset) -> None:
    axes.plot(*overview.psf_profile(data), ".", color=parts.BLUE)
    axes.axvline(data.attrs["fwhm"] / 2, color="0.5", linestyle=":", label="half the FWHM")
    axes.set(**overview.PROFILE_CAPTIONS._asdict())
    axes.legend(fontsize="small")


def _draw_stellar_flux(axes: Axes, data: xr.Dataset) -> None:
    for colour, (name, label) in zip(parts.COLOURS, overview.FLUX_LABELS.items(), strict=False):
        if name in data:
            axes.plot(*overview.over_time(data, name), color=colour, label=label)
    _, top = axes.get_ylim()
    axes.set(**overview.FLUX_CAPTIONS._asdict(), ylim=(0, 1.1 * top))
    axes.legend(fontsize="small")


def _draw_spectrum(axes: Axes, data: xr.Dataset) -> None:
    axes.plot(data["wavelength"].values, data["spectrum"].values, "o", color=parts.BLUE, markersize=4)
    axes.set(**overview.SPECTRUM_CAPTIONS._asdict(), ylim=(0, 1.1 * float(data["spectrum"].max())))


def _draw_frame_measures(axes: Axes, title: str, all_series: list[overview.FrameSeries]) -> None:
    for colour, series in zip(parts.COLOURS, all_series, strict=False):
        axes.plot(series.frames, series.values, ".", color=colour, label=series.label, markersize=4)
    axes.set(title=title, xlabel="Frame")
    if len(all_series) > 1:
        axes.legend(fontsize="small")


def overview_figure(data: xr.Dataset) -> Figure:
    """Draw the PSF, the mean frame, and what is known of each frame, as `overview.overview` does for a page."""
    has_spectrum = "wavelength" in data
    rows = [
        ["psf", "mean frame", "profile"],
        ["flux", "angle", "spectrum"] if has_spectrum else ["flux", "angle"],
        ["shift", "correlation", "noise"],
    ]
    # The mosaic has six columns, so that both two and three panels can fill a row.
    mosaic = [np.repeat(names, 6 // len(names)).tolist() for names in rows]
    figure = Figure((11, 9.2), layout="constrained")
    panels = figure.subplot_mosaic(mosaic, height_ratios=[3, 2, 2])

    psf, mean_frame = overview.pictures(data)
    _draw_picture(panels["psf"], psf)
    _draw_picture(panels["mean frame"], mean_frame)
    _draw_psf_profile(panels["profile"], data)
    _draw_stellar_flux(panels["flux"], data)
    panels["angle"].plot(*overview.over_time(data, "angles"), ".", color=parts.BLUE)
    panels["angle"].set(**overview.ANGLE_CAPTIONS._asdict())
    if has_spectrum:
        _draw_spectrum(panels["spectrum"], data)
    for name, (title, all_series) in zip(rows[-1], overview.frame_measures(data).items(), strict=True):
        _draw_frame_measures(panels[name], title, all_series)
    return figure
