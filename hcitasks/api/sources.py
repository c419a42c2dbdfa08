"""Single sources: is this spot a planet, and where and how bright is it?"""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from pydantic import create_model

from ..clusters import sites as clusters
from ..clusters.progress import stage
from ..errors import InputError, warn
from ..graphs import companion as fitting
from ..graphs import diagnostics
from ..graphs import residuals as residual_graph
from ..graphs.residuals import Layout
from ..graphs.tasks.limits import Statistics
from ..graphs.variables import as_task, dataset
from ..imaging import geometry
from ..inputs.arrays import opened, reader_of, split_source
from ..planning import plan as planning
from ..planning import tables as resolving
from ..runfile import document as runfile
from ..runfile.keys import CompanionTable, Table, validated
from ..runfile.values import Length, Number, Positive, Source
from .steps import statistics_for, whole

_Place = create_model("Place", __base__=Table, separation=(Length, ...), position_angle=(Number, ...))
_Image = create_model(
    "Image",
    __base__=Table,
    image=(Source, ...),
    fwhm=(Positive, ...),
    pixel_scale=(Positive | None, None),
    star_center=(tuple[Number, Number] | None, None),
)


def _place(
    separation: Any, position_angle: Any, attrs: Mapping[Any, Any], side: int, mask_radius: float, radius: float
) -> tuple[float, float]:
    given: Any = validated(_Place, {"separation": separation, "position_angle": position_angle})
    pixels = resolving.pixels(given.separation, attrs, "The separation")
    resolving.check_inside(pixels, side, attrs["fwhm"], mask_radius, radius)
    resolving.check_in_sector([given.position_angle], attrs.get("sector"))
    return pixels, given.position_angle % 360


