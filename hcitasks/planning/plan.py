"""From a run file to a checked plan. Everything that can be refused is refused here, before any work."""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import xarray as xr

from ..errors import InputError
from ..graphs import cost
from ..graphs.residuals import Grid
from ..graphs.tasks.limits import Statistics
from ..reductions.scene import Reduction
from ..runfile.document import RunFile
from ..runfile.keys import Settings
from .observation import Outline, observe, outline
from .tables import AUTO_CONTRASTS, advice, counts_of, grid_of, reduction_of, statistics_of


@contextmanager
def naming(origin: str) -> Iterator[None]:
    """Start the message of an `InputError` with the run file, unless it already starts with a path."""
    try:
        yield
    except InputError as error:
        if not origin or str(error).startswith(origin) or Path(str(error).split(":")[0]).is_absolute():
            raise
        raise InputError(f"{origin}: {error}") from error


@dataclass(frozen=True)
class Plan:
    job: RunFile
    outline: Outline
    observation: xr.Dataset
    reduction: Reduction
    grid: Grid
    statistics: Statistics
    cost: cost.Cost
    notes: list[str]

    @property
    def planets(self) -> int:
        return self.grid.planets or AUTO_CONTRASTS * len(self.grid.separation) * len(self.grid.position_angle)

    @property
    def disk(self) -> float:
        """Bytes of residuals. The corners are NaN and pack to nothing."""
        return 3.2 * self.planets * len(self.grid.n_components) * self.outline.field.side**2

    @property
    def inputs(self) -> list[str]:
        """Files that workers have to read."""
        return [part for part in self.outline.frames.parts[:1] if isinstance(part, str)]

    def resolved(self, contrasts: Iterable[float]) -> Settings:
        """The settings with every default filled in."""
        given = self.job.settings
        updates: dict[str, dict[str, Any]] = {
            "data": {"fwhm": self.outline.fwhm, "star_center": self.outline.star_center},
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


def make_plan(job: RunFile, memory: float, *, inject: bool = True) -> Plan:
    """``memory`` is a worker's, in bytes. Without ``inject`` the [injection] table is left aside."""
    given = job.settings
    with naming(job.origin):
        shape = outline(given.data, given.reduction.field_radius)
        side = shape.field.side
        attrs = {"fwhm": shape.fwhm, "pixel_scale": given.data.pixel_scale, "sector": given.data.sector}
        reduction = reduction_of(given.reduction, attrs, job.folder)
        statistics = statistics_of(given.statistics, attrs)
        grid = (
            grid_of(given.injection, attrs, side, reduction.mask_radius, statistics.how.radius)
            if inject
            else Grid((), (), (), ())
        )
        price = cost.estimate(shape.length, side, len(given.reduction.components), reduction)
        if price.memory > memory:
            raise InputError(
                f"{shape.length:,} frames of {side} x {side} px need about {price.memory / 1e9:.1f} GB of memory "
                f"on a worker, which has {memory / 1e9:.1f} GB. "
                "Set field_radius, bin or frames, or use fewer workers with more memory each."
            )
        observation = observe(shape)
        notes = list(shape.notes)
        grid = replace(grid, n_components=counts_of(given.reduction, reduction, observation, notes))
    return Plan(
        job,
        shape,
        observation,
        reduction,
        grid,
        statistics,
        price,
        [*notes, *(advice(observation, reduction, grid) if inject else ())],
    )


def check_disk(plan: Plan, out: Path) -> None:
    """Refuse a run whose residuals cannot fit. Those already stored may be most of them."""
    free = shutil.disk_usage(
        next(folder for folder in (out.absolute(), *out.absolute().parents) if folder.exists())
    ).free
    if plan.disk > free and plan.disk > free + sum(file.stat().st_size for file in out.glob("residuals/*/*/c.*")):
        raise InputError(
            f"{out}: the residuals need about {plan.disk / 1e9:.3g} GB of disk space, "
            f"and {free / 1e9:.3g} GB are free. "
            "Free some, choose another folder, or use fewer planets or a smaller field_radius."
        )
