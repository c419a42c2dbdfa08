"""This stage goes on from contrasts to masses, and to the chance that a planet would have been found."""

from functools import partial
from typing import ClassVar

import numpy as np
import xarray as xr

from ..errors import listing
from ..graphs.tasks import mass_tasks
from ..graphs.variables import Coords, Registry
from ..report.sections import Section
from ..types import Array
from .stage import Options, Stage

_LIMIT = "model noise sigma separation"
_NO_CHANCE = 1e-3  # a map that stays below this is empty; a few orbits of any size cross even a tiny field


def mass_variables(name: str, dims: str, meaning: str) -> Registry:
    """Describe the three variables that `planets.masses` gives."""
    ages = {"": "", "_young": ", at the young end of the age's range", "_old": ", at the old end of the age's range"}
    return {name + ending: (dims, "Mjup", meaning + words) for ending, words in ages.items()}


class Masses(Stage):
    """Planets applies each evolutionary model to the limits, the fake planets and the candidates."""

    name = "planets"
    summary = "turn contrasts into masses"
    reads = mass_tasks.READ
    after_limits = True
    variables: ClassVar[Registry] = {
        "detection_probability": (
            "model noise sigma mass semi_major_axis",
            "1",
            "chance that such a planet on a random orbit would have been found",
        ),
        "separation_au": ("separation", "au", "projected separation"),
        **mass_variables("mass_limit", _LIMIT, "best_limit as a mass"),
        "mass_status": (_LIMIT, "1", "found, above_table, below_table, or no_limit in contrast"),
        "candidate_separation_au": ("candidate", "au", "projected separation of a candidate"),
        "candidate_contrast": ("candidate", "mag", "rough contrast of a candidate, from the throughput"),
        **mass_variables("candidate_mass", "model candidate", "mass of a candidate, if it is bound"),
        "model_band": ("model", "1", "column of the model's table"),
        "model_digest": ("model", "1", "SHA-256 of the model's table"),
        "model_lightest": ("model", "Mjup", "lightest mass of the model's table, at the star's age"),
        "model_heaviest": ("model", "Mjup", "heaviest mass of the model's table, at the star's age"),
        "star_distance": ("", "pc", "distance of the star"),
        "star_magnitude": ("", "mag", "apparent magnitude of the star"),
        "star_age": ("", "Myr", "age of the star"),
        "star_age_young": ("", "Myr", "16th percentile of that age"),
        "star_age_old": ("", "Myr", "84th percentile of that age"),
    }

    def is_wanted(self, options: Options) -> bool:
        return options.population is not None

    def task(self, data: xr.Dataset, options: Options) -> partial[dict[str, Array]]:
        assert options.population
        labels = {f"{dim}s": data[dim].values for dim in ("sigma", "contrast", "separation")}
        tried = mass_tasks.Tried(
            **labels,
            counts=data["n_components"].values,
            measurement=options.statistics.measurement,
            pixel_scale=data.attrs["pixel_scale"],
            stellar_flux=data.attrs.get("stellar_flux", np.nan),
        )
        return partial(mass_tasks.planet_limits, options.population, tried)

    def coords(self, data: xr.Dataset, options: Options) -> Coords:
        population = options.population
        assert population
        return {
            "model": list(population.models),
            "mass": population.masses,
            "semi_major_axis": population.semi_major_axes,
        }

    def warnings(self, results: xr.Dataset) -> list[str]:
        notes = []
        if results.sizes["separation"] < 2:
            notes.append("One separation covers no area, so detection_probability is 0. Give two or more.")
        elif not (results["detection_probability"] >= _NO_CHANCE).any():
            au = results["separation_au"].values
            notes.append(
                f"No planet of the map would have been found. The separations are {au[0]:.3g} to {au[-1]:.3g} au. "
                "Check that pixel_scale is in arcsec, distance in pc and magnitude apparent, and that there are limits."
            )
        endings = {
            "below_table": "lightest planet of the model {!r}. The table sets the limit there, and not the data",
            "above_table": "heaviest planet of the model {!r}, so none of its planets counts as found there",
        }
        for name, status in zip(results["model"].values.tolist(), results["mass_status"].values, strict=True):
            for case, ending in endings.items():
                if len(where := results["separation_au"].values[(status == case).any(axis=(0, 1))].round(1)):
                    side = "fainter" if case == "below_table" else "brighter"
                    notes.append(f"At {listing(where)} au a limit is {side} than the {ending.format(name)}.")
        return notes

    def sections(self, results: xr.Dataset) -> list[Section]:
        from ..report import mass_plots
        from ..report.verdicts import ruled_out

        limits = (
            "Each line is the best limit as a mass, and its band spans the range of the star's age. Half of the "
            "planets of that mass at that projected separation would have been found."
        )
        chance = (
            "This is the chance that a planet on a random orbit would have been found. An orbit may take a planet "
            "behind the speckles or out of the field. Stars mark any candidates."
        )
        blocks = [*ruled_out(results), limits, mass_plots.mass_limits(results), chance, mass_plots.probability(results)]
        return [Section("Which planets are ruled out?", blocks, after="limits")]
