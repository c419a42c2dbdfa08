"""These are the report's plots, for notebooks. Their examples start from this run.

>>> import hcitasks as hci
>>> tables = {"data": hci.simulate(24, 41), "injection": {"separations": [2, 3], "contrasts": [5, 8, 11]}}
>>> results = hci.run(tables, out="example")
>>> with open("toy.csv", "w") as table:
...     for row in ("age,mass,L", "10,1,15", "10,100,5", "100,1,18", "100,100,8"):
...         print(row, file=table)
>>> star = {"distance": 20, "magnitude": 5, "age": 24, "pixel_scale": 0.027}
>>> masses = hci.planet_limits(results, models="toy.csv", band="L", **star)
"""

from collections.abc import Sequence

import xarray as xr
from bokeh.models import LayoutDOM

from .errors import warn
from .graphs.selections import is_cut, restored
from .report import curves, grids, images, mass_plots, noise
from .stages import ALL_VARIABLES
from .surveys.depth import depth_of

__all__ = ["correlation", "grid", "limits", "mass_limits", "probability", "qq", "residual", "shapiro", "throughput"]


def _plotted_variables(data: xr.Dataset, step: str, needed: Sequence[str], optional: Sequence[str] = ()) -> xr.Dataset:
    """Return the variables that a plot reads, with the dimensions that a user's selection has dropped or reordered.

    If a ``needed`` variable is missing, the error names ``step`` as the function that computes it.
    """
    optional = [*optional, "best_n_components"]  # selectors open on the number of components that is most often best
    return restored(data, f"run or {step}", needed, optional, images=False, known=ALL_VARIABLES)


def limits(results: xr.Dataset) -> LayoutDOM:
    """Draw the best limits, and shade the range between the Gaussian (optimistic) and Laplace (conservative) limits.

    Separations without a limit are marked, and no line crosses them.

    Parameters
    ----------
    results : xarray.Dataset
        What `hcitasks.run` or `hcitasks.contrast_grid` returns, or a selection from it.

    Returns
    -------
    bokeh.models.LayoutDOM
        The plot with its selectors, for ``bokeh.io.show``.

    Raises
    ------
    InputError
        If the Dataset lacks what is drawn.

    Examples
    --------
    >>> layout = hci.plots.limits(results)
    """
    interval = ["measured_limit_bright", "measured_limit_faint"]
    data = _plotted_variables(results, "contrast_grid", ["best_limit", "best_n_components", "grid_status"], interval)
    if "measured" not in data["noise"]:  # a selection of other noise models still holds the interval
        data = data.drop_vars(interval, errors="ignore")
    return curves.limits(data)


def grid(results: xr.Dataset, residuals: xr.Dataset | None = None) -> LayoutDOM:
    """Draw the significance by separation and contrast, with a contour at each threshold and the analytic curve.

    Parameters
    ----------
    results : xarray.Dataset
        What `hcitasks.run` or `hcitasks.contrast_grid` returns, or a selection from it.
    residuals : xarray.Dataset, optional
        The residuals behind them. A click on a cell then shows one of its fake planets.

    Returns
    -------
    bokeh.models.LayoutDOM
        The plot with its selectors, for ``bokeh.io.show``.

    Raises
    ------
    InputError
        If the Dataset lacks what is drawn.

    Examples
    --------
    >>> layout = hci.plots.grid(results, hci.open_residuals("example"))
    """
    needed = ["significance", "grid_limit", "grid_status"]
    if residuals is not None:
        needed.append("planet_significance")
        residuals = restored(residuals, "reduce or open_residuals", ["planet_residual"])
    data = _plotted_variables(results, "contrast_grid", needed, optional=["analytic_limit"])
    return grids.grid(data, residuals)


def throughput(results: xr.Dataset) -> LayoutDOM:
    """Draw the fraction of a fake planet's flux that survives the reduction, for each number of components.

    Parameters
    ----------
    results : xarray.Dataset
        What `hcitasks.run` or `hcitasks.contrast_grid` returns, or a selection from it.

    Returns
    -------
    bokeh.models.LayoutDOM
        The plot with its selectors, for ``bokeh.io.show``.

    Raises
    ------
    InputError
        If the Dataset lacks what is drawn.

    Examples
    --------
    >>> layout = hci.plots.throughput(results)
    """
    return curves.throughput(_plotted_variables(results, "contrast_grid", ["throughput"]))


