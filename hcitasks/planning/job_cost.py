"""This module estimates what a run costs, and refuses one that a worker's memory cannot hold."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ..errors import InputError
from ..graphs.residual_graph import Grid
from ..graphs.run_cost import Cost, FinishCost, estimate_cost, estimate_finish, ring_pixels
from ..reductions import algorithm_of
from ..reductions.scene import Reduction
from ..runfile.document import RunFile
from ..stages.stage import Stage
from ..statistics.analysis import Statistics
from .grid import planets_of
from .outline import Outline


def _too_much_memory(subject: str, needed: float, memory: float, remedy: str) -> InputError:
    """Return the error for a ``subject`` that needs ``needed`` bytes on a worker that has ``memory`` bytes."""
    return InputError(
        f"{subject} need about {needed / 1e9:,.1f} GB of memory on a worker, which has {memory / 1e9:.1f} GB. "
        f"{remedy}, or use fewer workers with more memory each."
    )


def _cost(run_file: RunFile, outline: Outline, grid: Grid, reduction: Reduction) -> Cost:
    """Estimate the reductions' time and memory, keeping only the fake planets' rings where that takes less space."""
    residuals_per_planet = len(run_file.settings.reduction.components)
    n_residuals = planets_of(grid) * residuals_per_planet
    n_channels = len(outline.channels.numbers)
    side = outline.field.side
    fwhm = outline.scales.fwhm
    mean_separation = fwhm * sum(grid.separation) / max(len(grid.separation), 1)  # px; the grid may be empty
    ring_size = ring_pixels(outline.n_frames * n_channels, side, n_residuals, fwhm, mean_separation, reduction)
    return estimate_cost(outline.n_frames, side, residuals_per_planet, reduction, ring_size, n_channels)


def _expensive_keys(run_file: RunFile, outline: Outline, grid: Grid, reduction: Reduction) -> Iterator[str]:
    """Yield those of the algorithm's own keys whose default would take less than half of the memory."""
    needed = _cost(run_file, outline, grid, reduction).memory
    for name, setting in algorithm_of(reduction).settings.items():
        default = setting.default * outline.scales.fwhm if setting.kind == "length" else setting.default
        options = {**reduction.options, name: max(default, setting.least)}
        with_default = replace(reduction, options=options)
        if _cost(run_file, outline, grid, with_default).memory < needed / 2:
            yield name


def reduction_cost(run_file: RunFile, outline: Outline, grid: Grid, reduction: Reduction, memory: float) -> Cost:
    """Estimate the reductions, and refuse them if they exceed a worker's ``memory``, in bytes."""
    cost = _cost(run_file, outline, grid, reduction)
    if cost.memory > memory:
        side = outline.field.side
        n_frames = outline.n_frames * len(outline.channels.numbers)
        subject = f"{n_frames:,} frames of {side} x {side} px"
        keys = " and ".join(_expensive_keys(run_file, outline, grid, reduction))
        remedy = f"Lower {keys}" if keys else "Set field_radius, bin, frames or channels"
        raise _too_much_memory(subject, cost.memory, memory, remedy)
    return cost


def finish_cost(
    statistics: Statistics, stages: Sequence[Stage], grid: Grid, residuals_per_planet: int, memory: float
) -> FinishCost:
    """Estimate the limits and the stages, and refuse them if they exceed a worker's ``memory``, in bytes.

    A fake planet has one residual for each number of components.
    """
    stage_costs = [stage.cost() for stage in stages]
    finish = estimate_finish(statistics, residuals_per_planet, grid.separation, planets_of(grid), stage_costs)
    if finish.memory > memory:
        sizes = f"{len(statistics.noise)} noise x {len(statistics.sigma):,} sigma x {residuals_per_planet:,} components"
        remedy = f"Give fewer of those, or fewer {finish.keys} or planets"
        raise _too_much_memory(f"The limits for {sizes}", finish.memory, memory, remedy)
    return finish
