"""This module builds the page of a survey, which draws the limits of all its targets together."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr
from bokeh import models

from ..types import Array
from . import common
from .common import COLOURS, Columns
from .run_page import candidate_rows
from .sections import Section


def _with_spread(
    plot: models.Plot, selectors: list[models.Select], radius: Array, quantiles: Array, name: str
) -> list[tuple[str, list[models.GlyphRenderer]]]:
    """Draw the median and the middle 68% of ``quantiles`` (selectors..., radius, quantile), and return legend items."""
    band = common.switched(selectors, lambda *i: common.bands(radius, quantiles[i][:, 0], quantiles[i][:, 2]))
    median = common.switched(selectors, lambda *i: {"x": radius, "y": quantiles[i][:, 1]}, name)
    patches = plot.patches("xs", "ys", source=band, fill_color=COLOURS[0], fill_alpha=0.25, line_color=None)
    line = [
        plot.line("x", "y", source=median, color=COLOURS[0], line_width=2),
        plot.scatter("x", "y", source=median, color=COLOURS[0], size=4),
    ]
    return [("median", line), ("16% to 84% of targets", [patches])]


def _curves(targets: Mapping[str, xr.Dataset], spread: xr.Dataset) -> models.LayoutDOM:
    """Plot each target's best limit, and the median and spread over targets."""
    unit, radius = spread["radius"].attrs["units"], spread["radius"].values
    shown = {name: run for name, run in targets.items() if unit == "FWHM" or "pixel_scale" in run.attrs}
    selectors = [
        common.selector("Noise", common.labels(spread, "noise")),
        common.selector("Threshold (sigma)", common.labels(spread, "sigma"), -1),
    ]
    span = common.span_of(np.concatenate([run["best_limit"].values.ravel() for run in shown.values()]))
    plot = common.contrast_figure((0, 1.05 * radius[-1]), span, unit, height=500)

    def lines(m: int, s: int) -> Columns:
        columns: Columns = {"xs": [], "ys": [], "name": []}
        noise, sigma = spread["noise"].values[m], spread["sigma"].values[s]
        for name, run in shown.items():
            # This is one curve, or none if the target lacks this noise model or threshold.
            chosen = run["best_limit"].values[run["noise"].values == noise][:, run["sigma"].values == sigma]
            for row in chosen.reshape(-1, run.sizes["separation"]):
                columns["xs"].append(run["separation"].values * (common.arcsec_per_fwhm(run) or 1))
                columns["ys"].append(row)
                columns["name"].append(name)
        return columns

    # The more targets there are, the fainter each line, so that the median stays visible.
    alpha = min(max(4 / len(shown) ** 0.7, 0.1), 0.7)
    each = plot.multi_line(
        "xs",
        "ys",
        source=common.switched(selectors, lines, "targets"),
        color="#555555",
        alpha=alpha,
        hover_color=COLOURS[1],
        hover_alpha=1,
    )
    plot.add_tools(models.HoverTool(renderers=[each], tooltips=[("target", "@name")], visible=False))
    common.legend_below(
        plot, [("each target", [each]), *_with_spread(plot, selectors, radius, spread["limit"].values, "median")]
    )
    return common.panel(selectors, plot)


def _laplace_cost(spread: xr.Dataset) -> models.LayoutDOM:
    """Plot how many magnitudes of depth the targets lose when the noise is taken as Laplace instead of Gaussian."""
    sigma = common.selector("Threshold (sigma)", common.labels(spread, "sigma"), -1)
    radius = spread["radius"]
    plot = common.new_figure(
        f"Separation ({radius.attrs['units']})",
        "Gaussian less Laplace limit (mag)",
        340,
        x_range=(0, 1.05 * float(radius[-1])),
    )
    plot.y_range.start = 0
    common.legend_below(plot, _with_spread(plot, [sigma], radius.values, spread["laplace_cost"].values, "cost"))
    return common.panel([sigma], plot)


def survey_page(
    targets: Mapping[str, xr.Dataset],
    spread: xr.Dataset,
    folders: Mapping[str, str],
    failures: Mapping[str, str],
    survey_warnings: Sequence[str],
    sections: Iterable[Section],
) -> str:
    """Return the page of a survey.

    ``spread`` holds the quantiles of the limits over targets. The stages' ``sections`` are drawn here.
    ``folders`` and ``failures`` give, by target, its output folder and the error that stopped it.
    """
    with common.building:
        plots = {"curves": _curves(targets, spread)} if targets else {}
        if "laplace_cost" in spread:
            plots["cost"] = _laplace_cost(spread)
        sections = list(sections)
        # The template finds a stage's plot by its id.
        plots |= {block.id: block for each in sections for block in each.blocks if isinstance(block, models.LayoutDOM)}
        angular = spread["radius"].attrs["units"] == "arcsec"
        return common.page(
            "survey.html",
            plots,
            title="Survey",
            sections=sections,
            survey_warnings=survey_warnings,
            folders=folders,
            failures=failures,
            warnings={name: run.attrs["warnings"].splitlines() for name, run in targets.items()},
            candidates=[{**row, "target": name} for name, run in targets.items() for row in candidate_rows(run)],
            unscaled=[name for name, run in targets.items() if angular and "pixel_scale" not in run.attrs],
        )
