"""This stage goes on from contrasts to masses, and to the chance that a planet would have been found."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import xarray as xr

from ..errors import InputError, listing
from ..graphs.run_cost import FinishCost
from ..graphs.tasks import mass_tasks
from ..graphs.variables import Coords, Registry, dataset
from ..planets.error_budget import absolute_magnitude_error
from ..planets.star import Population
from ..report.sections import Section
from ..report.verdicts import ruled_out
from ..types import Array
from .companions import Companions
from .mass_keys import PlanetsTable, StarTable
from .population import band_warnings, check_map_size, population_of
from .stage import Request, Stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LIMIT = "model noise sigma separation"
_NO_CHANCE = 1e-3  # a map that stays below this is empty; a few orbits of any size cross even a tiny field
#: By the value of ``mass_status``.
_OFF_TABLE_WARNINGS = {
    "below_table": "At {separations} au a limit is fainter than the lightest planet of the model {model!r}. "
    "The table sets the limit there, and not the data.",
    "above_table": "At {separations} au a limit is brighter than the heaviest planet of the model {model!r}, "
    "so none of its planets counts as found there.",
}

# The costs of the maps, fitted to runs of beta Pic. A cell is one model, mass and semi-major axis.
_MAP_SECONDS = 3e-3  # for a map, however small
_CELL_SECONDS = 3e-8  # to store and draw a cell
_AGE_SECONDS = 4e-9  # for a cell and one age of the star
_CELL_BYTES = 12  # for a cell of any map
_WORKING_CELL_BYTES = 24  # more for a cell of the map that is being made
_CELL_DISK = 1  # bytes in the results, which are compressed


def _mass_variables(name: str, dims: str, meaning: str) -> Registry:
    """Describe the three variables that `mass_tasks.masses` gives."""
    ages = {"": "", "_young": ", at the young end of the age's range", "_old": ", at the old end of the age's range"}
    return {name + ending: (dims, "Mjup", meaning + words) for ending, words in ages.items()}


def _source_variables(name: str, dims: str, meaning: str) -> Registry:
    """Describe the four variables that `mass_tasks.masses_with_errors` gives."""
    return {
        name: (dims, "Mjup", meaning),
        f"{name}_young": (dims, "Mjup", f"{meaning}: lower end, from the youngest age and the photometry"),
        f"{name}_old": (dims, "Mjup", f"{meaning}: upper end, from the oldest age and the photometry"),
        f"{name}_status": (dims, "1", "found, above_table, below_table, or no_limit if there is no contrast"),
    }


def population_coords(population: Population) -> Coords:
    """Return the labels of a population's models, masses and orbits."""
    return {"model": list(population.models), "mass": population.masses, "semi_major_axis": population.semi_major_axes}


