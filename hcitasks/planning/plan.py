"""This module turns a run file into a checked plan. Everything that can be refused is refused before any work."""

import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from ..errors import InputError
from ..graphs.observation_graph import scene_of
from ..graphs.residual_graph import Grid
from ..graphs.run_cost import Cost, Finish, estimate_finish
from ..graphs.tasks.limit_tasks import Statistics
from ..graphs.variables import FRAME_TABLES
from ..imaging.geometry import unwrap
from ..outputs.publication import check_finished
from ..planets.star import Population
from ..reductions import algorithm_of
from ..reductions.scene import Reduction
from ..runfile.document import RunFile
from ..runfile.keys import Settings
from ..stages.stage import Options
from ..types import Record
from .grid import cost_of, grid_of, grid_warnings, planets_of, share_seen
from .observation import Inputs, observation_of, read_inputs
from .outline import Outline, make_outline
from .population import band_warnings, check_map_size, check_pixel_scale, population_of
from .settings import components_of, options_of, reduction_of


@contextmanager
def naming(origin: str) -> Iterator[None]:
    """Start the message of an `InputError` with the run file, unless it already starts with a path."""
    try:
        yield
    except InputError as error:
        if not origin or str(error).startswith(origin) or Path(str(error).split(":")[0]).is_absolute():
            raise
        raise InputError(f"{origin}: {error}") from error


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A Plan holds all that a run needs to build its graph: the lazy observation, the grid and the settings."""

    run_file: RunFile
    inputs: Inputs
    observation: xr.Dataset
    reduction: Reduction
    grid: Grid
    options: Options
    cost: Cost
    warnings: list[str]

    @property
    def outline(self) -> Outline:
        return self.inputs.outline

    @property
    def statistics(self) -> Statistics:
        return self.options.statistics

    @property
    def planets(self) -> int:
        return planets_of(self.grid)

    @property
    def disk(self) -> float:
        """Estimate the bytes on disk of the stored residuals, any kept frames, and the results."""
        pixels = self.outline.field.side**2
        counts = len(self.grid.n_components)
        frames = self.outline.length * len(self.outline.channels.numbers) * pixels * self.cost.by_rings
        values = self.planets * counts * self.cost.pixels + frames + 5 * counts * pixels  # 5 maps a count
        return 4 * values + self.cost.finish_disk  # float32

    @property
    def files(self) -> list[str]:
        """Return the cube's first file, if it has one, as a sample of what workers must be able to read."""
        return [part for part in self.outline.frames.parts[:1] if isinstance(part, str)]

    def moved(self, named: Mapping[str, str], drafted: Mapping[str, str]) -> "Plan":
        """Put files in the place of arrays: the run file gets those ``named``, and workers read those ``drafted``."""
        data = self.run_file.settings.data
        inputs = self.inputs.moved(data.model_copy(update=drafted))
        run_file = self.run_file.with_data(data.model_copy(update=named))
        return replace(self, run_file=run_file, inputs=inputs, observation=observation_of(inputs))

    def resolved(self, contrasts: Iterable[float]) -> Settings:
        """Return the run file's settings with every default filled in, and with these contrasts."""
        given = self.run_file.settings
        updates: dict[str, Record] = {
            "data": {"fwhm": self.outline.scales.fwhm, "star_center": self.outline.star_center},
            "injection": {
                "separations": list(self.grid.separation),
                "contrasts": list(contrasts),
                "position_angles": list(self.grid.position_angle),
            },
            "reduction": {"algorithm": self.reduction.name, "components": list(self.grid.n_components)},
            "statistics": {"noise": self.statistics.names},
        }
        return given.model_copy(
            update={name: getattr(given, name).model_copy(update=update) for name, update in updates.items()}
        )


def _too_much_memory(subject: str, needed: float, memory: float, remedy: str) -> InputError:
    return InputError(
        f"{subject} need about {needed / 1e9:,.1f} GB of memory on a worker, which has {memory / 1e9:.1f} GB. "
        f"{remedy}, or use fewer workers with more memory each."
    )


def _cost(run_file: RunFile, outline: Outline, grid: Grid, reduction: Reduction) -> Cost:
    counts, channels = len(run_file.settings.reduction.components), len(outline.channels.numbers)
    return cost_of(grid, outline.length, outline.field.side, counts, outline.scales.fwhm, reduction, channels)


def _costly_keys(run_file: RunFile, outline: Outline, grid: Grid, reduction: Reduction) -> Iterator[str]:
    """Yield those of the algorithm's own keys whose default would take less than half of the memory."""
    needed = _cost(run_file, outline, grid, reduction).memory
    for name, setting in algorithm_of(reduction).settings.items():
        default = setting.default * outline.scales.fwhm if setting.kind == "length" else setting.default
        usual = replace(reduction, options={**reduction.options, name: max(default, setting.least)})
        if _cost(run_file, outline, grid, usual).memory < needed / 2:
            yield name


def _reduction_cost(run_file: RunFile, outline: Outline, grid: Grid, reduction: Reduction, memory: float) -> Cost:
    """Estimate the reductions, and refuse them if they exceed ``memory``."""
    cost = _cost(run_file, outline, grid, reduction)
    if cost.memory > memory:
        side = outline.field.side
        subject = f"{outline.length * len(outline.channels.numbers):,} frames of {side} x {side} px"
        keys = " and ".join(_costly_keys(run_file, outline, grid, reduction))
        remedy = f"Lower {keys}" if keys else "Set field_radius, bin, frames or channels"
        raise _too_much_memory(subject, cost.memory, memory, remedy)
    return cost


