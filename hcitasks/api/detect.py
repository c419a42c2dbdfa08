"""This module answers whether one spot is a planet."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TypeGuard, Unpack

import numpy as np
import xarray as xr

from ..clusters.choice import Cluster, choose_site
from ..clusters.site import Site
from ..errors import InputError, warn
from ..graphs import calibration_graph, residual_graph
from ..graphs.residual_graph import Layout
from ..graphs.variables import as_task, dataset, gathered
from ..imaging import geometry
from ..inputs.arrays import opened, reader_of, split_source
from ..inputs.instruments import centre_conventions
from ..planning.plan import Plan, make_plan
from ..runfile.document import read_run_file
from ..schema.scales import Scales
from ..schema.table import Table
from ..schema.validation import validated
from ..schema.values import CheckedSource, Number, Positive
from ..statistics.analysis import Statistics
from ..statistics.forward_fit import Companion
from ..types import Given, Length, Record, RunFileSource
from .datasets import checked_residuals
from .documented import IMAGE_KEYS, with_keys
from .keywords import DetectKeys
from .position import checked_position, position_in

_SMALLEST_FIELD = 5  # px across; a smaller one holds no ring of noise values around the star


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
    is_even = nx % 2 == 0 or ny % 2 == 0
    if is_even and not given.star_center:
        note = (
            "The image is even, and the star was taken to be at (N-1)/2. "
            f"It is at {centre_conventions((ny, nx))}. Give star_center."
        )
        warn([note])
    star_center = given.star_center or (geometry.middle(nx), geometry.middle(ny))
    field = geometry.field_around(star_center, (ny, nx))
    if field.side < _SMALLEST_FIELD:
        raise InputError(
            f"star_center {given.star_center} is not well inside the image of {nx} x {ny} px. Give zero-based x, y."
        )
    is_valid = np.isfinite(values) & (values != 0)  # other tools mask with zeros
    residual = np.where(is_valid, values, np.nan)[field.window]
    attrs = {"fwhm": given.fwhm, "pixel_scale": given.pixel_scale}
    residuals = dataset({"residual": residual[None]}, {"n_components": [0]}, attrs)
    residuals, statistics = checked_residuals(residuals, ["residual"], keywords)
    # The image is not resampled, so its star may lie a fraction of a pixel from the middle.
    star_x, star_y = field.star
    middle = geometry.middle(field.side)
    measurement = replace(statistics.measurement, off_middle=(star_x - middle, star_y - middle))
    return residuals, replace(statistics, measurement=measurement)


def _needed(residuals: xr.Dataset, statistics: Statistics) -> xr.Dataset:
    """Keep the variables that the test reads, so that no others are computed.

    Only the measured noise model reads more than the residual: it counts false alarms in the null images, where no
    planet adds up, away from the candidates, whose search reads the plain residual.
    """
    names = ["residual"] if statistics.measured is None else ["residual", "plain_residual", "null_residual"]
    present = [name for name in names if name in residuals]
    # A plug-in's flux exponent is a coordinate, which a selection keeps, and it costs a reduction of its own.
    return residuals[present].drop_vars("flux_exponent", errors="ignore")


def _removed_candidates(results: xr.Dataset) -> list[Companion]:
    """Return the positions of the sources that a run has fitted and subtracted."""
    if "candidate_removed" not in results:
        return []
    columns = (np.atleast_1d(results[f"candidate_{name}"]) for name in ("removed", "separation", "position_angle"))
    rows = zip(*columns, strict=True)
    return [Companion(separation * results.attrs["fwhm"], angle, ()) for removed, separation, angle in rows if removed]


def _warn_if_removed(removed: Iterable[Companion], position: tuple[float, float], fwhm: float) -> None:
    """Warn if a source was subtracted within a FWHM of a position (px, degrees)."""
    if any(source.distance_to(*position) < fwhm for source in removed):
        warn(["A companion was removed at this position, so this tests what is left of it."])


def _is_run_file(source: object) -> TypeGuard[RunFileSource]:
    """Say whether a source is a run file's tables, or a path that is not in any format of images."""
    if isinstance(source, str | os.PathLike):
        path, _ = split_source(os.fspath(source))
        return not reader_of(path)
    return isinstance(source, Mapping)


def _reduced(plan: Plan, site: Site) -> xr.Dataset:
    """Compute the planet-free residuals of a plan, with whatever else the test reads."""
    start = residual_graph.source(plan.observation, plan.reduction, plan.grid.n_components)
    residuals = residual_graph.residuals(Layout.of(plan.observation), plan.grid, {}, start, nulls=True)
    residuals = _needed(residuals, plan.statistics)
    graph, keys = gathered(as_task(variable.data) for variable in residuals.values())
    with site.start(None, plan.files) as executor:
        values = executor.compute(graph, keys)
    return residuals.copy(data=dict(zip(residuals, values, strict=True)))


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
        If the source cannot be read, or the position lies outside its field, mask or sector.

    Examples
    --------
    >>> import hcitasks as hci
    >>> tables = {"data": hci.simulate(frames=24, size=41, planets=[(3, 120, 5)]), "reduction": {"components": 2}}
    >>> hci.detect(tables, separation=3, position_angle=120, noise="gaussian")["significance"].item() > 5
    True
    """
    if not isinstance(source, xr.Dataset) and _is_run_file(source):
        site = choose_site(cluster, workers)
        run_file = read_run_file(source, {"statistics": keywords})
        plan = make_plan(run_file, site.memory, inject=False)
        statistics = plan.statistics
        position = position_in(plan, separation, position_angle, statistics.measurement.radius)
        warn(plan.warnings)
        _warn_if_removed(plan.outline.companions(), position, plan.outline.scales.fwhm)
        residuals = _reduced(plan, site)
    else:
        if isinstance(source, xr.Dataset):
            residuals, statistics = checked_residuals(source, ["residual"], keywords)
            residuals = _needed(residuals, statistics).compute()
        else:
            residuals, statistics = _from_image(source, dict(keywords))
        scales = Scales.of(residuals)
        side = residuals.sizes["x"]
        position = checked_position(separation, position_angle, scales, side, radius=statistics.measurement.radius)
        if isinstance(source, xr.Dataset):
            _warn_if_removed(_removed_candidates(source), position, scales.fwhm)
    result = calibration_graph.detection(residuals, statistics, *position)
    if result["t"].isnull().all():
        note = (
            "The test is undefined here: the source touches invalid pixels, "
            "or there are fewer than two noise values. A bare number is in FWHM."
        )
        warn([note])
    return result
