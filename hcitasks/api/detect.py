"""This module answers whether one spot is a planet."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeGuard, Unpack

import numpy as np
import xarray as xr

from ..clusters.choice import Cluster, choose_site
from ..errors import InputError, warn
from ..graphs import calibration_graph, residual_graph
from ..graphs.residual_graph import Layout
from ..graphs.variables import as_task, dataset, gathered
from ..imaging import geometry
from ..inputs.arrays import opened, reader_of, split_source
from ..inputs.instruments import centre_conventions
from ..planning.plan import make_plan
from ..runfile.document import read_run_file
from ..schema.scales import Scales
from ..schema.table import Table
from ..schema.validation import validated
from ..schema.values import CheckedSource, Number, Positive
from ..statistics.analysis import Statistics
from ..types import Given, Length, Record, RunFileSource
from .datasets import checked_residuals
from .documented import IMAGE_KEYS, with_keys
from .keywords import DetectKeys
from .place import checked_place, place_in, removed_near


class _ImageTable(Table):
    image: CheckedSource
    fwhm: Positive
    pixel_scale: Positive | None = None
    star_center: tuple[Number, Number] | None = None


def _from_image(image: object, keywords: Record) -> tuple[xr.Dataset, Statistics]:
    """Return another tool's residual, cut to the field around its star, and how to measure in it."""
    geometry_keys: Record = {name: keywords.pop(name) for name in IMAGE_KEYS if name in keywords}
    if "fwhm" not in geometry_keys:
        raise InputError("A residual image does not tell the PSF's width. Give fwhm, in px.")
    given = validated(_ImageTable, geometry_keys | {"image": image})
    with opened(given.image, "source", (2,), ("sci", "residual")) as array:
        values = array.read().astype(float)
    ny, nx = values.shape
    if not given.star_center and not (nx % 2 and ny % 2):
        warn(
            [
                "The image is even, and the star was taken to be at (N-1)/2. "
                f"It is at {centre_conventions((ny, nx))}. Give star_center."
            ]
        )
    field = geometry.field_around(given.star_center or (geometry.middle(nx), geometry.middle(ny)), (ny, nx))
    if field.side < 5:
        raise InputError(
            f"star_center {given.star_center} is not well inside the image of {nx} x {ny} px. Give zero-based x, y."
        )
    values = np.where(np.isfinite(values) & (values != 0), values, np.nan)[field.window]  # other tools mask with zeros
    residuals = dataset(
        {"residual": values[None]}, {"n_components": [0]}, {"fwhm": given.fwhm, "pixel_scale": given.pixel_scale}
    )
    residuals, statistics = checked_residuals(residuals, ["residual"], keywords)
    off_middle = (field.star[0] - geometry.middle(field.side), field.star[1] - geometry.middle(field.side))
    return residuals, replace(statistics, measurement=replace(statistics.measurement, off_middle=off_middle))


def _needed(residuals: xr.Dataset, statistics: Statistics) -> xr.Dataset:
    """Keep the variables that the test reads, so that no others are computed."""
    names = ["residual"] if statistics.measured is None else ["residual", "plain_residual", "null_residual"]
    return residuals[[name for name in names if name in residuals]].drop_vars("flux_exponent", errors="ignore")


def _is_run_file(source: object) -> TypeGuard[RunFileSource]:
    return isinstance(source, Mapping) or (
        isinstance(source, str | os.PathLike) and not reader_of(split_source(os.fspath(source))[0])
    )


@with_keys(DetectKeys)
def detect(
    source: RunFileSource | xr.Dataset | Given,
    separation: Length,
    position_angle: float,
    *,
    cluster: Cluster = None,
    workers: int | None = None,
    **keywords: Unpack[DetectKeys],
) -> xr.Dataset:
    """Test one source against the noise at its separation, under each noise model and number of components.

    This is the test of Section 6.1 of Bonse et al. 2023: T by its Equation 1, for each placement of the noise ring.

    Parameters
    ----------
    source : path, dict, xarray.Dataset or array
        A run file or its tables, whose listed companions are removed first; residuals from `reduce` or
        `open_residuals`; or a residual image from any tool, as an array or a file, north up and east left. The NaN and
        exactly zero pixels of an image are invalid.
    separation : float or str
        In FWHM, or with a unit, such as "453 mas".
    position_angle : float
        In degrees east of north.
    cluster, workers : optional
        Where the work is done, as for `run`.
    fwhm : float
        The width of the PSF in px. It is required with an image, and like ``pixel_scale`` and ``star_center`` is taken
        only with one.
    **keywords
        The keys of a run file's [statistics] table, and those three.

    Returns
    -------
    xarray.Dataset
        ``t``, ``fpf`` and ``significance`` in sigma as medians over placements, each with ``_mad``, ``_min`` and
        ``_max``; ``placement_t`` and ``placement_significance`` for each placement; and ``n_noise``,
        ``fitted_separation`` in FWHM and ``fitted_position_angle`` in degrees.

    Raises
    ------
    InputError
        If the source cannot be read, or the place lies outside its field, mask or sector.

    Examples
    --------
    >>> import hcitasks as hci
    >>> tables = {"data": hci.simulate(frames=24, size=41, planets=[(3, 120, 5)]), "reduction": {"components": 2}}
    >>> hci.detect(tables, separation=3, position_angle=120, noise="gaussian")["significance"].item() > 5
    True
    """
    if not isinstance(source, xr.Dataset) and _is_run_file(source):
        site = choose_site(cluster, workers)
        plan = make_plan(read_run_file(source, {"statistics": keywords}), site.memory, inject=False)
        statistics = plan.statistics
        layout = Layout.of(plan.observation)
        place = place_in(plan, separation, position_angle, statistics.measurement.radius)
        warn(plan.warnings)
        if removed_near(plan, *place):
            warn(["A companion listed in the run file was removed at this place, so this tests what is left of it."])
        start = residual_graph.source(plan.observation, plan.reduction, plan.grid.n_components)
        residuals = _needed(residual_graph.residuals(layout, plan.grid, {}, start, nulls=True), statistics)
        with site.start(None, plan.files) as executor:
            values = executor.compute(*gathered(as_task(variable.data) for variable in residuals.values()))
        residuals = residuals.copy(data=dict(zip(residuals, values, strict=True)))
    else:
        if isinstance(source, xr.Dataset):
            residuals, statistics = checked_residuals(source, ["residual"], keywords)
            residuals = _needed(residuals, statistics).compute()
        else:
            residuals, statistics = _from_image(source, dict(keywords))
        place = checked_place(
            separation, position_angle, Scales.of(residuals), residuals.sizes["x"], radius=statistics.measurement.radius
        )
    result = calibration_graph.detection(residuals, statistics, *place)
    if result["t"].isnull().all():
        warn(
            [
                "The test is undefined here: the source touches invalid pixels, "
                "or there are fewer than two noise values. A bare number is in FWHM."
            ]
        )
    return result
