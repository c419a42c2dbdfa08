"""A stage is a step of a run besides the limits. It says what it reads, what it gives, and how that is shown."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from operator import itemgetter
from typing import ClassVar

import xarray as xr

from ..graphs.calibration_graph import calibration
from ..graphs.tasks.limit_tasks import Statistics
from ..graphs.variables import Coords, Graph, Key, Registry, ResultTask, task_of, task_on
from ..planets.star import Population
from ..report.sections import Section
from ..types import Array, Record, Setting

#: A stage may read this like a variable. It is the `Calibration` of the measured noise, which the limits share.
CALIBRATION = "calibration"


@dataclass(frozen=True)
class Options:
    """Options are what the run file asks of the stages."""

    statistics: Statistics
    #: By a stage's name, the values of its own keys, with lengths in px.
    settings: Mapping[str, Record] = field(default_factory=dict)
    population: Population | None = None  # if there is a [planets] table


class Stage(ABC):
    """A Stage is one task. Its ``data`` are the lazy residuals, or the results if it comes ``after_limits``."""

    #: Of its task, and of its table in the run file if it has `settings`.
    name: ClassVar[str]
    #: For `hcitasks check`: what it does.
    summary: ClassVar[str]
    #: The variables that its task gets, of ``data`` or of earlier stages. One that is missing comes as None.
    reads: ClassVar[tuple[str, ...]]
    #: What it adds to the results. A Dataset that has the first has been through this stage.
    variables: ClassVar[Registry]
    settings: ClassVar[Mapping[str, Setting]] = {}
    after_limits: ClassVar[bool] = False

    def is_wanted(self, options: Options) -> bool:
        return True

    @abstractmethod
    def task(self, data: xr.Dataset, options: Options) -> Callable[..., Mapping[str, Array]]:
        """Return the function that a worker calls with the `reads`, and that gives the `variables` by name."""

    def coords(self, data: xr.Dataset, options: Options) -> Coords:
        """Return the labels along those of its variables' dimensions that ``data`` lacks."""
        return {}

    def warnings(self, results: xr.Dataset) -> list[str]:
        """Return what the user should be told of its variables in the finished results."""
        return []

    def sections(self, results: xr.Dataset) -> list[Section]:
        """Return its parts of the report. Plots are imported here, since Bokeh is slow to load."""
        return []


def tasks_of(stages: Iterable[Stage], data: xr.Dataset, options: Options) -> list[ResultTask]:
    """Build the tasks of those stages that are wanted, in order."""
    tasks: list[ResultTask] = []

    def source(name: str) -> tuple[Graph, Key | None]:
        if maker := next((task for task in reversed(tasks) if name in task.variables), None):
            return task_on(name.replace("_", "-"), itemgetter(name), [(maker.graph, maker.key)])
        return calibration(data, options.statistics) if name == CALIBRATION else task_of(data, name)

    for stage in stages:
        if stage.is_wanted(options):
            graph, key = task_on(stage.name, stage.task(data, options), map(source, stage.reads))
            known = {str(dim): index.values for dim, index in data.indexes.items()}
            coords = {"noise": options.statistics.names, **known, **stage.coords(data, options)}
            tasks.append(ResultTask(graph, key, coords, data.attrs, stage.variables))
    return tasks
