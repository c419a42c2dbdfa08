"""These stages sum up a survey. A new one is a file with a `SurveyStage`, and a line in `SURVEY_STAGES`."""

from .depth_of_search import DepthOfSearch
from .pooled_noise import PooledNoise
from .survey_stage import SurveyStage

#: In the order in which they run and are shown, so that each can read the variables of those before it.
SURVEY_STAGES: tuple[SurveyStage, ...] = (
    DepthOfSearch(),
    PooledNoise(),
)