@dataclass(frozen=True)
class Masses(Stage):
    """Masses applies each evolutionary model to the limits, the fake planets and the candidates."""

    name = "masses"
    summary = "turn contrasts into masses"
    reads = mass_tasks.RunVariables._fields
    tables: ClassVar = {"star": StarTable, "planets": PlanetsTable}
    variables: ClassVar[Registry] = {
        "detection_probability": (
            "model noise sigma mass semi_major_axis",
            "1",
            "chance that such a planet on a random orbit would have been found",
        ),
        "separation_au": ("separation", "au", "projected separation"),
        **_mass_variables("mass_limit", _LIMIT, "best_limit as a mass"),
        "mass_status": (_LIMIT, "1", "found, above_table, below_table, or no_limit in contrast"),
        "candidate_separation_au": ("candidate", "au", "projected separation of a candidate"),
        "candidate_contrast": Companions.variables["candidate_contrast"],
        **_source_variables("candidate_mass", "model candidate", "mass of a candidate, if it is bound"),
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

    population: Population
    star_error: float  # of its absolute magnitude

    @classmethod
    def planned(cls, request: Request) -> Self | None:
        planets = request.tables.get("planets")
        star = request.tables.get("star", StarTable())
        if not (isinstance(planets, PlanetsTable) and isinstance(star, StarTable)):
            return None
        population, notes = population_of(star, planets)
        if request.scales.pixel_scale is None:
            raise InputError("Separations in au need the size of a pixel. Give pixel_scale, in arcsec.")
        check_map_size(population, len(request.statistics.noise), len(request.statistics.sigma))
        if request.wavelengths is not None:
            notes += band_warnings(population, request.wavelengths)
        digests = [model.digest for model in population.models.values()]
        star_error = absolute_magnitude_error(star.magnitude_error, population.star.distance, star.distance_error)
        return cls(request.statistics, population, star_error, input_warnings=notes, input_digests=digests)

    def task(self, data: xr.Dataset) -> partial[dict[str, Array]]:
        run = mass_tasks.RunGrid(
            sigmas=data["sigma"].values,
            contrasts=data["contrast"].values,
            separations=data["separation"].values,
            measurement=self.statistics.measurement,
            pixel_scale=data.attrs["pixel_scale"],
            stellar_flux=data.attrs.get("stellar_flux", np.nan),
        )
        return partial(mass_tasks.run_limits, self.population, self.star_error, run)

    def coords(self) -> Coords:
        return population_coords(self.population)

    def cost(self) -> FinishCost:
        population = self.population
        maps = len(self.statistics.noise) * len(self.statistics.sigma)
        cells = len(population.models) * len(population.masses) * len(population.semi_major_axes)
        cell_seconds = _CELL_SECONDS + len(population.star.likely_ages) * _AGE_SECONDS
        return FinishCost(
            memory=cells * (maps * _CELL_BYTES + _WORKING_CELL_BYTES),
            seconds=maps * (_MAP_SECONDS + cells * cell_seconds),
            disk=_CELL_DISK * cells * maps,
            keys="masses, semi_major_axes",
        )

    def facts(self, field_radius: float) -> dict[str, str]:
        star = self.population.star
        age, _, _ = star.ages
        mass_ranges = self.population.mass_ranges().T  # (model, end)
        tables = []
        for (name, model), (lightest, heaviest) in zip(self.population.models.items(), mass_ranges, strict=True):
            tables.append(f"{name}, {model.band}, {lightest:.3g} to {heaviest:.3g} Jupiters")
        return {
            "Star": f"{star.distance:g} pc, {age:g} Myr, absolute magnitude {star.absolute_magnitude:.2f}; "
            f"the field's radius is {field_radius * star.distance:.3g} au",
            "Models": "; ".join(tables),
        }

    def of_fit(self, contrast: Array, error: Array) -> xr.Dataset:
        """Return the masses of a companion with this contrast and error, in mag."""
        values = mass_tasks.masses_with_errors(self.population, "mass", contrast, np.hypot(error, self.star_error))
        variables = _source_variables("mass", "model", "mass, if bound")
        return dataset(values, {"model": list(self.population.models)}, {}, variables)

    conclusions = staticmethod(ruled_out)

    @staticmethod
    def columns(results: xr.Dataset) -> dict[str, xr.DataArray]:
        is_best = results["best_n_components"] == results["n_components"]
        columns = {"separation_au": results["separation_au"]}
        for model in results["model"].values.tolist():
            for name in ("mass_limit", "mass_limit_young", "mass_limit_old"):
                columns[f"{name}_{model}_mjup"] = results[name].sel(model=model).where(is_best)
            columns[f"mass_status_{model}"] = results["mass_status"].sel(model=model).astype(str)
        return columns

    @staticmethod
    def figures(results: xr.Dataset) -> dict[str, "Figure"]:
        from ..report.mass_figures import map_figure, mass_figure

        return {"masses": mass_figure(results), "probability": map_figure(results)}

    @staticmethod
    def warnings(results: xr.Dataset) -> list[str]:
        notes = []
        if results.sizes["separation"] < 2:
            notes.append("One separation covers no area, so detection_probability is 0. Give two or more.")
        elif not (results["detection_probability"] >= _NO_CHANCE).any():
            au = results["separation_au"].values
            notes.append(
                f"No planet of the map would have been found. The separations are {au[0]:.3g} to {au[-1]:.3g} au. "
                "Check that pixel_scale is in arcsec, distance in pc and magnitude apparent, and that there are limits."
            )
        for model, status in zip(results["model"].values.tolist(), results["mass_status"].values, strict=True):
            for case, message in _OFF_TABLE_WARNINGS.items():
                applies = (status == case).any(axis=(0, 1))  # under any noise model and threshold
                if applies.any():
                    separations = results["separation_au"].values[applies].round(1)
                    notes.append(message.format(separations=listing(separations), model=model))
        return notes

    @staticmethod
    def sections(results: xr.Dataset) -> list[Section]:
        from ..report import mass_plots

        limits = (
            "Each line is the best limit as a mass, and its shaded area spans the range of the star's age. Half of "
            "the planets of that mass at that projected separation would have been found."
        )
        chance = (
            "This is the chance that a planet on a random orbit would have been found. An orbit may take a planet "
            "behind the speckles or out of the field. Stars mark any candidates."
        )
        blocks = [*ruled_out(results), limits, mass_plots.mass_limits(results), chance, mass_plots.probability(results)]
        return [Section("Which planets are ruled out?", blocks, after="limits")]
