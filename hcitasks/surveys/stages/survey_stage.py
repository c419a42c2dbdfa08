"""A survey's stage sums up its finished targets. It says what it adds to survey.nc, and how that is shown."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import xarray as xr

from ...graphs.variables import Registry
from ...report.sections import Section


class Targets(NamedTuple):
    """Targets are those of a survey, once all have been run."""

    finished: Mapping[str, xr.Dataset]  # each one's limits and candidates, by name
    failed: Sequence[str]
    #: Takes a function and some targets' names. Workers call it on each one's whole results, and it yields what they
    #: return in that order, so that the driver holds only a few at a time.
    map: Callable[[Callable[[xr.Dataset], Any], Sequence[str]], Iterable[Any]]


class SurveyStage(ABC):
    """A SurveyStage is one step in summing up a survey."""

    #: What it adds to survey.nc. A Dataset that has the first has been through this stage.
    variables: ClassVar[Registry]

    def is_in(self, survey: xr.Dataset) -> bool:
        """Say whether a survey has been through this stage."""
        first_variable = next(iter(self.variables))
        return first_variable in survey

    @abstractmethod
    def summary(self, survey: xr.Dataset, targets: Targets) -> tuple[xr.Dataset, list[str]] | None:
        """Return its variables and any attributes, with warnings, or None if the survey has nothing for it.

        ``survey`` holds the targets' limits, and the variables of the stages before this one.
        """

    def sections(self, survey: xr.Dataset) -> list[Section]:
        """Return its parts of the survey's report. Plots are imported here, since Bokeh is slow to load."""
        return []
