"""This module sums the stars' maps of detection probability into a survey's depth of search."""

import itertools
import tomllib
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..errors import InputError
from ..graphs.variables import dataset
from ..types import Array

PUBLISHED = "published"  # the noise model of a contrast curve that someone else has computed
MAP_DIMS = ("model", "noise", "sigma", "mass", "semi_major_axis")
#: The variables of a run that `depth_of_search` reads.
MAP_VARIABLES = ("detection_probability", "model_digest", "model_lightest", "model_heaviest")
DEPTH_VARIABLES = {
    "depth_of_search": (
        " ".join(MAP_DIMS),
        "stars",
        "sum over the stars of the chance that such a planet would have been found",
    ),
    "stars_searched": ("model noise sigma", "stars", "number of stars in that sum"),
    "model_lightest": ("target model", "Mjup", "lightest mass of the model's table, at the target's age"),
    "model_heaviest": ("target model", "Mjup", "heaviest mass of the model's table, at the target's age"),
}
#: The values of model, noise and sigma for which the depth is summed.
Labels = Mapping[str, Sequence[object]]


class TargetMap(NamedTuple):
    """A TargetMap holds the `MAP_VARIABLES` of one observation."""

    target: str
    star: str  # from `star_key`
    data: xr.Dataset


def star_key(star: str, target: str) -> str:
    """Return a text that the epochs of one star share. A target whose star has no name is a star of its own."""
    without_spaces = "".join(unicodedata.normalize("NFKC", star).split())
    return without_spaces.casefold() or f"/{target}"


def _on_labels(chance: xr.DataArray, labels: Labels) -> Array:
    """Return a map on the survey's labels, with NaN for those that it lacks."""
    if chance["noise"].values.tolist() == [PUBLISHED] and PUBLISHED not in labels["noise"]:
        # A published curve stands for every noise model, and for its own threshold and any lower one.
        chance = chance.isel(noise=0, drop=True).expand_dims(noise=list(labels["noise"]), axis=1)
        chance = chance.reindex(sigma=labels["sigma"], method="bfill")
    return chance.reindex(labels).values


def _lacks(is_searched: Array, labels: Labels) -> list[str]:
    """Name the models, noise models and thresholds for which a star has no map. The mask has those three axes."""
    if not is_searched.any():
        return ["any noise model"]
    lacks = []
    for axis, (dim, values) in enumerate(labels.items()):
        for value, maps_with_value in zip(values, np.moveaxis(is_searched, axis, 0), strict=True):
            if not maps_with_value.any():
                lacks.append(f"{dim} = {value!r}")
    return lacks


def depth_of_search(maps: Iterable[TargetMap], labels: Labels) -> tuple[xr.Dataset, list[str]]:
    """Return the `DEPTH_VARIABLES` of some maps, with warnings. Only a few maps are held at a time.

    The epochs of one star have to follow one another. They count by their maximum, which is a lower bound, since a
    planet may have moved into view between them.
    """
    grid: dict[str, Array] = {}  # the masses and semi-major axes of the first map, which all have to have
    # These two take their shapes from the first map that is added.
    depth = np.zeros(())
    searched = np.zeros((), int)
    mass_ranges = {}  # (end, model), by target
    digests = defaultdict(set)  # of the tables, by model
    lacking: dict[str, list[str]] = defaultdict(list)  # the targets that lack a label, by that label
    notes = []
    for _, epochs in itertools.groupby(maps, lambda each: each.star):
        targets = []
        best = np.array(np.nan)
        for target, _, data in epochs:
            grid = grid or {dim: data[dim].values for dim in ("mass", "semi_major_axis")}
            if not all(np.array_equal(data[dim], values) for dim, values in grid.items()):
                notes.append(f"{target} has other masses or semi_major_axes, and is left out of the depth of search.")
                continue
            targets.append(target)
            for model, digest in zip(data["model"].values.tolist(), data["model_digest"].values, strict=True):
                digests[model].add(digest)
            ends = data[["model_lightest", "model_heaviest"]].reindex(model=labels["model"])
            mass_ranges[target] = ends.to_dataarray().values
            best = np.fmax(best, _on_labels(data["detection_probability"], labels))
        if targets:
            is_searched = ~np.isnan(best[..., 0, 0])  # a map is NaN for every mass and orbit, or for none
            depth = depth + np.nan_to_num(best)
            searched = searched + is_searched
            for lack in _lacks(is_searched, labels):
                lacking[lack] += targets
    notes += [
        f"These targets have no limits for {lack}, and are left out of that depth of search: {', '.join(targets)}."
        for lack, targets in lacking.items()
    ]
    notes += [
        f"The model {name!r} is not the same table for all targets." for name in digests if len(digests[name]) > 1
    ]
    lightest, heaviest = np.stack(list(mass_ranges.values()), axis=1)
    values = {
        "depth_of_search": depth,
        "stars_searched": searched,
        "model_lightest": lightest,
        "model_heaviest": heaviest,
    }
    return dataset(values, {**labels, **grid, "target": list(mass_ranges)}, {}, DEPTH_VARIABLES), notes


def _check_all_targets(survey: xr.Dataset) -> None:
    """Refuse a survey from which targets have been selected, since its depth of search is still that of all."""
    index = tomllib.loads(survey.attrs.get("targets", "")).get("target", [])
    finished = {row["name"] for row in index if not row["message"]}
    is_selection = "target" in survey.coords and not finished <= set(np.ravel(survey["target"]).tolist())
    if is_selection or "target" in survey["depth_of_search"].dims:
        raise InputError(
            "Targets have been selected from this survey, but its depth_of_search is the sum over all of them. "
            "Give hcitasks.occurrence a list of the chosen targets' output folders instead."
        )


def depth_of(survey: xr.Dataset) -> xr.DataArray:
    """Return a survey's depth of search with its axes in order, whatever has been selected or sorted."""
    _check_all_targets(survey)
    depth = survey["depth_of_search"]
    lost = [dim for dim in MAP_DIMS if dim not in depth.coords]
    if lost:
        raise InputError(f"depth_of_search has lost its coordinate {lost[0]}. Give what hcitasks.survey returns.")
    depth = depth.expand_dims([dim for dim in MAP_DIMS if dim not in depth.dims])
    return depth.transpose(*MAP_DIMS).sortby(["mass", "semi_major_axis"])
