"""A stage is a step of a run besides its limits. A new one is a file with a `Stage`, and a line in `STAGES`."""

import xarray as xr

from ..graphs.variables import VARIABLES
from .companions import Companions
from .diagnostics import Diagnostics
from .masses import Masses
from .measured_noise import MeasuredNoise
from .search import Search
from .stage import Request, Stage

#: In the order in which they run, so that each can read the variables of those before it.
STAGES: tuple[type[Stage], ...] = (
    Search,
    Companions,
    MeasuredNoise,
    Diagnostics,
    Masses,
)

#: Every variable that results may hold.
ALL_VARIABLES = VARIABLES | {name: row for stage in STAGES for name, row in stage.variables.items()}
#: The tables of a run file that stages own.
STAGE_TABLES = {name: table for stage in STAGES for name, table in stage.tables.items()}


def planned_stages(request: Request) -> tuple[Stage, ...]:
    """Return the stages that a run asks for, ready to run."""
    planned = [stage.planned(request) for stage in STAGES]
    return tuple(stage for stage in planned if stage is not None)


def stages_in(results: xr.Dataset) -> list[type[Stage]]:
    """Return the stages that some results have been through."""
    return [stage for stage in STAGES if stage.is_in(results)]