def residual(results: xr.Dataset) -> LayoutDOM:
    """Draw the planet-free residual, and the significance and STIM maps, with a circle around each candidate.

    Parameters
    ----------
    results : xarray.Dataset
        What `hcitasks.run` or `hcitasks.search` returns, or a selection from it.

    Returns
    -------
    bokeh.models.LayoutDOM
        The plot with its selectors, for ``bokeh.io.show``.

    Raises
    ------
    InputError
        If the Dataset lacks what is drawn.

    Examples
    --------
    >>> layout = hci.plots.residual(results)
    """
    needed = ["residual"] if "residual" in results else ["significance_map"]
    optional = ["significance_map", "stim_map", "candidate_separation", "candidate_position_angle"]
    data = _plotted_variables(results, "search", needed, optional)
    if is_cut(data):
        warn(["The images have been cut. Their axes and circles are right only if the star is still in the middle."])
    return images.residual(data)


def qq(diagnostics: xr.Dataset) -> LayoutDOM:
    """Draw the pixels of an annulus against each noise model. Points above the line at the right are a heavy tail.

    Parameters
    ----------
    diagnostics : xarray.Dataset
        What `hcitasks.run` or `hcitasks.diagnose` returns, or a selection from it.

    Returns
    -------
    bokeh.models.LayoutDOM
        The plot with its selectors, for ``bokeh.io.show``.

    Raises
    ------
    InputError
        If the Dataset lacks what is drawn.

    Examples
    --------
    >>> layout = hci.plots.qq(results)
    """
    return noise.qq(_plotted_variables(diagnostics, "diagnose", ["qq_model", "qq_observed", "qq_r_squared"]))


def correlation(diagnostics: xr.Dataset) -> LayoutDOM:
    """Draw the spatial correlation of the derotated residual frames in an annulus, beside the PSF.

    Parameters
    ----------
    diagnostics : xarray.Dataset
        What `hcitasks.run` or `hcitasks.diagnose` returns, or a selection from it.

    Returns
    -------
    bokeh.models.LayoutDOM
        The plot with its selectors, for ``bokeh.io.show``.

    Raises
    ------
    InputError
        If the Dataset lacks what is drawn.

    Examples
    --------
    >>> layout = hci.plots.correlation(results)
    """
    return noise.correlation(_plotted_variables(diagnostics, "diagnose", ["correlation", "psf_profile"]))


def shapiro(diagnostics: xr.Dataset) -> LayoutDOM:
    """Draw the Shapiro-Wilk p-value of spaced pixels, beside the test's power to reject Laplace noise.

    Parameters
    ----------
    diagnostics : xarray.Dataset
        What `hcitasks.run` or `hcitasks.diagnose` returns, or a selection from it.

    Returns
    -------
    bokeh.models.LayoutDOM
        The plot with its selectors, for ``bokeh.io.show``.

    Raises
    ------
    InputError
        If the Dataset lacks what is drawn.

    Examples
    --------
    >>> layout = hci.plots.shapiro(results)
    """
    return noise.shapiro(_plotted_variables(diagnostics, "diagnose", ["shapiro_p", "shapiro_power"]))


def mass_limits(results: xr.Dataset) -> LayoutDOM:
    """Draw each noise model's mass limit against the projected separation, and shade the range of the star's age.

    Parameters
    ----------
    results : xarray.Dataset
        What `hcitasks.planet_limits` or a run with [planets] returns, or a selection from it.

    Returns
    -------
    bokeh.models.LayoutDOM
        The plot with its selectors, for ``bokeh.io.show``.

    Raises
    ------
    InputError
        If the Dataset lacks what is drawn.

    Examples
    --------
    >>> layout = hci.plots.mass_limits(masses)
    """
    needed = ["mass_limit", "mass_limit_young", "mass_limit_old", "separation_au"]
    return mass_plots.mass_limits(_plotted_variables(results, "planet_limits", needed))


def probability(results: xr.Dataset) -> LayoutDOM:
    """Draw the detection probability by mass and orbit with any candidates, or a survey's depth of search.

    Parameters
    ----------
    results : xarray.Dataset
        What `hcitasks.planet_limits`, or a run or survey with [planets] returns, or a selection from it.

    Returns
    -------
    bokeh.models.LayoutDOM
        The plot with its selectors, for ``bokeh.io.show``.

    Raises
    ------
    InputError
        If the Dataset lacks what is drawn.

    Examples
    --------
    >>> layout = hci.plots.probability(masses)
    """
    if isinstance(results, xr.Dataset) and "depth_of_search" in results:
        return mass_plots.probability(xr.Dataset({"depth_of_search": depth_of(results)}))
    optional = ["candidate_mass", "candidate_separation_au"]
    data = _plotted_variables(results, "planet_limits", ["detection_probability"], optional)
    return mass_plots.probability(data)
