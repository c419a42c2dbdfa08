"""This module plots the false alarms that were counted against those that each noise model promises."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from bokeh import models

from ..statistics.noise import MEASURED
from ..statistics.noise.model import log_fpf
from ..types import Array
from . import common
from .common import DASHES, Columns

#: Independent false alarms that a level has to promise for its count to mean something. With 3 expected, the chance of
#: seeing none is 5%.
_LEAST = 3


def _plot(data: xr.Dataset, counted: Array, selectors: Sequence[models.Select]) -> models.Plot:
    """Plot the counted over the promised false-positive fraction (FPF) against the threshold, for each noise model.

    ``counted`` is (3, one axis for each selector, noise, level): the FPF, and the low and high ends of its interval.
    """
    levels = data["level"].values
    noises = data["noise"].values.tolist()
    promised = np.exp(log_fpf(levels))
    # With no false alarm, the interval ends at 3 over the number of independent tests, which gives that number.
    tests = 3.0 / np.nanmin(counted[2], initial=1)
    # Up to this threshold, in sigma, there are enough tests to count false alarms.
    reach = float(np.interp(np.log(_LEAST / tests), np.log(promised)[::-1], levels[::-1]))
    plot = common.new_figure(
        "Threshold (sigma)",
        "Counted over promised false alarms",
        380,
        y_axis_type="log",
        x_range=(levels[0], levels[-1]),
        y_range=(0.02, 200),
        name="calibration",
    )
    plot.quad(left=reach, right=levels[-1], bottom=0.02, top=200, color="#888888", alpha=0.15, line_color=None)
    plot.text([reach - 0.05], [110], ["counted"], text_align="right", text_font_size="12px")
    plot.text([reach + 0.05], [110], ["extrapolated"], text_font_size="12px")
    plot.line(levels[[0, -1]], [1, 1], color="black")
    items = []
    for m, noise in enumerate(noises):

        def points(*chosen: int, m: int = m) -> Columns:
            share, low, high = np.moveaxis(counted, 0, -2)[chosen][m] / promised
            shown = (share > 0) | (levels <= reach)
            return {
                "x": levels + 0.025 * (m - 1),  # nudged, so that the models' error bars do not hide each other
                "y": np.where(share > 0, share, np.nan),
                "low": np.where(shown, np.maximum(low, 0.02), np.nan),
                "high": np.where(shown, high, np.nan),
            }

        source = common.switched(selectors, points, f"counted-{noise}")
        colour = common.colour_of(noise, noises)
        plot.segment("x", "low", "x", "high", source=source, color=colour, alpha=0.6)
        line = plot.line("x", "y", source=source, color=colour, line_width=2, line_dash=DASHES[m % len(DASHES)])
        label = common.noise_label(noise) + " (fitted to these counts)" * (noise == MEASURED)
        items.append((label, [line, plot.scatter("x", "y", source=source, color=colour, size=6)]))
    common.legend_below(plot, items, 4)
    return plot


def _stacked(data: xr.Dataset, name: str) -> Array:
    """Stack a variable and the low and high ends of its interval along a new first axis."""
    return np.array([data[name + end].values for end in ("", "_low", "_high")])


def of_run(results: xr.Dataset) -> models.LayoutDOM:
    """Plot one run's false alarms, with a selector for the component count."""
    count = common.count_selector(results)
    return common.panel([count], _plot(results, _stacked(results, "counted_fpf").swapaxes(1, 2), [count]))


def of_survey(limits: xr.Dataset) -> models.LayoutDOM:
    """Plot the false alarms of all a survey's targets, pooled."""
    return common.panel([], _plot(limits, _stacked(limits, "pooled_fpf"), []))
