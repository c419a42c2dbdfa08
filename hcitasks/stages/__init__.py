"""A stage is a step of a run besides its limits. A new one is a file with a `Stage`, and a line in `STAGES`."""

import xarray as xr

from ..graphs.variables import VARIABLES
from .diagnostics import Diagnostics
from .masses import Masses
from .measured_noise import MeasuredNoise
from .search import Search
from .stage import Stage

#: In the order in which they run, so that each can read the variables of those before it.
STAGES: tuple[Stage, ...] = (
    Search(),
    MeasuredNoise(),
    Diagnostics(),
    Masses(),
)

#: Every variable that results may hold.
ALL_VARIABLES = VARIABLES | {name: row for stage in STAGES for name, row in stage.variables.items()}


def stages_in(results: xr.Dataset) -> list[Stage]:
    """Return the stages that some results have been through."""
    return [stage for stage in STAGES if next(iter(stage.variables)) in results]
