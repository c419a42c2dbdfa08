"""This stage sums the targets' maps of detection probability into the survey's depth of search."""

from operator import itemgetter

import xarray as xr

from ...report.sections import Section
from ..depth import DEPTH_VARIABLES, MAP_VARIABLES, TargetMap, depth_of_search, star_key
from .survey_stage import SurveyStage, Targets


class DepthOfSearch(SurveyStage):
    """DepthOfSearch says how many planets of each mass and orbit would have been found, if every star had one."""

    variables = DEPTH_VARIABLES

    def summary(self, survey: xr.Dataset, targets: Targets) -> tuple[xr.Dataset, list[str]] | None:
        mapped = {name: run for name, run in targets.finished.items() if "model" in run.dims}
        if not mapped:
            return None
        stars = {name: star_key(run.attrs["star"], name) for name, run in mapped.items()}
        names = sorted(stars, key=lambda name: stars[name])  # the epochs of one star then follow one another
        variables = targets.map(itemgetter(list(MAP_VARIABLES)), names)
        maps = (TargetMap(name, stars[name], data) for name, data in zip(names, variables, strict=True))
        all_models = [model for run in mapped.values() for model in run["model"].values.tolist()]
        models = list(dict.fromkeys(all_models))
        labels = {"model": models, "noise": survey["noise"].values.tolist(), "sigma": survey["sigma"].values.tolist()}
        depth, notes = depth_of_search(maps, labels)
        left_out = [name for name in (*targets.finished, *targets.failed) if name not in mapped]
        if left_out:
            reason = "they failed, or lack [planets] or their star's distance, magnitude or age"
            notes.append(f"These targets are left out of the depth of search, since {reason}: {', '.join(left_out)}.")
        if notes:
            depth.attrs["depth_warnings"] = "\n".join(notes)  # `occurrence` repeats them
        return depth.reindex(target=survey["target"]), notes

    def sections(self, survey: xr.Dataset) -> list[Section]:
        from ...report import mass_plots

        text = (
            "If every star had one such planet, this many would have been found. The command occurrence gives a rate."
        )
        return [Section("Depth of search", [text, mass_plots.probability(survey)])]
