"""This module renders the HTML templates, with their Bokeh plots, as pages that open offline."""

import itertools
import math
import re
import threading
from collections.abc import Iterable, Mapping
from functools import cache

import jinja2
import numpy as np
import xarray as xr
from bokeh import models
from bokeh.document import Document
from bokeh.embed import components
from bokeh.resources import Resources
from markupsafe import Markup, escape

from .._version import __version__
from .plot_parts import noise_label
from .sections import Section

MOST_THRESHOLDS = 50  # in a run's page; each adds its own lines, and about 30 ms to draw them
_LEAST_HEADINGS = 5  # for which a page gets a table of contents

#: Hold this while building a page. Bokeh keeps global state, and a survey on threads writes several pages at once.
bokeh_lock = threading.RLock()


def with_few_thresholds(results: xr.Dataset) -> xr.Dataset:
    """Return results with at most `MOST_THRESHOLDS` evenly chosen thresholds, and a warning if any is left out."""
    n_thresholds = results.sizes["sigma"]
    if n_thresholds <= MOST_THRESHOLDS:
        return results
    kept = np.linspace(0, n_thresholds - 1, MOST_THRESHOLDS).round().astype(int)
    warnings = results.attrs["warnings"].splitlines()
    warnings.append(
        f"This page shows {MOST_THRESHOLDS} of the {n_thresholds:,} thresholds. limits.csv and results.nc have all."
    )
    return results.isel(sigma=kept).assign_attrs(warnings="\n".join(warnings))


def _format_number(value: float | None, spec: str = ".2f") -> str:
    """Format a number for a template, with a dash for a missing one."""
    if value is None or math.isnan(value):
        return "\u2013"
    return format(value, spec)


def _with_code(text: str) -> Markup:
    """Escape a message, and set the text between backticks as code."""
    escaped = str(escape(text))
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", escaped))


def _with_contents(body: str) -> Markup:
    """Put a table of contents before a page's ``body``, which is already escaped, if it has many headings."""
    titles = re.findall(r"<h2>(.*?)</h2>", body)
    if len(titles) < _LEAST_HEADINGS:
        return Markup(body)
    links = " ".join(f'<a href="#part-{number}">{title}</a>' for number, title in enumerate(titles))
    numbers = itertools.count()
    with_anchors = re.sub("<h2>", lambda _: f'<h2 id="part-{next(numbers)}">', str(body))
    return Markup(f"<nav>{links}</nav>{with_anchors}")


@cache
def _templates() -> jinja2.Environment:
    """Return the templates of the folder templates/, with the filters that they use."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {
        "figure": _format_number,
        "noise": noise_label,
        "code": _with_code,
        "with_contents": _with_contents,
    }
    return environment


@cache
def _bokeh_javascript() -> str:
    """Return Bokeh's JavaScript as inline script tags, so that a page opens offline."""
    return Resources("inline", components=["bokeh", "bokeh-widgets"]).render_js()


def plots_in(sections: Iterable[Section]) -> dict[str, models.LayoutDOM]:
    """Return the plots of the stages' sections by their Bokeh id, which is how sections.html finds them."""
    blocks = (block for section in sections for block in section.blocks)
    return {block.id: block for block in blocks if isinstance(block, models.LayoutDOM)}


def fragment(template: str, **context: object) -> Markup:
    """Render a part of a page. Everything in ``context`` is escaped."""
    return Markup(_templates().get_template(template).render(**context))


def page(template: str, plots: Mapping[str, models.LayoutDOM], **context: object) -> str:
    """Render a template and its plots as one self-contained HTML page. Everything in ``context`` is escaped."""
    document = Document()
    with document.models.freeze():  # else Bokeh walks every model again for each plot that is added
        for plot in plots.values():
            document.add_root(plot)
    script, divs = components(dict(plots)) if plots else ("", {})
    trusted = {
        "library": Markup(_bokeh_javascript()),
        "script": Markup(script),
        "plots": {name: Markup(div) for name, div in divs.items()},
    }
    return _templates().get_template(template).render(version=__version__, **trusted, **context)
