"""This module reads applefy's checkpoint folders.

They hold configs_cgrid/exp_ID_*.json, one for each experiment, and residuals/<method>/residual_ID_*.fits.
"""

import json
import math
import re
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError, did_you_mean
from ..types import Array, Record
from .arrays import opened

#: A fake planet: (separation in px, position angle in degrees, contrast in mag).
Planet = tuple[float, float, float]

_PLANET_FREE = "0000"  # the ID of applefy's experiment without a fake planet
_COMPONENTS_IN_NAME = re.compile(r"\s*\(?(\d+) components?\)?")  # as in the folder "PCA (010 components)"


@dataclass(frozen=True)
class Checkpoint:
    """A Checkpoint locates the residuals of one applefy method. A planet of None means the planet-free residual."""

    planets: dict[Planet, str]  # each planet's experiment ID
    methods: dict[int, Path]  # the folder of residuals for each number of components; 0 if its name has none
    name: str

    def file(self, n_components: int, planet: Planet | None) -> Path:
        """Return the path of the residual with this number of components and this fake planet."""
        experiment = self.planets[planet] if planet else _PLANET_FREE
        return self.methods[n_components] / f"residual_ID_{experiment}.fits"

    def residual(self, n_components: int, planet: Planet | None) -> Array:
        """Read the residual image (y, x) with this number of components and this fake planet."""
        path = self.file(n_components, planet)
        with opened(str(path), "a residual", ranks=(2,), usual=()) as array:
            return array.read()


def _planet_of(config: Record) -> Planet:
    """Return the fake planet of an experiment, rounded so that those on one ring or at one contrast are equal."""
    _x, _y, separation, theta = config["planet_position"]  # theta is in degrees, counter-clockwise from +x
    position_angle = round((theta - 90) % 360, 6) % 360  # rounding may give 360
    contrast = -2.5 * math.log10(config["flux_ratio"])
    return round(separation, 9), position_angle, round(contrast, 9)


def _planets(folder: Path) -> dict[Planet, str]:
    """Map each fake planet in the folder's experiment files to its experiment's ID."""
    planets = {}
    for path in sorted(folder.glob("configs_cgrid/exp_ID_*.json")):
        try:
            config = json.loads(path.read_bytes())
            if "planet_position" in config:
                planets[_planet_of(config)] = path.stem.removeprefix("exp_ID_")
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{path} is not one of applefy's experiments ({error!r}). Restore or remove it."
            ) from error
    if not planets:
        raise InputError(
            f"{folder} has no fake planets in configs_cgrid/exp_ID_*.json. Give applefy's checkpoint folder."
        )
    return planets


def _methods(folder: Path) -> dict[str, dict[int, Path]]:
    """Return the folders of residuals by method, and then by number of components, which is 0 if a name has none."""
    methods: dict[str, dict[int, Path]] = {}
    for path in sorted(folder.glob("residuals/*")):
        if not path.is_dir():
            continue
        name = path.name
        n_components = 0
        match = _COMPONENTS_IN_NAME.search(name)
        if match:
            name = name.replace(match.group(), "")
            n_components = int(match.group(1))
        methods.setdefault(name, {})[n_components] = path
    return methods


def read_checkpoint(folder: Path, method: str | None) -> Checkpoint:
    """Find the residuals of ``method``, or of the folder's only method, and refuse a folder that lacks any.

    Folders whose names differ only in a number of components count as one method.
    """
    planets = _planets(folder)
    methods = _methods(folder)
    chosen: dict[str, dict[int, Path]] = {}
    for name, paths in methods.items():
        for n_components, path in sorted(paths.items()):
            if method in (None, name, path.name):
                chosen.setdefault(name, {})[n_components] = path
    if len(chosen) != 1:
        names = ", ".join(map(repr, methods)) or "none"
        hint = did_you_mean(method or "", methods)
        raise InputError(f"{folder} holds residuals of the methods: {names}.{hint} Choose one with method.")
    name, paths = chosen.popitem()
    checkpoint = Checkpoint(planets, paths, name)
    for n_components in paths:
        for planet in (None, *planets):
            file = checkpoint.file(n_components, planet)
            if not file.is_file():
                raise InputError(f"{file} is missing. Let applefy finish its experiments.")
    return checkpoint
