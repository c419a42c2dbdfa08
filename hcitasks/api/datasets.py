"""This module checks the Datasets that users hand to the steps."""

import json
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from ..errors import InputError
from ..graphs.selections import is_cut, restored, rings_hold, star_is_lost
from ..imaging.geometry import middle
from ..planning.grid import outermost
from ..planning.settings import statistics_of
from ..runfile.keys import StatisticsTable
from ..schema.scales import Scales
from ..schema.validation import validated
from ..statistics.analysis import Statistics

#: For each input that an observation may have been given, the variables that stand for it.
_FROM_INPUTS = {
    "reference": ["reference"],
    "frame_flux": ["frame_flux"],
    "spectrum": ["wavelength", "channel_psf", "spectrum"],
}
_OPTIONAL = ("transmission", "transmission_map", *(name for names in _FROM_INPUTS.values() for name in names))
#: In px from the middle of the frames. The field is cut around the star, so it lies within half a pixel, and rounding.
_LARGEST_STAR_OFFSET = 0.5 + 1e-6


def checked_observation(observation: xr.Dataset) -> xr.Dataset:
    """Return what `reduce` reads of an observation, once it is known to have lost nothing that dims a planet."""
    observation = restored(observation, "observation", ["cube", "angles", "good", "psf"], _OPTIONAL)
    input_digests = json.loads(observation.attrs.get("input_digests", "{}"))
    given = set(input_digests) - {"reference"}  # an algorithm that needs the reference asks for it itself
    lost = [name for key in given for name in _FROM_INPUTS.get(key, ()) if name not in observation]
    if "transmission" in given and not {"transmission", "transmission_map"} & set(observation):
        lost.append("transmission")
    if lost:
        raise InputError(
            f"The observation has lost its {lost[0]}, without which the limits would be wrong. "
            "Keep that variable under its name, or make the observation without that input."
        )
    star_offset = np.subtract(observation.attrs["star_center"], middle(observation.sizes["x"]))
    if np.abs(star_offset).max() > _LARGEST_STAR_OFFSET:
        raise star_is_lost()
    return observation


def checked_residuals(
    residuals: xr.Dataset, needed: Sequence[str], keywords: Mapping[str, object]
) -> tuple[xr.Dataset, Statistics]:
    """Return what a step reads of some residuals, and its [statistics] keywords as the graphs take them."""
    maker = "reduce (given contrasts, for planets) or open_residuals"
    optional = ["plain_residual", "null_residual", "frame_scatter"]
    if "planet_residual" in needed and isinstance(residuals, xr.Dataset) and rings_hold(residuals):
        optional.append("planet_ring")
    residuals = restored(residuals, maker, needed, optional)
    statistics = statistics_of(validated(StatisticsTable, dict(keywords)), Scales.of(residuals))
    if "planet_residual" in residuals and is_cut(residuals):
        # What is left of a ring that the cut has opened would still give a number.
        measurement = statistics.measurement
        largest_radius = outermost(residuals.sizes["x"], measurement.radius)
        is_inside = residuals["separation"] * measurement.fwhm <= largest_radius
        residuals["planet_residual"] = residuals["planet_residual"].where(is_inside)
    return residuals, statistics
