"""The steps of `run` one by one, for notebooks. Keywords are the run file's keys, and are checked alike."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from ..clusters import sites as clusters
from ..errors import InputError, warn
from ..graphs import auto_contrasts as bracketing
from ..graphs import cost, diagnostics, limits
from ..graphs import residuals as residual_graph
from ..graphs.residuals import Grid, Layout
from ..graphs.tasks.diagnostics import correlation_warnings
from ..graphs.tasks.limits import Statistics
from ..graphs.variables import VARIABLES, Summary
from ..planning import observation as observing
from ..planning import plan as planning
from ..planning import tables as resolving
from ..runfile import document as runfile
from ..runfile.keys import ChunksTable, DataTable, InjectionTable, ReductionTable, StatisticsTable, validated
from ..statistics.noise import portable


def observation(cube: Any, angles: Any, psf: Any, *, field_radius: Any = None, **data: Any) -> xr.Dataset:
    """An observation, from arrays or paths.

    ``cube`` is (time, y, x), ``angles`` are in degrees, and ``psf`` is unsaturated. Other keywords are the
    keys of the run file's [data] table; ``psf_scale``, or ``dit_science`` and ``dit_psf``, are required.
    ``star_center`` is zero-based (x, y). NaN pixels are masked.

    The frames are read once, to check them. The Dataset's ``cube`` is lazy, cut to the field and free of
    the known ``companions``.
    """
    radius = validated(ReductionTable, {"field_radius": field_radius}).field_radius
    return _observed(validated(DataTable, {"cube": cube, "angles": angles, "psf": psf, **data}), radius)


def open_observation(run_file: str | os.PathLike[str] | Mapping[str, Any]) -> xr.Dataset:
    """The `observation` that a run file describes."""
    job = runfile.load(run_file)
    with planning.naming(job.origin):
        return _observed(job.settings.data, job.settings.reduction.field_radius)


def _observed(data: DataTable, field_radius: Any) -> xr.Dataset:
    result = observing.observe(observing.outline(data, field_radius))
    warn(result.attrs["warnings"].splitlines())
    return result


def require(dataset: Any, variable: str, maker: str) -> None:
    if not isinstance(dataset, xr.Dataset) or variable not in dataset or "fwhm" not in dataset.attrs:
        raise InputError(f"Expected a Dataset with {variable} and its attributes. Give what hcitasks.{maker} returns.")


def computed(summary: Summary) -> xr.Dataset:
    with clusters.choose().start(None, ()) as executor:
        return summary.dataset(executor.compute(summary.graph, [summary.key])[0])


def reduce(
    observation: xr.Dataset,
    *,
    separations: Any = None,
    contrasts: Any = None,
    position_angles: Any = 6,
    chunks: Mapping[str, int] | None = None,
    **reduction: Any,
) -> xr.Dataset:
    """The lazy residuals of an observation: one per fake planet and component count, and the planet-free ones.

    ``separations`` are in FWHM or carry a unit, ``contrasts`` are in magnitudes, and ``position_angles`` is
    a count or a list in degrees. Other keywords are the keys of the run file's [reduction] table.

    Without ``contrasts`` there are only the planet-free residuals. Nothing is computed, unless
    ``contrasts="auto"``, which needs a first pass.
    """
    require(observation, "cube", "observation")
    observation = in_order(observation)
    table = validated(ReductionTable, reduction)
    attrs = observation.attrs
    side = observation.sizes["x"]
    if table.field_radius is not None:
        raise InputError("field_radius cuts the frames as they are read. Give it to hcitasks.observation.")
    wanted = {
        "separations": separations,
        "contrasts": "auto" if contrasts is None else contrasts,
        "position_angles": position_angles,
    }
    how = resolving.reduction_of(table, attrs, Path.cwd())
    notes = list[str]()
    grid = resolving.grid_of(validated(InjectionTable, wanted), attrs, side, how.mask_radius)
    grid = replace(grid, n_components=resolving.counts_of(table, how, observation, notes))
    warn([*notes, *resolving.advice(observation, how, grid)])
    site = clusters.choose()
    given = validated(ChunksTable, dict(chunks or {}))
    price = cost.estimate(observation.sizes["time"], side, len(grid.n_components), how)
    source = residual_graph.source(observation, how, grid.n_components)

    def residuals(grid: Grid) -> xr.Dataset:
        sizes = resolving.chunks_of(given, grid, side, price, site.workers, site.memory)
        return residual_graph.residuals(Layout.of(observation, grid), grid, sizes, source)

    if contrasts is not None and not grid.contrast:
        standard = resolving.statistics_of(StatisticsTable(), attrs)
        grid = replace(
            grid, contrast=bracketing.first_guess(grid, standard, lambda g, s: computed(limits.limits(residuals(g), s)))
        )
    return residuals(grid)


def statistics_for(residuals: xr.Dataset, variable: str, keywords: Mapping[str, Any]) -> Statistics:
    require(residuals, variable, "reduce (given contrasts, for planets) or open_residuals")
    return resolving.statistics_of(validated(StatisticsTable, dict(keywords)), residuals.attrs)


def whole(residuals: xr.Dataset) -> xr.Dataset:
    """Undo what selecting single values or reordering does to the dimensions."""
    for dim in cost.DIMS:
        if dim not in residuals.coords and (dim == "n_components" or "planet_residual" in residuals):
            raise InputError(f"The residuals have lost their {dim} coordinate. Select without drop=True.")
        if dim in residuals.coords and dim not in residuals.dims:
            names = (
                [name for name in residuals.data_vars if name != "psf"]
                if dim == "n_components"
                else ["planet_residual"]
            )
            labels = residuals[dim].values[None]
            residuals = residuals.drop_vars(dim)
            residuals = residuals.assign(
                {name: residuals[name].expand_dims({dim: labels}) for name in names if name in residuals}
            )
        elif dim in residuals.indexes and not residuals.indexes[dim].is_monotonic_increasing:
            residuals = residuals.sortby(dim)
    return in_order(residuals)


def in_order(dataset: xr.Dataset) -> xr.Dataset:
    """Undo any transposing, and refuse images that were cut so that the star is no longer in the middle."""
    side = dataset.sizes["x"]
    star = dataset.attrs.get("star_center", ())
    if side != dataset.sizes["y"] or any(abs(place - (side - 1) / 2) > 0.5 + 1e-6 for place in star):
        raise InputError(
            "The images have been cut, so the star's place is lost. Give field_radius to hcitasks.observation instead."
        )
    return dataset.assign(
        {name: dataset[name].transpose(*VARIABLES[name][0].split()) for name in VARIABLES if name in dataset.data_vars}
    )


def contrast_grid(residuals: xr.Dataset, **statistics: Any) -> xr.Dataset:
    """The lazy contrast grid: significances, throughput, completeness, and the limits they give.

    Keywords are the keys of the run file's [statistics] table. ``noise`` may hold scipy.stats distributions.
    """
    how = statistics_for(residuals, "planet_residual", statistics)
    return limits.limits(whole(residuals), how).lazy(limits.GRID)


def contrast_curve(residuals: xr.Dataset, **statistics: Any) -> xr.Dataset:
    """The lazy analytic contrast curve. Two faint contrasts are all that it needs. Keywords as for `contrast_grid`."""
    how = statistics_for(residuals, "planet_residual", statistics)
    return limits.curve(whole(residuals), how)


def search(residuals: xr.Dataset, *, threshold: float = 5.0, **statistics: Any) -> xr.Dataset:
    """The significance and STIM maps of the planet-free residual, and the candidates above ``threshold`` sigma.

    The map and the threshold use the first ``noise`` model; candidates are measured under all. It computes
    at once, since the number of candidates is not known before.
    """
    how = statistics_for(residuals, "residual", statistics)
    return computed(diagnostics.search(whole(residuals), how, portable(how.noise[0]), threshold))


def diagnose(residuals: xr.Dataset, *, separations: Any = None, **statistics: Any) -> xr.Dataset:
    """Q-Q plots, Shapiro-Wilk tests with their power, and spatial correlations, per annulus one FWHM wide.

    ``separations`` default to those of the planets. It computes at once, and warns of wide correlations.
    """
    how = statistics_for(residuals, "residual", statistics)
    residuals = whole(residuals)
    if separations is None and "separation" in residuals.coords:
        separations = residuals["separation"].values
    lengths = validated(InjectionTable, {"separations": separations}).separations
    rings = resolving.separations_of(lengths, residuals.attrs, residuals.sizes["x"], 0, 0.5)
    result = computed(diagnostics.diagnose(residuals, how, rings))
    warn(correlation_warnings(*(result[name].values for name in ("correlation_width", "n_components", "separation"))))
    return result
