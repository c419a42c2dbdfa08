"""This module draws what was understood of the data, before any work."""

from pathlib import Path

from ..errors import InputError
from ..outputs.files import write_whole
from ..planning.data_overview import overview_of
from ..planning.plan import Plan

_FIGURES = (".png", ".pdf", ".svg")


def check_plot_path(path: Path) -> None:
    """Refuse a path that no plot can be written to, before the frames are read."""
    if path.suffix.lower() not in (*_FIGURES, ".html", ".htm") or path.is_dir():
        raise InputError(f"Cannot write a plot to {path}. Give a file that ends in .png, .pdf, .svg or .html.")


def write_plot(plan: Plan, path: Path) -> None:
    """Draw a plan's data as a figure or a page, whichever the path's ending asks for."""
    from ..outputs.exports import figure_bytes
    from ..report.figures import overview_figure
    from ..report.run_page import check_page

    data = overview_of(plan)
    suffix = path.suffix.lower()
    if suffix in _FIGURES:
        content = figure_bytes(overview_figure(data), suffix.removeprefix("."))
    else:
        content = check_page(data, plan.warnings).encode()
    write_whole(path, content)
