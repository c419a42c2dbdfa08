"""This module estimates what a run costs, and refuses one that a worker's memory cannot hold."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ..errors import InputError
from ..graphs.residual_graph import Grid
from ..graphs.run_cost import Cost, Finish, estimate_finish
from ..reductions import algorithm_of
from ..reductions.scene import Reduction
from ..runfile.document import RunFile
from ..stages.stage import Stage
from ..statistics.analysis import Statistics
from .grid import cost_of, planets_of
from .outline import Outline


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


def reduction_cost(run_file: RunFile, outline: Outline, grid: Grid, reduction: Reduction, memory: float) -> Cost:
    """Estimate the reductions, and refuse them if they exceed ``memory``."""
    cost = _cost(run_file, outline, grid, reduction)
    if cost.memory > memory:
        side = outline.field.side
        subject = f"{outline.length * len(outline.channels.numbers):,} frames of {side} x {side} px"
        keys = " and ".join(_costly_keys(run_file, outline, grid, reduction))
        remedy = f"Lower {keys}" if keys else "Set field_radius, bin, frames or channels"
        raise _too_much_memory(subject, cost.memory, memory, remedy)
    return cost


def finish_cost(statistics: Statistics, stages: Sequence[Stage], grid: Grid, components: int, memory: float) -> Finish:
    """Estimate the limits and the stages for so many numbers of components, and refuse them above ``memory``."""
    finish = estimate_finish(
        statistics, components, grid.separation, planets_of(grid), [stage.cost() for stage in stages]
    )
    if finish.memory > memory:
        sizes = f"{len(statistics.noise)} noise x {len(statistics.sigma):,} sigma x {components:,} components"
        remedy = f"Give fewer of those, or fewer {finish.keys} or planets"
        raise _too_much_memory(f"The limits for {sizes}", finish.memory, memory, remedy)
    return finish
