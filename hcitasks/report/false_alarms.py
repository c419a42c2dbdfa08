"""This module plots the false alarms counted in planet-free images against those that each noise model predicts.

Both are false-positive fractions (FPF): the fraction of the tests of pure noise that exceed a level, in sigma.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr
from bokeh import models

from ..statistics.noise import MEASURED
from ..statistics.noise.model import log_fpf
from ..types import Array, Record
from . import plot_parts as parts
from .plot_parts import Columns

#: Independent false alarms that have to be expected at a level for counting them to mean something. With 3 expected,
#: the chance of seeing none is 5%.
_LEAST_EXPECTED = 3
_LOWEST_RATIO, _HIGHEST_RATIO = 0.02, 200  # the ends of the y axis
_CAPTION_RATIO = 110  # the height of the words "counted" and "extrapolated"
_MODEL_OFFSET = 0.025  # sigma between the points of two noise models, so that their error bars do not overlap


def _highest_countable_level(levels: Array, upper_ends: Array) -> float:
    """Return the level, in sigma, up to which there are enough tests to count false alarms.

    That is where ``n_tests * predicted FPF = _LEAST_EXPECTED``. ``levels`` ascend, and ``upper_ends`` (..., level)
    are the upper ends of the counted FPF's intervals.
    """
    # Where no false alarm was counted, the interval ends at 3 / n_tests, which gives the number of independent tests.
    n_tests = 3.0 / np.nanmin(upper_ends, initial=1)
    predicted = np.exp(log_fpf(levels))
    # The predicted FPF falls with the level, and np.interp needs ascending values.
    return float(np.interp(np.log(_LEAST_EXPECTED / n_tests), np.log(predicted)[::-1], levels[::-1]))


def _empty_plot(levels: Array, countable: float) -> models.Plot:
    """Return axes with a line at the ratio 1, and with the levels above ``countable`` shaded as extrapolated."""
    lowest, highest = levels[0], levels[-1]
    plot = parts.new_figure(
        "Threshold (sigma)",
        "Counted / predicted false alarms",
        height=380,
        y_axis_type="log",
        x_range=(lowest, highest),
        y_range=(_LOWEST_RATIO, _HIGHEST_RATIO),
        name="calibration",
    )
    shaded = {"left": countable, "right": highest, "bottom": _LOWEST_RATIO, "top": _HIGHEST_RATIO}
    plot.quad(**shaded, color=parts.GREY, alpha=0.15, line_color=None)
    plot.text([countable - 0.05], [_CAPTION_RATIO], ["counted"], text_align="right", text_font_size="12px")
    plot.text([countable + 0.05], [_CAPTION_RATIO], ["extrapolated"], text_font_size="12px")
    plot.line([lowest, highest], [1, 1], color="black")
    return plot


def _plot(data: xr.Dataset, name: str, selectors: Sequence[models.Select]) -> models.Plot:
    """Plot the ratio of the counted to the predicted FPF against the threshold, for each noise model.

    The variable ``name`` is the counted FPF (noise, one axis for each selector, level). The variables with the
    endings "_low" and "_high" are the ends of its interval.
    """
    levels = data["level"].values
    noises = data["noise"].values.tolist()
    predicted = np.exp(log_fpf(levels))
    ratios, lower_ends, upper_ends = (data[name + ending].values / predicted for ending in ("", "_low", "_high"))
    countable = _highest_countable_level(levels, data[f"{name}_high"].values)

    def points(noise_index: int, *selected: int) -> Columns:
        index = (noise_index, *selected)
        was_counted = ratios[index] > 0  # zero has no position on a logarithmic axis
        has_bar = was_counted | (levels <= countable)
        return {
            "x": levels + _MODEL_OFFSET * (noise_index - 1),
            "y": np.where(was_counted, ratios[index], np.nan),
            "low": np.where(has_bar, np.maximum(lower_ends[index], _LOWEST_RATIO), np.nan),
            "high": np.where(has_bar, upper_ends[index], np.nan),
        }

    plot = _empty_plot(levels, countable)
    items = []
    for noise_index, noise in enumerate(noises):
        source = parts.switched_source(selectors, partial(points, noise_index), f"counted-{noise}")
        style: Record = {"source": source, "color": parts.colour_of(noise, noises)}
        plot.segment("x", "low", "x", "high", alpha=0.6, **style)
        line = plot.line("x", "y", line_width=2, line_dash=parts.dash_of(noise_index), **style)
        markers = plot.scatter("x", "y", size=6, **style)
        label = parts.noise_label(noise)
        if noise == MEASURED:
            label += " (fitted to these false alarms)"
        items.append((label, [line, markers]))
    parts.legend_below(plot, items, columns=4)
    return plot


def of_run(results: xr.Dataset) -> models.LayoutDOM:
    """Plot one run's false alarms, with a selector for the number of components."""
    selectors = [parts.components_selector(results)]
    return parts.panel(selectors, _plot(results, "counted_fpf", selectors))


def of_survey(limits: xr.Dataset) -> models.LayoutDOM:
    """Plot the false alarms of all a survey's targets, pooled."""
    return parts.panel([], _plot(limits, "pooled_fpf", selectors=[]))
