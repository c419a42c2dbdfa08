"""This module turns a run file into a checked plan. Everything that can be refused is refused before any work."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import xarray as xr

from ..errors import InputError
from ..graphs.residual_graph import Grid
from ..graphs.run_cost import Cost
from ..outputs.publication import check_finished
from ..reductions.scene import Reduction
from ..runfile.document import RunFile
from ..runfile.keys import Settings
from ..stages import planned_stages
from ..stages.stage import Request, Stage
from ..statistics.analysis import Statistics
from ..types import Record
from .grid import covered_fraction, grid_of, grid_warnings, planets_of
from .job_cost import finish_cost, reduction_cost
from .observation import ScannedInputs, observation_of, read_inputs
from .outline import Outline, make_outline
from .settings import components_of, reduction_of, statistics_of

_MAPS_PER_N_COMPONENTS = 5  # whole images that a run keeps for each number of components
_BYTES_PER_VALUE = 4  # float32

S = TypeVar("S", bound=Stage)


@contextmanager
def naming(origin: str) -> Iterator[None]:
    """Start the message of an `InputError` with ``origin``, the run file, unless it already starts with a path."""
    try:
        yield
    except InputError as error:
        message = str(error)
        before_colon, _, _ = message.partition(":")
        if not origin or message.startswith(origin) or Path(before_colon).is_absolute():
            raise
        raise InputError(f"{origin}: {error}") from error


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A Plan holds all that a run needs to build its graph: the lazy observation, the grid and the settings."""

    run_file: RunFile
    inputs: ScannedInputs
    observation: xr.Dataset
    reduction: Reduction
    grid: Grid
    statistics: Statistics
    stages: tuple[Stage, ...]
    cost: Cost
    warnings: list[str]

    @property
    def outline(self) -> Outline:
        return self.inputs.outline

    @property
    def planets(self) -> int:
        """Return the number of fake planets, which is an estimate if the contrasts are "auto"."""
        return planets_of(self.grid)

    @property
    def disk(self) -> float:
        """Estimate the bytes on disk of the stored residuals, any kept frames, and the results."""
        image_pixels = self.outline.field.side**2
        residuals_per_planet = len(self.grid.n_components)
        residual_values = self.planets * residuals_per_planet * self.cost.pixels
        frame_values = 0
        if self.cost.by_rings:  # only a ring of each residual is stored, so the frames are kept too
            frame_values = self.outline.n_frames * len(self.outline.channels.numbers) * image_pixels
        map_values = _MAPS_PER_N_COMPONENTS * residuals_per_planet * image_pixels
        return _BYTES_PER_VALUE * (residual_values + frame_values + map_values) + self.cost.finish_disk

    @property
    def files(self) -> list[str]:
        """Return the cube's first file, if it has one, as a sample of what workers must be able to read."""
        first_part = self.outline.frames.parts[0]  # a path or an array
        return [first_part] if isinstance(first_part, str) else []

    def stage(self, kind: type[S]) -> S:
        """Return the planned stage of a kind that every run has."""
        return next(stage for stage in self.stages if isinstance(stage, kind))

    def moved(self, named: Mapping[str, str], drafted: Mapping[str, str]) -> "Plan":
        """Return the plan with files instead of the arrays in [data]. Both arguments map keys of [data] to paths.

        The run file gets the final paths, ``named``. Workers read the files where they are during the run, ``drafted``.
        """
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
        tables = {name: getattr(given, name).model_copy(update=update) for name, update in updates.items()}
        return given.model_copy(update=tables)


def check_inputs_are_of_one_run(run_file: RunFile) -> None:
    """Refuse the run.toml of an output folder whose files, and so perhaps its inputs, are only half replaced."""
    if run_file.origin:
        check_finished(run_file.folder)


class _Job(NamedTuple):
    """A _Job is the part of a plan that follows from the inputs' headers, before any frame is read."""

    reduction: Reduction
    statistics: Statistics
    stages: tuple[Stage, ...]
    grid: Grid
    cost: Cost


def _job_of(run_file: RunFile, outline: Outline, memory: float, *, inject: bool) -> _Job:
    """Check a run file's tables against its inputs' outline, and refuse a job that exceeds ``memory`` bytes."""
    given = run_file.settings
    scales = outline.scales
    is_spectral = given.data.wavelengths is not None
    n_channels = len(outline.channels.numbers) if is_spectral else 0
    reduction = reduction_of(given.reduction, scales, run_file.folder, n_channels)
    statistics = statistics_of(given.statistics, scales)

    given_tables = {name: table for name, table in given if name in given.model_fields_set}
    wavelengths = outline.band.wavelengths if is_spectral else None
    stages = planned_stages(Request(statistics, scales, given_tables, wavelengths))

    grid = Grid(n_components=(), contrast=(), separation=(), position_angle=())
    if inject:
        coverage = covered_fraction(outline.band, reduction)
        aperture_radius = statistics.measurement.radius
        grid = grid_of(given.injection, scales, outline.field.side, reduction.mask_radius, aperture_radius, coverage)
    cost = reduction_cost(run_file, outline, grid, reduction, memory)
    if inject:
        finish = finish_cost(statistics, stages, grid, len(given.reduction.components), memory)
        cost = cost.with_finish(finish)
    return _Job(reduction, statistics, stages, grid, cost)


def make_plan(run_file: RunFile, memory: float, *, inject: bool = True) -> Plan:
    """Read and check a run file's inputs, and return the plan for workers of ``memory`` bytes each.

    Without ``inject`` the grid has no fake planets, but their spectrum still weights the channels.
    """
    given = run_file.settings
    check_inputs_are_of_one_run(run_file)
    with naming(run_file.origin):
        outline = make_outline(given.data, given.reduction.field_radius, given.injection.spectrum)
        job = _job_of(run_file, outline, memory, inject=inject)
        inputs = read_inputs(outline)
        if inputs.outline is not outline:  # channels were dropped
            job = _job_of(run_file, inputs.outline, memory, inject=inject)
        observation = observation_of(inputs)
        components, component_warnings = components_of(given.reduction, job.reduction, observation)
    separation_warnings = grid_warnings(observation, job.reduction, job.grid) if inject else ()
    stage_warnings = [warning for stage in job.stages for warning in stage.input_warnings]
    return Plan(
        run_file=run_file,
        inputs=inputs,
        observation=observation,
        reduction=job.reduction,
        grid=replace(job.grid, n_components=components),
        statistics=job.statistics,
        stages=job.stages,
        cost=job.cost,
        warnings=[*inputs.warnings, *component_warnings, *separation_warnings, *stage_warnings, *run_file.notes],
    )