def _finish(options: Options, grid: Grid, counts: int, memory: float) -> Finish:
    """Estimate the limits and maps, and refuse them if they exceed ``memory``."""
    statistics = options.statistics
    finish = estimate_finish(statistics, counts, grid.separation, planets_of(grid), options.population)
    if finish.memory > memory:
        subject = (
            f"The limits for {len(statistics.noise)} noise x {len(statistics.sigma):,} sigma x {counts:,} components"
        )
        others = "masses, semi_major_axes" if options.population else "rotations"
        raise _too_much_memory(subject, finish.memory, memory, f"Give fewer of those, or fewer {others} or planets")
    return finish


def _sized(
    run_file: RunFile, outline: Outline, population: Population | None, memory: float, *, inject: bool
) -> tuple[Reduction, Options, Grid, Cost]:
    """Derive the reduction, options, grid and cost from an outline, and refuse a job that exceeds ``memory``."""
    given, side, scales = run_file.settings, outline.field.side, outline.scales
    channels = len(outline.channels.numbers)
    reduction = reduction_of(
        given.reduction, scales, run_file.folder, 0 if given.data.wavelengths is None else channels
    )
    options = replace(options_of(dict(given), scales), population=population)
    grid = Grid((), (), (), ())
    if inject:
        seen = share_seen(outline.band, reduction)
        grid = grid_of(
            given.injection, scales, side, reduction.mask_radius, options.statistics.measurement.radius, seen
        )
    cost = _reduction_cost(run_file, outline, grid, reduction, memory)
    if inject:
        cost = cost.with_finish(_finish(options, grid, len(given.reduction.components), memory))
    return reduction, options, grid, cost


def check_inputs_are_of_one_run(run_file: RunFile) -> None:
    """Refuse the run.toml of an output folder whose files, and so perhaps its inputs, are only half replaced."""
    if run_file.origin:
        check_finished(run_file.folder)


def make_plan(run_file: RunFile, memory: float, *, inject: bool = True) -> Plan:
    """Read and check a run file's inputs, and return the plan for workers of ``memory`` bytes each.

    Without ``inject`` the grid has no fake planets, but their spectrum still weights the channels.
    """
    given = run_file.settings
    check_inputs_are_of_one_run(run_file)
    with naming(run_file.origin):
        population, doubts = None, list[str]()
        if "planets" in given.model_fields_set:
            population, doubts = population_of(given.star, given.planets)
            check_pixel_scale(given.data.pixel_scale)
            check_map_size(population, len(given.statistics.noise), len(given.statistics.sigma))
        outline = make_outline(given.data, given.reduction.field_radius, given.injection.spectrum)
        reduction, options, grid, cost = _sized(run_file, outline, population, memory, inject=inject)
        inputs = read_inputs(outline)
        if inputs.outline is not outline:  # channels were dropped
            reduction, options, grid, cost = _sized(run_file, inputs.outline, population, memory, inject=inject)
        observation = observation_of(inputs)
        counts, count_warnings = components_of(given.reduction, reduction, observation)
    if population and "wavelength" in observation:
        doubts += band_warnings(population, observation["wavelength"].values)
    advice = grid_warnings(observation, reduction, grid) if inject else ()
    return Plan(
        run_file=run_file,
        inputs=inputs,
        observation=observation,
        reduction=reduction,
        grid=replace(grid, n_components=counts),
        options=options,
        cost=cost,
        warnings=[*inputs.warnings, *count_warnings, *advice, *doubts, *run_file.notes],
    )


def check_disk(plan: Plan, out: Path) -> None:
    """Refuse a run whose residuals cannot fit on the disk. Those already stored count as free space."""
    nearest = next(folder for folder in (out.absolute(), *out.absolute().parents) if folder.exists())
    free = shutil.disk_usage(nearest).free
    if plan.disk > free and plan.disk > free + sum(file.stat().st_size for file in out.glob("residuals/*/*/c.*")):
        raise InputError(
            f"{out}: the residuals need about {plan.disk / 1e9:.3g} GB of disk space, "
            f"and {free / 1e9:.3g} GB are free. "
            "Free some, choose another folder, or use fewer planets or a smaller field_radius."
        )


def overview_of(plan: Plan) -> xr.Dataset:
    """Return a small Dataset that shows the data as they were understood: PSF, mean frame, fluxes and angles."""
    observation = plan.observation
    names = ("psf", "mean_frame", "halo_flux", "frame_flux", "angles", "wavelength", "spectrum", *FRAME_TABLES)
    overview = observation[[name for name in names if name in observation]].reset_coords(drop=True)
    used = scene_of(observation, plan.reduction).channels[0].used
    overview["angles"] = overview["angles"].copy(data=unwrap(overview["angles"].values))
    overview["mean_frame"] = overview["mean_frame"].copy(data=np.where(used, overview["mean_frame"], np.nan))
    field = plan.outline.field
    overview.attrs = {
        "fwhm": observation.attrs["fwhm"],
        "field_origin": np.array([field.x0, field.y0]),
        "frame_center": np.array(plan.outline.frames.flipped(plan.outline.star_center), float),
    }
    return overview
