"""This module plots the diagnostics that show whether the residual noise is Gaussian and independent."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from bokeh import models

from ..statistics.noise import MEASURED
from . import plot_parts as parts
from .plot_parts import Columns

#: The Bokeh marker of each noise model in a Q-Q plot, and the same shape as a character for its caption.
_QQ_MARKERS = (("circle", "●"), ("triangle", "▲"), ("square", "■"))
_QQ_SPAN = (-5, 5)  # of both axes
_CAPTION_LEFT, _CAPTION_TOP, _CAPTION_SPACING = -4.7, 4.2, 0.7  # in the units of those axes


def _annulus_selectors(data: xr.Dataset) -> list[models.Select]:
    """Return selectors for the number of components and for the annulus, which opens a third of the way out."""
    separations = parts.labels(data, "separation")
    annulus = parts.selector("Annulus (FWHM)", separations, chosen=len(separations) // 3)
    return [parts.components_selector(data), annulus]


def _qq_plot(data: xr.Dataset, selectors: Sequence[models.Select]) -> models.Plot:
    """Return the quantile-quantile plot of the annulus that the `_annulus_selectors` choose, with each model's R²."""
    all_noises = data["noise"].values.tolist()
    data = data.isel(noise=[noise != MEASURED for noise in all_noises])  # measured noise has no model's quantiles
    noises = data["noise"].values.tolist()
    colours = [parts.colour_of(noise, all_noises) for noise in noises]
    markers = [_QQ_MARKERS[index % len(_QQ_MARKERS)] for index in range(len(noises))]
    expected = data["qq_model"].values.astype(np.float32)  # (noise, n_components, separation, quantile)
    observed = data["qq_observed"].values.astype(np.float32)  # (n_components, separation, quantile)

    def quantiles(components_index: int, separation_index: int) -> Columns:
        columns = {"observed": observed[components_index, separation_index]}
        for noise_index, values in enumerate(expected[:, components_index, separation_index]):
            columns[f"model{noise_index}"] = values
        return columns

    def captions(components_index: int, separation_index: int) -> Columns:
        r_squared = data["qq_r_squared"].values[:, components_index, separation_index]
        texts = [
            f"{symbol} {parts.noise_label(noise)}: R² = {value:.3f}"
            for (_, symbol), noise, value in zip(markers, noises, r_squared, strict=True)
        ]
        heights = _CAPTION_TOP - _CAPTION_SPACING * np.arange(len(noises))
        return {"y": heights, "text": texts, "colour": colours}

    plot = parts.new_figure(
        "Quantile of the model", "Quantile of the pixels", 360, title="Q-Q plot", x_range=_QQ_SPAN, y_range=_QQ_SPAN
    )
    plot.line([-9, 9], [-9, 9], color=parts.GREY)  # where a model and the pixels agree
    points = parts.switched_source(selectors, quantiles, "qq")
    for index, (marker, _) in enumerate(markers):
        plot.scatter(f"model{index}", "observed", source=points, color=colours[index], size=6, alpha=0.8, marker=marker)
    caption_source = parts.switched_source(selectors, captions)
    plot.text(_CAPTION_LEFT, "y", "text", source=caption_source, text_color="colour", text_font_size="12px")
    return plot


def _correlation_plot(data: xr.Dataset, selectors: Sequence[models.Select]) -> models.Plot:
    """Return the plot of correlation against distance, in the annulus that the `_annulus_selectors` choose."""
    distances = data["lag"].values / data.attrs["fwhm"]

    def curve(components_index: int, separation_index: int) -> Columns:
        return {"x": distances, "y": data["correlation"].values[components_index, separation_index]}

    plot = parts.new_figure("Distance (FWHM)", "Correlation", height=360, title="Spatial correlation")
    source = parts.switched_source(selectors, curve, "correlation")
    plot.line("x", "y", source=source, color=parts.GREEN, line_width=2.5, legend_label="residual frames")
    psf_profile = data["psf_profile"].values
    plot.line(distances, psf_profile, color="black", line_dash="dashed", line_width=1.5, legend_label="PSF")
    plot.vspan([1], color=parts.GREY, line_dash="dotted", legend_label="spacing of noise samples")
    return plot


def qq(diagnostics: xr.Dataset) -> models.LayoutDOM:
    """Plot the quantiles of an annulus's pixels against those of each noise model.

    Points above the line at the right are a heavy tail.
    """
    selectors = _annulus_selectors(diagnostics)
    return parts.panel(selectors, _qq_plot(diagnostics, selectors))


def correlation(diagnostics: xr.Dataset) -> models.LayoutDOM:
    """Plot the spatial correlation of the derotated residual frames in an annulus, beside the PSF's profile."""
    selectors = _annulus_selectors(diagnostics)
    return parts.panel(selectors, _correlation_plot(diagnostics, selectors))


def qq_and_correlation(diagnostics: xr.Dataset) -> models.LayoutDOM:
    """Put the Q-Q plot and, if it is known, the spatial correlation under one pair of selectors."""
    selectors = _annulus_selectors(diagnostics)
    plots = [_qq_plot(diagnostics, selectors)]
    if np.isfinite(diagnostics["correlation"].values).any():
        plots.append(_correlation_plot(diagnostics, selectors))
    return parts.panel(selectors, *plots)


def shapiro(diagnostics: xr.Dataset) -> models.LayoutDOM:
    """Plot the Shapiro-Wilk p-value of spaced pixels, beside the test's power to reject Laplace noise."""

    def curves(components_index: int) -> Columns:
        return {
            "x": diagnostics["separation"].values,
            "p": diagnostics["shapiro_p"].values[components_index],
            "power": diagnostics["shapiro_power"].values,
        }

    selectors = [parts.components_selector(diagnostics)]
    plot = parts.new_figure("Separation (FWHM)", "Probability", 300, y_range=(0, 1.02), title="Shapiro-Wilk test")
    source = parts.switched_source(selectors, curves)
    p_values = plot.scatter("x", "p", source=source, color=parts.BLUE, size=8)
    usual_level = plot.hspan([0.05], color=parts.GREY, line_dash="dotted")
    power_line = plot.line("x", "power", source=source, color=parts.RED, line_width=2)
    power_points = plot.scatter("x", "power", source=source, color=parts.RED, marker="triangle")
    items = [
        ("p-value", [p_values]),
        ("p = 0.05", [usual_level]),
        ("power: fraction of Laplace samples that the test rejects", [power_line, power_points]),
    ]
    parts.legend_below(plot, items)
    return parts.panel(selectors, plot)
