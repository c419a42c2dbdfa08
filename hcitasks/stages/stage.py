"""A stage is a step of a run besides the limits. It has its own keys, variables, warnings and plots."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import TYPE_CHECKING, ClassVar, Self

import xarray as xr

from ..graphs.calibration_graph import calibration
from ..graphs.run_cost import FinishCost
from ..graphs.variables import Coords, Graph, Key, Registry, ResultTask, task_of, task_on
from ..report.sections import Section
from ..schema.scales import Scales
from ..schema.table import Table
from ..statistics.analysis import Statistics
from ..types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A stage may read this like a variable. It is the `Calibration` of the measured noise, which the limits share.
CALIBRATION = "calibration"


@dataclass(frozen=True)
class Request:
    """A Request is what a stage is planned from, before any frame is read."""

    statistics: Statistics
    scales: Scales
    tables: Mapping[str, Table] = field(default_factory=dict)  # those that the run file gives, by name
    wavelengths: Array | None = None  # µm, of a spectral cube


@dataclass(frozen=True)
class Stage(ABC):
    """A Stage is one task of a run. Its static methods show its variables in finished results."""

    name: ClassVar[str]  # of its task
    summary: ClassVar[str]  # what it does, for `hcitasks check`
    #: The variables that its task gets, of the residuals, the limits or earlier stages. A missing one comes as None.
    reads: ClassVar[tuple[str, ...]]
    #: What it adds to the results. A Dataset that has the first has been through this stage.
    variables: ClassVar[Registry]
    #: Its own tables of the run file, by name.
    tables: ClassVar[Mapping[str, type[Table]]] = {}

    statistics: Statistics
    input_warnings: Sequence[str] = field(default=(), kw_only=True)
    input_digests: Sequence[str] = field(default=(), kw_only=True)  # of any files that it has read

    @classmethod
    def planned(cls, request: Request) -> Self | None:
        """Check the stage's keys and inputs, and return it ready to run, or None if it is not asked for."""
        return cls(request.statistics)

    @classmethod
    def is_in(cls, results: xr.Dataset) -> bool:
        """Say whether some results have been through this stage."""
        first_variable = next(iter(cls.variables))
        return first_variable in results

    @abstractmethod
    def task(self, data: xr.Dataset) -> Callable[..., Mapping[str, Array]]:
        """Return the function that a worker calls with the `reads`. ``data`` has the run's labels and attributes."""

    def coords(self) -> Coords:
        """Return the labels along the dimensions that only its variables have."""
        return {}

    def cost(self) -> FinishCost:
        """Estimate its work, where that can be large."""
        return FinishCost()

    def facts(self, field_radius: float) -> dict[str, str]:
        """Return its lines of `hcitasks check`, by their labels. The field's radius is in arcsec."""
        return {}

    @staticmethod
    def warnings(results: xr.Dataset) -> list[str]:
        """Return what the user should be warned of."""
        return []

    @staticmethod
    def conclusions(results: xr.Dataset) -> list[str]:
        """Return the sentences that a finished run prints."""
        return []

    @staticmethod
    def columns(results: xr.Dataset) -> dict[str, xr.DataArray]:
        """Return its columns of the table of limits, along any of that table's dimensions."""
        return {}

    @staticmethod
    def sections(results: xr.Dataset) -> list[Section]:
        """Return its parts of the report. Plots are imported here, since Bokeh is slow to load."""
        return []

    @staticmethod
    def figures(results: xr.Dataset) -> dict[str, "Figure"]:
        """Return its figures for `export` by name, from results that have been cut to one threshold."""
        return {}


def tasks_of(stages: Iterable[Stage], data: xr.Dataset, limits: ResultTask | None = None) -> list[ResultTask]:
    """Build the stages' tasks in order, after any task of the ``limits``. They read what those lack from ``data``."""
    tasks = []
    if limits:
        tasks.append(limits)
        limit_coords = {dim: list(labels) for dim, labels in limits.coords.items()}
        data = data.assign_coords(limit_coords).assign_attrs(limits.attrs)

    def source(stage: Stage, name: str) -> tuple[Graph, Key | None]:
        """Return the task that gives a variable. If several tasks make it, the latest is read."""
        for earlier in reversed(tasks):
            if name in earlier.variables:
                return task_on(name.replace("_", "-"), itemgetter(name), [(earlier.graph, earlier.key)])
        return calibration(data, stage.statistics) if name == CALIBRATION else task_of(data, name)

    for stage in stages:
        inputs = [source(stage, name) for name in stage.reads]
        graph, key = task_on(stage.name, stage.task(data), inputs)
        labels = {str(dim): index.values for dim, index in data.indexes.items()}
        coords = {**labels, **stage.coords()}
        if "noise" not in coords:  # residuals have none. Results name theirs, which need not be scipy.stats' own
            coords["noise"] = stage.statistics.names
        tasks.append(ResultTask(graph, key, coords, data.attrs, stage.variables))
    return tasks