def _from_image(image: Any, keywords: dict[str, Any]) -> tuple[xr.Dataset, Statistics]:
    """A residual from another tool, cut to the field around its star."""
    geometry_keys = {name: keywords.pop(name) for name in ("fwhm", "pixel_scale", "star_center") if name in keywords}
    if "fwhm" not in geometry_keys:
        raise InputError("A residual image does not tell the PSF's width. Give fwhm, in px.")
    given: Any = validated(_Image, {"image": image, **geometry_keys})
    with opened(given.image, "source", (2,), ("sci", "residual")) as array:
        values = array.read().astype(float)
    ny, nx = values.shape
    if not given.star_center and not (nx % 2 and ny % 2):
        warn(
            [
                "The image is even, and the star was taken to be at (N-1)/2, as in PynPoint. "
                f"VIP puts it at N/2 = ({nx // 2}, {ny // 2}). Give star_center."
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
    statistics = statistics_for(residuals, "residual", keywords)
    off_middle = (field.star[0] - geometry.middle(field.side), field.star[1] - geometry.middle(field.side))
    return residuals, replace(statistics, how=replace(statistics.how, off_middle=off_middle))


def _is_run_file(source: Any) -> bool:
    return isinstance(source, Mapping) or (
        isinstance(source, str | os.PathLike) and not reader_of(split_source(os.fspath(source))[0])
    )


def _removed_near(plan: planning.Plan, separation: float, position_angle: float) -> list[CompanionTable]:
    """The listed companions within a FWHM of a place."""
    here = geometry.locate(1, separation, position_angle)
    return [
        companion
        for companion in plan.job.settings.data.companions
        if math.dist(
            here, geometry.locate(1, plan.outline.pixels(companion.separation, "separation"), companion.position_angle)
        )
        < plan.outline.fwhm
    ]


def detect(
    source: Any,
    separation: Any,
    position_angle: float,
    *,
    cluster: Any = None,
    workers: int | None = None,
    **keywords: Any,
) -> xr.Dataset:
    """The significance of a candidate, under each noise model and component count.

    Parameters
    ----------
    source
        A run file or its tables, whose listed companions are removed first; residuals from `reduce` or
        `open_residuals`; or a residual image from any tool, as an array or a file, north up and east left.
    separation, position_angle
        In FWHM or with a unit, and in degrees east of north.
    **keywords
        Keys of the run file's [statistics] table. An image also needs ``fwhm`` in px, and takes
        ``pixel_scale`` and ``star_center`` (zero-based x, y). Its NaN and exactly zero pixels are invalid.

    Returns
    -------
    ``t``, ``fpf`` and ``significance`` as medians over noise placements, each with ``_mad``, ``_min`` and
    ``_max``; ``placement_t`` and ``placement_significance`` for each placement; and ``n_noise``,
    ``fitted_separation`` and ``fitted_position_angle``.
    """
    if not isinstance(source, xr.Dataset) and _is_run_file(source):
        site = clusters.choose(cluster, workers)
        plan = planning.make_plan(runfile.load(source, {"statistics": keywords}), site.memory, inject=False)
        statistics = plan.statistics
        layout = Layout.of(plan.observation, plan.grid)
        with planning.naming(plan.job.origin):
            place = _place(
                separation, position_angle, layout.attrs, layout.side, plan.reduction.mask_radius, statistics.how.radius
            )
        warn(plan.notes)
        if _removed_near(plan, *place):
            warn(["A companion listed in the run file was removed at this place, so this tests what is left of it."])
        start = residual_graph.source(plan.observation, plan.reduction, plan.grid.n_components)
        residuals = residual_graph.residuals(layout, plan.grid, {}, start)[["residual"]]
        graph, key = as_task(residuals["residual"].data)
        with site.start(None, plan.inputs) as executor:
            residuals["residual"].data = executor.compute(graph, [key])[0]
    else:
        if isinstance(source, xr.Dataset):
            statistics = statistics_for(source, "residual", keywords)
            residuals = whole(source[["residual"]])
        else:
            residuals, statistics = _from_image(source, keywords)
        place = _place(separation, position_angle, residuals.attrs, residuals.sizes["x"], 0, statistics.how.radius)
    result = diagnostics.detection(residuals, statistics, *place)
    if result["t"].isnull().all():
        warn(
            [
                "The test is undefined here: the source touches invalid pixels, "
                "or there are fewer than two noise values. A bare number is in FWHM."
            ]
        )
    return result


def fit(
    run_file: str | os.PathLike[str] | Mapping[str, Any],
    separation: Any,
    position_angle: float,
    *,
    n_components: int | None = None,
    trials: int = 12,
    cluster: Any = None,
    workers: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """A companion's ``separation`` (FWHM), ``position_angle`` and ``contrast``, by negative injection.

    Start within about half a FWHM of the source. If the run file lists a companion there, it is left in
    the data for the fit. ``n_components`` defaults to the middle one of the run file's counts.

    Each value has an ``_error``: the rms by which the same fit misses ``trials`` fake planets of that
    contrast and separation. It leaves out errors in the star's centre, the plate scale and the PSF's scale.
    """
    if trials < 2:
        raise InputError(f"trials is {trials}, too few for an error. Use 2 or more.")
    site = clusters.choose(cluster, workers)
    job = runfile.load(run_file, {} if n_components is None else {"reduction": {"components": [n_components]}})
    plan = planning.make_plan(job, site.memory, inject=False)
    with planning.naming(job.origin):
        start = _place(
            separation, position_angle, plan.observation.attrs, plan.outline.field.side, plan.reduction.mask_radius, 0.5
        )
    if listed := _removed_near(plan, *start):
        data = job.settings.data.model_copy(
            update={"companions": [c for c in job.settings.data.companions if c not in listed]}
        )
        plan = planning.make_plan(
            replace(job, settings=job.settings.model_copy(update={"data": data})), site.memory, inject=False
        )
    warn(plan.notes)
    count = plan.grid.n_components[len(plan.grid.n_components) // 2]
    graph, keys = fitting.graph(plan.observation, plan.reduction, count, start, trials)
    with site.start(None, plan.inputs) as executor, stage("fitting", len(keys), "planets", shown=progress) as bar:
        found, *misses = executor.compute(graph, keys, keys, lambda key: bar.advance(1))
    if math.isnan(found[2]):
        raise InputError(
            "There is no source to fit at that place: no negative planet improves the residual. "
            "Check the separation and position angle."
        )
    result = fitting.result(plan.observation, count, found, misses)
    if not result["contrast_error"] < 0.5:
        warn(
            [
                "Fake planets of this contrast are hardly recovered, so the source is too faint to be fitted. "
                "Test it with detect."
            ]
        )
    return result
